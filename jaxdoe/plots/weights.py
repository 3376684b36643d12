"""The picture of the equivalence theorem."""

import numpy as np
from matplotlib.axes import Axes

from jaxdoe.errors import DesignError, unknown
from jaxdoe.planning.approximate import Approximate
from jaxdoe.plots.common import axes_or_new, literal, scale_of
from jaxdoe.problem.region.factors import Categorical, Continuous


def equivalence(weights: Approximate, factor: str | None = None, ax: Axes | None = None) -> Axes:
    """The sensitivity function against one factor. The weights are optimal if it nowhere passes the dashed line.

    With several factors, each dot is one of the points at which the theorem is checked.

    Args:
        weights: from `jd.approximate`.
        factor: by default the first.
        ax: to draw on. By default a new figure gets one.

    Returns:
        The axes.

    >>> import jaxdoe as jd
    >>> jd.plots.equivalence(jd.approximate(jd.Problem(jd.cube(1), 6), "D")).get_xlabel()
    'x1'
    """
    if not isinstance(weights, Approximate):
        raise DesignError("This plot takes the result of jd.approximate.")
    problem, names, ax = weights.problem, list(weights.problem.factors), axes_or_new(ax)
    if (name := names[0] if factor is None else factor) not in names:
        raise unknown("factor", name, names)
    shown, j = problem.factors[name], names.index(name)
    if len(names) == 1 and isinstance(shown, Continuous) and problem.candidates is None and problem.region is None:
        points = np.union1d(np.linspace(-1, 1, 1001), weights.support[:, 0])[:, None]
        heights = np.where(problem.design_region.constraints(points), weights.sensitivities(points), np.nan)
        ax.plot(shown.decode(points[:, 0]), heights)
    else:
        ax.plot(shown.decode(weights.checked[:, j]), weights.sensitivities(weights.checked), ".", markersize=3)
    ax.axhline(1, color="black", linewidth=0.8, linestyle="--")
    ax.plot(
        shown.decode(weights.support[:, j]), weights.sensitivities(weights.support), "o", color="red", clip_on=False
    )
    ax.set(xlabel=literal(name), xscale=scale_of(shown), ylabel="sensitivity, over its limit")
    low, high = ax.get_ylim()
    ax.set_ylim(min(low, 0.9), max(high, 1.02))  # or rounding could fill the axis
    ax.set_title(literal(f"{weights.criterion}: the red points have weight"), fontsize=10)
    if isinstance(shown, Categorical):
        ax.set_xticks(shown.settings, [literal(each) for each in shown.labels])
    return ax
