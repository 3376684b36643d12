"""The summary at every draw of a prior, from one Gram matrix for each.

`summarize` under `vmap` gives the same numbers, but XLA is slow on a batch of tiny matrices. Here the draws are the
last axis throughout, so that each operation runs along all of them.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxdoe.criteria.base import Criterion
from jaxdoe.criteria.clusters import Whitened
from jaxdoe.criteria.over_prior import OverPrior, mean_slopes, weights_with
from jaxdoe.criteria.summary import NOTHING, RIDGE, Subset, Summary, TermWeights
from jaxdoe.support.arrays import AnyArray
from jaxdoe.support.factoring import inverse_and_pivots

OF_PRIMARY = ("logdet_information", "variance", "largest_variance", "logdet_of_subset")
OF_POTENTIAL = ("logdet_posterior", "posterior_variance", "squared_bias", "point_bias", "expected_log_bias")
ROWS_AT_ONCE = 4
MOST_UNROLLED = 16  # columns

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


@jax.custom_jvp
def _logdet(matrices: Matrices) -> PerDraw:
    """By elimination alone, which is a third of the work of an inverse."""
    if len(matrices) > MOST_UNROLLED:
        return _inverse_and_logdet(matrices)[1]
    total: Any = 0
    while len(matrices):
        total += jnp.log(jnp.abs(matrices[0, 0]))
        matrices = matrices[1:, 1:] - matrices[1:, :1] * (matrices[:1, 1:] / matrices[0, 0])
    return total


@_logdet.defjvp
def _with_change(primals: tuple[Matrices], tangents: tuple[Matrices]) -> Any:
    inverses, logdets = _inverse_and_logdet(*primals)
    return logdets, _inner(inverses, tangents[0])


def _gram_of(whitened: Whitened) -> Matrices:
    columns, weights, _ = whitened
    if weights is None:
        return _products(columns, columns)
    if columns.shape[2] == 1:  # the same for every draw, so one matrix product serves
        return jnp.tensordot((columns[:, :, None] * columns[:, None])[..., 0], weights, (0, 0))
    return _products(weights[:, None] * columns, columns)


def _summed_products(first: Float[Array, "rows a draws"], second: Float[Array, "rows b draws"]) -> Matrices:
    """XLA is slow to sum along a leading axis. So a few rows are added at a time, and the rest by a matrix product."""
    group = len(first) if len(first) <= 2 * ROWS_AT_ONCE else ROWS_AT_ONCE
    padded = (jnp.pad(each, ((0, -len(each) % group), (0, 0), (0, 0))) for each in (first, second))
    parts = (each.reshape(group, -1, *each.shape[1:]) for each in padded)
    sums: Any = sum(left[:, :, None] * right[:, None] for left, right in zip(*parts, strict=True))
    return sums[0] if len(sums) == 1 else jnp.tensordot(jnp.ones(len(sums)), sums, 1)


def _pulled_back(factors: tuple[Array, Array], change: Matrices) -> tuple[Array, Array]:
    def times(rows: Float[Array, "rows b draws"], matrices: Matrices) -> Any:
        return sum(rows[:, j, None] * own for j, own in enumerate(matrices))

    return times(factors[1], _transposed(change)), times(factors[0], change)


_products = jax.custom_vjp(_summed_products)
_products.defvjp(lambda *factors: (_summed_products(*factors), factors), _pulled_back)


class DrawFits:
    """Of the columns [Z, Xp, τ Xq]. Each part waits to be read. `criteria/summary.py` has the notation."""

    def __init__(self, gram: Matrices, n_units: int, p: int, needs_inverse: bool) -> None:
        if n_units:
            between = gram[:n_units, n_units:]
            explained = _times(_inverse_and_logdet(gram[:n_units, :n_units])[0], between)
            gram = gram[n_units:, n_units:] - _times(_transposed(between), explained)
        self.gram, self.p = gram, p
        own = gram[:p, :p]
        self.covariance, self.logdet = (
            _inverse_and_logdet(own) if needs_inverse else (cast(Matrices, None), _logdet(own))
        )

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
        """A matrix W, a gradient and a `region` have a place for the intercept first. They may differ by draw."""
        primary: Any = weights.primary
        primary = primary[1:, 1:] if primary is not None and primary.ndim >= 2 else primary
        if weights.gradient is not None:
            primary = weights.gradient[1:, None] * weights.gradient[1:]
        match name:
            case "logdet_information":
                return self.logdet
            case "variance":
                return _weighted_trace(primary, self.covariance)
            case "largest_variance":
                rows = cast(Array, weights.region)[:, 1:]
                return (_times(rows, self.covariance) * rows).sum(axis=1).max(axis=0)
            case "logdet_of_subset":
                own = np.array(cast(Subset, weights.subset).positions)
                return _inverse_and_logdet(self.covariance[own][:, own])[1]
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


class Totals(NamedTuple):
    """What some runs add to a design. With clusters, a design's totals are the sum of theirs."""

    gram: Matrices  # of the columns [R, Z, ∂η/∂θ, τ Xq]
    of_variances: Matrices | None
    twins: Any  # as `Clusters.twins` counts them

    def with_draws(self, count: int) -> "Totals":
        gram, of_variances = jax.tree.map(lambda each: each[..., :count], self[:2])
        return Totals(gram, of_variances, self.twins)


