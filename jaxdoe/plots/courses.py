"""A curve as the prior expects it, with a design's runs on it."""

from typing import Any

import numpy as np

from jaxdoe.designs.design import Design
from jaxdoe.designs.display import settings_text
from jaxdoe.errors import DesignError, unknown
from jaxdoe.plots.common import grid_of_axes, literal, scale_of
from jaxdoe.problem.curves.ode import ODE
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.points import treatment_labels

STEPS, DRAWS, MOST_COURSES = 161, 64, 8
SAME_TIME = 2  # digits in coded units, to which runs share a dot


def time_courses(design: Design, factor: str | None = None, axes: Any = None) -> Any:
    """Each output against time, at the prior's median, with a dot at each sampling time.

    There is a course for each of the commonest settings of the other factors. A number beside a dot counts its runs,
    and a band holds eight in ten of the prior's draws.

    Args:
        design: of a curve or a family.
        factor: by default an ODE's time, or else the first numeric factor.
        axes (array of Axes): to draw on. By default a new figure gets them.

    Returns:
        The axes, one for each output.

    >>> import jaxdoe as jd
    >>> problem = jd.Problem({"t": jd.Continuous(0, 10)}, 2, jd.Nonlinear("a * exp(-k * t)"), prior={"a": 1, "k": 0.5})
    >>> [ax.get_xlabel() for ax in jd.plots.time_courses(jd.Design.from_table(problem, {"t": [0, 2]}, "D"))]
    ['t']
    """
    if not isinstance(design, Design) or (likelihood := design.problem.likelihood) is None or likelihood.is_linear:
        raise DesignError("This plot takes a design whose problem has a prior. Try plots.design.")
    problem, j = design.problem, _position(design.problem, factor)
    name, shown = list(problem.factors.items())[j]
    points, draws = problem.code_quietly(design.table).points, likelihood.draws(DRAWS)
    draws, along = np.vstack([np.median(draws, axis=0), draws]), np.arange(points.shape[1]) == j

    courses = treatment_labels(np.where(along, 0, points).round(SAME_TIME))
    axes = grid_of_axes(axes, problem.n_outputs, 3.6, share_y=False)
    for number, course in enumerate(np.argsort(-np.bincount(courses), stable=True)[:MOST_COURSES]):
        own = points[courses == course]
        _, firsts, counts = np.unique(own[:, j].round(SAME_TIME), return_index=True, return_counts=True)
        times = np.union1d(np.linspace(-1, 1, STEPS), own[firsts, j])
        means = likelihood.mean.link.mean(likelihood.mean.in_numpy(np.where(along, times[:, None], own[0]), draws)[0])
        x, dots = shown.decode(times), np.searchsorted(times, own[firsts, j])
        label = literal(settings_text(problem.decode(own[:1]).iloc[0].drop(name).to_dict()))
        for ax, heights in zip(axes, np.moveaxis(means.reshape(len(draws), len(times), -1), 2, 0), strict=False):
            ax.plot(x, heights[0], color=f"C{number}", label=label)
            ax.fill_between(
                x, *np.quantile(heights[1:], [0.1, 0.9], axis=0), color=f"C{number}", alpha=0.15, linewidth=0
            )
            ax.plot(
                x[dots], heights[0, dots], "o", color=f"C{number}", markeredgecolor="black", clip_on=False, zorder=3
            )
            for dot, count in zip(dots[counts > 1], counts[counts > 1], strict=True):
                ax.annotate(
                    f"×{count}", (x[dot], heights[0, dot]), xytext=(5, 5), textcoords="offset points", fontsize=9
                )

    for ax, output in zip(axes, likelihood.outputs or ["utility" if likelihood.is_choice else "mean"], strict=False):
        ax.set(xlabel=literal(name), xscale=scale_of(shown), ylabel=literal(output))
        ax.margins(0.1)
    if len(problem.factors) > 1:
        left_out = courses.max() + 1 - MOST_COURSES
        axes[0].legend(frameon=False, fontsize=9, title=f"and {left_out} rarer settings" if left_out > 0 else None)
    return axes


def _position(problem: Problem, factor: str | None) -> int:
    numeric = [name for name, each in zip(problem.factors, problem.design_region.is_process, strict=True) if each]
    if not numeric:
        raise DesignError("This plot takes a numeric factor, and the problem has none. Try plots.design.")
    factor = factor or (problem.primary.time if isinstance(problem.primary, ODE) else numeric[0])
    if factor not in numeric:
        raise unknown("numeric factor", factor, numeric)
    return list(problem.factors).index(factor)
