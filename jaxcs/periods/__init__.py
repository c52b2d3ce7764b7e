"""Each gene's period, by least squares. docs/formulas.md has the formulas."""
