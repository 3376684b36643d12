"""A design as matrices, which is what a user's criterion sees."""

import itertools
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.special import fdtri

from jaxdoe.core.arrays import AnyArray
from jaxdoe.core.nuisance import Nuisance
from jaxdoe.core.pytree import pytree, static


class TermStrata(NamedTuple):
    """The stratum of each model column, by its position among `names`."""

    names: tuple[str, ...]  # "run", and then the strata that carry terms
    primary: tuple[int, ...]
    potential: tuple[int, ...]

    def counts(self, *models: str) -> list[int]:
        """How many columns of "primary", of "potential" or of both each stratum carries."""
        return [sum(getattr(self, model).count(index) for model in models) for index in range(len(self.names))]

    def pairs(self, model: str, weight: Any) -> list[tuple[int, int]]:
        """The pairs of strata that a weight on a model's columns joins. A diagonal joins each to itself alone."""
        pairs = itertools.combinations_with_replacement(sorted(set(getattr(self, model))), 2)
        return [(first, second) for first, second in pairs if first == second or np.ndim(weight) == 2]

    def part(self, model: str, weight: Any, pair: tuple[int, int]) -> AnyArray:
        """The entries of that weight which join these two."""
        own = np.array(getattr(self, model))
        if np.ndim(weight) < 2:
            return (own == pair[0]) * (1.0 if weight is None else weight)
        own = np.pad(own, (len(weight) - len(own), 0), constant_values=-1)  # for the intercept
        return weight * ((np.minimum.outer(own, own) == pair[0]) & (np.maximum.outer(own, own) == pair[1]))


class DesignMatrices(NamedTuple):
    """The view of a design that a user's criterion gets. Factors are in coded units."""

    primary: Float[Array, "n p"]  # without the intercept
    potential: Float[Array, "n q"]
    blocks: Float[Array, "n b"]  # Z: the blocks' indicators or a column of ones, and any other fixed effects
    pure_error_df: Int[Array, ""]  # of the runs
    tau2: Float[Array, " q"]  # the prior variance of each potential term

    @property
    def frame(self) -> "Frame":
        return Frame(self.blocks, Nuisance.of_blocks(self.blocks), is_plain=True, terms=None)

    @property
    def pure_error(self) -> tuple[Int[Array, ""], ...]:
        """The df of the runs, and of each stratum that carries terms."""
        return (self.pure_error_df,)

    def centered(self, columns: Float[Array, "n c"]) -> Float[Array, "n c"]:
        """Q times the columns. With blocks alone, that is each less its block means."""
        return self.frame.nuisance.centered(columns)

    def whitened(self, columns: Float[Array, "n c"]) -> Float[Array, "n c"]:
        """The square root of Q times the columns. Without random strata, that is `centered`."""
        return self.frame.nuisance.whitened(columns)

    @property
    def average_block(self) -> Float[Array, " n"]:
        """The weights on the runs that give the mean of the block means."""
        return self.frame.nuisance.average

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


@pytree
class Frame:
    """What the units give to a design's matrices, whatever its treatments are."""

    blocks: Float[AnyArray, "n b"]  # Z, of full rank
    nuisance: Nuisance
    is_plain: bool = static()  # there are no strata and no covariates
    terms: TermStrata | None = static()  # None if the runs carry them all

    def matrices(self, primary: Any, potential: Any, pure_error: tuple[Any, ...], tau2: Any) -> DesignMatrices:
        fields = (primary, potential, self.blocks, pure_error[0], tau2)
        return DesignMatrices(*fields) if self.is_plain else _Stratified(*fields, self, pure_error[1:])


@jax.tree_util.register_pytree_node_class
class _Stratified(DesignMatrices):
    """It holds more than the view's five fields, and still unpacks as those."""

    _rest: tuple[Frame, tuple[Any, ...]]

    def __new__(cls, *parts: Any) -> "_Stratified":
        view = super().__new__(cls, *parts[:5])
        view._rest = parts[5:]  # type: ignore[assignment]
        return view

    @property
    def frame(self) -> Frame:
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
