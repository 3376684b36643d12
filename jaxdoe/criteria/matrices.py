"""A design as matrices, which is what a user's criterion sees."""

from collections.abc import Mapping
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

    @property
    def points(self) -> Float[Array, "n factors"] | None:
        """The coded runs."""
        return None

    @property
    def parameters(self) -> Mapping[str, Float[Array, ""]]:
        """The current draw of the prior. A linear model has none."""
        return {}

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
    effects: UnitEffects,
    primary: Any,
    potential: Any,
    pure_error: tuple[Any, ...],
    tau2: Any,
    points: Any = None,
    parameters: Mapping[str, Any] | None = None,
) -> DesignMatrices:
    fields = (primary, potential, effects.blocks, pure_error[0], tau2)
    return _Extended(*fields, _Rest(None if effects.is_plain else effects, pure_error[1:], points, parameters))


class _Rest(NamedTuple):
    effects: UnitEffects | None  # unless the blocks say all
    pure_error: tuple[Any, ...]  # of the strata
    points: Any
    parameters: Mapping[str, Any] | None


@jax.tree_util.register_pytree_node_class
class _Extended(DesignMatrices):
    """It holds more than the view's five fields, and still unpacks as those."""

    _rest: _Rest

    def __new__(cls, *parts: Any) -> "_Extended":
        view = super().__new__(cls, *parts[:5])
        view._rest = parts[5] if len(parts) > 5 else _Rest(None, (), None, None)
        return view

    @property
    def effects(self) -> UnitEffects:
        return self._rest.effects or UnitEffects.of_blocks(self.blocks)

    @property
    def pure_error(self) -> tuple[Int[Array, ""], ...]:
        return self.pure_error_df, *self._rest.pure_error

    @property
    def points(self) -> Float[Array, "n factors"] | None:
        return self._rest.points

    @property
    def parameters(self) -> Mapping[str, Float[Array, ""]]:
        return self._rest.parameters or {}

    def _replace(self, **changes: Any) -> "_Extended":  # type: ignore[override]
        return _Extended(*DesignMatrices(*self)._replace(**changes), self._rest)

    def __repr__(self) -> str:
        return repr(DesignMatrices(*self))

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return (*self, self._rest), None

    @classmethod
    def tree_unflatten(cls, _: None, parts: tuple[Any, ...]) -> "_Extended":
        return cls(*parts)
