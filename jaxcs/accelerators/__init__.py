"""Quicker ways to what the solver returns. Switching them off changes no number."""
