"""Groups of runs whose responses go together: a choice set, or a unit with random effects.

The groups are independent, so M is a sum of G'V⁻¹G over them. Here each group's G becomes V^(-1/2) G.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdoe.problem.models.likelihood import Likelihood
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.units.runs import Runs
from jaxdoe.problem.units.units import Labels, Units, combined
from jaxdoe.support.arrays import AnyArray, namespace
from jaxdoe.support.pytree import pytree, static

TWINS_WITHIN = 0.02  # in coded units, in every factor. No one would tell such alternatives apart
LEAST_LOG_ODDS = -300.0  # against the best of a set. Further down, a weight's root would have no slope

ByRow = Float[AnyArray, "rows draws"]
Columns = Float[AnyArray, "rows c #draws"]


class Whitened(NamedTuple):
    """M is the sum over the rows of their weight times g g'."""

    columns: Columns
    weights: ByRow | None = None  # kept apart, where the columns may be the same for every draw
    of_variances: Float[AnyArray, "v v draws"] | None = None  # their block of M

    @property
    def weighted(self) -> Float[AnyArray, "rows c draws"]:
        return self.columns if self.weights is None else self.weights[:, None] ** 0.5 * self.columns


@pytree
class Clusters:
    members: Int[AnyArray, "clusters size"]  # the runs. A smaller cluster repeats its first
    is_member: Bool[AnyArray, "clusters size"]

    def holding(self, run: Int[AnyArray, ""]) -> Int[AnyArray, ""]:
        """The number of a run's cluster."""
        return (self.members == run).any(axis=1).argmax()

    def n_rows(self, n_outputs: int) -> int:
        """Of the whitened columns."""
        return self.members.size * n_outputs

    def whitened(self, predictors: ByRow, weights: ByRow, columns: Columns, first: int, draws: Any) -> Whitened:
        """The rows are those of `members`, and the parameters' columns begin at `first`."""
        raise NotImplementedError

    def twins(self, points: Float[AnyArray, "members factors"]) -> Any:
        """How many pairs of runs are alike and may not be."""
        return 0

    def _grouped(self, rows: AnyArray) -> AnyArray:
        return rows.reshape(len(self.members), -1, *rows.shape[1:])

    def _is_real(self, rows: AnyArray) -> Bool[AnyArray, "clusters rows 1"]:
        return self.is_member.repeat(len(rows) // self.members.size, axis=1)[..., None]


@pytree
class ChoiceSets(Clusters):
    """With w a run's chance within its set, M = Σ X'(diag w - ww')X.

    That is the sum of wᵢwⱼ (xᵢ - xⱼ)(xᵢ - xⱼ)' over the pairs in each set, which loses no digits.
    """

    has_opt_out: bool = static()

    def n_rows(self, n_outputs: int) -> int:
        return len(self.members) * math.comb(self.members.shape[1] + self.has_opt_out, 2)

    def whitened(self, predictors: ByRow, weights: ByRow, columns: Columns, first: int, draws: Any) -> Whitened:
        xp, count = namespace(predictors), len(self.members)
        utilities, columns = (
            xp.where(self._is_real(predictors), self._grouped(predictors), -1e300),
            self._grouped(columns),
        )
        if self.has_opt_out:
            own = np.eye(columns.shape[2])[first + len(draws) - 1, :, None]
            utilities = xp.concatenate([utilities, xp.broadcast_to(draws[-1], utilities[:, :1].shape)], axis=1)
            columns = xp.concatenate([columns, xp.broadcast_to(own, (count, 1, *columns.shape[2:]))], axis=1)

        odds = xp.exp(xp.maximum(utilities - utilities.max(axis=1, keepdims=True), LEAST_LOG_ODDS))
        chances, (firsts, seconds) = odds / odds.sum(axis=1, keepdims=True), np.triu_indices(odds.shape[1], 1)
        gaps, products = columns[:, firsts] - columns[:, seconds], chances[:, firsts] * chances[:, seconds]
        return Whitened(gaps.reshape(-1, *gaps.shape[2:]), products.reshape(-1, products.shape[2]))

    def twins(self, points: Float[AnyArray, "members factors"]) -> Any:
        sets, size = self._grouped(points), self.members.shape[1]
        are_alike = (abs(sets[:, :, None] - sets[:, None]) < TWINS_WITHIN).all(axis=3)
        return (are_alike & self.is_member[:, :, None] & np.tri(size, k=-1, dtype=bool)).sum()


@pytree
class RandomLevels(Clusters):
    """Each unit shifts the predictor of each output at random. So V is 1/w, plus the ratio within a unit."""

    ratio: Float[AnyArray, ""]

    def whitened(self, predictors: ByRow, weights: ByRow, columns: Columns, first: int, draws: Any) -> Whitened:
        roots = (self._grouped(weights) ** 0.5 * self._is_real(weights))[:, :, None]
        outputs = np.tile(np.eye(len(weights) // self.members.size), (self.members.shape[1], 1))[:, :, None]
        effects = list(namespace(weights).moveaxis(roots * outputs * self.ratio**0.5, 2, 0))
        found = _without_effects(roots * self._grouped(columns), effects)
        return Whitened(found.reshape(-1, *found.shape[2:]))


@pytree
class RandomParameters(Clusters):
    """To first order, V is 1/w plus LΩL', where L holds the slopes by the random effects at 0."""

    variances: Float[AnyArray, " r"]  # Ω
    positions: tuple[int, ...] = static()  # among the parameters
    are_of_logs: bool = static()
    has_dispersion: bool = static()

    def whitened(self, predictors: ByRow, weights: ByRow, columns: Columns, first: int, draws: Any) -> Whitened:
        xp, is_real, positions = namespace(weights), self._is_real(weights), np.array(self.positions)
        columns = (self._grouped(weights) ** 0.5 * is_real)[:, :, None] * self._grouped(columns)
        spreads = self.variances[:, None] ** 0.5 * (draws[positions] if self.are_of_logs else 1)

        def effects_in(columns: AnyArray) -> list[AnyArray]:
            """The columns of L √Ω."""
            return [columns[:, :, first + each] * spread for each, spread in zip(self.positions, spreads, strict=True)]

        found = _without_effects(columns, effects_in(columns))
        effects = xp.stack(effects_in(found), axis=2)
        overlaps = (effects[:, :, :, None] * effects[:, :, None]).sum(axis=1)
        return Whitened(found.reshape(-1, *found.shape[2:]), None, self._of_variances(overlaps, is_real.sum()))

    def _of_variances(self, overlaps: Float[AnyArray, "clusters r r draws"], n_rows: Any) -> AnyArray:
        """tr(V⁻¹ Vₐ V⁻¹ V_b) / 2, from each unit's P = √Ω L'V⁻¹L √Ω. The dispersion's Vₐ is V - LΩL'."""
        xp, each = namespace(overlaps), np.arange(len(self.positions))
        squares, diagonal = (overlaps**2).sum(axis=0), overlaps[:, each, each].sum(axis=0)
        block = squares / (self.variances[:, None] * self.variances)[:, :, None]
        if not self.has_dispersion:
            return block / 2
        between = (diagonal - squares.sum(axis=1)) / self.variances[:, None]
        own = n_rows - 2 * diagonal.sum(axis=0) + squares.sum(axis=(0, 1))
        last_row = xp.concatenate([between, own[None]])[None]
        return xp.concatenate([xp.concatenate([block, between[:, None]], axis=1), last_row]) / 2


def _without_effects(
    columns: Float[AnyArray, "clusters rows c draws"], effects: list[Float[AnyArray, "clusters rows draws"]]
) -> Float[AnyArray, "clusters rows c draws"]:
    """Times a root of the inverse of I + Σ ee', which is built from one effect e after another."""
    while effects:
        own, *rest = effects
        spread = (1 + (own**2).sum(axis=1, keepdims=True)) ** 0.5
        scaled = own / (spread * (1 + spread))
        columns = columns - own[:, :, None] * (scaled[:, :, None] * columns).sum(axis=1, keepdims=True)
        effects = [each - own * (scaled * each).sum(axis=1, keepdims=True) for each in rest]
    return columns


def clusters_of(likelihood: Likelihood, units: Units) -> Clusters | None:
    """None for independent runs, and for several random strata, whose effects are then columns of M."""
    if likelihood.is_choice:
        return ChoiceSets(*_members(units.blocks.labels), likelihood.mean.has_opt_out)
    if len(units.random) != 1:
        return None
    (stratum,), population = units.random, likelihood.population
    if population is None:
        return RandomLevels(*_members(stratum.labels), np.float64(stratum.variance_ratio))
    return RandomParameters(
        *_members(stratum.labels),
        variances=np.array(list(population.variances.values())),
        positions=tuple(map(likelihood.names.index, population.variances)),
        are_of_logs=likelihood.mean.curve is not None,
        has_dispersion=likelihood.family.has_dispersion,
    )


def _members(labels: Labels) -> tuple[Int[np.ndarray, "clusters size"], Bool[np.ndarray, "clusters size"]]:
    sizes = np.unique(labels, return_counts=True)[1]
    is_member = np.arange(sizes.max()) < sizes[:, None]
    places = (np.cumsum(sizes) - sizes)[:, None] + np.arange(sizes.max()) * is_member
    return np.argsort(labels, stable=True)[places], is_member


def holds_twins(problem: Problem, runs: Runs) -> bool:
    """Whether a choice set holds one alternative twice."""
    return problem.family == "choice" and bool(combined([runs.blocks, runs.treatments]).max() + 1 < len(runs.points))
