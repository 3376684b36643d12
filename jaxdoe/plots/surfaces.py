"""The fitted surface in natural units."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxdoe.analysis.fitting.fitted import Fitted
from jaxdoe.designs.design import Design
from jaxdoe.designs.display import settings_text
from jaxdoe.errors import DesignError, by_name, listing, unknown
from jaxdoe.plots.common import axes_or_new, grid_of_axes, literal, scale_of
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.factors import Categorical
from jaxdoe.problem.region.points import Points, code_table, natural_table
from jaxdoe.problem.region.projection import Projection
from jaxdoe.support.tables.reading import read_table

STEPS = 121
CORNERS = np.array([[0.5, math.sqrt(3) / 2], [0, 0], [1, 0]])  # of a mixture's triangle
GREY = "0.88"


def contour(analysis: Fitted, factors: Sequence[str] | None = None, at: Any = None, ax: Axes | None = None) -> Axes:
    """The fitted mean in two numeric factors, or on a triangle in three components. Dots are the runs.

    Args:
        analysis (Analysis): from `analyze`.
        factors: by default three components, or else the two numeric factors with the clearest effects.
        at (DataFrame or mapping): settings, such as a row of `optimum`. They get a star, and hold the other factors in
            place of the middle.
        ax: to draw on. By default a new figure gets one.

    Returns:
        The axes.

    >>> import jaxdoe as jd
    >>> problem = jd.Problem(jd.cube(2), 11)
    >>> runs = jd.central_composite(problem).assign(y=[3, 5, 4, 9, 5, 8, 5, 7, 8, 9, 8])
    >>> analysis = jd.analyze(problem, runs, error="residual")
    >>> jd.plots.contour(analysis, at={"x1": 0.5, "x2": 0.5}).get_xlabel()
    'x1'
    """
    problem, point = analysis.problem, held_point(analysis.problem, at)
    shown, ax = shown_factors(analysis, factors), axes_or_new(ax, (6.4, 5))
    (points, flat), names = slice_of(problem, shown, point, ax), list(problem.factors)
    x, y = (each.reshape(STEPS, STEPS) for each in flat(points).T)
    heights, feasible = (each.reshape(x.shape) for each in (analysis.predicted(points), is_feasible(problem, points)))
    if not feasible.any():
        raise DesignError("No point of this slice is feasible. Hold the other factors elsewhere, with at=.")
    ax.contourf(x, y, np.zeros(x.shape), [-1, 1], colors=GREY)
    heights = np.ma.masked_array(heights, ~feasible)
    ax.figure.colorbar(
        ax.contourf(x, y, heights, 12, cmap="viridis"), ax=ax, label=literal(analysis.mean_name), shrink=0.9
    )
    runs = analysis.fit.runs.points
    runs = runs[runs[:, shown].sum(axis=1) > 0] if len(shown) == 3 else runs
    marks: dict[str, Any] = {"markeredgecolor": "black", "clip_on": False, "zorder": 3}
    ax.plot(*flat(runs).T, "o", color="white", markersize=5, **marks)
    if at is not None:
        ax.plot(*flat(point[None]).T, "*", color="red", markersize=15, **marks)
    others = problem.decode(point[None]).iloc[0].drop([names[j] for j in shown]).to_dict()
    if others:
        ax.set_title(literal(f"at {settings_text(others)}") if len(others) <= 4 else "", fontsize=10, pad=14)
    return ax


def slice_of(problem: Problem, shown: list[int], point: Float[np.ndarray, " factors"], ax: Axes) -> tuple[Points, Any]:
    """It readies the axes, and gives the points of a grid on them, and a function from any points to their spots."""
    return (_triangle if len(shown) == 3 else _square)(problem, shown, point, ax)


def _square(problem: Problem, shown: list[int], point: Float[np.ndarray, " factors"], ax: Axes) -> tuple[Points, Any]:
    bounds, points, factors = (
        Projection.of(problem.design_region),
        np.tile(point, (STEPS**2, 1)),
        list(problem.factors.items()),
    )
    points[:, shown] = np.reshape(np.meshgrid(*np.linspace(bounds.low[shown], bounds.high[shown], STEPS).T), (2, -1)).T
    ax.set(xlabel=literal(factors[shown[0]][0]), ylabel=literal(factors[shown[1]][0]))
    ax.set(xscale=scale_of(factors[shown[0]][1]), yscale=scale_of(factors[shown[1]][1]))
    return points, lambda points: np.column_stack([factors[j][1].decode(points[:, j]) for j in shown])


def _triangle(problem: Problem, shown: list[int], point: Float[np.ndarray, " factors"], ax: Axes) -> tuple[Points, Any]:
    """The smallest that the lower bounds allow, so that a narrow region fills the picture."""
    low, factors = problem.design_region.coded_ranges[shown, 0], list(problem.factors.items())
    spare = max(point[shown].sum() - low.sum(), 1e-9)
    top, across = (each.ravel() for each in np.meshgrid(*[np.linspace(0, 1, STEPS)] * 2))
    points = np.tile(point, (STEPS**2, 1))
    points[:, shown] = low + spare * np.column_stack([top, (1 - top) * (1 - across), (1 - top) * across])
    for own, j in enumerate(shown):
        _draw_side(ax, own, *factors[j], low[own], spare)
    ax.plot(*CORNERS[[0, 1, 2, 0]].T, color="black", linewidth=0.8)
    ax.set(aspect="equal", xlim=(-0.17, 1.17), ylim=(-0.2, 0.95))
    ax.set_axis_off()

    def flat(points: Points) -> Float[np.ndarray, "points 2"]:
        above = np.maximum(points[:, shown] - low, 0)
        return above / np.maximum(above.sum(axis=1, keepdims=True), 1e-12) @ CORNERS

    return points, flat


def _draw_side(ax: Axes, corner: int, name: str, factor: Any, low: float, spare: float) -> None:
    """One component's ticks, along the side that leads to its corner. Each points along its grid line."""
    top, start, across = (CORNERS[(corner + step) % 3] for step in (0, 2, 1))
    least, most, outwards = factor.decode(low), factor.decode(low + spare), start - across
    for tick in MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(least, most):
        if -1e-9 <= (share := (tick - least) / (most - least)) <= 1 + 1e-9:
            spot = start + share * (top - start)
            ax.plot(*np.transpose([spot, spot + 0.025 * outwards]), color="black", linewidth=0.8)
            ax.plot(*np.transpose([spot, across + share * (top - across)]), color="0.5", linewidth=0.3, zorder=1.5)
            x, y = spot + 0.065 * outwards
            ax.text(x, y, f"{tick + 0:.6g}", ha="center", va="center", fontsize=8)
    middle = (start + top) / 2
    away, angle = (middle - across) / np.linalg.norm(middle - across), (-60, 60, 0)[corner]
    x, y = middle + 0.16 * away
    ax.text(x, y, literal(name), ha="center", va="center", rotation=angle)


