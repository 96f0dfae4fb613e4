"""Ensembles that put together the results of others."""
