"""What the frames say without a solver: moments, calibration, resolution."""
