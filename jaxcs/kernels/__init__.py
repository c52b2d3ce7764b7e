"""What is compiled: the solver and the inference for one gene, mapped over a block of genes."""
