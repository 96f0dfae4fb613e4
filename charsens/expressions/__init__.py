"""The expression language: parsing and differentiation."""
