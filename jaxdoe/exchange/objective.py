"""What a search minimises, as arrays, and the columns that it needs."""

from typing import Any, ClassVar, Protocol, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxdoe.core.matrices import Frame
from jaxdoe.core.model import AnyArray, Model
from jaxdoe.core.nuisance import Nuisance
from jaxdoe.core.pytree import pytree, static
from jaxdoe.core.replicates import Replication
from jaxdoe.core.summary import Scalar, Summary, TermWeights

CAP_PENALTY = 10.0  # for exceeding a cap, and as much again for each unit of log value above it
UNUSABLE = 1e4  # the score of an infinite value: finite, so that a chain can still leave it

Trace: TypeAlias = tuple[int, ...]  # a criterion's position, and for a part of its trace, a pair of strata


def weighted_and_capped(log_value: AnyArray, weight: AnyArray, log_cap: AnyArray) -> AnyArray:
    """One criterion's part of a score. A zero weight drops it, even if it is infinite."""
    xp = log_value.__array_namespace__()
    penalty = xp.where(log_value > log_cap, CAP_PENALTY * (1 + log_value - log_cap), 0)
    return xp.where(weight > 0, weight * log_value, 0) + penalty


class LogCriterion(Protocol):
    is_custom: ClassVar[bool]

    def log_value(self, summary: Summary) -> Scalar: ...


def _log_value(criterion: LogCriterion, summary: Summary) -> Scalar:
    if not criterion.is_custom or summary.matrices is None:
        return criterion.log_value(summary)
    # A user's function may call LAPACK, and batched LAPACK calls can deadlock XLA's CPU threads. There, vmap loops.
    one_at_a_time = jax.custom_batching.sequential_vmap(criterion.log_value)
    return jax.lax.platform_dependent(summary, cpu=one_at_a_time, default=criterion.log_value)


@pytree
class Objective:
    """Σ weight · log value, plus a steep penalty on any value above its cap.

    A design's row is [N, Xp, τ Xq, τ Xq β]: the units, primary columns, potential columns scaled to a unit prior,
    and the response that each contamination β would add. Parts that no criterion reads are left out.
    """

    criteria: tuple[LogCriterion, ...] = static()
    reads: tuple[frozenset[str], ...] = static()  # the fields of the summary that each criterion reads
    term_weights: tuple[TermWeights, ...]
    weights: Float[AnyArray, " criteria"]
    log_caps: Float[AnyArray, " criteria"]
    model: Model
    n_runs: Int[AnyArray, ""]  # any further places are empty
    frame: Frame
    replication: Replication
    tau: Float[AnyArray, " q"]
    contaminations: Float[AnyArray, "q draws"]  # the point prior first, then the Monte Carlo draws
    region_information: Float[AnyArray, "p p"]  # of one run spread over the region; the shape of the ridge
    basis: Float[AnyArray, "1+p 1+p"] | None = None  # where Xp is near singular, the rows hold [1, Xp] times this

    def readers(self, *fields: str) -> list[int]:
        return [index for index, reads in enumerate(self.reads) if reads.intersection(fields)]

    def traces(self, *fields: str) -> list[Trace]:
        """The weighted sums that these fields take: whole, or by stratum."""
        traces: list[Trace] = [(index,) for index in self.readers(*fields)]
        for field, model in {"variance": "primary", "posterior_variance": "potential"}.items():
            if field in fields and (terms := self.frame.terms):
                for index in self.readers(f"{field}_parts"):
                    traces += [(index, *pair) for pair in terms.pairs(model, getattr(self.term_weights[index], model))]
        return traces

    def _weight(self, trace: Trace, model: str) -> Any:
        weight = getattr(self.term_weights[trace[0]], model)
        if len(trace) == 1 or self.frame.terms is None:
            return weight
        return jnp.asarray(self.frame.terms.part(model, weight, (trace[1], trace[2])), self.tau.dtype)

    @property
    def needs_posterior(self) -> bool:
        return bool(self.readers("logdet_posterior", "posterior_variance", "posterior_variance_parts"))

    @property
    def needs_pure_error(self) -> bool:
        return bool(self.readers("pure_error_df", "matrices"))

    @property
    def n_terms(self) -> int:
        """By which a log determinant is divided, and so the scale of the scores."""
        return self.model.n_primary or self.model.n_potential

    @property
    def logdet_offset(self) -> Scalar:
        """By which the units and the basis make the primary fit's log determinant exceed log det M."""
        of_basis = 0 if self.basis is None else 2 * jnp.sum(jnp.log(jnp.diagonal(self.basis)))
        return jnp.sum(jnp.log(self.nuisance.sizes)) + of_basis

    @property
    def nuisance(self) -> Nuisance:
        return self.frame.nuisance

    @property
    def is_run(self) -> Bool[Array, " places"]:
        return jnp.arange(len(self.frame.blocks)) < self.n_runs

    @property
    def n_nuisance(self) -> int:
        return self.nuisance.columns.shape[1]

    @property
    def primary_end(self) -> int:
        return self.n_nuisance + self.model.n_primary

    @property
    def potential_end(self) -> int:
        needed = self.needs_posterior or self.readers("squared_bias", "matrices")
        return self.primary_end + (self.model.n_potential if needed else 0)

    def rows(self, points: Float[Array, "points factors"]) -> Float[Array, "points columns"]:
        """The rows of coded points, with zeros for the units."""
        points = points.astype(self.tau.dtype)
        primary = self.model.primary(points)
        if self.basis is not None:
            primary = self.basis[0, 1:] + primary @ self.basis[1:, 1:]
        parts = [jnp.zeros((len(points), self.n_nuisance), points.dtype), primary]
        potential = self.model.potential(points) * self.tau
        if self.potential_end > self.primary_end:
            parts.append(potential)
        return jnp.hstack([*parts, potential @ self.contaminations])

    def primary_weight(self, trace: Trace) -> Any:
        """A criterion's W, on the columns [N, Xp]."""
        if len(trace) == 1 and (root := self.term_weights[trace[0]].primary_root) is not None:
            return self.at_average_unit(root).T @ self.at_average_unit(root)
        weight, b = self._weight(trace, "primary"), self.n_nuisance
        if weight is None:
            weight = jnp.ones(self.model.n_primary, self.tau.dtype)
        if weight.ndim == 1 and self.basis is None:
            return jnp.pad(weight, (b, 0))
        weight = jnp.diag(jnp.pad(weight, (1, 0))) if weight.ndim == 1 else weight
        return self.at_average_unit(self.at_average_unit(weight).T)

    def potential_weight(self, trace: Trace) -> Any:
        """A criterion's PP', on the scaled potential columns."""
        weight = self._weight(trace, "potential")
        if weight is None:
            return self.tau**2
        return weight * (self.tau**2 if weight.ndim == 1 else jnp.outer(self.tau, self.tau))

    def at_average_unit(self, rows: Float[Array, "r 1+p"]) -> Float[Array, "r u+p"]:
        """The model's rows as the search holds them."""
        rows = rows if self.basis is None else rows @ self.basis
        return jnp.hstack([rows[:, :1] * self.nuisance.intercept()[0], rows[:, 1:]])

    def score(self, summaries: list[Summary]) -> Scalar:
        total = jnp.zeros((), self.tau.dtype)
        for index, (criterion, summary) in enumerate(zip(self.criteria, summaries, strict=True)):
            log_value = _log_value(criterion, summary).astype(total.dtype)
            total += weighted_and_capped(log_value, self.weights[index], self.log_caps[index])
        return jnp.where(jnp.abs(total) < UNUSABLE, total, UNUSABLE)
