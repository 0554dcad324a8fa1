"""Fit a speckled plane with few evaluations of the KLD, by solving a cheap model between them."""
