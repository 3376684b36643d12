"""Criteria over a prior. At each θ they keep their formulas, with rows that are scaled by √w.

A random stratum adds its variance ratio to V on the link's scale, where a run has the variance 1/w. Each output has a
row for each run, and its own copy of the units' columns and of the potential terms.
"""

import math
import threading
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxdoe.criteria.base import Criterion, log_values_of
from jaxdoe.criteria.clusters import Clusters, Whitened, clusters_of
from jaxdoe.criteria.matrices import DesignMatrices, design_matrices_of
from jaxdoe.criteria.paper import GUARD
from jaxdoe.criteria.prediction import I
from jaxdoe.criteria.summary import TermWeights
from jaxdoe.criteria.targeted import C
from jaxdoe.criteria.worst_case import best_log_values
from jaxdoe.problem.curves.table import CurveTable
from jaxdoe.problem.models.likelihood import Errors, MeanFunction, by_output, unit_contrasts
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


Slopes = tuple[Float[AnyArray, "rows draws"], Float[AnyArray, "rows p #draws"]]  # η and ∂η/∂θ


class Draw(NamedTuple):
    """What differs between the draws. They are the last axis of each array, or else it is one draw's."""

    parameters: Float[AnyArray, "p draws"]
    arrays: tuple[Any, ...]  # of each criterion: the moments of I, the gradient of C, or with a solver the rows of G
    slopes: Slopes | None = None  # at the runs, where a solver has given them


