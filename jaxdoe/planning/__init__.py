"""Choosing among designs: diagnoses, run sizes, sweeps of weights, Pareto fronts and optimal weights."""
