"""The one model builder: from coded points to model columns.

It takes NumPy arrays as well as JAX arrays, so that input is checked without compiling anything.
"""

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdoe.support.arrays import AnyArray
from jaxdoe.support.pytree import pytree, static
from jaxdoe.support.runtime.compiling import run_on_cpu
from jaxdoe.support.runtime.settings import own_settings
from jaxdoe.support.runtime.users_code import Snapshot

NARROW_BASIS = 48  # columns. Up to here, a product with 0s and 1s picks columns faster than a look-up does
FUNCTION_BLOCK = 1024  # points, in one call of a user's function


@pytree
class Polynomial:
    """Columns that are products of a few basis columns.

    A feature is a numeric factor's coded value, or the indicator of one label. The basis is the constant 1
    followed by linear combinations of features, such as contrasts, each with an offset.
    A power repeats a basis column.
    """

    feature_factor: Int[AnyArray, " features"]
    feature_label: Int[AnyArray, " features"]  # -1 for a numeric factor
    combinations: Float[AnyArray, "features basis-1"]
    offsets: Float[AnyArray, " basis-1"]
    products: Int[AnyArray, "degree columns"]  # padded with 0, the constant

    def basis(self, points: Float[AnyArray, "points factors"]) -> Float[AnyArray, "points basis"]:
        xp = points.__array_namespace__()
        settings = points[:, self.feature_factor]
        features = xp.where(self.feature_label < 0, settings, settings == self.feature_label)
        return xp.concatenate([xp.ones_like(points[:, :1]), features @ self.combinations + self.offsets], axis=1)

    def __call__(self, points: Float[AnyArray, "points factors"]) -> Float[AnyArray, "points columns"]:
        xp, basis = points.__array_namespace__(), self.basis(points)

        def picked(indices: AnyArray) -> AnyArray:
            if basis.shape[1] > NARROW_BASIS:
                return basis.T[indices].T
            return basis @ (xp.arange(basis.shape[1])[:, None] == indices).astype(basis.dtype)

        return reduce(operator.mul, map(picked, self.products))

    def basis_depends_on(self, n_factors: int) -> Bool[np.ndarray, "factors basis"]:
        in_basis = (np.arange(n_factors)[:, None] == self.feature_factor) @ (self.combinations != 0)
        return np.pad(in_basis, ((0, 0), (1, 0)))

    def depends_on(self, n_factors: int) -> Bool[np.ndarray, "factors columns"]:
        return self.basis_depends_on(n_factors)[:, self.products].max(axis=1)


@pytree
class FunctionColumns:
    """Columns from a user's JAX function of one coded point."""

    function: Callable[..., Any] = static()

    @classmethod
    def of(cls, function: Callable[..., Any], n_factors: int) -> "FunctionColumns":
        """Of the function as it is now."""
        return cls(Snapshot(lambda point: jnp.atleast_1d(jnp.asarray(function(point))), n_factors))

    def __call__(self, points: Float[AnyArray, "points factors"]) -> Float[AnyArray, "points columns"]:
        with own_settings():
            if not isinstance(points, np.ndarray):
                return _of_each(self.function, points)
        # In blocks of one size, since each number of points would be compiled anew.
        count = max(math.ceil(len(points) / FUNCTION_BLOCK), 1)
        blocks = np.resize(points.astype(float), (count, FUNCTION_BLOCK, points.shape[1]))
        columns = np.vstack([run_on_cpu(_of_each, (self.function,), (block,)) for block in blocks])
        return columns[: len(points)].astype(points.dtype)


def _of_each(function: Any, points: Float[AnyArray, "points factors"]) -> Float[AnyArray, "points columns"]:
    return jax.vmap(function)(points)


@pytree
class Model:
    """The primary columns, without the intercept, and the potential columns."""

    primary_columns: Polynomial | FunctionColumns
    potential_columns: Polynomial | FunctionColumns
    mixing: Float[AnyArray, "1+c c"] | None  # upper triangular, on [1, Xp, Xq], or on [1, Xp] alone
    n_primary: int = static()
    n_potential: int = static()

    def primary(self, points: Float[AnyArray, "points factors"]) -> Float[AnyArray, "points p"]:
        columns, p = self.primary_columns(points), self.n_primary
        if self.mixing is None:
            return columns
        return self.mixing[0, :p] + columns @ self.mixing[1 : 1 + p, :p]

    def potential(self, points: Float[AnyArray, "points factors"]) -> Float[AnyArray, "points q"]:
        columns, p = self.potential_columns(points), self.n_primary
        if self.mixing is None or self.mixing.shape[1] == p:
            return columns
        mix = self.mixing[:, p:]
        return mix[0] + self.primary_columns(points) @ mix[1 : 1 + p] + columns @ mix[1 + p :]
