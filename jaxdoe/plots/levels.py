"""The fitted means at a factor's levels, and at those of two."""

import itertools
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from jaxdoe.analysis.comparisons.means import LevelMeans, averaged, checked_factor
from jaxdoe.analysis.fitting.fitted import Fitted
from jaxdoe.errors import DesignError, listing
from jaxdoe.plots.common import MARKERS, axes_or_new, literal, scale_of
from jaxdoe.problem.region.factors import Categorical, Continuous
from jaxdoe.problem.region.points import natural_values
from jaxdoe.problem.units.pinning import middle_of

MOST_LETTERED, MOST_LINES = 40, 10


def means(analysis: Fitted, factor: str, ax: Axes | None = None) -> Axes:
    """Each level's least-squares mean, with its interval and its letters. Labels are ranked from the highest.

    Args:
        analysis (Analysis): from `analyze`.
        factor: its name.
        ax: to draw on. By default a new figure gets one.

    Returns:
        The axes.

    >>> import jaxdoe as jd
    >>> runs = {"seed": ["p", "q", "r"] * 3, "y": [10, 20, 11, 11, 21, 12, 9, 19, 10]}
    >>> analysis = jd.analyze(jd.Problem({"seed": ["p", "q", "r"]}, 9), runs)
    >>> [text.get_text() for text in jd.plots.means(analysis, "seed").texts]
    ['a', 'b', 'b']
    """
    found, ax = LevelMeans(analysis, factor), axes_or_new(ax)
    table = found.table
    if isinstance(found.factor, Categorical):
        table = table.sort_values("estimate", ascending=False, kind="stable")
    positions, size = np.arange(len(table)), float(np.clip(400 / len(table), 4, 10))
    ax.vlines(positions, table["lower"], table["upper"])
    ax.plot(positions, table["estimate"], "o", markersize=0.6 * size)
    for position, (top, letters) in enumerate(zip(table["upper"], table["group"], strict=True)):
        if len(table) <= MOST_LETTERED:
            turn = 90 * (table["group"].str.len().max() * len(table) > 70)
            ax.annotate(
                letters,
                (position, top),
                xytext=(0, 3),
                textcoords="offset points",
                ha="center",
                va="bottom",
                fontsize=size,
                rotation=turn,
            )
    labels = [literal(each if isinstance(each, str) else f"{each:g}") for each in table.index]
    ax.set_xticks(positions, labels, rotation=90 * (len("".join(labels)) > 50), fontsize=size)
    ax.set(xlabel=literal(factor), ylabel=literal(analysis.mean_name), xlim=(-0.6, len(table) - 0.4))
    ax.margins(y=0.15)
    return ax


def _interactions_by_p(analysis: Fitted) -> dict[tuple[str, ...], float]:
    """Of two factors outside any mixture, from the clearest."""
    region, found = analysis.problem.design_region, dict[tuple[str, ...], float]()
    plain = set(itertools.compress(region.factors, ~region.in_mixture))
    for column in analysis.problem.primary_columns:
        if len(column.factors) == 2 and plain.issuperset(column.factors) and not column.of_neighbours:
            found[tuple(column.factors)] = min(
                found.get(tuple(column.factors), 2), np.nan_to_num(analysis.terms["p"][column.term], nan=1)
            )
    return dict(sorted(found.items(), key=lambda each: each[1]))


def clear_interactions(analysis: Fitted) -> list[tuple[str, ...]]:
    return [pair for pair, p in _interactions_by_p(analysis).items() if p < analysis.error.alpha]


def interactions(analysis: Fitted, factors: Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
    """The fitted mean against one factor, with a line for each level of another.

    Other labels are averaged, and other numbers are at the middle of their ranges.

    Args:
        analysis (Analysis): from `analyze`.
        factors: the one across, and the one with a line for each level. By default those of the clearest interaction.
        ax: to draw on. By default a new figure gets one.

    Returns:
        The axes.

    >>> import jaxdoe as jd
    >>> problem = jd.Problem(jd.cube(2), 11)
    >>> runs = jd.central_composite(problem).assign(y=[3, 5, 4, 9, 5, 8, 5, 7, 8, 9, 8])
    >>> len(jd.plots.interactions(jd.analyze(problem, runs, error="residual")).lines)
    3
    """
    region = analysis.problem.design_region
    if factors is None:
        if not (pairs := _interactions_by_p(analysis)):
            raise DesignError("The model has no interaction of two factors. Add one, or name two in factors=.")
        factors = sorted(
            next(iter(pairs)),
            key=lambda name: (not isinstance(region.factors[name], Continuous), -len(region.factors[name].settings)),
        )
    if isinstance(factors, str) or len(set(factors)) != 2:
        raise DesignError(f"An interaction plot takes two different factors; you gave: {listing(factors)}.")
    (across, lines), (factor, other) = (
        (checked_factor(analysis, name) for name in factors),
        (region.factors[name] for name in factors),
    )
    settings = np.linspace(-1, 1, 41) if isinstance(factor, Continuous) else region.levels[across]
    levels = np.linspace(-1, 1, min(other.levels, 3)) if isinstance(other, Continuous) else region.levels[lines]

    ax, x = axes_or_new(ax), factor.decode(settings)
    for index, (level, name) in enumerate(zip(levels, natural_values(other, levels), strict=True)):
        points = np.tile(middle_of(region), (len(settings), 1))
        points[:, across], points[:, lines] = settings, level
        found = analysis.on_own_scale(analysis.predictor_intervals(*averaged(analysis, points, [across, lines])))
        is_feasible, label = region.constraints.known(points), literal(name if isinstance(name, str) else f"{name:.4g}")
        estimate, lower, upper = (np.where(is_feasible, found[part], np.nan) for part in ("estimate", "lower", "upper"))
        (line,) = ax.plot(
            x, estimate, marker="" if isinstance(factor, Continuous) else MARKERS[index % len(MARKERS)], label=label
        )
        if isinstance(factor, Continuous):
            ax.fill_between(x, lower, upper, color=line.get_color(), alpha=0.15, linewidth=0)
        else:
            ax.vlines(x, lower, upper, color=line.get_color(), alpha=0.5)
    if isinstance(factor, Categorical):
        ax.set_xticks(x, [literal(each) for each in factor.labels], rotation=90 * (len("".join(factor.labels)) > 50))
    ax.set(
        xlabel=literal(factors[0]),
        ylabel=literal(analysis.mean_name),
        **({} if isinstance(factor, Categorical) else {"xscale": scale_of(factor)}),
    )
    if len(levels) <= MOST_LINES:
        ax.legend(title=literal(factors[1]), loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False)
    return ax