@pytree
class OverPrior:
    """Some criteria of a model that has a `Likelihood`, as functions of the coded runs."""

    criteria: tuple[Criterion, ...] = static()
    term_weights: tuple[TermWeights, ...]  # with a prior, a `region` holds coded points here
    errors: Errors = static()
    mean: MeanFunction
    table: CurveTable | None  # which stands in for a costly mean
    names: tuple[str, ...] = static()  # of the parameters
    has_nuisance_intercept: bool = static()
    draws: Float[AnyArray, "p draws"]
    arrays: tuple[Any, ...]  # as in a `Draw`
    contrasts: Float[AnyArray, "n b-1"]  # of the blocks and other fixed effects
    clusters: Clusters | None
    random: Float[AnyArray, "n r"]  # without clusters: the indicators of the random units, times √η
    tau2: Float[AnyArray, " q"]
    averages: tuple[str, ...] = static()  # how each criterion's values become one: "log", "mean" or "worst"
    best_logs: Float[AnyArray, "criteria draws"]  # those of the best designs for "worst", and else 0

    @classmethod
    def of(
        cls,
        problem: Problem,
        units: Units,
        criteria: tuple[Criterion, ...],
        weights: tuple[TermWeights, ...],
        draws: Draws,
    ) -> "OverPrior":
        likelihood, m = problem.likelihood, problem.n_outputs
        assert likelihood is not None
        clusters, nothing = clusters_of(likelihood, units), np.zeros((len(units.fixed), 0))
        arrays = [_array_of(problem, *each, draws) for each in zip(criteria, weights, strict=True)]
        averages = tuple("log" if each == GUARD or not each.needs_model else likelihood.over_prior for each in criteria)
        return cls(
            criteria=criteria,
            term_weights=tuple(_kept(own, array is not None, m) for own, array in zip(weights, arrays, strict=True)),
            errors=likelihood.errors,
            mean=likelihood.mean,
            table=None,
            names=tuple(likelihood.names),
            has_nuisance_intercept=problem.has_nuisance_intercept,
            draws=draws.T,
            arrays=tuple(arrays),
            contrasts=nothing if likelihood.is_choice else unit_contrasts(units),
            clusters=clusters,
            random=units.random_columns if clusters is None else nothing,
            tau2=np.repeat(problem.prior_variances, m),
            averages=averages,
            best_logs=np.array(
                [
                    best_log_values(problem, criterion) if average == "worst" else np.zeros(len(draws))
                    for criterion, average in zip(criteria, averages, strict=True)
                ]
            ),
        )

    def only(self, positions: Sequence[int]) -> "OverPrior":
        """With some of the criteria."""
        parts = ("criteria", "term_weights", "arrays", "averages")
        changes: dict[str, Any] = {name: tuple(getattr(self, name)[index] for index in positions) for name in parts}
        return replace(self, best_logs=self.best_logs[np.array(positions)], **changes)

    def with_draws(self, count: int) -> "OverPrior":
        """The first few, which are as evenly spread as all."""
        table = self.table and replace(self.table, solved=self.table.solved[..., :count])
        draws, arrays, best = jax.tree.map(lambda each: each[..., :count], (self.draws, self.arrays, self.best_logs))
        return replace(self, table=table, draws=draws, arrays=arrays, best_logs=best)

    @property
    def runs(self) -> Any:
        """In the order of the rows."""
        return slice(None) if self.clusters is None else self.clusters.members.ravel()

    @property
    def has_users_code(self) -> bool:
        return any(criterion.is_custom for criterion in self.criteria)

    def slopes(self, points: Float[AnyArray, "n factors"]) -> Slopes:
        if self.table is not None:
            return self.table.with_slopes(points[self.runs])
        return self.mean.with_slopes(points[self.runs], self.draws)

    def columns(self, points: AnyArray, slopes: AnyArray, tau: Any) -> Float[AnyArray, "rows c #draws"]:
        """[R, Z, ∂η/∂θ, τ Xq], and without `tau` no potential terms. The first `n_units` are R and Z."""
        xp, runs = namespace(slopes), self.runs
        parts = [self.random[runs], self.contrasts[runs]]
        parts += [] if tau is None else [self.mean.model.potential(points[runs])]
        parts = [by_output(xp.asarray(each), self.mean.n_outputs)[:, :, None] for each in parts]
        parts = [*parts[:2], slopes, *(each * tau[:, None] for each in parts[2:])]
        return xp.concatenate([xp.broadcast_to(each, (*each.shape[:2], slopes.shape[2])) for each in parts], axis=1)

    @property
    def n_random(self) -> int:
        return self.mean.n_outputs * self.random.shape[1]

    @property
    def n_units(self) -> int:
        return self.n_random + self.mean.n_outputs * self.contrasts.shape[1]

    def averaged(self, logs: Float[AnyArray, "criteria draws"], sharpness: float | None = None) -> AnyArray:
        """The log of each criterion's value over the prior. With a `sharpness`, the worst case has no kinks."""
        xp, found = namespace(logs), []
        for own, average in zip(logs - self.best_logs, self.averages, strict=True):
            if average == "log" or len(own) == 1:
                found.append(own.mean())
            elif average == "mean":
                found.append(jax.nn.logsumexp(own) - math.log(len(own)))
            else:
                found.append(own.max() if sharpness is None else jax.nn.logsumexp(sharpness * own) / sharpness)
        return xp.stack(found)

    def log_values(self, points: AnyArray, pure_error: tuple[Any, ...], slopes: Slopes | None = None) -> AnyArray:
        """Of each criterion."""
        return self.averaged(self.log_values_by_draw(points, pure_error, slopes))

    def log_values_by_draw(
        self,
        points: Float[AnyArray, "n factors"],
        pure_error: tuple[Any, ...],
        slopes: Slopes | None = None,
        shares: Any = None,
    ) -> Float[AnyArray, "criteria draws"]:
        xp, count = namespace(points), self.draws.shape[1]
        if slopes is None and self.mean.curve is not None and self.mean.curve.is_costly:
            slopes = self.slopes(points)
        each_draw = jax.tree.map(lambda each: xp.moveaxis(each, -1, 0), Draw(self.draws, self.arrays, slopes))
        design_at = partial(self.design_at, points, pure_error, shares=shares)

        def of_one(weighted: tuple[tuple[TermWeights, ...], DesignMatrices]) -> Float[AnyArray, " criteria"]:
            return log_values_of(self.criteria, *weighted, xp)

        def of_some(some: Draw) -> Float[Array, "draws criteria"]:
            designs = jax.vmap(design_at)(some)
            if not self.has_users_code:
                return jax.vmap(of_one)(designs)
            in_turn = partial(jax.lax.map, of_one)  # since it may call LAPACK
            return jax.lax.platform_dependent(designs, cpu=in_turn, default=jax.vmap(of_one))

        if count == 1:
            return of_one(design_at(jax.tree.map(lambda each: each[0], each_draw)))[:, None]
        rows = max([len(points), *(len(each.region) for each in self.term_weights if each.region is not None)])
        columns = self.n_units + len(self.draws) + len(self.tau2)
        most = max(NUMBERS_AT_ONCE // (rows * self.mean.n_outputs * columns), 1)
        if count <= most:
            return of_some(each_draw).T

        size = math.gcd(count, 2 ** int(math.log2(most)))
        batches = jax.tree.map(lambda each: each.reshape(-1, size, *each.shape[1:]), each_draw)
        return jax.lax.map(of_some, batches).reshape(count, -1).T

    def values(self, points: Points, pure_error: int) -> Float[np.ndarray, " criteria"]:
        """For a report. At a single guess, most built-in criteria compile nothing."""
        counts, curve = (np.int32(pure_error),), self.mean.curve
        with ONE_AT_A_TIME, np.errstate(all="ignore"):
            if self.draws.shape[1] > 1 or self.has_users_code or any(each.rival for each in self.term_weights):
                slopes = self.slopes(points) if curve is not None and curve.is_costly else None
                return np.exp(run_on_cpu(OverPrior.log_values, (), (self, points, counts, slopes)))
            try:
                return np.exp(self.log_values(points, counts))
            except np.linalg.LinAlgError:  # some weights are 0
                return np.full(len(self.criteria), np.inf)

    def design_at(
        self, points: AnyArray, pure_error: tuple[Any, ...], at: Draw, shares: Any = None
    ) -> tuple[tuple[TermWeights, ...], DesignMatrices]:
        """The criteria's weights and the whitened design, at one draw. With `shares`, each run counts so many times."""
        xp, draw, ordered = namespace(points), at.parameters[:, None], points[self.runs]
        known = at.slopes and (at.slopes[0][:, None], at.slopes[1][:, :, None])
        predictors, slopes = known or self.mean.with_slopes(ordered, draw)
        weights, columns = (
            self.errors.weights(ordered, predictors),
            self.columns(points, slopes, xp.ones(len(self.tau2))),
        )
        if shares is not None:
            weights = weights * shares[self.runs].repeat(self.mean.n_outputs)[:, None]
        found = Whitened(columns, weights)
        if self.clusters is not None:
            found = self.clusters.whitened(predictors, weights, columns, self.n_units, draw)

        columns = _decorrelated(found.weighted[:, self.n_random :, 0], found.weighted[:, : self.n_random, 0])
        first, end = self.n_units - self.n_random + self.has_nuisance_intercept, columns.shape[1] - len(self.tau2)
        if found.of_variances is not None:
            columns = _with_variances(columns, end, found.of_variances[:, :, 0])
            end += len(found.of_variances)

        effects = whitened_effects(columns[:, :first], self.has_nuisance_intercept)
        design = design_matrices_of(
            effects,
            columns[:, first:end],
            columns[:, end:],
            tuple(each * self.mean.n_outputs for each in pure_error),
            self.tau2,
            points,
            OrderedDict(zip(self.names, at.parameters, strict=True)),
        )

        def weights_at(criterion: Criterion, own: TermWeights, array: Any) -> TermWeights:
            if own.rival is not None:
                missed = own.rival.missed(ordered, predictors[:, 0], lambda each: effects.whitened(weights**0.5 * each))
                return TermWeights(missed=missed)
            if own.region is not None and not self.has_nuisance_intercept:
                array = mean_slopes(self.mean, xp.asarray(own.region), draw)[:, :, 0]
            return weights_with(criterion, own, array, end - first)

        return tuple(map(weights_at, self.criteria, self.term_weights, at.arrays)), design


def _array_of(problem: Problem, criterion: Criterion, own: TermWeights, draws: Draws) -> Any:
    """What a criterion needs at each draw, whatever the design."""
    likelihood = problem.likelihood
    assert likelihood is not None
    if isinstance(criterion, C):
        return None if problem.has_nuisance_intercept else criterion.gradients(problem, draws)
    if own.region is None or problem.has_nuisance_intercept:
        return None
    if likelihood.is_costly:
        rows = mean_slopes(likelihood.mean, own.region, draws.T)
        return np.einsum("rid,rjd->ijd", rows, rows) / len(rows) if isinstance(criterion, I) else rows
    return run_on_cpu(_moments, (), (likelihood.mean, own.region, draws)) if isinstance(criterion, I) else None


def _kept(weights: TermWeights, has_array: bool, m: int) -> TermWeights:
    if has_array:
        return TermWeights()
    if weights.potential is None:
        return weights
    is_diagonal = weights.potential.ndim == 1
    return weights._replace(
        potential=np.repeat(weights.potential, m) if is_diagonal else by_output(weights.potential, m)
    )


def weights_with(criterion: Criterion, own: TermWeights, array: Any, p: int) -> TermWeights:
    """From a criterion's array, at one draw or with the draws last.

    A summary has a place for the intercept before the p columns of M. It stays empty here, as do any variances'.
    """
    if array is None:
        return own
    if isinstance(criterion, C):
        return TermWeights(gradient=array)
    xp, around, draws = namespace(array), (1, p - array.shape[1]), ((0, 0),) * (array.ndim - 2)
    if isinstance(criterion, I):
        return TermWeights(primary=xp.pad(array, (around, around, *draws)))
    return TermWeights(region=xp.pad(array, ((0, 0), around, *draws)))


def whitened_effects(columns: Float[AnyArray, "rows b"], ends_with_intercept: bool) -> UnitEffects:
    """Of whitened columns, which are to be allowed for."""
    xp, (units, triangle, _) = namespace(columns), orthonormalize(columns)
    average = units[:, -1] * triangle[-1, -1] if ends_with_intercept else xp.zeros(len(columns))
    return UnitEffects(units, units, xp.zeros(columns.shape[1]), average, average @ average, False, None)


def _with_variances(columns: Float[AnyArray, "rows c"], at: int, block: Float[AnyArray, "v v"]) -> AnyArray:
    """With further columns from `at`, and further rows that hold the Cholesky root of their block of M."""
    xp, v, root = namespace(columns), len(block), []
    for j in range(v):
        root.append(block[j] / xp.sqrt(block[j, j]))
        block = block - root[-1][:, None] * root[-1]
    above = xp.hstack([columns[:, :at], xp.zeros((len(columns), v)), columns[:, at:]])
    return xp.vstack([above, xp.pad(xp.stack(root), ((0, 0), (at, columns.shape[1] - at)))])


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


def mean_slopes(mean: MeanFunction, points: AnyArray, draws: AnyArray) -> Float[AnyArray, "rows p draws"]:
    """∂μ/∂θ."""
    predictors, slopes = mean.with_slopes(points, draws)
    return mean.link.slope(predictors)[:, None] * slopes


def _moments(mean: MeanFunction, points: Points, draws: Float[Array, "draws p"]) -> Float[Array, "p p draws"]:
    def one(draw: Float[Array, " p"]) -> Float[Array, "p p"]:
        rows = mean_slopes(mean, jnp.asarray(points), draw[:, None])[:, :, 0]
        return rows.T @ rows / len(rows)

    return jnp.moveaxis(jax.lax.map(one, draws), 0, -1)
