"""Formats other than TIFF, each read by its own library behind one small adapter."""
