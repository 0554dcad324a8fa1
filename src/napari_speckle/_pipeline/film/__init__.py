"""What makes a series in time one film: its window, its joined images, and its brightness."""
