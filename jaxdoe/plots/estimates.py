"""A fitted model's effects and residuals."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from jaxdoe.analysis.fitting.box_cox import BoxCox
from jaxdoe.analysis.fitting.fitted import Fitted
from jaxdoe.analysis.fitting.lenth import pseudo_standard_error
from jaxdoe.analysis.selection.contrasts import contrasts_of_a_fraction
from jaxdoe.designs.fractions.confounding import confounding_of
from jaxdoe.errors import DesignError
from jaxdoe.plots.common import axes_or_new, grid_of_axes, literal

MOST_EFFECTS, MOST_TERMS = 30, 15
MOST_CHAINS = 31


def effects(analysis: Fitted, ax: Axes | None = None) -> Axes:
    """The largest coded coefficients with their intervals. A filled dot's interval leaves out 0.

    Args:
        analysis (Analysis): from `analyze`.
        ax: to draw on. By default a new figure gets one.

    Returns:
        The axes.

    >>> import jaxdoe as jd
    >>> problem = jd.Problem(jd.cube(2), 11)
    >>> runs = jd.central_composite(problem).assign(y=[3, 5, 4, 9, 5, 8, 5, 7, 8, 9, 8])
    >>> analysis = jd.analyze(problem, runs, error="residual")
    >>> len(jd.plots.effects(analysis).get_yticks())
    5
    """
    table = (
        analysis.coefficients.loc[analysis.problem.primary_terms]
        .sort_values("estimate", key=abs, kind="stable")
        .tail(MOST_EFFECTS)
    )
    ax, rows = axes_or_new(ax, (6.4, 1.2 + 0.24 * len(table))), np.arange(len(table))
    ax.hlines(rows, table["lower"], table["upper"])
    fills = np.where(table["lower"] * table["upper"] > 0, "C0", "white")
    ax.scatter(table["estimate"], rows, facecolors=fills, edgecolors="C0", zorder=3)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_yticks(rows, [literal(each) for each in table.index])
    ax.set(xlabel="estimate" if analysis.mean.curve else literal(f"change in {analysis.scale_name} for one coded unit"))
    return ax


def half_normal(analysis: Fitted, ax: Axes | None = None) -> Axes:
    """The standardized estimates against half-normal quantiles, by stratum. Those beyond Lenth's margin are named.

    A regular two-level fraction shows all its contrasts, whether the model has them or not, each by its alias chain.

    Args:
        analysis (Analysis): from `analyze`.
        ax: to draw on. By default a new figure gets one.

    Returns:
        The axes.

    >>> import jaxdoe as jd
    >>> problem = jd.Problem(jd.cube(2), 11)
    >>> runs = jd.central_composite(problem).assign(y=[3, 5, 4, 9, 5, 8, 5, 7, 8, 9, 8])
    >>> analysis = jd.analyze(problem, runs, error="residual")
    >>> jd.plots.half_normal(analysis).get_xlabel()
    'half-normal quantile'
    """
    ax, chains = axes_or_new(ax), contrasts_of_a_fraction(analysis)
    confounding = None if chains is None else confounding_of(analysis.problem, analysis.fit.runs)
    names_all = chains is not None and len(chains) <= MOST_CHAINS and bool(confounding and confounding.generators)
    contrasts = analysis.lenth if chains is None else chains
    for index, (stratum, table) in enumerate(contrasts.groupby("stratum")):
        table = table.sort_values("standardized", key=abs, kind="stable")
        sizes, quantiles = table["standardized"].abs(), ndtri(0.5 + (np.arange(len(table)) + 0.5) / len(table) / 2)
        ax.plot(quantiles, sizes, "o", color=f"C{index}", label=literal(stratum))
        ax.plot([0, quantiles[-1]], [0, pseudo_standard_error(sizes) * quantiles[-1]], color=f"C{index}", linewidth=0.8)

        is_clear = (table["estimate"].abs() > table["margin"]).to_numpy()
        for position in np.flatnonzero(is_clear | names_all)[-MOST_CHAINS:]:
            place: dict[str, Any] = {"xytext": (-6, 0), "ha": "right", "va": "center"}
            if not is_clear[position]:  # these lie close together along the line
                place = {
                    "xytext": (0, 6),
                    "ha": "center",
                    "va": "bottom",
                    "rotation": 90,
                    "fontsize": 7,
                    "color": "0.35",
                }
            spot = (quantiles[position], sizes.iloc[position])
            ax.annotate(literal(table.index[position]), spot, textcoords="offset points", **place)
    ax.set(xlabel="half-normal quantile", ylabel=literal(f"standardized estimate, in {analysis.scale_name}"))
    if contrasts["stratum"].nunique() > 1:
        ax.legend(frameon=False)
    return ax


def observed_against_fitted(analysis: Fitted, ax: Axes | None = None) -> Axes:
    """Each run's response against its fitted value, on the scale of the fit.

    Args:
        analysis (Analysis): from `analyze`.
        ax: to draw on. By default a new figure gets one.

    Returns:
        The axes.

    >>> import jaxdoe as jd
    >>> problem = jd.Problem(jd.cube(2), 11)
    >>> runs = jd.central_composite(problem).assign(y=[3, 5, 4, 9, 5, 8, 5, 7, 8, 9, 8])
    >>> jd.plots.observed_against_fitted(jd.analyze(problem, runs, error="residual")).get_ylabel()
    'observed y'
    """
    ax, table = axes_or_new(ax, (4.8, 4.4)), analysis.residuals
    name = analysis.scale_name if analysis.problem.likelihood is None else analysis.response
    if analysis.observed.exposure is not None:
        name = f"{name} / {analysis.observed.exposure}"
    elif analysis.problem.family == "binomial":
        name = f"share of {name}"
    for output, own in table.groupby("output", sort=False) if "output" in table else [(name, table)]:
        ax.plot(own["fitted"], own["observed"], "o", markersize=5, label=literal(output))
    ax.axline((table["fitted"].mean(),) * 2, slope=1, color="0.5", linewidth=0.8, zorder=0)
    ax.set(xlabel=literal(f"fitted {name}"), ylabel=literal(f"observed {name}"))
    if "output" in table:
        ax.legend(frameon=False)
    return ax


def residuals(analysis: Fitted, axes: Any = None) -> Any:
    """The residuals against the fit, the order of the runs and the normal distribution, on three axes.

    Args:
        analysis (Analysis): from `analyze`.
        axes (array of Axes): to draw on. By default a new figure gets them.

    Returns:
        The three axes.

    >>> import jaxdoe as jd
    >>> problem = jd.Problem(jd.cube(2), 11)
    >>> runs = jd.central_composite(problem).assign(y=[3, 5, 4, 9, 5, 8, 5, 7, 8, 9, 8])
    >>> analysis = jd.analyze(problem, runs, error="residual")
    >>> [ax.get_xlabel() for ax in jd.plots.residuals(analysis)]
    ['fitted y', 'run order', 'normal quantile']
    """
    if not analysis.fit.residual_df:
        raise DesignError("The model uses up every run, so there are no residuals. Try half_normal.")
    table, axes = analysis.residuals, grid_of_axes(axes, 3, 2.8, share_y=True)
    errors, order = table["residual"].to_numpy(), np.arange(1, len(table) + 1)
    quantiles = ndtri((order - 0.375) / (len(table) + 0.25))
    axes[0].plot(table["fitted"], errors, "o", markersize=4)
    axes[1].plot(table.index if table.index.dtype.kind in "if" else order, errors, "o-", markersize=4, linewidth=0.6)
    axes[2].plot(quantiles, np.sort(errors), "o", markersize=4)
    axes[2].plot(quantiles[[0, -1]], quantiles[[0, -1]] * errors.std(), color="0.4", linewidth=0.8)
    fitted = analysis.scale_name if analysis.problem.likelihood is None else analysis.response
    fitted = "outputs" if analysis.outputs else fitted
    for ax, name in zip(axes, (f"fitted {fitted}", "run order", "normal quantile"), strict=True):
        ax.axhline(0, color="black", linewidth=0.8)
        ax.set_xlabel(literal(name))
    of_normal = "residual" if analysis.problem.variance is None else "weighted residual"
    axes[0].set_ylabel(of_normal if analysis.problem.family == "normal" else "deviance residual")
    return axes


def box_cox(analysis: Any, ax: Axes | None = None) -> Axes:
    """How likely each power of the response is, with its 95% interval.

    Args:
        analysis (Analysis or BoxCox): an analysis, or its `box_cox()`.
        ax: to draw on. By default a new figure gets one.

    Returns:
        The axes.

    >>> import jaxdoe as jd
    >>> runs = {"x": [0, 0, 1, 1, 2, 2], "y": [1, 1.2, 9, 11, 95, 120]}
    >>> jd.plots.box_cox(jd.analyze(jd.Problem({"x": [0, 1, 2]}, 6, "linear"), runs)).get_ylabel()
    'log likelihood'
    """
    found, ax = analysis if isinstance(analysis, BoxCox) else analysis.box_cox(), axes_or_new(ax)
    powers, heights = found.profile.to_numpy().T
    ends = np.clip([min(found.lower, -1) - 0.5, max(found.upper, 1) + 0.5], powers[0], powers[-1])
    is_shown = (powers >= ends[0]) & (powers <= ends[1])
    at = np.searchsorted(powers[is_shown], found.power)
    ax.plot(np.insert(powers[is_shown], at, found.power), np.insert(heights[is_shown], at, 0))
    ax.axvspan(*np.clip([found.lower, found.upper], *ends), alpha=0.2, linewidth=0)
    ax.axvline(1, color="black", linewidth=0.8, linestyle="--")
    ax.set(xlabel="power (0 is the logarithm, and 1 no change)", ylabel="log likelihood")
    return ax


def selection(found: Any, ax: Axes | None = None) -> Axes:
    """The probabilities of a selection's likeliest terms. A dark bar's term is in the likeliest model.

    Args:
        found (Selection): from `jd.select`.
        ax: to draw on. By default a new figure gets one.

    Returns:
        The axes.

    >>> import jaxdoe as jd
    >>> problem = jd.Problem(jd.cube(3), 15, "linear", "quadratic")
    >>> found = jd.select(problem, jd.box_behnken(problem).eval("y = 5 * x2 + index % 3"))
    >>> jd.plots.selection(found).get_yticklabels()[-1].get_text()
    'x2'
    """
    probabilities = found.terms["probability"].sort_values(ascending=False, kind="stable").head(MOST_TERMS)[::-1]
    in_best = probabilities.index.isin(found.likelihood.terms.named(found.found.models[0]))
    ax, rows = axes_or_new(ax), np.arange(len(probabilities))
    ax.barh(rows, probabilities, color=np.where(in_best, "C0", "lightsteelblue"))
    ax.axvline(0.5, color="black", linewidth=0.8, linestyle=":")
    ax.set_yticks(rows, [literal(each) for each in probabilities.index])
    ax.set(xlim=(0, 1), xlabel="probability that the term is active")
    ax.set_title("dark: in the likeliest model", fontsize="medium")
    return ax
