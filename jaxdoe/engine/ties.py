"""Among designs of equal value: the least largest correlation of two factors wins, then the best balance, and then,
at two levels, the least aberration.
"""

import math

import numpy as np
from jaxtyping import Float

from jaxdoe.designs.fractions.aberration import word_lengths
from jaxdoe.designs.fractions.confounding import signs_in
from jaxdoe.designs.fractions.regular import fraction_in_blocks
from jaxdoe.errors import DesignError
from jaxdoe.problem.models.terms import model_columns
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.points import Points, first_of_each
from jaxdoe.problem.units.runs import Runs

DIGITS = 8


class TieBreaker:
    def __init__(self, problem: Problem) -> None:
        self.problem, columns = problem, model_columns("linear", problem.factors, problem.models.n_levels)
        terms = np.unique([each.term for each in columns], return_inverse=True)[1]
        self.main_effects, self.members = problem.models.coding.polynomial(columns), np.eye(terms.max() + 1)[terms]

    def preferred(self, designs: Float[np.ndarray, "designs n factors"]) -> int:
        """The first of those that still tie."""
        correlations, imbalances = self._flaws(designs)
        first = np.lexsort([imbalances, correlations])[0]
        tied = np.flatnonzero((correlations == correlations[first]) & (imbalances == imbalances[first]))
        if len(tied) == 1 or not (patterns := [self._word_lengths(designs[first])])[0]:
            return int(first)
        patterns += [self._word_lengths(designs[each]) or (math.inf,) for each in tied[1:]]
        return int(tied[patterns.index(min(patterns))])

    def _word_lengths(self, points: Points) -> tuple[float, ...]:
        found = signs_in(self.problem, points)
        return () if found is None else tuple(word_lengths(found[0]).values())

    def is_flawless(self, points: Points) -> bool:
        return not np.any(self._flaws(points[None]))

    def _flaws(self, designs: Float[np.ndarray, "designs n factors"]) -> Float[np.ndarray, "2 designs"]:
        """A factor with several columns has the mean of their squared correlations, which is like Cramér's V²."""
        columns = self.main_effects(designs.reshape(-1, designs.shape[-1])).reshape(*designs.shape[:2], -1)
        means, sizes = columns.mean(axis=1, keepdims=True), self.members.sum(axis=0)
        unit = (columns - means) / np.maximum(np.linalg.norm(columns - means, axis=1, keepdims=True), 1e-9)
        squares = self.members.T @ (unit.mT @ unit) ** 2 @ self.members / np.minimum.outer(sizes, sizes)
        return np.round([np.triu(squares, 1).max(axis=(1, 2)), np.sum(means**2, axis=(1, 2))], DIGITS)


def rival_fraction(problem: Problem, found: Points) -> Runs | None:
    """The regular fraction of least aberration, in a search's order, where it could stand in for a two-level design."""
    region, units = problem.design_region, problem.unit_columns.units
    is_restricted = region.table is not None or problem.region or problem.network or problem.latin or problem.ordered
    if is_restricted or problem.likelihood is not None or not units.is_plain or signs_in(problem, found) is None:
        return None
    try:
        plan, is_estimable = fraction_in_blocks(problem)
    except DesignError:
        return None
    points = np.vstack([problem.pinned.points, *plan])
    repeats = not problem.replicates and len(first_of_each(points)) < len(points)
    if not is_estimable or repeats or not region.constraints(points).all():
        return None
    return problem.runs_at(points, problem.pinning.order, problem.pinning.searched)
