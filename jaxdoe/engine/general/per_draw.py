"""The numbers that criteria read, from one Gram matrix for each draw. The draws are the last axis throughout."""

from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdoe.criteria.summary import Summary, TermWeights
from jaxdoe.support.factoring import inverse_and_pivots

Matrices = Float[Array, "rows columns draws"]
PerDraw = Float[Array, " draws"]


@jax.custom_jvp
def _inverse_and_logdet(matrices: Matrices) -> tuple[Matrices, PerDraw]:
    inverses, pivots = inverse_and_pivots(jnp.moveaxis(matrices, -1, 0))
    return jnp.moveaxis(inverses, 0, -1), jnp.log(jnp.abs(pivots)).sum(axis=-1)


@_inverse_and_logdet.defjvp
def _with_changes(primals: tuple[Matrices], tangents: tuple[Matrices]) -> Any:
    inverses, logdets = _inverse_and_logdet(*primals)
    return (inverses, logdets), (-_times(_times(inverses, tangents[0]), inverses), _inner(inverses, tangents[0]))


def _times(first: Matrices, second: Matrices) -> Matrices:
    return (first[:, :, None] * second[None]).sum(axis=1)


def _inner(first: Matrices, second: Matrices) -> PerDraw:
    return (first * second).sum(axis=(0, 1))


def _transposed(matrices: Matrices) -> Matrices:
    return matrices.swapaxes(0, 1)


def _weighted_trace(weight: Any, matrices: Matrices) -> PerDraw:
    """W is None for the identity, a diagonal, a matrix, or a matrix for each draw."""
    if weight is None or weight.ndim == 1:
        weight = jnp.eye(len(matrices)) * (1 if weight is None else weight)
    return _inner(weight if weight.ndim == 3 else weight[:, :, None], matrices)


def gram_of(weights: Float[Array, "n draws"], columns: Float[Array, "n c #draws"]) -> Matrices:
    products = columns[:, :, None] * columns[:, None]
    if columns.shape[2] == 1:  # the same for every draw, so one matrix product serves
        return jnp.tensordot(products[..., 0], weights, (0, 0))
    return (products * weights[:, None, None]).sum(axis=0)


class Fits:
    """Of the columns [Z, Xp, τ Xq]. Each part waits to be read. `criteria/summary.py` has the notation."""

    def __init__(self, gram: Matrices, n_units: int, p: int) -> None:
        if n_units:
            between = gram[:n_units, n_units:]
            explained = _times(_inverse_and_logdet(gram[:n_units, :n_units])[0], between)
            gram = gram[n_units:, n_units:] - _times(_transposed(between), explained)
        self.gram, self.p = gram, p
        self.covariance, self.logdet = _inverse_and_logdet(gram[:p, :p])

    @cached_property
    def alias(self) -> Matrices:
        return _times(self.covariance, self.gram[: self.p, self.p :])

    @cached_property
    def bias(self) -> Matrices:
        return _times(self.gram[self.p :, : self.p], self.alias)

    @cached_property
    def posterior(self) -> tuple[Matrices, PerDraw]:
        return _inverse_and_logdet(self.gram[self.p :, self.p :] - self.bias + jnp.eye(len(self.bias))[:, :, None])

    def field(self, name: str, weights: TermWeights, tau: Array, contaminations: Float[Array, "q m"]) -> PerDraw:
        """A matrix W has a place for the intercept first, and a `region` has a row for each point and draw."""
        primary: Any = weights.primary
        primary = primary[1:, 1:] if primary is not None and primary.ndim == 2 else primary
        match name:
            case "logdet_information":
                return self.logdet
            case "variance":
                return _weighted_trace(primary, self.covariance)
            case "largest_variance":
                rows: Any = weights.region
                return (_times(rows, self.covariance) * rows).sum(axis=1).max(axis=0)
            case "logdet_posterior":
                return self.posterior[1] - 2 * jnp.log(tau).sum()
            case "posterior_variance":
                return _weighted_trace(weights.potential, self.posterior[0] * jnp.outer(tau, tau)[:, :, None])
            case "squared_bias":
                return _weighted_trace(primary, _times(self.alias, _transposed(self.alias)))
            case "point_bias":
                return self.bias.sum(axis=(0, 1))
        pairs = contaminations[:, None] * contaminations
        return jnp.log1p(jnp.tensordot(pairs, self.bias, ((0, 1), (0, 1)))).mean(axis=0)


OF_PRIMARY = ("logdet_information", "variance", "largest_variance")
OF_POTENTIAL = ("logdet_posterior", "posterior_variance", "squared_bias", "point_bias", "expected_log_bias")


def mean_log_value(criterion: Any, fields: dict[str, PerDraw], **known: Any) -> Float[Array, ""]:
    def at(own: dict[str, Array]) -> Float[Array, ""]:
        return criterion.log_value(Summary.of(**known, **own))

    return jax.vmap(at)(fields).mean()
