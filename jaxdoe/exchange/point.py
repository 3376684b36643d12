"""Point exchange: a run may be replaced by any listed candidate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxdoe.core.model import AnyArray
from jaxdoe.core.pytree import pytree
from jaxdoe.exchange.fits import Fits
from jaxdoe.exchange.inverse import Vector
from jaxdoe.exchange.move import Options, Settings, in_batches
from jaxdoe.exchange.objective import Objective
from jaxdoe.exchange.updates import Forms, Leaving, Preview, carry_squares, forms_dot, forms_square, forms_times


class Table(NamedTuple):
    """Each candidate's row y and its y'Φy. Keeping these up to date makes a candidate's cost linear in the columns."""

    rows: Float[Array, "columns candidates"]
    squares: Forms


@pytree
class PointMove:
    candidates: Float[AnyArray, "candidates factors"]  # fixed runs that are not candidates come last
    allowed: Bool[AnyArray, " candidates"]  # False for those

    def points(self, settings: Settings) -> Float[Array, "runs factors"]:
        return self.candidates[settings]

    def treatments(self, settings: Settings) -> Int[Array, " runs"]:
        return settings

    def allows(self, settings: Settings) -> Bool[Array, " runs"]:
        return self.allowed[settings]

    def among(self, options: Options, treatments: Int[Array, " n"], mask: Bool[Array, " n"]) -> Bool[Array, " options"]:
        return jnp.zeros(len(self.candidates), bool).at[treatments].max(mask, mode="drop")

    def remember(self, objective: Objective, fits: Fits, batch: int) -> Table:
        rows = objective.rows(self.candidates).T
        return Table(rows, in_batches(lambda row: forms_square(objective, fits, row), rows, batch))

    def options(
        self, objective: Objective, fits: Fits, memory: Table, design: Settings, run: Array, dice: Array
    ) -> Options:
        old = memory.rows[:, design[run]]
        products = forms_times(objective, fits, old)
        old_squares = forms_dot(old, products)

        def change_squares(row: Vector, squares: Forms) -> Forms:
            return jax.tree.map(lambda yy, xy, xx: yy - 2 * xy + xx, squares, forms_dot(row, products), old_squares)

        settings = jnp.arange(len(self.candidates), dtype=design.dtype)
        return Options(old, settings, memory.rows, self.allowed, jax.vmap(change_squares, -1)(*memory))

    def carry(
        self, objective: Objective, fits: Fits, memory: Table, left: Leaving, step: Vector, after: Preview
    ) -> Table:
        products = forms_times(objective, fits, step)
        squares = jax.vmap(lambda row, squares: carry_squares(squares, row, products, left, after), -1)(*memory)
        return Table(memory.rows, squares)
