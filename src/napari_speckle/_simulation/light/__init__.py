"""The light's way through a simulated microscope, from the beam to the detector."""