def totals_of(over: OverPrior, points: Float[Array, "n factors"], shares: AnyArray, with_potential: bool) -> Totals:
    """Without clusters, each run counts by its share."""
    (predictors, slopes), ordered = over.slopes(points), points[over.runs]
    columns = over.columns(points, slopes, jnp.sqrt(over.tau2) if with_potential else None)
    weights = over.errors.weights(ordered, predictors)
    if over.clusters is None:
        return Totals(_gram_of(Whitened(columns, weights * shares.repeat(over.mean.n_outputs)[:, None])), None, 0)
    whitened = over.clusters.whitened(predictors, weights, columns, over.n_units, over.draws)
    return Totals(_gram_of(whitened), whitened.of_variances, over.clusters.twins(ordered))


def log_values_from(
    over: OverPrior,
    reads: Sequence[frozenset[str]],
    totals: Totals,
    pure_error: Int[Array, ""],
    contaminations: Float[AnyArray, "q m"],
) -> Float[Array, "criteria draws"]:
    """What `over.log_values_by_draw` gives, for criteria that do not read the matrices."""
    gram, p, m, tau = totals.gram, len(over.draws), over.mean.n_outputs, jnp.sqrt(over.tau2)
    if totals.of_variances is not None:
        gram, p = _with_block(gram, over.n_units + p, totals.of_variances), p + len(totals.of_variances)
    needs_inverse = any(not each.isdisjoint(OF_PRIMARY[1:] + OF_POTENTIAL) for each in reads)
    identity, is_random = np.eye(len(gram))[:, :, None], np.arange(len(gram))[:, None] < over.n_random
    if any(each.allows_singular for each in over.criteria):
        gram = gram + identity * NOTHING * (gram * identity).max(axis=(0, 1))
    fits = DrawFits(
        gram * (1 + RIDGE * identity) + identity * np.where(is_random, 1, 1e-150), over.n_units, p, needs_inverse
    )

    known = {
        "n_runs": m * len(over.contrasts),
        "n_primary": p,
        "n_potential": len(tau),
        "pure_error_df": m * pure_error,
    }
    logs = []
    for criterion, weights, array, own in zip(over.criteria, over.term_weights, over.arrays, reads, strict=True):
        if weights.region is not None:
            array = mean_slopes(over.mean, jnp.asarray(weights.region), over.draws)
        weights = weights_with(criterion, weights, array, p)
        names = [name for name in OF_PRIMARY + OF_POTENTIAL if name in own or name == "logdet_information"]
        fields = {name: fits.field(name, weights, tau, jnp.asarray(contaminations)) for name in names}
        logs.append(jax.vmap(partial(_log_value, criterion, known | {"subset": weights.subset}))(fields))
    return jnp.stack(logs)


def _with_block(gram: Matrices, at: int, block: Matrices) -> Matrices:
    """With further rows and columns from `at`, which are 0 but for the block."""
    for axis in (0, 1):
        before, after = jnp.split(gram, [at], axis)
        zeros = jnp.zeros((*gram.shape[:axis], len(block), *gram.shape[axis + 1 :]))
        gram = jnp.concatenate([before, zeros, after], axis)
    around = (at, len(gram) - at - len(block))
    return gram + jnp.pad(block, (around, around, (0, 0)))


def _log_value(criterion: Criterion, known: dict[str, Any], fields: dict[str, Array]) -> Float[Array, ""]:
    return criterion.log_value(Summary.of(**known, **fields))
