"""Measuring a result: brightness, widths, overlap and distances, each with its uncertainty."""
