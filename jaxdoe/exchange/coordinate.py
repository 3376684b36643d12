"""Coordinate exchange: a run may change in one factor, or become a copy of another run. The grid is never listed."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdoe.core.grid import Grid
from jaxdoe.core.model import AnyArray
from jaxdoe.core.pytree import pytree, static
from jaxdoe.exchange.fits import Fits
from jaxdoe.exchange.inverse import Vector
from jaxdoe.exchange.move import Options, Settings
from jaxdoe.exchange.objective import Objective
from jaxdoe.exchange.updates import Leaving, Preview, forms_square

COPIES = 8  # other runs offered at each visit. One coordinate almost never makes a replicate


class Touched(NamedTuple):
    """The few primary columns that a step can change. Δ is 0 in all others, so Δ'HΔ needs only a small block of H."""

    columns: Int[AnyArray, "factors few"]  # of a row; filled up with others where a factor has fewer
    factor: Int[AnyArray, " steps"]  # the one that each step changes

    def squares(self, inverse: Float[Array, "P P"], changes: Float[Array, "steps columns"]) -> Float[Array, " steps"]:
        entries = self.columns[:, :, None] * len(inverse) + self.columns[:, None]
        blocks = inverse.ravel().at[entries].get(mode="promise_in_bounds")
        few = jnp.take_along_axis(changes, self.columns[self.factor], axis=1, mode="promise_in_bounds")
        return jnp.einsum("si,sij,sj->s", few, blocks[self.factor], few)


@pytree
class CoordinateMove:
    grid: Grid
    steps: Int[AnyArray, "steps factors"]  # what a move adds to the levels, modulo their number
    is_feasible: Callable[[Float[Array, "points factors"]], Bool[Array, " points"]] = static()
    touched: Touched | None = None
    is_hard: Bool[AnyArray, " factors"] | None = (
        None  # a unit with a fixed run keeps its settings, on the grid or off it
    )

    def points(self, settings: Settings) -> Float[Array, "runs factors"]:
        return self.grid.points(settings)

    def treatments(self, settings: Settings) -> Int[Array, " runs"]:
        # A hash. A collision, one in 2^32, can only misguide a proposal: results are scored from scratch.
        multipliers = np.random.default_rng(0).integers(2**30, size=settings.shape[1], dtype=np.int32) * 2 + 1
        codes = self.grid.canonical(settings).astype(jnp.int32)
        return jnp.sum(codes * multipliers, axis=1, dtype=jnp.int32)

    def allows(self, settings: Settings) -> Bool[Array, " runs"]:
        return self.grid.holds(settings, self.is_hard) & self.is_feasible(self.points(settings))

    def among(self, options: Options, treatments: Int[Array, " n"], mask: Bool[Array, " n"]) -> Bool[Array, " options"]:
        return jnp.any((self.treatments(options.settings)[:, None] == treatments) & mask, axis=1)

    def remember(self, objective: Objective, fits: Fits, batch: int) -> None:
        return None

    def options(
        self, objective: Objective, fits: Fits, memory: None, design: Settings, run: Array, dice: Array
    ) -> Options:
        settings = self.grid.stepped(design[run], self.steps)
        if self.is_hard is not None:
            settings = jnp.where(self.is_hard, design[run], settings)
        if objective.needs_pure_error:
            settings = jnp.vstack([settings, design[self._others(objective, design, run, dice)]])
        old, rows = objective.rows(self.points(design[run][None]))[0], objective.rows(self.points(settings))
        squares = jax.vmap(lambda row: forms_square(objective, fits, row - old))(rows)
        if self.touched is not None and not squares.variance:  # the compiler then drops the full product
            steps, copies = jnp.split(rows - old, [len(self.steps)])
            primary = [self.touched.squares(fits.primary.matrix, steps), jax.vmap(fits.primary.square)(copies)]
            squares = squares._replace(primary=jnp.concatenate(primary))
        return Options(old, settings, rows.T, self.allows(settings), squares)

    def _others(self, objective: Objective, design: Settings, run: Array, dice: Array) -> Int[Array, " copies"]:
        turns = jnp.arange(COPIES, dtype=dice.dtype)
        if self.is_hard is None:
            return (dice + turns) % objective.n_runs
        alike = jnp.cumsum(jnp.all((design == design[run]) | ~self.is_hard, axis=1))
        return jnp.sum(alike <= (dice + turns[:, None]) % alike[-1], axis=1)

    def carry(
        self, objective: Objective, fits: Fits, memory: None, left: Leaving, step: Vector, after: Preview
    ) -> None:
        return None
