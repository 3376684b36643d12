"""What an experiment costs, in money or in hours, when its runs are made in their order."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxdoe.criteria.base import ByTerm, OfPoints
from jaxdoe.criteria.summary import Scalar, TermWeights
from jaxdoe.errors import DesignError, by_name, finite_number, shortened, unknown
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.arithmetic import Node, Parser
from jaxdoe.problem.region.constraints import Constraints
from jaxdoe.problem.region.grid import SAME_SETTING
from jaxdoe.support.arrays import AnyArray, namespace
from jaxdoe.support.pytree import pytree, static

NOTHING = 1e-300  # stands for a cost of 0, whose log a search could not compare


@pytree
class Prices:
    of_changes: Float[AnyArray, " factors"]
    of_a_run: Node = static()
    arithmetic: Constraints = static()  # which computes text in the factors' natural units

    def of_runs(self, points: Float[AnyArray, "n factors"]) -> Float[AnyArray, " n"]:
        return self.arithmetic.evaluate(self.of_a_run, points)[0] + namespace(points).zeros(len(points))

    def total(self, points: Float[AnyArray, "n factors"]) -> Scalar:
        is_changed = abs(points[1:] - points[:-1]) >= SAME_SETTING
        return self.of_runs(points).sum() + (is_changed * self.of_changes).sum()


@dataclass(frozen=True, repr=False)
class Cost(OfPoints):
    """The total cost of the runs and of the changes between them. It takes a problem with `ordered=True`.

    Args:
        change (mapping): for some factors, the cost of each time that it differs from the run before.
        run (float or str): the cost of each run: a number, or text in the factors, such as "1 + time / 60".

    >>> import jaxdoe as jd
    >>> problem, cost = jd.Problem({"temp": [20, 80]}, 4, "linear", ordered=True), jd.criteria.Cost({"temp": 3}, run=1)
    >>> jd.evaluate(problem, {"temp": [20, 80, 80, 20]}, cost)["Cost"]
    10.0
    """

    change: Any = None
    run: Any = 0.0

    def __post_init__(self) -> None:
        change = dict(self.change) if isinstance(self.change, ByTerm) else by_name(self.change)
        if not isinstance(change, Mapping | None):
            raise DesignError(f"change maps factors to costs, such as {{'temp': 3}}; you gave {shortened(change)}.")
        costs = ByTerm(
            (name, _not_negative(f"The cost of changing {name!r}", each)) for name, each in (change or {}).items()
        )
        object.__setattr__(self, "change", costs or None)
        if not isinstance(self.run, str):
            object.__setattr__(self, "run", _not_negative("The cost of a run", self.run))
        if not self.run and not any(each for _, each in costs):
            raise DesignError("Nothing has a cost. Give the like of Cost(change={'temp': 3}, run=1).")

    def term_weights(self, problem: Problem) -> TermWeights:
        if not problem.ordered:
            raise DesignError(f"{self.label} depends on the order of the runs. Give the problem ordered=True.")
        changes, factors = dict(self.change or ()), problem.factors
        for name in (name for name in changes if name not in factors):
            raise unknown("factor in change=", name, factors)
        of_a_run = Node("number", "constant", (self.run,))
        if isinstance(self.run, str):
            of_a_run = Parser("cost", self.run, factors).parse("number")
        arithmetic = Constraints(tuple(factors.items()), (), ())
        prices = Prices(np.array([changes.get(name, 0.0) for name in factors]), of_a_run, arithmetic)
        if isinstance(self.run, str):
            _check_runs(problem, prices, self.run)
        return TermWeights(of_points=prices)

    def log_of_points(self, points: Float[AnyArray, "n factors"], known: Prices) -> Scalar:
        xp = namespace(points)
        return xp.log(xp.maximum(known.total(points), NOTHING))

    def rounded(self, value: float) -> float:
        """Its logarithm has blurred the last digits of what is often a whole number."""
        return float(f"{value:.13g}") if value > 2 * NOTHING else 0.0


def _not_negative(what: str, given: Any) -> float:
    if finite_number(what, given) < 0:
        raise DesignError(f"{what} cannot be negative; you gave {shortened(given)}.")
    return float(given)


def _check_runs(problem: Problem, prices: Prices, text: str) -> None:
    points = problem.pool
    with np.errstate(all="ignore"):
        costs = prices.of_runs(points)
    for index in np.flatnonzero(~(np.isfinite(costs) & (costs >= 0)))[:1]:
        run = problem.decode(points[index, None]).iloc[0].to_dict()
        raise DesignError(f"The cost {shortened(text)} is {costs[index]:g} for the run {run}. Make it 0 or more.")
