"""Several designs side by side: sweeps of weights, Pareto fronts, run sizes and comparisons."""
