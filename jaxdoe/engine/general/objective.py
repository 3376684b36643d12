"""The score of any design of any model, from scratch. It can be batched by `vmap`, and differentiated."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxdoe.criteria.cap import GUARD
from jaxdoe.criteria.for_gradients import OfLinearModel
from jaxdoe.criteria.over_prior import OverPrior
from jaxdoe.criteria.scoring import Scorer
from jaxdoe.criteria.summary import Scalar, TermWeights
from jaxdoe.criteria.tracing import needs_of
from jaxdoe.engine.contaminations import standard_draws
from jaxdoe.engine.general.per_draw import OF_POTENTIAL, log_values_from_gram
from jaxdoe.engine.goal import Goal
from jaxdoe.engine.options import Options
from jaxdoe.engine.penalties import UNUSABLE, weighted_and_capped
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.grid import SAME_SETTING
from jaxdoe.problem.units.pure_error import Replication
from jaxdoe.problem.units.units import Units
from jaxdoe.support.arrays import AnyArray
from jaxdoe.support.pytree import pytree, static

REGION_POINTS = {"variance": 1024, "largest_variance": 128}  # that steer I and G over a prior


def first_replicates(points: Float[Array, "n factors"]) -> Int[Array, " n"]:
    """For each run, the first that has its settings."""
    return (jnp.abs(points[:, None] - points).max(axis=2) < SAME_SETTING).argmax(axis=1).astype(jnp.int32)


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

    def needs(self, *fields: str) -> bool:
        return any(not each.isdisjoint(fields) for each in self.reads)

    def score(self, points: Float[Array, "n factors"], pure_error: tuple[Any, ...]) -> Scalar:
        """The pure error is given, since it has no gradient."""
        if isinstance(self.criteria, OverPrior):
            logs = self._over_prior(self.criteria, points, pure_error)
        else:
            logs = self.criteria.log_values(points, pure_error)
        return jnp.fmin(weighted_and_capped(logs, self.weights, self.log_caps).sum(), UNUSABLE)

    def _over_prior(self, over: OverPrior, points: Array, pure_error: tuple[Any, ...]) -> Float[Array, " criteria"]:
        # A curve may be steep at the end of a range, and a setting that is all but there will be read as that end.
        is_at_end = jnp.abs(jnp.abs(points) - 1) < SAME_SETTING
        points = points + jax.lax.stop_gradient(jnp.where(is_at_end, jnp.sign(points) - points, 0))

        of_matrices = [index for index, each in enumerate(self.reads) if "matrices" in each]
        of_gram, logs = [index for index in range(len(self.reads)) if index not in of_matrices], []
        if of_gram:
            reads, counts = [self.reads[index] for index in of_gram], pure_error[0]
            logs.append(
                log_values_from_gram(over.only(of_gram), reads, points, self.shares, counts, self.contaminations)
            )
        if of_matrices:
            logs.append(over.only(of_matrices).log_values(points, pure_error))
        return jnp.concatenate(logs)[np.argsort(of_gram + of_matrices)]

    def pure_error(self, points: Float[Array, "n factors"]) -> tuple[Int[Array, ""], ...]:
        """0 if no criterion reads it."""
        if not self.needs("pure_error_df"):
            return (jnp.int32(0),)
        treatments = jnp.where(self.shares > 0, first_replicates(points), jnp.arange(len(points)))
        return self.replication.pure_error(self.replication.repeats(treatments))

    @property
    def n_draws(self) -> int:
        return self.criteria.draws.shape[1] if isinstance(self.criteria, OverPrior) else 1

    def with_draws(self, count: int) -> "GeneralObjective":
        """The first few, which are as evenly spread as all."""
        over = cast(OverPrior, self.criteria)
        moments = None if over.moments is None else over.moments[..., :count]
        return replace(self, criteria=replace(over, draws=over.draws[:, :count], moments=moments))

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
    problem, q, caps = goal.problem, goal.problem.model.n_potential, {**goal.caps, GUARD.label: cap}
    reads = tuple(needs_of(each, scorer.problem).reads for each in scorer.criteria)

    criteria: OfLinearModel | OverPrior
    if problem.likelihood is None:
        criteria, contaminations = OfLinearModel.of(scorer, units, places), np.zeros((0, 1))
    else:
        weights = tuple(map(_with_fewer_points, scorer.term_weights, reads))
        draws = problem.likelihood.search_draws(column_count(problem, reads), any("matrices" in each for each in reads))
        criteria = OverPrior.of(problem, units, scorer.criteria, weights, draws)
        contaminations = standard_draws(q, options.draws, options.seed) if q else np.zeros((0, 1))

    return GeneralObjective(
        criteria=criteria,
        reads=reads,
        weights=np.array([goal.compound.weight_of(each) for each in scorer.criteria]),
        log_caps=np.log([caps.get(each.label, math.inf) for each in scorer.criteria]),
        contaminations=contaminations,
        replication=units.replication(()),
        shares=np.ones(len(units.fixed)),
    )


def column_count(problem: Problem, reads: Iterable[frozenset[str]]) -> int:
    """Of the Gram matrix at one draw."""
    units = problem.pinning.searched
    q = 0 if all(each.isdisjoint({*OF_POTENTIAL, "matrices"}) for each in reads) else problem.model.n_potential
    return units.fixed.shape[1] - 1 + sum(each.count for each in units.random) + len(problem.judged_columns) + q


def _with_fewer_points(weights: TermWeights, reads: frozenset[str]) -> TermWeights:
    """For G, the grid's points come first, and those between its levels last."""
    points, half = weights.region, REGION_POINTS["largest_variance"] // 2
    if points is None:
        return weights
    if "largest_variance" not in reads:
        return weights._replace(region=points[: REGION_POINTS["variance"]])
    return weights if len(points) <= 2 * half else weights._replace(region=np.vstack([points[:half], points[-half:]]))
