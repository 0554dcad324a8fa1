"""The operations on images that take most of a run, in NumPy and, for float32, also in C."""
