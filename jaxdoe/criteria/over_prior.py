"""Criteria over a prior: exp E log value(θ). At each θ they keep their formulas, with rows that are scaled by √w.

This is the reference, from each draw's matrices. `engine/general/objective.py` reaches the same numbers more quickly.
"""

import threading
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdoe.criteria.base import Criterion
from jaxdoe.criteria.matrices import design_matrices_of
from jaxdoe.criteria.prediction import I
from jaxdoe.criteria.summary import TermWeights, summarize_each
from jaxdoe.problem.models.families import Family
from jaxdoe.problem.models.likelihood import MeanFunction, unit_contrasts
from jaxdoe.problem.models.prior import Draws
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.points import Points
from jaxdoe.problem.units.effects import UnitEffects
from jaxdoe.problem.units.units import Units
from jaxdoe.support.arrays import AnyArray
from jaxdoe.support.factoring import orthonormalize
from jaxdoe.support.pytree import pytree, static
from jaxdoe.support.runtime.compiling import run_on_cpu

NUMBERS_AT_ONCE = 2**20
ONE_AT_A_TIME = threading.Lock()  # batched LAPACK calls from two threads can deadlock XLA


@pytree
class OverPrior:
    """All that some criteria need of a problem."""

    criteria: tuple[Criterion, ...] = static()
    family: Family = static()
    mean: MeanFunction
    draws: Float[AnyArray, "p draws"]
    contrasts: Float[AnyArray, "n b-1"]  # of the blocks and other fixed effects
    tau2: Float[AnyArray, " q"]
    term_weights: tuple[TermWeights, ...]  # a `region` holds coded points here
    moments: Float[AnyArray, "p p draws"] | None  # of (dμ/dη) ∂η/∂θ over the region, which I reads

    @classmethod
    def of(
        cls,
        problem: Problem,
        units: Units,
        criteria: tuple[Criterion, ...],
        weights: tuple[TermWeights, ...],
        draws: Draws,
    ) -> "OverPrior":
        likelihood, moments, kept = problem.likelihood, None, []
        assert likelihood is not None
        for criterion, own in zip(criteria, weights, strict=True):
            if isinstance(criterion, I) and moments is None:
                moments = run_on_cpu(_moments, (), (likelihood.mean, own.region, draws))
            kept.append(TermWeights() if isinstance(criterion, I) else own)
        contrasts, tau2 = unit_contrasts(units), problem.prior_variances
        return cls(criteria, likelihood.family, likelihood.mean, draws.T, contrasts, tau2, tuple(kept), moments)


def mean_slopes(mean: MeanFunction, points: Array, draws: Float[Array, "p draws"]) -> Float[Array, "points p draws"]:
    """∂μ/∂θ."""
    predictors, slopes = mean.with_slopes(points, draws)
    return mean.link.slope(predictors)[:, None] * slopes


def _moments(mean: MeanFunction, points: Points, draws: Float[Array, "draws p"]) -> Float[Array, "p p draws"]:
    def one(draw: Float[Array, " p"]) -> Float[Array, "p p"]:
        rows = mean_slopes(mean, jnp.asarray(points), draw[:, None])[:, :, 0]
        return rows.T @ rows / len(rows)

    return jnp.moveaxis(jax.lax.map(one, draws), 0, -1)


def log_values(over: OverPrior, points: Float[Array, "n factors"], pure_error: Any) -> Float[Array, " criteria"]:
    """E log value(θ) of each criterion."""
    potential, (n, _) = over.mean.model.potential(points), points.shape

    def at(draw: Float[Array, " p"], moments: Float[Array, "p p"] | None) -> Float[Array, " criteria"]:
        predictors, slopes = over.mean.with_slopes(points, draw[:, None])
        roots = jnp.sqrt(over.family.weight(predictors))
        units = orthonormalize(roots * over.contrasts)[0]
        effects = UnitEffects(units, units, jnp.zeros(units.shape[1]), jnp.zeros(n), jnp.zeros(()), False, None)
        design = design_matrices_of(effects, roots * slopes[:, :, 0], roots * potential, (pure_error,), over.tau2)
        weights = tuple(map(partial(_weights_at, over.mean, draw, moments), over.criteria, over.term_weights))
        summaries = zip(over.criteria, summarize_each(design, weights), strict=True)
        return jnp.stack([criterion.log_value(summary) for criterion, summary in summaries])

    inputs = over.draws.T, None if over.moments is None else jnp.moveaxis(over.moments, -1, 0)
    rows = max([n, *(len(each.region) for each in over.term_weights if each.region is not None)])
    at_once = max(NUMBERS_AT_ONCE // (rows * (len(over.draws) + len(over.tau2))), 1)
    at_once = min(2 ** int(np.log2(at_once)), over.draws.shape[1])  # which divides the draws, and so leaves no rest
    batched = partial(jax.lax.map, lambda each: at(*each), batch_size=at_once)
    if any(criterion.is_custom for criterion in over.criteria):  # which may call LAPACK
        in_turn = partial(jax.lax.map, lambda each: at(*each))
        return jax.lax.platform_dependent(inputs, cpu=in_turn, default=batched).mean(axis=0)
    return batched(inputs).mean(axis=0)


def _weights_at(mean: MeanFunction, draw: Array, moments: Any, criterion: Criterion, own: TermWeights) -> TermWeights:
    """A summary has a place for the intercept before the columns of M, which stays empty here."""
    if isinstance(criterion, I):
        return TermWeights(primary=jnp.pad(moments, (1, 0)))
    if own.region is None:
        return own
    rows = mean_slopes(mean, jnp.asarray(own.region), draw[:, None])[:, :, 0]
    return TermWeights(region=jnp.pad(rows, ((0, 0), (1, 0))))


def values_over_prior(over: OverPrior, points: Points, pure_error: int) -> Float[np.ndarray, " criteria"]:
    with ONE_AT_A_TIME, np.errstate(over="ignore"):
        return np.exp(run_on_cpu(log_values, (), (over, points, np.int32(pure_error))))
