"""Plots in matplotlib. Each takes axes, or makes them, and returns them."""

from jaxdoe.plots.courses import time_courses
from jaxdoe.plots.diagnostics import alias, correlations, design_space
from jaxdoe.plots.estimates import box_cox, effects, half_normal, observed_against_fitted, residuals, selection
from jaxdoe.plots.graph import network
from jaxdoe.plots.levels import interactions, means
from jaxdoe.plots.overlay import window
from jaxdoe.plots.places import field, spacing
from jaxdoe.plots.runs import design, design_3d, design_pairs
from jaxdoe.plots.surfaces import contour, profiles, ternary
from jaxdoe.plots.tradeoffs import efficiencies, pareto, progress, run_sizes, sensitivity
from jaxdoe.plots.weights import equivalence

__all__ = [
    "alias",
    "box_cox",
    "contour",
    "correlations",
    "design",
    "design_3d",
    "design_pairs",
    "design_space",
    "effects",
    "efficiencies",
    "equivalence",
    "field",
    "half_normal",
    "interactions",
    "means",
    "network",
    "observed_against_fitted",
    "pareto",
    "profiles",
    "progress",
    "residuals",
    "run_sizes",
    "selection",
    "sensitivity",
    "spacing",
    "ternary",
    "time_courses",
    "window",
]
