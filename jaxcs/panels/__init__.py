"""From options and samples to blocks of genes, and from their fits to columns."""
