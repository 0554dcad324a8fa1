"""Optics, illumination, camera, samples and simulation."""
