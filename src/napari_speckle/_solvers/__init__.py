"""Estimators of the sample, and the minimiser that they share."""
