"""The streaming entry point: the estimator, the changes that it allows, and its limit on work."""
