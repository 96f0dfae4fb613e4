"""Which model is best, and what to measure next."""
