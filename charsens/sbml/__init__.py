"""SBML files as equations."""
