"""Where a design's runs lie. Blocks differ in colour and marker, and a number counts the runs on one spot."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxdoe.designs.design import Design
from jaxdoe.errors import DesignError, unknown
from jaxdoe.plots.common import MARKERS, axes_or_new, literal, scale_of
from jaxdoe.problem.region.factors import Categorical

MOST_PAIRED_FACTORS = 8


def design(design: Design, factors: Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
    """The runs in two factors. For a lone factor, how many runs each setting has.

    Args:
        design: any design.
        factors: by default the first two.
        ax: to draw on. By default a new figure gets one.

    Returns:
        The axes.

    >>> import jaxdoe as jd
    >>> problem = jd.Problem(jd.cube(3), 15, potential="cubic")
    >>> design = jd.Design.from_table(problem, jd.box_behnken(problem), "D")
    >>> jd.plots.design(design, ["x3", "x1"]).get_xlabel()
    'x3'
    """
    if isinstance(design, Design) and len(design.problem.factors) == 1:
        return _counts(design, _chosen(design, factors, 1)[0], axes_or_new(ax))
    names = _chosen(design, factors, 2)
    ax = axes_or_new(ax)
    _draw(design, names, ax)
    ax.margins(0.12)
    _legend(design, ax)
    return ax


def design_pairs(design: Design, factors: Sequence[str] | None = None, axes: Any = None) -> Any:
    """The runs in every pair of k factors.

    Args:
        design: any design.
        factors: by default up to the first eight.
        axes (array of Axes): to draw on. By default a new figure gets them.

    Returns:
        A grid of k - 1 by k - 1 axes.

    >>> import jaxdoe as jd
    >>> problem = jd.Problem(jd.cube(3), 15, potential="cubic")
    >>> design = jd.Design.from_table(problem, jd.box_behnken(problem), "D")
    >>> jd.plots.design_pairs(design).shape
    (2, 2)
    """
    count = len(factors) if factors else min(len(design.problem.factors), MOST_PAIRED_FACTORS)
    names = _chosen(design, factors, max(count, 2))
    if axes is None:
        import matplotlib.pyplot as plt

        side = 2.4 * (count - 1) + 1
        _, axes = plt.subplots(count - 1, count - 1, figsize=(side + 1, side), layout="constrained", squeeze=False)
    axes = np.atleast_2d(axes)
    for row, column in itertools.product(range(count - 1), repeat=2):
        if column > row:
            axes[row, column].set_visible(False)
            continue
        _draw(design, [names[column], names[row + 1]], axes[row, column])
        axes[row, column].margins(0.18)
        axes[row, column].label_outer()
    _legend(design, axes[0, 0])
    return axes


def design_3d(design: Design, factors: Sequence[str] | None = None, ax: Any = None) -> Any:
    """The runs in three factors, inside the edges of their box.

    Args:
        design: any design.
        factors: by default the first three.
        ax (Axes3D): to draw on. By default a new figure gets one.

    Returns:
        The axes.

    >>> import jaxdoe as jd
    >>> problem = jd.Problem(jd.cube(3), 15, potential="cubic")
    >>> design = jd.Design.from_table(problem, jd.box_behnken(problem), "D")
    >>> jd.plots.design_3d(design).get_zlabel()
    'x3'
    """
    names = _chosen(design, factors, 3)
    ax = axes_or_new(ax, (6.4, 5.6), projection="3d")
    if ax.name != "3d":
        raise DesignError('design_3d needs axes that are made with projection="3d".')
    spots = _draw(design, names, ax)
    ticks = [np.linspace(low, high, 3) for low, high in zip(spots.min(), spots.max(), strict=True)]
    for along in range(3):
        for line in itertools.product(*(each[[0, 2]] if axis != along else [each] for axis, each in enumerate(ticks))):
            ax.plot(*np.broadcast_arrays(*line), color="0.6", linewidth=0.8)
    ax.view_init(elev=17, azim=-62)
    ax.set_box_aspect((1, 1, 1), zoom=0.88)
    _legend(design, ax)
    return ax


def _chosen(design: Design, factors: Sequence[str] | None, count: int) -> list[str]:
    if not isinstance(design, Design):
        raise DesignError("This plot takes a design. Make one from a table with jd.Design.from_table.")
    names = list(design.problem.factors)[:count] if factors is None else list(factors)
    for name in set(names) - set(design.problem.factors):
        raise unknown("factor", name, design.problem.factors)
    if len(set(names)) != count:
        raise DesignError(f"This plot takes {count} different factors, and it has {len(set(names))}.")
    return names


def _counts(design: Design, name: str, ax: Axes) -> Axes:
    factor, counts = design.problem.factors[name], design.table[name].value_counts()
    if isinstance(factor, Categorical):
        counts = counts.rename(index=factor.labels.index)
        ax.set_xticks(factor.settings, [literal(label) for label in factor.labels])
    ax.stem(counts.index, counts.to_numpy(), basefmt=" ")
    ax.set(xlabel=literal(name), xscale=scale_of(factor), ylabel="runs", ylim=(0, None))
    ax.locator_params(axis="y", integer=True)
    return ax


def _draw(design: Design, names: list[str], ax: Any) -> pd.DataFrame:
    spots = design.table[names].copy()
    for name, axis in zip(names, "xyz", strict=False):
        factor = design.problem.factors[name]
        ax.set(**{f"{axis}label": literal(name)})
        if len(names) == 2:  # matplotlib has no logarithmic axes in three dimensions
            ax.set(**{f"{axis}scale": scale_of(factor)})
        if isinstance(factor, Categorical):
            spots[name] = [factor.labels.index(label) for label in spots[name]]
            getattr(ax, f"set_{axis}ticks")(factor.settings, [literal(label) for label in factor.labels])
        elif spots[name].nunique() <= 5 and spots[name].isin(factor.settings).all() and scale_of(factor) == "linear":
            getattr(ax, f"set_{axis}ticks")(spots[name].unique())
    blocks = design.table["block"] if design.problem.is_blocked else np.ones(len(spots), int)
    for index, (block, own) in enumerate(spots.groupby(blocks)):
        colour, marker, counts = f"C{index % 10}", MARKERS[index % len(MARKERS)], own.value_counts()
        style = {"color": colour} if marker in "x+" else {"facecolors": "none", "edgecolors": colour}
        style |= {"depthshade": False} if len(names) == 3 else {}  # type: ignore[dict-item]
        ax.scatter(
            *zip(*counts.index, strict=True), s=90, marker=marker, linewidths=1.6, label=f"block {block}", **style
        )
        for spot, count in counts[counts > 1].items():
            # Each block writes its count at another corner of the marker.
            right, above = index % 2 == 0, index % 4 < 2
            text = f"  {count}" if right else f"{count}  "
            ax.text(*spot, text, color=colour, ha="left" if right else "right", va="bottom" if above else "top")
    return spots


def _legend(design: Design, ax: Axes) -> None:
    if design.problem.is_blocked:
        ax.legend(loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False)
