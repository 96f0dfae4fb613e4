"""Draws from the posterior: its density, the chains that sample it, and their diagnostics."""
