"""What a search minimises, as arrays, and the columns that it needs."""

from functools import cached_property
from typing import ClassVar, NamedTuple, Protocol, TypeAlias

from jaxtyping import Float

from jaxdoe.criteria.pair_aliasing import PairWeights
from jaxdoe.criteria.summary import Scalar, Summary
from jaxdoe.problem.models.builder import Model
from jaxdoe.problem.models.spillover import Spreading
from jaxdoe.problem.units.effects import UnitEffects
from jaxdoe.problem.units.pure_error import Replication
from jaxdoe.support.arrays import AnyArray, namespace
from jaxdoe.support.pytree import pytree, static

UNITS_AS_TERMS = 30

Trace: TypeAlias = tuple[int, ...]  # a criterion's position, and for a part of its trace, a pair of strata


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