def ternary(design: Design, factors: Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
    """A design's blends on a triangle, with a count where runs coincide. Grey parts are not feasible.

    Args:
        design: of a mixture.
        factors: three components. By default the first three. Of more, it shows the proportions among these.
        ax: to draw on. By default a new figure gets one.

    Returns:
        The axes.

    >>> import jaxdoe as jd
    >>> design = jd.search(jd.Problem(jd.mixture(["oil", "wax", "water"]), 7), "D")
    >>> len(jd.plots.ternary(design).collections[-1].get_offsets())
    6
    """
    if not isinstance(design, Design):
        raise DesignError("This plot takes a design. Make one from a table with jd.Design.from_table.")
    problem, names = design.problem, list(design.problem.factors)
    components = [name for name, is_one in zip(names, problem.design_region.in_mixture, strict=True) if is_one]
    chosen = components[:3] if factors is None else list(dict.fromkeys(factors))
    if len(chosen) != 3 or not set(chosen) <= set(components):
        raise DesignError(
            f"A ternary plot takes three components of a mixture. There are: {listing(components) or 'none'}."
        )
    shown, ax = [names.index(name) for name in chosen], axes_or_new(ax, (6.4, 5.4))
    point, region = held_point(problem, None).copy(), problem.design_region
    point[region.in_mixture] = region.coded_ranges[region.in_mixture, 0]
    point[shown[0]] += 1 - point[region.in_mixture].sum()
    points, flat = _triangle(problem, shown, point, ax)
    if others := [name for name in components if name not in chosen]:
        ax.set_title(literal(f"each blend with {listing(others)} at the least, and these in proportion"), fontsize=10)
    else:
        x, y = (each.reshape(STEPS, STEPS) for each in flat(points).T)
        ax.contourf(x, y, 1.0 * is_feasible(problem, points).reshape(x.shape), [-0.5, 0.5], colors=GREY)

    runs = problem.code_quietly(design.table).points
    runs = runs[(runs[:, shown] > problem.design_region.coded_ranges[shown, 0] + 1e-9).any(axis=1)]
    spots, counts = np.unique(flat(runs).round(6), axis=0, return_counts=True)
    ax.scatter(spots[:, 0], spots[:, 1], s=70, zorder=3, clip_on=False)
    for spot, count in zip(spots[counts > 1], counts[counts > 1], strict=True):
        ax.text(spot[0], spot[1], str(count), color="white", fontsize=7, ha="center", va="center_baseline", zorder=4)
    return ax


def shown_factors(analysis: Fitted, factors: Sequence[str] | None) -> list[int]:
    region, names = analysis.problem.design_region, list(analysis.problem.factors)
    for name in set(factors or ()) - set(names):
        raise unknown("factor", name, names)
    clearest = np.argsort(-analysis.evidence_by_factor, stable=True)
    if region.in_mixture.sum() >= 3:
        default = np.sort(clearest[region.in_mixture[clearest]][:3])
    else:
        default = np.sort(clearest[region.is_process[clearest]][:2])
    shown = [names.index(name) for name in dict.fromkeys(factors)] if factors else default.tolist()
    if not (len(shown) == 2 and region.is_process[shown].all()) and not (
        len(shown) == 3 and region.in_mixture[shown].all()
    ):
        raise DesignError("A contour takes two numeric factors, or three components of a mixture. Try profiles.")
    return shown


def profiles(analysis: Fitted, at: Any = None, axes: Any = None) -> Any:
    """The fitted mean and its interval as each factor moves, while the others stay.

    A component moves at the cost of the others, which keep their proportions. Grey parts are not feasible.

    Args:
        analysis (Analysis): from `analyze`.
        at (DataFrame or mapping): the settings from which they move. By default the middle.
        axes (array of Axes): to draw on. By default a new figure gets them.

    Returns:
        The axes, one for each factor. With several outputs, each has its own, one output after another.

    >>> import jaxdoe as jd
    >>> problem = jd.Problem(jd.cube(2), 11)
    >>> runs = jd.central_composite(problem).assign(y=[3, 5, 4, 9, 5, 8, 5, 7, 8, 9, 8])
    >>> analysis = jd.analyze(problem, runs, error="residual")
    >>> [ax.get_xlabel() for ax in jd.plots.profiles(analysis)]
    ['x1', 'x2']
    """
    problem, point = analysis.problem, held_point(analysis.problem, at)
    if len(analysis.outputs) > 1:
        axes = grid_of_axes(axes, len(point) * len(analysis.outputs), 2.3, share_y=False)
        for index, name in enumerate(analysis.outputs):
            for ax in profiles(analysis.of_output(name), at, axes[index * len(point) : (index + 1) * len(point)]):
                ax.set_ylabel(literal(name))
        return axes

    axes, bounds, blend = (
        grid_of_axes(axes, len(point), 2.3, share_y=True),
        Projection.of(problem.design_region),
        problem.design_region.in_mixture,
    )
    for j, ((name, factor), ax) in enumerate(zip(problem.factors.items(), axes, strict=False)):
        coded = (
            factor.settings if isinstance(factor, Categorical) else np.linspace(bounds.low[j], bounds.high[j], STEPS)
        )
        points, others = np.tile(point, (len(coded), 1)), blend & (np.arange(len(point)) != j)
        if blend[j]:
            shares = np.maximum(point - bounds.low, 1e-12) * others
            spare = 1 - coded[:, None] - bounds.low[others].sum()
            points = np.where(others, bounds.low + spare * shares / shares.sum(), points)
        points[:, j], x = coded, factor.decode(coded)
        mean = analysis.intervals(points)
        if isinstance(factor, Categorical):
            ax.errorbar(x, mean["estimate"], np.nan_to_num(mean["upper"] - mean["estimate"]), fmt="o", capsize=3)
            ax.set_xticks(
                x, [literal(each) for each in factor.labels], rotation=30 if len("".join(factor.labels)) > 18 else 0
            )
            for each in x[~is_feasible(problem, points)]:
                ax.axvspan(each - 0.5, each + 0.5, color=GREY, zorder=0)
            ax.set_xlim(-0.5, len(x) - 0.5)
        else:
            ax.set_xscale(scale_of(factor))
            ax.plot(x, mean["estimate"])
            ax.fill_between(x, mean["lower"], mean["upper"], alpha=0.25, linewidth=0)
            ax.fill_between(
                x, 0, 1, where=~is_feasible(problem, points), color=GREY, transform=ax.get_xaxis_transform(), zorder=0
            )
        if len(point) == 1 and problem.family != "choice":  # with more factors, the runs would lie off this slice
            ax.plot(*_measured(analysis, factor), "o", color="black", markersize=3)
        ax.axvline(factor.decode(point[j]), color="red", linewidth=0.8, linestyle="--")
        ax.set(xlabel=literal(name), ylabel=literal(analysis.mean_name) if j % 3 == 0 else "")
    return axes


def _measured(analysis: Fitted, factor: Any) -> tuple[np.ndarray, np.ndarray]:
    """The settings of a lone factor, and the responses of the output that is shown."""
    observed, curve = analysis.observed, analysis.mean.curve
    is_own = slice(None) if observed.outputs is None or curve is None else observed.outputs == curve.output
    return factor.decode(analysis.fit.runs.points[is_own, 0]), observed.responses[is_own]


def held_point(problem: Problem, at: Any) -> Float[np.ndarray, " factors"]:
    """A coded point: the given settings, and for the rest, those of a feasible point near the middle."""
    pool, region = problem.pool, problem.design_region
    middle = np.where(region.is_categorical, pool[0], np.where(region.in_mixture, pool.mean(axis=0), 0))
    if not region.constraints(middle[None])[0]:
        middle = pool[np.argmin(np.sum((pool - middle) ** 2, axis=1))]
    if at is None:
        return middle
    at = by_name(at.iloc[0] if getattr(at, "ndim", 0) == 2 else at)
    if not isinstance(at, Mapping):
        raise DesignError("at takes settings by factor, such as {'temp': 180}, or a row of optimum().")
    for name in set(at) - set(problem.factors) if not set(at) >= set(problem.factors) else ():
        raise unknown("factor", name, problem.factors)
    settings = problem.decode(middle[None]).assign(**{name: at[name] for name in problem.factors if name in at})
    return code_table(
        natural_table(read_table(settings, list(problem.factors), what="at"), problem.factors), problem.factors
    )[0]


def is_feasible(problem: Problem, points: Points) -> Bool[np.ndarray, " points"]:
    return problem.design_region.is_within_bounds(points, 1e-6) & problem.design_region.constraints(points)
