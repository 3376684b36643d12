"""From a problem and a compound criterion to the arrays that the exchange minimises."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdoe.core.summary import TermWeights
from jaxdoe.criteria.base import Criterion
from jaxdoe.criteria.compound import Compound
from jaxdoe.criteria.paper import L
from jaxdoe.criteria.scoring import Scorer, fields_read
from jaxdoe.exchange.objective import Objective
from jaxdoe.problem.averages import with_intercept
from jaxdoe.problem.problem import Problem

CAP_OVER_TYPICAL = 100  # the default cap on L, as a multiple of L for runs spread evenly over the candidates
GUARD = L(name="L, capped")


class Goal(NamedTuple):
    """One thing to search for. The goals of one batch differ only in weights, caps and τ²."""

    problem: Problem
    compound: Compound
    caps: Mapping[str, float] = {}  # by label: values that a design should not exceed


def variance_cap(problem: Problem, criteria: Iterable[Criterion], given: float | None) -> float | None:
    """The largest L that is allowed, or None where no cap is needed.

    Lack of fit alone drives a design towards singular, and so may a user's function.
    """
    if not problem.primary_columns or (given is None and all(each.shuns_singular for each in criteria)):
        return None
    if given is not None:
        return given
    typical = problem.models.region_information.variances @ GUARD.term_weights(problem).primary / problem.runs
    # A unit of m runs multiplies the variance of the terms that it carries by up to 1 + m η.
    inflation = 1 + sum(
        each.variance_ratio * problem.runs / each.count for each in problem.places.units.random if each.factors
    )
    return CAP_OVER_TYPICAL * float(typical) * inflation


def default_draws(q: int) -> int:
    return max(32, q) if q <= 64 else 32


def standard_draws(q: int, count: int, seed: int) -> Float[np.ndarray, "q draws"]:
    """Normal draws, whitened so that their second moment is exactly I. Fewer than q are made orthogonal."""
    left, _, right = np.linalg.svd(np.random.default_rng([seed, 0]).normal(size=(q, count)), full_matrices=False)
    return left @ right * math.sqrt(max(q, count))


def build_objective(goal: Goal, scorer: Scorer, cap: float, draws: int | None, seed: int) -> Objective:
    problem, q = goal.problem, goal.problem.model.n_potential
    each_reads = tuple(fields_read(criterion, problem) for criterion in scorer.criteria)
    reads = frozenset().union(*each_reads)
    contaminations = [np.ones((q, int(bool(reads & {"point_bias", "expected_log_bias"}))))]
    if "expected_log_bias" in reads:
        contaminations.append(standard_draws(q, draws or default_draws(q), seed))
    caps = {**goal.caps, GUARD.label: cap}
    information = problem.models.region_information
    basis = None if "matrices" in reads else information.basis  # a user's function gets the model's own columns
    return Objective(
        criteria=scorer.criteria,
        reads=each_reads,
        term_weights=tuple(_with_pooled_region(each, problem) for each in scorer.term_weights),
        weights=np.array([goal.compound.weight_of(criterion) for criterion in scorer.criteria]),
        log_caps=np.log([caps.get(criterion.label, math.inf) for criterion in scorer.criteria]),
        model=problem.model,
        n_runs=np.int32(problem.runs),
        frame=(frame := problem.frame(problem.layout.searched)),
        replication=problem.layout.searched.replication(frame.terms.names[1:] if frame.terms else ()),
        tau=np.sqrt(problem.prior_variances),
        contaminations=np.hstack(contaminations),
        region_information=information.matrix if basis is None else np.eye(problem.model.n_primary),
        basis=basis,
    )


def _with_pooled_region(weights: TermWeights, problem: Problem) -> TermWeights:
    """Every option is scored at every point of G's region, so the search makes do with the pool."""
    if weights.region is None:
        return weights
    return weights._replace(region=np.unique(with_intercept(problem.model.primary(problem.pool)), axis=0))
