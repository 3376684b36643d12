"""The summary at every draw of a prior, from one Gram matrix for each.

`summarize` under `vmap` gives the same numbers, but XLA is slow on a batch of tiny matrices. Here the draws are the
last axis throughout, so that each operation runs along all of them.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxdoe.criteria.base import Criterion
from jaxdoe.criteria.over_prior import OverPrior, mean_slopes
from jaxdoe.criteria.prediction import I
from jaxdoe.criteria.summary import Summary, TermWeights
from jaxdoe.support.arrays import AnyArray
from jaxdoe.support.factoring import inverse_and_pivots

OF_PRIMARY = ("logdet_information", "variance", "largest_variance")
OF_POTENTIAL = ("logdet_posterior", "posterior_variance", "squared_bias", "point_bias", "expected_log_bias")
RIDGE = 1e-11  # of each column's own information, so that a singular design still has a score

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


def _gram_of(weights: Float[Array, "n draws"], columns: Float[Array, "n c #draws"]) -> Matrices:
    products = columns[:, :, None] * columns[:, None]
    if columns.shape[2] == 1:  # the same for every draw, so one matrix product serves
        return jnp.tensordot(products[..., 0], weights, (0, 0))
    return (products * weights[:, None, None]).sum(axis=0)


class DrawFits:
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


def log_values_from_gram(
    over: OverPrior,
    reads: Sequence[frozenset[str]],
    points: Float[Array, "n factors"],
    shares: Float[AnyArray, " n"],
    pure_error: Int[Array, ""],
    contaminations: Float[AnyArray, "q m"],
) -> Float[Array, " criteria"]:
    """What `over.log_values` gives, for criteria that do not read the matrices. Each run counts by its share."""
    tau, r = jnp.sqrt(over.tau2), over.random.shape[1]
    predictors, slopes = over.mean.with_slopes(points, over.draws)
    parts = [over.random[:, :, None], over.contrasts[:, :, None], slopes]
    if any(not each.isdisjoint(OF_POTENTIAL) for each in reads):
        parts.append((over.mean.model.potential(points) * tau)[:, :, None])
    columns = jnp.concatenate([jnp.broadcast_to(each, (*each.shape[:2], slopes.shape[2])) for each in parts], axis=1)

    gram = _gram_of(over.family.weight(predictors) * shares[:, None], columns)
    identity, is_random = np.eye(len(gram))[:, :, None], np.arange(len(gram))[:, None] < r
    gram = gram * (1 + RIDGE * identity) + identity * np.where(is_random, 1, 1e-150)
    fits = DrawFits(gram, r + over.contrasts.shape[1], len(over.draws))

    known = {"n_runs": len(points), "n_primary": len(over.draws), "n_potential": len(tau), "pure_error_df": pure_error}
    logs = []
    for criterion, weights, own in zip(over.criteria, over.term_weights, reads, strict=True):
        if isinstance(criterion, I):
            weights = TermWeights(primary=over.moments)
        elif weights.region is not None:
            weights = TermWeights(region=mean_slopes(over.mean, jnp.asarray(weights.region), over.draws))
        names = [name for name in OF_PRIMARY + OF_POTENTIAL if name in own or name == "logdet_information"]
        fields = {name: fits.field(name, weights, tau, jnp.asarray(contaminations)) for name in names}
        logs.append(jax.vmap(partial(_log_value, criterion, known))(fields).mean())
    return jnp.stack(logs)


def _log_value(criterion: Criterion, known: dict[str, Any], fields: dict[str, Array]) -> Float[Array, ""]:
    return criterion.log_value(Summary.of(**known, **fields))
