"""What the frames say without a solver: moments, cumulants, resolution."""
