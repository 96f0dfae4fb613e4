"""Optimisers, each as state in and state out, and their starts."""
