"""Giving all the runs of a unit new settings of its hard factors. It works on NumPy and on JAX arrays."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdoe.problem.region.grid import Grid
from jaxdoe.support.arrays import AnyArray
from jaxdoe.support.pytree import pytree, static

LISTED_OPTIONS = 27  # the most settings that a unit is offered in one step, from a list


@pytree
class GridSetter:
    """For coordinate exchange, where a run is a level of each factor."""

    grid: Grid
    is_own: Bool[AnyArray, " factors"]
    steps: Int[AnyArray, "steps factors"]  # those that change the stratum's factors

    def like(self, settings: Int[AnyArray, "... factors"], source: Int[AnyArray, "... factors"]) -> AnyArray:
        """The settings with the source's hard factors."""
        return settings.__array_namespace__().where(self.is_own, source, settings)

    @property
    def options(self) -> int:
        return len(self.steps)

    def varied(self, settings: Int[AnyArray, "... 1 m factors"], dice: AnyArray) -> AnyArray:
        """With an option along the axis of length 1 for each step."""
        xp = settings.__array_namespace__()
        return xp.where(self.steps[:, None] == 0, settings, self.grid.stepped(settings, self.steps[:, None]))

    def is_listed(self, settings: Int[AnyArray, "... factors"]) -> Bool[AnyArray, "..."]:
        """A fixed run's may not be, and then no other unit may take them."""
        return ((settings < self.grid.counts) | ~self.is_own).all(axis=-1)


@pytree
class ListSetter:
    """For point exchange. A candidate's key is the sum of a part for the stratum's factors and one for the rest."""

    own: Int[AnyArray, " candidates"]
    rest: Int[AnyArray, " candidates"]
    keys: Int[AnyArray, " allowed"]  # sorted
    candidates: Int[AnyArray, " allowed"]  # in that order
    listed: Bool[AnyArray, " candidates"]
    examples: Int[AnyArray, " settings"]  # a candidate for each listed setting of the stratum's factors

    def like(self, settings: Int[AnyArray, "... 1"], source: Int[AnyArray, "... 1"]) -> AnyArray:
        """Where there is no such candidate, one of its neighbours in the order of the keys stands in."""
        xp = settings.__array_namespace__()
        found = xp.minimum(xp.searchsorted(self.keys, self.rest[settings] + self.own[source]), len(self.keys) - 1)
        return self.candidates[xp.where(self.own[self.candidates[found]] == self.own[source], found, found - 1)]

    @property
    def options(self) -> int:
        return min(len(self.examples), LISTED_OPTIONS)

    def varied(self, settings: Int[AnyArray, "... 1 m 1"], dice: AnyArray) -> Int[AnyArray, "... options m 1"]:
        chosen = (dice + np.arange(self.options, dtype=np.int32)) % len(self.examples)
        return self.like(settings, self.examples[chosen, None, None])

    def is_listed(self, settings: Int[AnyArray, "... 1"]) -> Bool[AnyArray, "..."]:
        return self.listed[settings[..., 0]]


@pytree
class PointSetter:
    """For the starts of a search by `Coordinates`."""

    is_own: Bool[AnyArray, " factors"]

    def like(self, points: Float[AnyArray, "... factors"], source: Float[AnyArray, "... factors"]) -> AnyArray:
        return np.where(self.is_own, source, points)

    def is_listed(self, points: Float[AnyArray, "... factors"]) -> Bool[AnyArray, "..."]:
        return np.ones(points.shape[:-1], bool)


@pytree
class HardStratum:
    """A stratum on whose units factors are set."""

    runs: Int[AnyArray, "units m"]  # a smaller unit's first run stands in for those that it lacks
    filled: Bool[AnyArray, "units m"]
    free: Int[AnyArray, " free"]  # the units without a pinned run
    leaders: Int[AnyArray, " n"]  # the first run of each run's unit
    setter: Any  # a `GridSetter`, a `ListSetter` or a `PointSetter`, to suit the indexing
    factors: tuple[int, ...] = static()
