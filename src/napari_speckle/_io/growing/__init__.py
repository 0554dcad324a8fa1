"""Recordings that are still being written: their whole frames so far."""
