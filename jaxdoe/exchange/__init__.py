"""The exchange algorithm for JAX or NumPy: low-rank updates, kinds of move, the tabu step and its loop."""
