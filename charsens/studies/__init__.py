"""Whole jobs: fit, validate, simulate, identify and sweep."""
