"""Frames in, result out: one stack, series and batches."""
