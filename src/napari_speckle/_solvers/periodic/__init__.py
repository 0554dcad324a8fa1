"""Fringes and grids of spots: finding their patterns, and fitting the sample under them."""
