"""Corrections of the finished images: the alignment of the channels, and the flat field."""
