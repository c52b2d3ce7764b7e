"""Each gene's period, by least squares. docs/periods.md has the formulas."""
