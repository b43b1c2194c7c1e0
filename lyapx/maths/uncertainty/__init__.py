"""The covariance of the estimator, beyond the Fisher matrix."""
