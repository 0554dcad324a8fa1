"""Blind estimation of the PSF and the speckle from the frames, and the test of their fit."""
