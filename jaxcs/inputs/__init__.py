"""The arguments of a fit, matched to each other and checked."""
