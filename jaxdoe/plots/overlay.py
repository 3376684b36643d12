"""A window, with the limits of its responses laid over each other."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle

from jaxdoe.analysis.process.window import SHARE_DRAWS, Window
from jaxdoe.designs.display import settings_text
from jaxdoe.errors import DesignError
from jaxdoe.plots.common import axes_or_new, literal
from jaxdoe.plots.surfaces import GREY, STEPS, held_point, is_feasible, shown_factors, slice_of

GREEN = "#b7e1b0"
COLOURS = ("C0", "C1", "C4", "C5", "C6", "C9", "C8")
STYLES: tuple[Any, Any] = ("dashed", "solid")  # of a lower limit and an upper
THINNING = 2  # of the grid, for the chances


def window(found: Window, factors: Sequence[str] | None = None, at: Any = None, ax: Axes | None = None) -> Axes:
    """The window in two numeric factors or three components, with a line where each response's mean meets a limit.

    The window keeps clear of the lines by as much as a new run may scatter. A star marks the safest settings.
    A dotted box shows the ranges, if the other factors are within theirs. Grey parts are not feasible, or lie
    beyond the factors' `limits`.

    Args:
        found: from `jd.window`.
        factors: by default three components, or else the two numbers whose ranges are cut most.
        at (DataFrame or mapping): the settings of the other factors. By default the safest.
        ax: to draw on. By default a new figure gets one.

    Returns:
        The axes.

    >>> import jaxdoe as jd
    >>> problem = jd.Problem(jd.cube(2), 11)
    >>> runs = jd.central_composite(problem).assign(y=[3, 5, 4, 9, 5, 8, 5, 7, 8, 9, 8])
    >>> jd.plots.window(jd.window({"y": (jd.analyze(problem, runs, error="residual"), 5, None)})).get_xlabel()
    'x1'
    """
    if not isinstance(found, Window):
        raise DesignError("This plot takes a window. Make one with jd.window.")
    problem, point = found.problem, found.best_point[0] if at is None else held_point(found.problem, at)
    shown = shown_factors(found.specifications[0].fitted, factors or _most_cut(found))
    ax = axes_or_new(ax, (7.5, 5.2))
    points, flat = slice_of(problem, shown, point, ax)
    grid, (x, y) = points.reshape(STEPS, STEPS, -1), (each.reshape(STEPS, STEPS) for each in flat(points).T)
    limited = [j for j in shown if not found.scope.is_held[j]]
    is_allowed = found.scope.are_within_limits(points)[:, limited].all(axis=1)
    feasible, thin = (is_feasible(problem, points) & is_allowed).reshape(x.shape), (slice(None, None, THINNING),) * 2

    chances = found.chances(grid[thin].reshape(-1, len(point)), SHARE_DRAWS)[:, -1].reshape(x[thin].shape)
    ax.contourf(x[thin], y[thin], chances, [found.least_chance, 2], colors=GREEN)
    ax.contourf(x, y, 1.0 * feasible, [-0.5, 0.5], colors=GREY)
    handles: list[Any] = [Patch(color=GREEN, label=f"chance of {100 * found.least_chance:g}% or more")]
    for index, (name, fitted, *limits) in enumerate(found.specifications):
        means = np.ma.masked_array(fitted.predicted(points).reshape(x.shape), ~feasible)
        for limit, word, style in zip(limits, ("least", "most"), STYLES, strict=True):
            if math.isfinite(limit) and means.count() and means.min() < limit < means.max():
                colour = COLOURS[index % len(COLOURS)]
                ax.contour(x, y, means, [limit], colors=colour, linestyles=style)
                handles.append(
                    Line2D([], [], color=colour, linestyle=style, label=literal(f"{name} at {word} {limit:.12g}"))
                )

    if found.box is not None and len(shown) == 2 and np.delete(np.isclose(point.clip(*found.box), point), shown).all():
        low, high = flat(np.array(found.box))
        handles.append(ax.add_patch(Rectangle(low, *(high - low), fill=False, linestyle="dotted", label="the ranges")))
    ax.plot(
        *flat(found.best_point).T, "*", color="red", markersize=15, markeredgecolor="black", clip_on=False, zorder=3
    )
    ax.legend(
        handles=handles,
        loc="upper left",
        bbox_to_anchor=(1.02 if len(shown) == 2 else 0.75, 1),
        frameon=False,
        fontsize="small",
    )
    others = problem.decode(point[None]).iloc[0].drop([list(problem.factors)[j] for j in shown]).to_dict()
    ax.set_title(literal(f"at {settings_text(others)}") if 0 < len(others) <= 4 else "", fontsize=10)
    return ax


def _most_cut(found: Window) -> list[str] | None:
    region = found.problem.design_region
    if found.box is None or region.in_mixture.sum() >= 3:
        return None
    narrowest = np.argsort(np.where(found.scope.is_held, np.inf, found.box.high - found.box.low), stable=True)
    return [list(region.factors)[j] for j in np.sort(narrowest[region.is_process[narrowest]][:2])]
