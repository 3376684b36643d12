"""Which settings of a design a descent may move, and which must move together."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxdoe.criteria.summary import Scalar
from jaxdoe.engine.descent.lbfgs import descend
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.projection import Projection
from jaxdoe.support.arrays import AnyArray
from jaxdoe.support.pytree import pytree


@pytree
class Freedom:
    """The factors fall into groups: the easy ones, and then the hard ones of each stratum."""

    projection: Projection
    groups: Bool[AnyArray, "groups factors"]
    leaders: Int[AnyArray, "groups n"]  # the first of the runs that must share a group's settings
    is_free: Bool[AnyArray, "n factors"]

    @classmethod
    def of_lone_runs(cls, projection: Projection, is_free: Bool[AnyArray, " n"]) -> "Freedom":
        """Each run moves by itself, in all its factors or in none."""
        everything, runs = np.ones((1, len(projection.movable)), bool), np.arange(len(is_free))
        return cls(projection, everything, runs[None], is_free[:, None] & everything)

    def descended(self, score: Callable[[Array], Scalar], points: Array, steps: Any) -> tuple[Array, Scalar]:
        """Where a descent from these points ends, and its score."""
        leads = (self.leaders == jnp.arange(len(points))).T @ self.groups
        return descend(lambda each: score(self._tied(each)), jax.jit(self.moved), points, leads & self._moves, steps)

    def moved(self, points: Array, change: Array) -> Array:
        """As far as the region allows. Runs that move together all stay if any of them would leave it."""
        for factors, leaders in zip(self.groups, self.leaders, strict=True):
            moves, projection = (
                self._moves & factors,
                replace(self.projection, movable=self.projection.movable & factors),
            )
            proposed = jnp.where(moves, projection(points + moves * change)[leaders], points)
            holds = projection.constraints.hold_firmly(proposed) & projection.is_within_bounds(proposed, exempt=~moves)
            all_hold = jnp.ones_like(holds).at[leaders].min(holds)[leaders]
            points = jnp.where(all_hold[:, None], proposed, points)
        return points

    @property
    def _moves(self) -> Bool[Array, "n factors"]:
        return self.is_free & self.projection.movable

    def _tied(self, points: Array) -> Array:
        """With each leader's settings in all its runs, so that its slope is that of them all."""
        for factors, leaders in zip(self.groups, self.leaders, strict=True):
            points = jnp.where(self._moves & factors, points[leaders], points)
        return points


def factor_groups(problem: Problem) -> Bool[np.ndarray, "groups factors"]:
    units, factors = problem.unit_columns.units, np.arange(len(problem.factors))
    hard = [np.isin(factors, each.factors) for each in units.strata if each.factors]
    return np.array([~np.isin(factors, units.hard_factors), *hard])
