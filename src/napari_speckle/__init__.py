"""Super-resolution from frames lit by unknown speckle."""
