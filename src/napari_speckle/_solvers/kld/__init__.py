"""The default estimator: the Kullback-Leibler divergence of the frames' covariance."""
