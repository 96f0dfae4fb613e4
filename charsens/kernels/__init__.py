"""Recorded arithmetic, and its translation into vector code. Knows no model, spec or terminal."""

from charsens.kernels import source  # noqa: F401  Noted before any module that shapes compiled code is imported.
