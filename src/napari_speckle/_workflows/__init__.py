"""What is built on a run: batches, the check of a stack, forecasts and figures."""
