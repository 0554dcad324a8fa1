"""Pupils, PSFs and illuminations: ideal, measured and fitted."""
