"""Criteria over a prior: exp E log value(θ). At each θ they keep their formulas, with rows that are scaled by √w.

A random stratum adds its variance ratio to V on the link's scale, where a run has the variance 1/w.
"""

import math
import threading
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxdoe.criteria.base import Criterion, log_values_of
from jaxdoe.criteria.matrices import DesignMatrices, design_matrices_of
from jaxdoe.criteria.prediction import I
from jaxdoe.criteria.summary import TermWeights
from jaxdoe.problem.models.families import Family
from jaxdoe.problem.models.likelihood import MeanFunction, unit_contrasts
from jaxdoe.problem.models.prior import Draws
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.points import Points
from jaxdoe.problem.units.effects import UnitEffects
from jaxdoe.problem.units.units import Units
from jaxdoe.support.arrays import AnyArray, loop, namespace
from jaxdoe.support.factoring import orthonormalize
from jaxdoe.support.pytree import pytree, static
from jaxdoe.support.runtime.compiling import run_on_cpu

NUMBERS_AT_ONCE = 2**20
ONE_AT_A_TIME = threading.Lock()  # batched LAPACK calls from two threads can deadlock XLA


@pytree
class OverPrior:
    """Some criteria of a curve or a family, as functions of the coded runs."""

    criteria: tuple[Criterion, ...] = static()
    term_weights: tuple[TermWeights, ...]  # a `region` holds coded points here
    family: Family = static()
    mean: MeanFunction
    draws: Float[AnyArray, "p draws"]
    contrasts: Float[AnyArray, "n b-1"]  # of the blocks and other fixed effects
    random: Float[AnyArray, "n r"]  # the indicators of the random units, times √η
    tau2: Float[AnyArray, " q"]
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
        family, mean, contrasts, tau2 = (
            likelihood.family,
            likelihood.mean,
            unit_contrasts(units),
            problem.prior_variances,
        )
        return cls(criteria, tuple(kept), family, mean, draws.T, contrasts, units.random_columns, tau2, moments)

    def log_values(self, points: Float[AnyArray, "n factors"], pure_error: tuple[Any, ...]) -> AnyArray:
        """E log value(θ) of each criterion."""
        xp, count = namespace(points), self.draws.shape[1]
        each_draw = xp.asarray(self.draws).T, None if self.moments is None else self.moments.transpose(2, 0, 1)
        design_at = partial(self._design_at, points, pure_error)

        def of_one(weighted: tuple[tuple[TermWeights, ...], DesignMatrices]) -> Float[AnyArray, " criteria"]:
            return log_values_of(self.criteria, *weighted, xp)

        def of_some(some: tuple[Array, Any]) -> Float[Array, " criteria"]:
            designs = jax.vmap(design_at)(some)
            if not self.has_users_code:
                return jax.vmap(of_one)(designs).mean(axis=0)
            in_turn = partial(jax.lax.map, of_one)  # since it may call LAPACK
            return jax.lax.platform_dependent(designs, cpu=in_turn, default=jax.vmap(of_one)).mean(axis=0)

        if count == 1:
            return of_one(design_at(jax.tree.map(lambda each: each[0], each_draw)))
        rows = max([len(points), *(len(each.region) for each in self.term_weights if each.region is not None)])
        most = max(NUMBERS_AT_ONCE // (rows * (len(self.draws) + len(self.tau2) + self.random.shape[1])), 1)
        if count <= most:
            return of_some(each_draw)

        size = math.gcd(count, 2 ** int(math.log2(most)))
        batches = jax.tree.map(lambda each: each.reshape(-1, size, *each.shape[1:]), each_draw)
        return jax.lax.map(of_some, batches).mean(axis=0)

    def only(self, positions: Sequence[int]) -> "OverPrior":
        """With some of the criteria."""
        criteria = tuple(self.criteria[index] for index in positions)
        return replace(self, criteria=criteria, term_weights=tuple(self.term_weights[index] for index in positions))

    def values(self, points: Points, pure_error: int) -> Float[np.ndarray, " criteria"]:
        """For a report. At a single guess, the built-in criteria compile nothing."""
        with ONE_AT_A_TIME, np.errstate(all="ignore"):
            if self.draws.shape[1] > 1 or self.has_users_code:
                return np.exp(run_on_cpu(OverPrior.log_values, (), (self, points, (np.int32(pure_error),))))
            try:
                return np.exp(self.log_values(points, (np.int32(pure_error),)))
            except np.linalg.LinAlgError:  # some weights are 0
                return np.full(len(self.criteria), np.inf)

    @property
    def has_users_code(self) -> bool:
        return any(criterion.is_custom for criterion in self.criteria)

    def _design_at(
        self, points: AnyArray, pure_error: tuple[Any, ...], at: tuple[AnyArray, Any]
    ) -> tuple[tuple[TermWeights, ...], DesignMatrices]:
        """The criteria's weights and the whitened design, at one draw with its moments."""
        (draw, moments), xp, b = at, namespace(points), self.contrasts.shape[1]
        predictors, slopes = self.mean.with_slopes(points, draw[:, None])
        roots = xp.sqrt(self.family.weight(predictors))
        columns = xp.hstack([self.contrasts, slopes[:, :, 0], self.mean.model.potential(points)])
        columns = _decorrelated(roots * columns, roots * self.random)

        units = orthonormalize(columns[:, :b])[0]
        effects = UnitEffects(units, units, xp.zeros(b), xp.zeros(len(points)), xp.zeros(()), False, None)
        primary, potential = columns[:, b : b + len(draw)], columns[:, b + len(draw) :]
        design = design_matrices_of(effects, primary, potential, pure_error, self.tau2)

        weights = tuple(map(partial(_weights_at, self.mean, draw, moments), self.criteria, self.term_weights))
        return weights, design


def _decorrelated(columns: Float[AnyArray, "n c"], random: Float[AnyArray, "n r"]) -> Float[AnyArray, "n c"]:
    """Times a root of the inverse of V = I + RR', which is built from one random effect after another."""
    if not (r := random.shape[1]):
        return columns

    def without_one(both: Float[AnyArray, "n r+c"], effect: Int[AnyArray, ""]) -> Float[AnyArray, "n r+c"]:
        own = both[:, effect, None]
        spread = (1 + (own**2).sum()) ** 0.5
        return both - own @ (own.T @ both) / (spread * (1 + spread))

    xp = namespace(columns)
    return loop(without_one, xp.hstack([random, columns]), xp.arange(r))[:, r:]


def mean_slopes(mean: MeanFunction, points: AnyArray, draws: AnyArray) -> Float[AnyArray, "points p draws"]:
    """∂μ/∂θ."""
    predictors, slopes = mean.with_slopes(points, draws)
    return mean.link.slope(predictors)[:, None] * slopes


def _moments(mean: MeanFunction, points: Points, draws: Float[Array, "draws p"]) -> Float[Array, "p p draws"]:
    def one(draw: Float[Array, " p"]) -> Float[Array, "p p"]:
        rows = mean_slopes(mean, jnp.asarray(points), draw[:, None])[:, :, 0]
        return rows.T @ rows / len(rows)

    return jnp.moveaxis(jax.lax.map(one, draws), 0, -1)


def _weights_at(
    mean: MeanFunction, draw: AnyArray, moments: Any, criterion: Criterion, own: TermWeights
) -> TermWeights:
    """A summary has a place for the intercept before the columns of M, which stays empty here."""
    xp = namespace(draw)
    if isinstance(criterion, I):
        return TermWeights(primary=xp.pad(moments, (1, 0)))
    if own.region is None:
        return own
    rows = mean_slopes(mean, xp.asarray(own.region), draw[:, None])[:, :, 0]
    return TermWeights(region=xp.pad(rows, ((0, 0), (1, 0))))
