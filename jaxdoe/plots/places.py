"""How a design fills the space, or a field."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from jaxdoe.designs.design import Design
from jaxdoe.designs.run_sheet import field_map
from jaxdoe.errors import DesignError, unknown
from jaxdoe.planning.diagnosis.diagnosis import Diagnosis
from jaxdoe.plots.common import axes_or_new, grid_of_axes, literal, scale_of
from jaxdoe.problem.region.factors import Categorical

MOST_LABELLED = 600  # plots of a field


def spacing(diagnosis: Diagnosis, axes: Any = None) -> list[Axes]:
    """How far the region's points and the runs lie from their nearest run, and the runs in their worst projection.

    Args:
        diagnosis: from `diagnose`.
        axes (Figure or list of Axes): to draw on. By default a new figure gets them.

    Returns:
        The two axes. A lone factor has only the first.

    >>> import jaxdoe as jd
    >>> problem = jd.Problem(jd.cube(2), 4, primary=None)
    >>> diagnosis = jd.diagnose(problem, {"x1": [-0.75, -0.25, 0.25, 0.75], "x2": [0.25, -0.75, 0.75, -0.25]})
    >>> jd.plots.spacing(diagnosis)[1].get_xlabel()
    'x1'
    """
    if not isinstance(diagnosis, Diagnosis):
        raise DesignError("This plot takes a diagnosis. Make one with jd.diagnose(problem, design).")
    found, problem, names = diagnosis.spacing, diagnosis.problem, diagnosis.worst_projection
    left, *right = axes = grid_of_axes(axes, len(names), 3.4, share_y=False)
    shares = np.linspace(0, 1, 201)
    left.plot(np.quantile(np.append(found.gaps, diagnosis.largest_gap), shares), shares, label="points of the region")
    left.ecdf(found.to_nearest_run[np.isfinite(found.to_nearest_run)].tolist() or [0], label="runs")
    left.set(xlabel="distance to the nearest other run", ylabel="share within that distance", xlim=(0, None))
    left.legend(frameon=False, loc="upper left", fontsize="small")

    for ax in right:
        table = problem.decode(found.points)
        for name, axis in zip(names, "xy", strict=True):
            factor = problem.factors[name]
            ax.set(**{f"{axis}label": literal(name), f"{axis}scale": scale_of(factor)})
            if isinstance(factor, Categorical):
                table[name] = found.points[:, list(problem.factors).index(name)]
                getattr(ax, f"set_{axis}ticks")(factor.settings, [literal(label) for label in factor.labels])
        ax.scatter(table[names[0]], table[names[1]], s=min(30, 3000 / len(table)))
        ax.set_title("the worst projection", fontsize="medium")
    return axes


def field(design: Design, factor: str | None = None, ax: Axes | None = None) -> Axes:
    """The map of a field, with each plot's setting of one factor.

    Args:
        design: for a problem whose `covariance` is an `AR1` with a `shape`.
        factor: by default the first.
        ax: to draw on. By default a new figure gets one.

    Returns:
        The axes.

    >>> import jaxdoe as jd
    >>> problem = jd.Problem({"variety": ["a", "b"]}, 4, "linear", covariance=jd.AR1(0.5, 0.5, shape=(2, 2)))
    >>> [text.get_text() for text in jd.plots.field(jd.Design.from_table(problem, {"variety": [*"abba"]}, "A")).texts]
    ['a', 'b', 'b', 'a']
    """
    if not isinstance(design, Design):
        raise DesignError("This plot takes a design. Make one from a table with jd.Design.from_table.")
    names = list(design.problem.factors)
    if (factor := names[0] if factor is None else factor) not in names:
        raise unknown("factor", factor, names)
    labels, runs = field_map(design, [factor]), design.problem.code_quietly(design.table)
    (rows, columns), settings = labels.shape, np.full(labels.shape, np.nan)
    settings.flat[runs.units.order.places] = runs.points[:, names.index(factor)]  # type: ignore[union-attr]

    ax = axes_or_new(ax, (8, float(np.clip(1 + 7 * rows / columns, 2.5, 9))))
    is_label = isinstance(design.problem.factors[factor], Categorical)
    extent = (0.5, columns + 0.5, rows + 0.5, 0.5)
    ax.imshow(settings, cmap=colormaps["turbo" if is_label else "viridis"], alpha=0.4, extent=extent, aspect="auto")
    size = float(np.clip(700 / columns / (1 + labels.map(len).max(axis=None)), 3, 10))
    for (row, column), text in np.ndenumerate(labels) if labels.size <= MOST_LABELLED else ():
        ax.text(column + 1, row + 1, literal(text), ha="center", va="center", fontsize=size)
    ax.set(xlabel="column", ylabel="row", title=literal(factor))
    ax.locator_params(integer=True)
    return ax
