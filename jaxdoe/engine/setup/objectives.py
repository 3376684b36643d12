"""From a problem and a compound criterion to the arrays of the fast scorer."""

import math
from collections.abc import Sequence, Set
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxdoe.criteria.base import Criterion
from jaxdoe.criteria.pair_aliasing import PairWeights
from jaxdoe.criteria.paper import GUARD
from jaxdoe.criteria.scoring import Scorer
from jaxdoe.criteria.summary import TermWeights
from jaxdoe.criteria.tracing import needs_of
from jaxdoe.engine.contaminations import standard_draws
from jaxdoe.engine.goal import Goal
from jaxdoe.engine.indexing import CandidateList
from jaxdoe.engine.options import Options
from jaxdoe.engine.updates.current import Current
from jaxdoe.engine.updates.custom_criteria import OfSubset, depends_on_gram
from jaxdoe.engine.updates.fits import build_fits
from jaxdoe.engine.updates.objective import Objective, Part, Trace
from jaxdoe.engine.updates.scores import inputs_of
from jaxdoe.problem.models.moments import with_intercept
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.units.effects import UnitEffects

JITTER = 0.1  # on coded runs, so that no two are alike and no eigenvalues tie


def build_objectives(goals: Sequence[Goal], scorer: Scorer, caps: Sequence[float], options: Options) -> list[Objective]:
    """`caps` are each goal's on L."""
    capped = {label for goal in goals for label in goal.all_caps()}
    objectives = [
        _objective(goal, scorer, cap, options.draws, options.seed, capped)
        for goal, cap in zip(goals, caps, strict=True)
    ]
    return _with_gradients(objectives, goals[0].problem)


def _objective(goal: Goal, scorer: Scorer, cap: float, draws: int | None, seed: int, capped: Set[str]) -> Objective:
    """`capped` has the labels on which any goal of the batch has a cap."""
    problem, model = goal.problem, goal.problem.model
    parts = tuple(
        _part(each, own, problem, each.label in {*capped, GUARD.label})
        for each, own in zip(scorer.criteria, scorer.term_weights, strict=True)
    )
    reads = frozenset().union(*(part.reads for part in parts))
    contaminations = {}
    if "point_bias" in reads:
        contaminations["point_bias"] = np.ones((1, model.n_potential))
    if "expected_log_bias" in reads:
        contaminations["expected_log_bias"] = standard_draws(model.n_potential, draws, seed).T.copy()

    effects, information = problem.effects_of(problem.pinning.searched), problem.models.region_information
    spillover, columns = problem.models.spillover, problem.primary_columns + problem.potential_columns
    spreading = spillover and spillover.spreading(problem.pinning.order, columns, before=effects.columns.shape[1])
    takes_own_columns = reads & {"matrices", "aliasing"} or spreading
    basis = None if takes_own_columns else information.basis
    spread = information.matrix if basis is None else np.eye(model.n_primary)
    of_basis = 0 if basis is None else 2 * np.log(np.diagonal(basis)).sum()
    caps, weights = {**goal.all_caps(), GUARD.label: cap}, _SearchWeights(problem, effects, basis)
    for index, (part, own) in enumerate(zip(parts, scorer.term_weights, strict=True)):
        weights.add(index, part.reads, own)
    return Objective(
        parts=parts,
        same_variance_as=tuple(weights.same_variance_as),
        weights=np.array([goal.compound.weight_of(criterion) for criterion in scorer.criteria]),
        log_caps=np.log([caps.get(criterion.label, math.inf) for criterion in scorer.criteria]),
        model=model,
        effects=effects,
        replication=problem.pinning.searched.replication(effects.terms.names[1:] if effects.terms else ()),
        tau=np.sqrt(problem.prior_variances),
        contaminations=contaminations,
        primary_weights=weights.primary,
        potential_weights=weights.potential,
        variance_offsets=weights.offsets,
        regions=weights.regions,
        pairs=weights.pairs,
        logdet_offset=np.log(np.abs(effects.sizes)).sum() + of_basis,
        region_information=np.pad(spread, (effects.columns.shape[1], 0)),
        basis=basis,
        spreading=spreading,
    )


def _with_gradients(objectives: list[Objective], problem: Problem) -> list[Objective]:
    """Mark the criteria of the matrices whose gradient can rank the moves, as seen at one random design."""
    first = objectives[0]
    if not first.readers("matrices"):
        return objectives
    rng = np.random.default_rng(0)
    points = problem.pool[rng.integers(len(problem.pool), size=problem.runs)]
    points = points + rng.normal(0, JITTER, points.shape)
    region, designs = (
        CandidateList(points, np.ones(len(points), bool)),
        np.arange(len(points), dtype=np.int32)[None, :, None],
    )
    with np.errstate(all="ignore"):
        fits = build_fits(first, region, designs)
        totals = Current(first, region, fits, designs).totals
    parts = list(first.parts)
    for index in first.readers("matrices"):
        inputs = inputs_of(first, index, totals, fits.rows[:, None, None])
        inputs = inputs._replace(pure_error=inputs.pure_error and tuple(each + 1 for each in inputs.pure_error))
        parts[index] = parts[index]._replace(has_gradient=depends_on_gram(first, index, inputs))
    return [replace(each, parts=tuple(parts)) for each in objectives]


