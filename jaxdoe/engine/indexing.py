"""How a search names a run's settings: by a place among the candidates, by levels, or by the coded point itself."""

from functools import cache
from typing import Any, Protocol, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdoe.problem.region.grid import SAME_SETTING, Grid
from jaxdoe.problem.region.projection import Projection
from jaxdoe.support.arrays import AnyArray, namespace, take
from jaxdoe.support.pytree import pytree, static

Settings: TypeAlias = Int[AnyArray, "*batch setting"]  # the last axis has one index among the candidates, or the levels


class Feasibility(Protocol):
    def __call__(self, points: Float[AnyArray, "points factors"]) -> Bool[AnyArray, " points"]: ...

    def __bool__(self) -> bool:
        """Whether there is any constraint."""


@pytree
class CandidateList:
    candidates: Float[AnyArray, "candidates factors"]  # fixed runs that are not candidates come last
    allowed: Bool[AnyArray, " candidates"]  # False for those

    def points(self, settings: Settings) -> Float[AnyArray, "*batch factors"]:
        return take(self.candidates, settings[..., 0])

    def treatments(self, settings: Settings) -> Int[AnyArray, "*batch"]:
        """Labels that are equal for replicates."""
        return settings[..., 0]

    def allows(self, settings: Settings) -> Bool[AnyArray, "*batch"]:
        return take(self.allowed, settings[..., 0])

    def varied(self, settings: Settings, options: Settings) -> Settings:
        """Here an option is a candidate."""
        return options + 0 * settings


@pytree
class GridLevels:
    """The grid is never listed."""

    grid: Grid
    is_feasible: Feasibility = static()
    is_hard: Bool[AnyArray, " factors"] | None = None  # a unit with a fixed run keeps those, on the grid or off it

    def points(self, settings: Settings) -> Float[AnyArray, "*batch factors"]:
        return self.grid.points(_flat(settings)).reshape(settings.shape)

    def treatments(self, settings: Settings) -> Int[AnyArray, "*batch"]:
        # A hash. A collision, one in 2^32, can only misguide a proposal: results are scored from scratch.
        codes = self.grid.canonical(_flat(settings)).astype(np.int32).reshape(settings.shape)
        return (codes * hash_multipliers(settings.shape[-1])).sum(axis=-1, dtype=np.int32)

    def allows(self, settings: Settings) -> Bool[AnyArray, "*batch"]:
        flat = _flat(settings)
        holds = self.grid.holds(flat, self.is_hard)
        return (holds & self.is_feasible(self.grid.points(flat)) if self.is_feasible else holds).reshape(
            settings.shape[:-1]
        )

    def varied(self, settings: Settings, options: Settings) -> Settings:
        """Here an option is a step. A factor that it leaves alone may be off the grid."""
        return namespace(settings).where(options == 0, settings, self.grid.stepped(settings, options))


@pytree
class Coordinates:
    """A run may lie between the levels, so its settings are its coded point. Only the general scorer takes these."""

    projection: Projection
    levels: Float[AnyArray, "factors most"] | None  # to which the factors keep that cannot move freely
    listed: Float[AnyArray, "points factors"] | None  # all the points, where they are no product of levels
    exempt: Bool[AnyArray, "n factors"]  # the settings that a pinned run imposes, and that the region need not have

    def points(self, settings: Float[AnyArray, "*batch factors"]) -> Float[AnyArray, "*batch factors"]:
        return settings

    def allows(self, settings: Float[AnyArray, "*batch factors"], runs: Any = None) -> Bool[AnyArray, "*batch"]:
        """For these runs, or else for any run of a unit that is free."""
        xp, points, projection = namespace(settings), _flat(settings), self.projection
        exempt = _flat(xp.broadcast_to(False if runs is None else self.exempt[runs], settings.shape))
        holds = projection.constraints(points) & projection.is_within_bounds(points, exempt)
        if self.levels is not None:
            is_level = (abs(points[..., None] - self.levels) < SAME_SETTING).any(axis=-1)
            holds &= (is_level | projection.movable | exempt).all(axis=-1)
        if self.listed is not None:
            holds &= ((abs(points[:, None] - self.listed) < SAME_SETTING) | exempt[:, None]).all(axis=-1).any(axis=-1)
        return holds.reshape(settings.shape[:-1])


Indexing: TypeAlias = CandidateList | GridLevels


def _flat(settings: Settings) -> Int[AnyArray, "points factors"]:
    return settings.reshape(-1, settings.shape[-1])


@cache
def hash_multipliers(n_factors: int) -> Int[np.ndarray, " factors"]:
    return np.random.default_rng(0).integers(2**30, size=n_factors, dtype=np.int32) * 2 + 1
