"""Samples, cameras and faults, and the frames that they give."""
