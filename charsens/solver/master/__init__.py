"""The chemical master equation on a finite list of states."""
