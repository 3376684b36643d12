"""What a search minimises, as arrays, and the columns that it needs."""

from functools import cached_property
from typing import ClassVar, NamedTuple, Protocol, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdoe.criteria.pair_aliasing import PairWeights
from jaxdoe.criteria.summary import Scalar, Summary
from jaxdoe.problem.models.builder import Model
from jaxdoe.problem.units.effects import UnitEffects
from jaxdoe.problem.units.links import Links
from jaxdoe.problem.units.pure_error import Replication
from jaxdoe.support.arrays import AnyArray, namespace, take
from jaxdoe.support.pytree import pytree, static

CAP_PENALTY = 10.0  # for exceeding a cap, and as much again for each unit of log value above it
UNUSABLE = 1e4  # the score of an infinite value: finite, so that a chain can still leave it
LOG_OF_ZERO = -690.0  # a user's criterion may reach 0, and scores must stay finite
UNITS_AS_TERMS = 30

Trace: TypeAlias = tuple[int, ...]  # a criterion's position, and for a part of its trace, a pair of strata


def finite_log(values: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    with np.errstate(divide="ignore"):
        return np.maximum(np.log(values), LOG_OF_ZERO)


def weighted_and_capped(log_value: AnyArray, weight: AnyArray, log_cap: AnyArray | None) -> AnyArray:
    """One criterion's part of a score. A zero weight drops it, even if it is infinite."""
    xp = namespace(log_value)
    weighted = (
        weight * xp.where(weight > 0, log_value, 0) if xp is not np or weight.ndim or not weight else weight * log_value
    )
    if log_cap is None:
        return weighted
    return weighted + xp.where(log_value > log_cap, CAP_PENALTY * (1 + log_value - log_cap), 0)


class LogCriterion(Protocol):
    is_custom: ClassVar[bool]

    def log_value(self, summary: Summary) -> Scalar: ...


class Part(NamedTuple):
    """What the search knows of one criterion. All of it is static."""

    criterion: LogCriterion
    reads: frozenset[str]  # the fields of the summary
    needs_jax: bool  # it is a user's, or it reads the matrices, and so NumPy cannot run it on a batch
    may_be_capped: bool
    work: float  # to compute it for one design
    has_kinks: bool  # it is a user's, and may take the largest of some numbers
    has_gradient: bool = False  # it reads the matrices, and its gradient can rank the moves


@pytree
class Spreading:
    """On a network, some columns of a design's rows are A times what `Objective.rows` gives."""

    links: Links
    positions: Int[AnyArray, " received"]  # of those columns
    is_received: Bool[AnyArray, " columns"]

    def applied(self, rows: Float[AnyArray, "... n columns"]) -> Float[AnyArray, "... n columns"]:
        received = self.links.received(take(rows, self.positions, axis=-1))
        in_place = take(received, namespace(rows).maximum(self.is_received.cumsum() - 1, 0), axis=-1)
        return namespace(rows).where(self.is_received, in_place, rows)

    def treatments(self, own: Int[AnyArray, "*batch n"], rows: Float[AnyArray, "*batch n columns"]) -> AnyArray:
        """A hash of each run's own treatment and of what it receives."""
        multipliers = np.random.default_rng(0).uniform(2**24, 2**25, len(self.positions))
        received = namespace(rows).round(take(rows, self.positions, axis=-1) @ multipliers)
        return own.astype(np.int64) * (2**31 - 1) + received.astype(np.int64)


@pytree
class Objective:
    """Σ weight · log value, plus a steep penalty on any value above its cap.

    A design's row is [N, Xp, τ Xq]: the units, the primary columns, and the potential columns scaled to a unit prior.
    Those are left out if no criterion needs them. P counts the columns of [N, Xp].
    """

    parts: tuple[Part, ...] = static()
    same_variance_as: tuple[int, ...] = static()  # for each criterion, the first whose W is the same. It serves both
    weights: Float[AnyArray, " criteria"]
    log_caps: Float[AnyArray, " criteria"]
    model: Model
    effects: UnitEffects
    replication: Replication
    tau: Float[AnyArray, " q"]
    contaminations: dict[str, Float[AnyArray, "draws q"]]  # the β of "point_bias" and of "expected_log_bias"
    primary_weights: dict[Trace, Float[AnyArray, "*P P"]]  # each W, in full or by its diagonal
    potential_weights: dict[Trace, Float[AnyArray, "*q q"]]  # each PP', on the scaled columns
    variance_offsets: dict[Trace, Float[AnyArray, ""]]  # from the random effects' mean, which N leaves out
    regions: dict[Trace, Float[AnyArray, "points P"]]  # where `largest_variance` looks
    pairs: dict[Trace, PairWeights]  # for `aliasing`, on the scaled columns
    logdet_offset: Float[AnyArray, ""]  # by which the primary fit's log determinant exceeds log det M
    region_information: Float[AnyArray, "P P"]  # of one run spread over the region; the shape of the ridge
    basis: Float[AnyArray, "1+p 1+p"] | None  # where Xp is near singular, the rows hold [1, Xp] times this
    spreading: Spreading | None = None

    def readers(self, *fields: str) -> list[int]:
        return [index for index, part in enumerate(self.parts) if not part.reads.isdisjoint(fields)]

    def variance_trace(self, index: int) -> Trace:
        return (self.same_variance_as[index],)

    @cached_property
    def needs_posterior(self) -> bool:
        return bool(self.readers("logdet_posterior", "posterior_variance", "posterior_variance_parts"))

    @cached_property
    def needs_pure_error(self) -> bool:
        return bool(self.readers("pure_error_df"))

    @property
    def has_kinks(self) -> bool:
        return any(part.has_kinks for part in self.parts)

    @cached_property
    def n_effects(self) -> int:
        return self.effects.columns.shape[1]

    @cached_property
    def primary_end(self) -> int:
        return self.n_effects + self.model.n_primary

    @cached_property
    def n_columns(self) -> int:
        has_forms = self.needs_posterior or self.contaminations or self.pairs
        needed = has_forms or self.readers("squared_bias", "matrices.potential") or self.spreading is not None
        return self.primary_end + (self.model.n_potential if needed else 0)

    @property
    def n_terms(self) -> int:
        """Those whose information counts, which is what makes a search hard. On a network no two units are alike."""
        if self.spreading is not None:
            return 1 + self.model.n_primary + min(self.spreading.links.n, UNITS_AS_TERMS)
        return 1 + self.model.n_primary + (self.model.n_potential if self.pairs else 0)

    def rows(self, points: Float[AnyArray, "*batch factors"]) -> Float[AnyArray, "*batch columns"]:
        """The rows of coded points, as if all were in the first run's units. Those cancel in a move's Δ."""
        xp, flat = namespace(points), points.reshape(-1, points.shape[-1]).astype(self.tau.dtype)
        primary = self.model.primary(flat)
        if self.basis is not None:
            primary = self.basis[0, 1:] + primary @ self.basis[1:, 1:]
        parts = [xp.broadcast_to(self.effects.columns[0], (len(flat), self.n_effects)), primary]
        if self.n_columns > self.primary_end:
            parts.append(self.model.potential(flat) * self.tau)
        return xp.concatenate(parts, axis=1).reshape(*points.shape[:-1], self.n_columns)

    def in_units(self, rows: Float[AnyArray, "*batch columns"], units: AnyArray | None = None) -> AnyArray:
        """The rows with other columns for the units: by default the first run's."""
        xp, units = namespace(rows), self.effects.columns[0] if units is None else units
        units = xp.broadcast_to(units, (*rows.shape[:-1], self.n_effects))
        return xp.concatenate([units, rows[..., self.n_effects :]], axis=-1)
