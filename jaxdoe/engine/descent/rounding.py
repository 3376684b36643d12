"""From any settings to those that a factor's step allows."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdoe.errors import DesignError, positive_number, unknown
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.factors import Continuous, is_logarithmic
from jaxdoe.problem.region.grid import SAME_SETTING
from jaxdoe.problem.region.points import Points

ROUNDINGS = 16  # tried for a run whose nearest rounding is infeasible
MOST_REPAIRS = 1500  # designs that are scored
SLACK = 1e-9


class Ties(NamedTuple):
    """Which settings may change, and which must stay equal, such as those of replicates or of one unit."""

    leaders: Int[np.ndarray, "n factors"]  # the first of the runs that share each setting
    is_free: Bool[np.ndarray, "n factors"]
    linked: Int[np.ndarray, " n"]  # equal for runs that share any setting, directly or through others


class Rounding:
    """A factor with a step of its own counts from its low end. A step that is given here counts from 0."""

    def __init__(self, problem: Problem, step: Any = None) -> None:
        if not isinstance(step, Mapping):
            step = dict.fromkeys(problem.factors, step) if step is not None else {}
        for name in set(step) - set(problem.factors):
            raise unknown("factor", name, problem.factors)
        self.region, self.factors = problem.design_region, list(problem.factors.values())
        self.hard = problem.unit_columns.units.hard_factors
        self.given = np.array([positive_number("step", step[name]) if name in step else 0 for name in problem.factors])
        if len(set(self.given[self.region.in_mixture])) > 1:
            raise DesignError("The components of a mixture take one step. Give the same for each of them.")
        own = np.array([isinstance(each, Continuous) and bool(each.step) for each in self.factors])
        self.rounds = own | (self.given > 0)

    def _around(self, j: int, coded: Float[np.ndarray, " n"], nudge: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The allowed settings below and above, in coded units. With a nudge, those around the next one."""
        factor, step = self.factors[j], self.given[j]
        natural = factor.decode(coded)
        if step:
            below = (
                np.maximum(np.floor(natural / step + nudge * SLACK), 1 if is_logarithmic(factor) else -np.inf) * step
            )
            return factor.code(below), factor.code(below + step)
        assert isinstance(factor, Continuous) and factor.step
        return tuple(map(factor.code, factor.steps_around(natural + nudge * SLACK * factor.step)))  # type: ignore[return-value]

    def _is_feasible(self, points: Points, exempt: Bool[np.ndarray, "n factors"]) -> Bool[np.ndarray, " n"]:
        """A fixed run's own cells, and the hard settings of its unit, may lie beyond the ranges."""
        inside = np.where(
            exempt & self.region.is_process & (self.region.grid.radius is None), points.clip(-1, 1), points
        )
        return self.region.is_within_bounds(inside, SLACK) & self.region.constraints(points)

    def rounded(self, points: Points, fallback: Points, ties: Ties, rng: np.random.Generator) -> Points:
        """Each run at its nearest allowed settings, or else at some that are feasible, or else at the fallback.

        A unit's hard factors go to the nearest, or down, or up, or at random, until all its runs find settings.
        """
        result, is_settled = fallback.copy(), ~ties.is_free.any(axis=1)
        for hard_cut in (0.5, 1.0, 0.0, *[None] * 5) if self.hard else (0.5,):
            hard_cuts = self._random_cuts(ties, rng) if hard_cut is None else np.full(points.shape, hard_cut)
            trial, fails = points.copy(), ties.is_free.any(axis=1)
            for attempt in range(ROUNDINGS):
                cuts = self._random_cuts(ties, rng) if attempt else np.full(points.shape, 0.5)
                cuts[:, self.hard] = hard_cuts[:, self.hard]
                trial[fails] = self._cut(points, cuts, ties)[fails]
                fails &= ~self._is_feasible(trial, exempt=~ties.is_free)
            is_taken = ~is_settled & ~np.isin(ties.linked, ties.linked[fails])
            result[is_taken], is_settled = trial[is_taken], is_settled | is_taken
        return result

    def _random_cuts(self, ties: Ties, rng: np.random.Generator) -> Float[np.ndarray, "n factors"]:
        return np.take_along_axis(rng.random(ties.leaders.shape), ties.leaders, 0)

    def _cut(self, points: Points, cuts: Float[np.ndarray, "n factors"], ties: Ties) -> Points:
        """A setting goes up if it lies further than its cut through its step, and else down."""
        result = points.copy()
        for j in np.flatnonzero(self.rounds).tolist():
            below, above = self._around(j, points[:, j])
            chosen = np.where(points[:, j] - below > cuts[:, j] * (above - below), above, below)
            result[:, j] = np.where(ties.is_free[:, j], chosen, points[:, j])
        return result

    def is_rounded(self, points: Points, ties: Ties) -> bool:
        return bool(np.abs(self._cut(points, np.full(points.shape, 0.5), ties) - points).max() < SAME_SETTING)

    def repaired(self, points: Points, ties: Ties, value: Callable[[Points], float]) -> Points:
        """Move single settings by a step, for as long as that helps. Those at the end of their range stay there."""
        best, scored, has_gained = value(points), 0, True
        while has_gained and scored < MOST_REPAIRS:
            has_gained = False
            for run, j, direction in itertools.islice(self._moves(points, ties), MOST_REPAIRS - scored):
                trial, shares = points.copy(), ties.leaders[:, j] == run
                trial[shares, j] = self._around(j, points[run, j, None], direction)[direction > 0]
                scored += 1
                if self._is_feasible(trial[shares], ~ties.is_free[shares]).all() and (found := value(trial)) < best * (
                    1 - SLACK
                ):
                    points, best, has_gained = trial, found, True
        return points

    def _moves(self, points: Points, ties: Ties) -> Iterator[tuple[int, int, int]]:
        low, high = self.region.coded_ranges.T
        leads = ties.is_free & (ties.leaders == np.arange(len(points))[:, None])
        is_inside = (points > low + SLACK) & (points < high - SLACK)
        for run, j in np.argwhere(leads & is_inside & self.rounds & ~self.region.in_mixture).tolist():
            yield from ((run, j, -1), (run, j, 1))
