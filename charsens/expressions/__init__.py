"""The expression language: parsing, differentiation and bounds."""
