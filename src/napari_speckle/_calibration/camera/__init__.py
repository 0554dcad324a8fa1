"""The camera's noise and its faulty pixels."""
