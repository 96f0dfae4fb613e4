"""Frozen, typed results, and their views as JSON and as a run's record."""
