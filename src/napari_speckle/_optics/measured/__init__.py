"""PSFs and illuminations that are taken from images of a bead or of the patterns."""
