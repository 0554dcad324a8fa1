"""What a run found, as plain values, as words and as plots."""
