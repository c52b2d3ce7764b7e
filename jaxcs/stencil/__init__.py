"""Theorem 1: the shifts of time and their weights, made from the offset. It knows no gene."""
