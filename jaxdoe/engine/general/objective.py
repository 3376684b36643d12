"""The score of any design of any model, from scratch. It can be batched by `vmap`, and differentiated."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxdoe.criteria.clusters import Clusters
from jaxdoe.criteria.filling import Filling, softened
from jaxdoe.criteria.for_gradients import OfLinearModel
from jaxdoe.criteria.over_prior import OverPrior
from jaxdoe.criteria.paper import GUARD
from jaxdoe.criteria.scoring import Scorer
from jaxdoe.criteria.summary import Scalar, TermWeights
from jaxdoe.criteria.tracing import needs_of
from jaxdoe.engine.contaminations import standard_draws
from jaxdoe.engine.general.per_draw import OF_POTENTIAL, Totals, log_values_from, totals_of
from jaxdoe.engine.goal import SEARCH_SLACK, Goal
from jaxdoe.engine.options import Options
from jaxdoe.engine.penalties import UNUSABLE, weighted_and_capped
from jaxdoe.problem.curves.curve import Curve
from jaxdoe.problem.curves.table import CurveTable, axes_for
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.grid import SAME_SETTING
from jaxdoe.problem.region.points import Points
from jaxdoe.problem.region.projection import Projection
from jaxdoe.problem.region.sampling import spread_points
from jaxdoe.problem.units.pure_error import Replication
from jaxdoe.problem.units.units import Units
from jaxdoe.support.arrays import AnyArray
from jaxdoe.support.pytree import pytree, static

REGION_POINTS = {"variance": 1024, "largest_variance": 128}  # that steer I and G over a prior
SHARPNESS = 2000.0  # of the soft maximum that stands for the worst case
FILLING_SHARPNESS = 40.0  # and for the least distance
TWIN_PENALTY = 50.0  # for each pair in a choice set
TABLE_POINTS = 4096  # whose settings a solver's table spans


def first_replicates(points: Float[Array, "n factors"]) -> Int[Array, " n"]:
    """For each run, the first that has its settings."""
    return (jnp.abs(points[:, None] - points).max(axis=2) < SAME_SETTING).argmax(axis=1).astype(jnp.int32)


def _at_the_ends(points: Float[Array, "n factors"]) -> Float[Array, "n factors"]:
    """A curve may be steep at the end of a range, and a setting that is all but there will be read as that end."""
    is_at_end = jnp.abs(jnp.abs(points) - 1) < SAME_SETTING
    return points + jax.lax.stop_gradient(jnp.where(is_at_end, jnp.sign(points) - points, 0))


@pytree
class GeneralObjective:
    """Σ weight · log value, plus a steep penalty on any value above its cap."""

    criteria: OfLinearModel | OverPrior
    reads: tuple[frozenset[str], ...] = static()  # the fields of the summary, for each criterion
    weights: Float[AnyArray, " criteria"]
    log_caps: Float[AnyArray, " criteria"]
    contaminations: Float[AnyArray, "q m"]  # the draws of β / τ that score MSE_D over a prior
    replication: Replication
    shares: Float[AnyArray, " n"]  # over a prior, what each run counts for: 1, or 0 for a place that is only padding
    in_time: Int[AnyArray, " n"] | None = None  # the runs in their order, where that is another and a criterion sees it

    def needs(self, *fields: str) -> bool:
        return any(not each.isdisjoint(fields) for each in self.reads)

    @property
    def clusters(self) -> Clusters | None:
        return self.criteria.clusters if isinstance(self.criteria, OverPrior) else None

    @property
    def _of_gram(self) -> list[int]:
        """The positions of the criteria whose summary follows from the `Totals`."""
        if not isinstance(self.criteria, OverPrior) or self.criteria.has_nuisance_intercept:
            return []
        return [index for index, each in enumerate(self.reads) if each.isdisjoint({"matrices", "misfit"})]

    @property
    def takes_shares(self) -> bool:
        """Whether padding would count for nothing, and cost little."""
        return self.clusters is None and len(self._of_gram) == len(self.reads) and not self.runs_a_solver

    @property
    def runs_a_solver(self) -> bool:
        """For every score, since no table was affordable."""
        over = self.criteria
        return (
            isinstance(over, OverPrior) and over.table is None and bool(over.mean.curve and over.mean.curve.is_costly)
        )

    @property
    def takes_the_worst(self) -> bool:
        """For which no few draws can stand in for all."""
        return isinstance(self.criteria, OverPrior) and "worst" in self.criteria.averages

    @property
    def adds_up(self) -> bool:
        """Whether the score follows from the sum of the clusters' totals, so that a move need redo only one."""
        return self.clusters is not None and len(self._of_gram) == len(self.reads) and not self.needs("pure_error_df")

    def score(self, points: Float[Array, "n factors"], pure_error: tuple[Any, ...]) -> Scalar:
        """The pure error is given, since it has no gradient."""
        points = points if self.in_time is None else points[self.in_time]
        if not isinstance(over := self.criteria, OverPrior):
            return self._total(over.log_values(points, pure_error), 0)

        of_gram, logs = self._of_gram, []
        of_matrices = [index for index in range(len(self.reads)) if index not in of_gram]
        if of_gram:
            reads, totals = [self.reads[index] for index in of_gram], self.totals(points)
            logs.append(log_values_from(over.only(of_gram), reads, totals, pure_error[0], self.contaminations))
        if of_matrices:
            logs.append(over.only(of_matrices).log_values_by_draw(_at_the_ends(points), pure_error, None, self.shares))
        in_order = jnp.concatenate(logs)[np.argsort(of_gram + of_matrices)]
        return self._total(
            over.averaged(in_order, SHARPNESS), over.clusters.twins(points[over.runs]) if over.clusters else 0
        )

    def totals(self, points: Float[Array, "n factors"], cluster: Any = None) -> Totals:
        """Of all the runs, or of the one cluster with this number."""
        over = cast(OverPrior, self.criteria)
        if cluster is not None and (clusters := over.clusters) is not None:
            one = replace(
                clusters, members=clusters.members[cluster, None], is_member=clusters.is_member[cluster, None]
            )
            over = replace(over, clusters=one)
        return totals_of(over, _at_the_ends(points), self.shares, self.needs(*OF_POTENTIAL))

    def score_of(self, totals: Totals) -> Scalar:
        """Where it `adds_up`."""
        over = cast(OverPrior, self.criteria)
        logs = log_values_from(over, self.reads, totals, jnp.int32(0), self.contaminations)
        return self._total(over.averaged(logs, SHARPNESS), totals.twins)

    def _total(self, logs: Float[Array, " criteria"], twins: Any) -> Scalar:
        return jnp.fmin(weighted_and_capped(logs, self.weights, self.log_caps).sum() + TWIN_PENALTY * twins, UNUSABLE)

    def pure_error(self, points: Float[Array, "n factors"]) -> tuple[Int[Array, ""], ...]:
        """0 if no criterion reads it."""
        if not self.needs("pure_error_df"):
            return (jnp.int32(0),)
        treatments = jnp.where(self.shares > 0, first_replicates(points), jnp.arange(len(points)))
        return self.replication.pure_error(self.replication.repeats(treatments))

    @property
    def n_filling(self) -> int:
        """How many of the criteria look at every pair of runs."""
        return sum(isinstance(each, Filling) for each in self.criteria.criteria)

    @property
    def n_outputs(self) -> int:
        return self.criteria.mean.n_outputs if isinstance(self.criteria, OverPrior) else 1

    @property
    def n_draws(self) -> int:
        return self.criteria.draws.shape[1] if isinstance(self.criteria, OverPrior) else 1

    def with_draws(self, count: int) -> "GeneralObjective":
        """The first few, which are as evenly spread as all."""
        return (
            self if count >= self.n_draws else replace(self, criteria=cast(OverPrior, self.criteria).with_draws(count))
        )

    def with_shares(self, shares: Float[np.ndarray, " places"]) -> "GeneralObjective":
        """For a design with another number of places. Any beyond the problem's runs lie in no unit."""

        def resized(rows: Float[np.ndarray, "n c"]) -> Float[np.ndarray, "places c"]:
            return np.pad(rows, ((0, len(shares)), (0, 0)))[: len(shares)]

        over = cast(OverPrior, self.criteria)
        over = replace(over, contrasts=resized(over.contrasts), random=resized(over.random))
        return replace(self, criteria=over, replication=jax.tree.map(resized, self.replication), shares=shares)


