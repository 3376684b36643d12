"""What knows nothing of experiments: the machine, tables of cells, and algebra on arrays."""
