"""Recorded arithmetic, and its translation into vector code. Knows no model, spec or terminal."""