def general_objective(
    goal: Goal, scorer: Scorer, cap: float, options: Options, units: Units, places: Int[np.ndarray, " n"] | None = None
) -> GeneralObjective:
    """For runs on these units. `cap` is on L, and `places` are those of the runs on a network."""
    problem, caps = goal.problem, {**goal.all_caps(SEARCH_SLACK), GUARD.label: cap}
    q = problem.n_outputs * problem.model.n_potential
    reads = tuple(needs_of(each, scorer.problem).reads for each in scorer.criteria)

    in_time = units.in_time if any("matrices" in each for each in reads) else None
    seen = units if in_time is None else units.take(in_time)
    criteria: OfLinearModel | OverPrior
    if problem.likelihood is None:
        criteria, contaminations = OfLinearModel.of(scorer, seen, places), np.zeros((0, 1))
    else:
        weights = (
            scorer.term_weights
            if problem.has_nuisance_intercept
            else tuple(map(_with_fewer_points, scorer.term_weights, reads))
        )
        is_costly = any(not each.isdisjoint({"matrices", "misfit"}) for each in reads)
        draws = problem.likelihood.search_draws(column_count(problem, reads), is_costly)
        criteria = OverPrior.of(problem, seen, scorer.criteria, weights, draws)
        contaminations = standard_draws(q, options.draws, options.seed) if q else np.zeros((0, 1))

    return GeneralObjective(
        criteria=replace(
            criteria, term_weights=tuple(softened(each, FILLING_SHARPNESS) for each in criteria.term_weights)
        ),
        reads=reads,
        weights=np.array([goal.compound.weight_of(each) for each in scorer.criteria]),
        log_caps=np.log([caps.get(each.label, math.inf) for each in scorer.criteria]),
        contaminations=contaminations,
        replication=units.replication(()),
        shares=np.ones(len(units.fixed)),
        in_time=in_time,
    )


