"""The Reconstruct widget, with its report, its comparison and its batches."""
