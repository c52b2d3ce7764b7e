"""The report: one HTML file that works offline.

Python computes every number, and ``packing.py`` compresses them. The scripts in ``assets/`` only list and draw them.
"""
