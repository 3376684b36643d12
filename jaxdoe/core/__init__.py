"""Pure JAX functions of one design: its model matrices, its units, its replicates and its summary."""