def _part(criterion: Criterion, weights: TermWeights, problem: Problem, may_be_capped: bool) -> Part:
    reads, work, has_kinks = needs_of(criterion, problem)
    if weights.subset is not None:
        reads, work = reads & {"pure_error_df"} | {"matrices"}, problem.runs * problem.model.n_primary**2
        return Part(OfSubset(criterion, weights.subset), reads, True, may_be_capped, work, False)
    return Part(
        criterion,
        reads,
        criterion.is_custom or "matrices" in reads,
        may_be_capped,
        work,
        has_kinks and criterion.is_custom,
    )


class _SearchWeights:
    """The criteria's weights, restated on the columns [N, Xp] and τ Xq that the search holds."""

    def __init__(self, problem: Problem, effects: UnitEffects, basis: Float[np.ndarray, "1+p 1+p"] | None) -> None:
        self.problem, self.terms, self.basis = problem, effects.terms, basis
        self.intercept, rest = effects.intercept()
        self.intercept_rest = np.asarray(0 if effects.is_plain else rest, float)
        self.primary, self.potential, self.offsets, self.regions = (dict[Trace, np.ndarray]() for _ in range(4))
        self.same_variance_as, self.pairs = list[int](), dict[Trace, PairWeights]()

    def add(self, index: int, reads: frozenset[str], weights: TermWeights) -> None:
        self.same_variance_as.append(index)
        if reads & {"variance", "squared_bias"}:
            self._add_primary((index,), weights.primary, weights.primary_root)
            self._share_if_known(index)
        if "posterior_variance" in reads:
            self._add_potential((index,), weights.potential)
        if "variance_parts" in reads and self.terms:
            for pair in self.terms.pairs("primary", weights.primary):
                self._add_primary((index, *pair), self.terms.part("primary", weights.primary, pair))
        if "posterior_variance_parts" in reads and self.terms:
            for pair in self.terms.pairs("potential", weights.potential):
                self._add_potential((index, *pair), self.terms.part("potential", weights.potential, pair))
        if weights.pairs is not None:
            taus = np.append(np.ones(1 + self.problem.model.n_primary), np.sqrt(self.problem.prior_variances))
            self.pairs[index,] = weights.pairs._replace(scales=weights.pairs.scales / taus)
        if "largest_variance" in reads:  # Every move is scored at every point, so the search makes do with the pool.
            points = np.unique(with_intercept(self.problem.model.primary(self.problem.pool)), axis=0)
            self.regions[index,], self.offsets[index,] = self._at_average_unit(points), self.intercept_rest

    def _add_primary(self, trace: Trace, weight: Any, root: Any = None) -> None:
        weight = np.ones(self.problem.model.n_primary) if weight is None else weight
        self.offsets[trace] = self.intercept_rest * (weight[0, 0] if weight.ndim == 2 else 0)
        if root is not None:
            self.primary[trace] = self._at_average_unit(root).T @ self._at_average_unit(root)
        elif weight.ndim == 1 and self.basis is None:
            self.primary[trace] = np.pad(weight, (len(self.intercept), 0))
        else:
            whole = np.diag(np.pad(weight, (1, 0))) if weight.ndim == 1 else weight
            self.primary[trace] = self._at_average_unit(self._at_average_unit(whole).T)

    def _share_if_known(self, index: int) -> None:
        """LP, MSE_L and the cap on L usually have one W, whose trace is then followed once."""
        for earlier in (each for each in range(index) if (each,) in self.primary):
            if all(np.array_equal(kept[earlier,], kept[index,]) for kept in (self.primary, self.offsets)):
                self.same_variance_as[index] = earlier
                del self.primary[index,]
                return

    def _add_potential(self, trace: Trace, weight: Any) -> None:
        tau2 = self.problem.prior_variances
        weight = np.ones(len(tau2)) if weight is None else weight
        self.potential[trace] = weight * (tau2 if weight.ndim == 1 else np.sqrt(np.outer(tau2, tau2)))

    def _at_average_unit(self, rows: Float[np.ndarray, "r 1+p"]) -> Float[np.ndarray, "r P"]:
        rows = rows if self.basis is None else rows @ self.basis
        return np.hstack([rows[:, :1] * self.intercept, rows[:, 1:]])
