"""Where tasks run, and how frames and finished work get there."""
