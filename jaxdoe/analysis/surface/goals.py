"""The best settings for one response, or for several by Derringer and Suich's (1980) desirability."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxdoe.analysis.fitting.extrapolation import is_extrapolated, variance_ratios
from jaxdoe.analysis.fitting.fitted import Fitted
from jaxdoe.analysis.surface.climbing import Merit
from jaxdoe.analysis.surface.optimum import local_optima, polished
from jaxdoe.analysis.surface.scope import Scope
from jaxdoe.designs.display import number, significant
from jaxdoe.errors import DesignError, finite_number, listing, positive_number
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.points import Points
from jaxdoe.problem.responses import checked_goal

HIT = 1e-6  # of the responses' standard deviation


def merit_of(fitted: Fitted, goal: str | float) -> Merit:
    """In standard deviations of the responses."""
    fitted.check_one_output()
    slopes = (
        np.array([[1.0, -1.0] if isinstance(goal, float) else [1.0 if goal == "max" else -1.0]])
        / fitted.responses.std()
    )
    origin = goal if isinstance(goal, float) else fitted.responses.mean()
    return Merit((fitted.mean,), (fitted.estimates,), slopes, -slopes * origin, np.ones(1), False)


def best_point(fitted: Fitted, goal: str | float, scope: Scope | None = None) -> Points:
    """Many points may hit a target, and of those it takes the one that is predicted best."""
    merit, scope = merit_of(fitted, goal), scope or Scope(fitted.problem.design_region)
    ends = local_optima(scope, merit)
    hits = ends[merit(ends) > -HIT] if isinstance(goal, float) else ends[:0]
    if not len(hits):
        return ends[:1]
    return polished(scope, merit, hits[fitted.fit.prediction_variances(hits).argmin()])[None]


def best_among_the_runs(fitted: Fitted, goal: str | float) -> Points | None:
    """The best feasible point that is predicted no worse than some run is. None if none is found."""
    region, merit, rng = fitted.problem.design_region, merit_of(fitted, goal), np.random.default_rng(0)
    scope = Scope(region)
    runs, movable = fitted.fit.runs.points, scope.projection.movable

    def supported(points: Points) -> Points:
        is_near = (variance_ratios(fitted.fit, points) < 1 + 1e-9) & ~is_extrapolated(fitted.fit, points)
        return points[is_near & region.is_within_bounds(points, 1e-9) & region.constraints(points)]

    sample = np.vstack([scope.sample, runs]) if movable.all() else scope.sample
    if not len(found := supported(sample)):
        return None
    for reach in np.geomspace(1, 0.01, 16):  # ever shorter steps from the best so far, towards each of the sample
        best = found[[merit(found).argmax()]]
        found = np.vstack([best, supported(best + movable * reach * rng.random((len(sample), 1)) * (sample - best))])
    return found[[merit(found).argmax()]]


def missed_target(fitted: Fitted, goal: str | float, point: Points) -> str:
    if not isinstance(goal, float) or merit_of(fitted, goal)(point)[0] > -HIT:
        return ""
    nearest = fitted.predicted(point)[0]
    digits = int(np.clip(np.log10(abs(nearest) / abs(nearest - goal) + 1) + 3, 4, 12))  # enough to show the gap
    return (
        f"The target {significant(goal, 12)} cannot be hit: "
        f"the nearest {fitted.response} in the region is {significant(nearest, digits)}."
    )


@dataclass(frozen=True)
class Desire:
    """What is wanted of one response among several.

    Its desirability is 1 at the goal, falls in a straight line, and is 0 at a limit. For "max" it rises from `low` to
    `high`, and for "min" it falls from `low` to `high`. The limits are by default the least and the greatest value
    that the fitted model takes in the region.

    Args:
        goal: "max", "min", or a number to hit.
        weight: its importance in the geometric mean of the desirabilities.
    """

    goal: str | float = "max"
    _: KW_ONLY
    low: float | None = None
    high: float | None = None
    weight: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "goal", checked_goal(self.goal))
        positive_number("weight", self.weight)
        limits = {
            name: finite_number(name, value) for name in ("low", "high") if (value := getattr(self, name)) is not None
        }
        target = [self.goal] if isinstance(self.goal, float) else []
        ordered = [limits.get("low", -math.inf), *target, limits.get("high", math.inf)]
        if (np.diff(ordered) <= 0).any():
            raise DesignError(
                f"low must be below high, with any target between them; you gave {listing(map(number, ordered))}."
            )

    def pieces(self, fitted: Fitted) -> tuple[list[float], list[float]]:
        """The slopes and the offsets of three lines, of which the desirability is the least."""
        fitted.check_one_output()
        scale = float(fitted.responses.std())
        low, high = (
            float(fitted.predicted(best_point(fitted, end))[0]) if limit is None else limit
            for limit, end in ((self.low, "min"), (self.high, "max"))
        )
        if isinstance(self.goal, float):  # a default limit stays on its side of the target
            reach = max(high - self.goal, self.goal - low, HIT * scale)
            low, high = low if low < self.goal else self.goal - reach, high if high > self.goal else self.goal + reach
            ends = [(low, self.goal), (high, self.goal)]
        else:
            if low >= high:  # the one limit that was given is never reached, or always passed
                low, high = (high - scale, high) if self.low is None else (low, low + scale)
            ends = [(low, high) if self.goal == "max" else (high, low)] * 2
        return [*(1 / (one - zero) for zero, one in ends), 0.0], [*(zero / (zero - one) for zero, one in ends), 1.0]


def optimum(
    goals: Mapping[Any, Any], *, limits: Mapping[str, Any] | None = None, hold: Mapping[str, Any] | None = None
) -> pd.DataFrame:
    """The settings that serve several responses best, by the weighted geometric mean of their desirabilities.

    Args:
        goals: for each analysis, "max", "min", a number to hit, or a `Desire` with limits and a weight.
        limits: for some factors, `(low, high)`, with None for no limit.
        hold: for some factors, the one setting that they keep.

    Returns:
        One row: the settings, each response's estimate and interval, and the "desirability".

    >>> import jaxdoe as jd
    >>> problem = jd.Problem({"x": jd.Continuous(0, 10)}, 4, "linear")
    >>> runs = {"x": [0, 0, 10, 10], "gain": [1, 2, 8, 9], "cost": [3, 4, 6, 7]}
    >>> gain, cost = (jd.analyze(problem, runs, name) for name in ("gain", "cost"))
    >>> jd.optimum({gain: jd.Desire("max", weight=3), cost: "min"})["x"].round(3).tolist()
    [7.5]
    """
    if not isinstance(goals, Mapping) or not goals or not all(isinstance(each, Fitted) for each in goals):
        raise DesignError("optimum takes a mapping from analyses to goals, such as {strength: 'max', cost: 'min'}.")
    fits, desires = list(goals), [each if isinstance(each, Desire) else Desire(each) for each in goals.values()]
    problem = fits[0].problem
    check_same_region(fits)
    scope = Scope(problem.design_region, limits, hold)
    slopes, offsets = map(
        np.array, zip(*(desire.pieces(each) for each, desire in zip(fits, desires, strict=True)), strict=True)
    )
    weights = np.array([each.weight for each in desires]) / sum(each.weight for each in desires)
    merit = Merit(
        tuple(each.mean for each in fits),
        tuple(each.estimates for each in fits),
        slopes,
        offsets,
        weights,
        True,
    )
    point = local_optima(scope, merit)[:1]

    row, scores = problem.decode(point), merit.pieces(point)[0].min(axis=1).clip(0)

    def add(name: str, value: Any) -> None:
        while name in row:
            name += "_"
        row[name] = value

    for each, score in zip(fits, scores, strict=True):
        intervals = each.intervals(point)
        add(each.response, intervals["estimate"])
        for name, value in {"lower": intervals["lower"], "upper": intervals["upper"], "desirability": score}.items():
            add(f"{each.response} {name}", value)
    add("desirability", np.prod(scores**weights))
    for caution in dict.fromkeys(text for each in fits for text in each.cautions_at(point)):
        warnings.warn(caution, stacklevel=2)
    for each, desire in zip(fits, desires, strict=True):
        target = desire.goal
        if isinstance(target, float) and (missed := missed_target(each, target, best_point(each, target, scope))):
            warnings.warn(missed, stacklevel=2)
    if outside := [each.response for each, score in zip(fits, scores, strict=True) if score == 0]:
        message = (
            f"No settings keep every response within its limits. These come nearest, and miss: {listing(outside)}."
        )
        warnings.warn(message, stacklevel=2)
    return row


def check_same_region(fits: list[Fitted]) -> None:
    for each in fits[1:]:
        if differing := _differences(fits[0].problem, each.problem):
            raise DesignError(
                f"The regions of {fits[0].response!r} and {each.response!r} differ, in their {listing(differing)}. "
                "Analyse both with one problem, or change only the model, by problem.replace(primary=...)."
            )


def _differences(first: Problem, second: Problem) -> list[str]:
    same = {
        "factors": list(first.factors.items()) == list(second.factors.items()),
        "constraints": set(first.design_region.constraints.expressions)
        == set(second.design_region.constraints.expressions)
        and set(first.design_region.constraints.functions) == set(second.design_region.constraints.functions),
        "shape": first.region == second.region,
        "candidates": np.array_equal(first.design_region.table, second.design_region.table),  # type: ignore[arg-type]
    }
    return [name for name, is_same in same.items() if not is_same]
