"""A design as matrices, which is what a user's criterion sees."""

from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import fdtri

from jaxdoe.problem.units.effects import UnitEffects


class DesignMatrices(NamedTuple):
    """The view of a design that a user's criterion gets. Factors are in coded units."""

    primary: Float[Array, "n p"]  # without the intercept
    potential: Float[Array, "n q"]
    blocks: Float[Array, "n b"]  # Z: the blocks' indicators or a column of ones, and any other fixed effects
    pure_error_df: Int[Array, ""]  # of the runs
    tau2: Float[Array, " q"]  # the prior variance of each potential term

    @property
    def effects(self) -> UnitEffects:
        return UnitEffects.of_blocks(self.blocks)

    @property
    def pure_error(self) -> tuple[Int[Array, ""], ...]:
        """The df of the runs, and of each stratum that carries terms."""
        return (self.pure_error_df,)

    def centered(self, columns: Float[Array, "n c"]) -> Float[Array, "n c"]:
        """Q times the columns. With blocks alone, that is each less its block means."""
        return self.effects.centered(columns)

    def whitened(self, columns: Float[Array, "n c"]) -> Float[Array, "n c"]:
        """The square root of Q times the columns. Without random strata, that is `centered`."""
        return self.effects.whitened(columns)

    @property
    def average_block(self) -> Float[Array, " n"]:
        """The weights on the runs that give the mean of the block means."""
        return self.effects.average

    @property
    def information(self) -> Float[Array, "p p"]:
        """M = Xp'Q Xp."""
        whitened = self.whitened(self.primary)
        return whitened.T @ whitened

    def f_quantile(self, numerator_df: int, alpha: float = 0.05) -> Float[Array, ""]:
        """The upper alpha point of F(numerator_df, pure_error_df); infinite without pure error."""
        table = f_table(numerator_df, alpha, len(self.blocks))
        return jnp.asarray(table, jnp.result_type(self.primary, float))[self.pure_error_df]


@lru_cache(maxsize=256)
def f_table(numerator_df: int, alpha: float, n_runs: int) -> Float[np.ndarray, " n"]:
    # The upper point of F(m, d) is the reciprocal of the lower point of F(d, m), which keeps its digits for tiny alpha.
    return np.concatenate([[np.inf], 1 / fdtri(np.arange(1, n_runs + 1), numerator_df, alpha)])


def design_matrices_of(
    effects: UnitEffects, primary: Any, potential: Any, pure_error: tuple[Any, ...], tau2: Any
) -> DesignMatrices:
    fields = (primary, potential, effects.blocks, pure_error[0], tau2)
    return DesignMatrices(*fields) if effects.is_plain else _Stratified(*fields, effects, pure_error[1:])


@jax.tree_util.register_pytree_node_class
class _Stratified(DesignMatrices):
    """It holds more than the view's five fields, and still unpacks as those."""

    _rest: tuple[UnitEffects, tuple[Any, ...]]

    def __new__(cls, *parts: Any) -> "_Stratified":
        view = super().__new__(cls, *parts[:5])
        view._rest = parts[5:]  # type: ignore[assignment]
        return view

    @property
    def effects(self) -> UnitEffects:
        return self._rest[0]

    @property
    def pure_error(self) -> tuple[Int[Array, ""], ...]:
        return self.pure_error_df, *self._rest[1]

    def _replace(self, **changes: Any) -> "_Stratified":  # type: ignore[override]
        return _Stratified(*DesignMatrices(*self)._replace(**changes), *self._rest)

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return (*self, *self._rest), None

    @classmethod
    def tree_unflatten(cls, _: None, parts: tuple[Any, ...]) -> "_Stratified":
        return cls(*parts)