def with_tables(objectives: list[GeneralObjective], problem: Problem, known: Points) -> list[GeneralObjective]:
    """For a mean that runs a solver. The tables span the region and the `known` points, and share their nodes."""
    if problem.likelihood is None or not problem.likelihood.is_costly:
        return objectives
    overs, region = [cast(OverPrior, each.criteria) for each in objectives], problem.design_region
    curves, projection = [cast(Curve, each.mean.curve) for each in overs], Projection.of(region)
    points = np.vstack([spread_points(region, TABLE_POINTS), known])
    ends = np.where(projection.movable, [projection.low, projection.high], points[0])
    draws = np.vstack([each.draws.T for each in overs])
    axes = axes_for(curves[0], np.vstack([points, ends]), projection.movable, draws, len(draws))
    tables = [axes and CurveTable.of(curve, axes, over.draws.T) for curve, over in zip(curves, overs, strict=True)]
    if not all(tables):
        return objectives
    return [
        replace(objective, criteria=replace(over, mean=overs[0].mean, table=table))
        for objective, over, table in zip(objectives, overs, tables, strict=True)
    ]


def column_count(problem: Problem, reads: Iterable[frozenset[str]]) -> int:
    """Of the Gram matrix at one draw."""
    units = problem.pinning.searched
    q = 0 if all(each.isdisjoint({*OF_POTENTIAL, "matrices"}) for each in reads) else problem.model.n_potential
    random = sum(each.count for each in units.random) if len(units.random) > 1 else 0  # or else they are clusters
    of_units = 0 if problem.family == "choice" else units.fixed.shape[1] - 1 + random
    return problem.n_outputs * (of_units + q) + len(problem.judged_columns)


def _with_fewer_points(weights: TermWeights, reads: frozenset[str]) -> TermWeights:
    """For G, the grid's points come first, and those between its levels last."""
    points, half = weights.region, REGION_POINTS["largest_variance"] // 2
    if points is None:
        return weights
    if "largest_variance" not in reads:
        return weights._replace(region=points[: REGION_POINTS["variance"]])
    return weights if len(points) <= 2 * half else weights._replace(region=np.vstack([points[:half], points[-half:]]))
