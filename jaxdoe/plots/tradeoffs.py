"""Plots of trade-offs, and of a search."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jaxdoe.criteria.compound import as_compound
from jaxdoe.designs.design import Design
from jaxdoe.designs.evaluation import evaluate
from jaxdoe.errors import DesignError, unknown
from jaxdoe.planning.design_table import efficiency, efficiency_column
from jaxdoe.planning.pareto import Front
from jaxdoe.planning.run_sizes import EFFICIENCY, RunSizes
from jaxdoe.planning.sweep import Sweep
from jaxdoe.plots.common import MARKERS, axes_or_new, literal
from jaxdoe.problem.problem import Problem

MOST_NUMBERED = 25


def efficiencies(sweep: Sweep, ax: Axes | None = None) -> Axes:
    """Each row's efficiency under each criterion.

    Args:
        sweep: from `jd.sweep`.
        ax: to draw on. By default a new figure gets one.

    Returns:
        The axes.

    >>> import jaxdoe as jd
    >>> problem = jd.Problem(jd.cube(1), 5, "linear", "quadratic")
    >>> jd.plots.efficiencies(jd.sweep(problem, [{"D": 1, "LoF_D": 1}])).get_xlabel()
    'efficiency, %'
    """
    table, labels = sweep.table, sweep.labels
    ax = axes_or_new(ax, (8, 1.6 + 0.28 * len(table)))
    values = table[[efficiency_column(label) for label in labels]]
    ax.hlines(table["design"], values.min(axis=1), values.max(axis=1), color="0.8", zorder=0)
    for index, label in enumerate(labels):
        marker, fill = "os^Dv"[index % 5], {"fillstyle": "none", "markeredgewidth": 1.5}
        ax.plot(values.iloc[:, index], table["design"], marker, label=literal(label), **fill)  # type: ignore[arg-type]

    def caption(row: Any) -> str:
        weights = " : ".join(f"{row[f'{label} weight']:.2g}" for label in labels)
        prior = f"τ² = {row['tau2']:.3g},  " if isinstance(row["tau2"], float) and table["tau2"].nunique() > 1 else ""
        return f"{prior}{weights}  (#{row['design']})"

    ax.set_yticks(table["design"], [caption(row) for row in table.to_dict("records")])
    ax.set(xlabel="efficiency, %", ylabel="weights", ylim=(len(table) + 0.6, 0.4))
    ax.grid(axis="x", alpha=0.3)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=min(len(labels), 6), frameon=False)
    return ax


def pareto(front: Front, criteria: Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
    """The front's efficiencies under two criteria, with a third as the colour. Numbers are those of its table.

    Args:
        front: from `jd.pareto`.
        criteria: the labels of two or three of its criteria.
        ax: to draw on. By default a new figure gets one.

    Returns:
        The axes.

    >>> import jaxdoe as jd
    >>> problem = jd.Problem(jd.cube(1), 5, "linear", "quadratic")
    >>> jd.plots.pareto(jd.pareto(problem, ["D", "LoF_D"])).get_xlabel()
    'D efficiency, %'
    """
    labels = list(criteria or front.labels)[:3]
    for label in set(labels) - set(front.labels):
        raise unknown("criterion of this front", label, front.labels)
    if len(labels) < 2:
        raise DesignError("The plot of a front takes two or three criteria.")
    ax = axes_or_new(ax)
    x, y, *third = (front.table[efficiency_column(label)] for label in labels)
    dots = ax.scatter(x, y, c=third[0] if third else "C0", zorder=2)
    if third:
        ax.figure.colorbar(dots, ax=ax, label=literal(f"{labels[2]} efficiency, %"))
    if len(x) <= MOST_NUMBERED:
        for number, spot in zip(front.table["design"], zip(x, y, strict=True), strict=True):
            ax.annotate(str(number), spot, xytext=(4, 4), textcoords="offset points", fontsize=8)
    ax.set(xlabel=literal(f"{labels[0]} efficiency, %"), ylabel=literal(f"{labels[1]} efficiency, %"))
    ax.grid(alpha=0.3)
    return ax


def sensitivity(
    problem: Problem, designs: Mapping[Any, Any], criterion: Any, tau2: Any = None, ax: Axes | None = None
) -> Axes:
    """How designs would fare if τ² were different: each one's efficiency against the best of them.

    Args:
        problem: the experiment.
        designs: each label's design, table or path.
        criterion (str, Criterion, function or mapping): as in `search`.
        tau2 (list): the values to try.
        ax: to draw on. By default a new figure gets one.

    Returns:
        The axes.

    >>> import jaxdoe as jd
    >>> problem = jd.Problem(jd.cube(3), 15, potential="cubic")
    >>> designs = {"composite": jd.central_composite(problem), "Box-Behnken": jd.box_behnken(problem)}
    >>> len(jd.plots.sensitivity(problem, designs, "MSE_D").lines)
    2
    """
    priors, compound = np.geomspace(0.01, 10, 19) if tau2 is None else np.sort(tau2), as_compound(criterion)
    problems, tables = (
        [problem.replace(tau2=each) for each in priors],
        [problem.read(each) for each in designs.values()],
    )
    values = np.array([[compound.value(evaluate(each, table, compound)) for each in problems] for table in tables])
    ax = axes_or_new(ax)
    for index, (label, curve) in enumerate(zip(designs, efficiency(values.min(axis=0), values), strict=True)):
        ax.plot(priors, curve, marker=MARKERS[index % len(MARKERS)], markersize=4, label=literal(label))
    ax.set(xscale="log", xlabel="τ²", ylabel="efficiency against the best of these, %", title=literal(compound))
    ax.grid(alpha=0.3)
    ax.legend(frameon=False)
    return ax


def run_sizes(sizes: RunSizes, ax: Axes | None = None) -> Axes:
    """The least power among the terms, and the efficiency per run, against the number of runs.

    Args:
        sizes: from `jd.run_sizes`.
        ax: to draw on. By default a new figure gets one.

    Returns:
        The axes.

    >>> import jaxdoe as jd
    >>> problem = jd.Problem({"dose": [0, 5, 10]}, 6)
    >>> jd.plots.run_sizes(jd.run_sizes(problem, "D", [6, 12])).get_xlabel()
    'runs'
    """
    table, ax = sizes.table, axes_or_new(ax)
    ax.plot(table["runs"], 100 * table["power"], "o-", label=f"least power, for {sizes.effect_text}")
    ax.plot(table["runs"], table[EFFICIENCY], "s--", fillstyle="none", label="efficiency per run")
    ax.axhline(100 * sizes.wanted_power, color="0.4", linewidth=0.8, zorder=0)
    for runs, power in table.loc[table["power"] >= sizes.wanted_power, ["runs", "power"]].to_numpy()[:1]:
        ax.annotate(f"{runs:g} runs", (runs, 100 * power), xytext=(4, -14), textcoords="offset points", color="C0")
    ax.set(xlabel="runs", ylabel="%", ylim=(0, 104))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(alpha=0.3)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
    return ax


def progress(design: Design, ax: Axes | None = None) -> Axes:
    """The best value so far against the time, by the search's own score.

    Args:
        design: from a search.
        ax: to draw on. By default a new figure gets one.

    Returns:
        The axes.

    >>> import jaxdoe as jd
    >>> problem = jd.Problem({"dose": [0, 5, 10]}, 6)
    >>> jd.plots.progress(jd.search(problem, "D")).get_ylabel()
    'best value so far'
    """
    if design.search is None or not design.search.history:
        raise DesignError("This design has no history to plot. Only a design from jd.search has one.")
    seconds, values = np.array([*design.search.history, (design.search.seconds, design.search.history[-1][1])]).T
    ax = axes_or_new(ax)
    ax.step(seconds, values, where="post")
    ax.set(xlabel="seconds, without compiling", ylabel="best value so far", title=literal(design.criterion))
    ax.set_ylim(top=min(ax.get_ylim()[1], values[-1] * 1.1), bottom=max(ax.get_ylim()[0], values[-1] * 0.995))
    ax.grid(alpha=0.3)
    return ax
