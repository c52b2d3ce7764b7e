"""Read each person's offset from the panel itself. docs/estimating.md has the method."""
