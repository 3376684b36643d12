"""Among designs of equal value: the least largest correlation of two factors wins, and then the best balance."""

import numpy as np
from jaxtyping import Float

from jaxdoe.problem.models.terms import model_columns
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.points import Points

DIGITS = 8


class TieBreaker:
    def __init__(self, problem: Problem) -> None:
        columns = model_columns("linear", problem.factors, problem.models.n_levels)
        terms = np.unique([each.term for each in columns], return_inverse=True)[1]
        self.main_effects, self.members = problem.models.coding.polynomial(columns), np.eye(terms.max() + 1)[terms]

    def preferred(self, designs: Float[np.ndarray, "designs n factors"]) -> int:
        """The first of those that still tie."""
        correlations, imbalances = self._flaws(designs)
        return int(np.lexsort([imbalances, correlations])[0])

    def is_flawless(self, points: Points) -> bool:
        return not np.any(self._flaws(points[None]))

    def _flaws(self, designs: Float[np.ndarray, "designs n factors"]) -> Float[np.ndarray, "2 designs"]:
        """A factor with several columns has the mean of their squared correlations, which is like Cramér's V²."""
        columns = self.main_effects(designs.reshape(-1, designs.shape[-1])).reshape(*designs.shape[:2], -1)
        means, sizes = columns.mean(axis=1, keepdims=True), self.members.sum(axis=0)
        unit = (columns - means) / np.maximum(np.linalg.norm(columns - means, axis=1, keepdims=True), 1e-9)
        squares = self.members.T @ (unit.mT @ unit) ** 2 @ self.members / np.minimum.outer(sizes, sizes)
        return np.round([np.triu(squares, 1).max(axis=(1, 2)), np.sum(means**2, axis=(1, 2))], DIGITS)
