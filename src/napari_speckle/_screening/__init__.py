"""Spoilt frames and pixels: finding them, and reading a stack without them."""
