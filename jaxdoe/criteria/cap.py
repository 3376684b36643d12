"""The cap on L, which keeps a search away from designs that can barely estimate the primary model."""

from collections.abc import Iterable

import numpy as np

from jaxdoe.criteria.base import Criterion
from jaxdoe.criteria.paper import GUARD
from jaxdoe.criteria.scoring import Scorer
from jaxdoe.problem.checks import check_estimable
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.sampling import spread_points
from jaxdoe.problem.units.runs import Runs
from jaxdoe.problem.units.units import leaders_of

CAP_OVER_TYPICAL = 100  # the default cap on L, as a multiple of L for runs spread evenly over the candidates


def variance_cap(problem: Problem, criteria: Iterable[Criterion], given: float | None) -> float | None:
    """The largest L that is allowed, or None where no cap is needed.

    Lack of fit alone drives a design towards singular, and so may a user's function.
    """
    if not problem.primary_columns or (
        given is None and all(each.shuns_singular or each.allows_singular for each in criteria)
    ):
        return None
    if given is not None:
        return given
    if (likelihood := problem.likelihood) is not None and (
        likelihood.is_linear or likelihood.is_choice or likelihood.population
    ):
        return CAP_OVER_TYPICAL * _of_random_runs(problem)
    if likelihood is not None:
        rows = likelihood.rows(spread_points(problem.design_region, 256), likelihood.draws(64))
        covariances = np.linalg.pinv(
            rows.mT @ rows * problem.runs * problem.n_outputs / rows.shape[1], 1e-300, hermitian=True
        )
        variances = np.abs(np.diagonal(covariances, axis1=1, axis2=2)) @ GUARD.term_weights(problem).primary
        return CAP_OVER_TYPICAL * float(np.exp(np.log(variances).mean()))
    check_estimable(problem.models)
    typical = problem.models.region_information.variances @ GUARD.term_weights(problem).primary / problem.runs
    # A unit of m runs multiplies the variance of the terms that it carries by up to 1 + m η.
    inflation = 1 + sum(
        each.variance_ratio * problem.runs / each.count for each in problem.unit_columns.units.random if each.factors
    )
    return CAP_OVER_TYPICAL * float(typical) * inflation


def _of_random_runs(problem: Problem) -> float:
    """L for a random design, where the runs do not each add a term of their own to M."""
    units, pool = problem.pinning.searched, spread_points(problem.design_region, 256)
    points = np.resize(np.random.default_rng(0).permutation(pool), (problem.runs, pool.shape[1]))
    for stratum in units.hard:
        points[:, stratum.factors] = points[leaders_of(stratum.labels)][:, stratum.factors]
    return Scorer(problem, [GUARD]).values(Runs(points, units))[GUARD.label]
