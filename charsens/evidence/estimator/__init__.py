"""Checks of the gradient estimator, for `validate`."""
