"""Plots in matplotlib. Each takes axes, or makes them, and returns them."""

from jaxdoe.plots.diagnostics import alias, correlations, design_space
from jaxdoe.plots.runs import design, design_3d, design_pairs
from jaxdoe.plots.tradeoffs import efficiencies, pareto, progress, run_sizes, sensitivity

__all__ = [
    "alias",
    "correlations",
    "design",
    "design_3d",
    "design_pairs",
    "design_space",
    "efficiencies",
    "pareto",
    "progress",
    "run_sizes",
    "sensitivity",
]
