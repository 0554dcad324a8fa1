"""Learning the PSF and the speckle from the frames, and checking that they fit."""
