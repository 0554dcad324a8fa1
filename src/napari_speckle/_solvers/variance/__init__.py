"""The fast estimator: matching the frames' variance."""
