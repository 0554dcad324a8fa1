"""What is assumed of the sample, as penalties on its square root."""
