"""Theorem 1, and solving it for any loss."""
