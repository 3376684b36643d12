"""Criteria on the variance of predictions, over the error variance, with the intercept and at the average block."""

from dataclasses import dataclass

from jaxdoe.criteria.base import Criterion
from jaxdoe.criteria.joint import log_joint_f
from jaxdoe.criteria.summary import Scalar, Summary, TermWeights
from jaxdoe.errors import MOST_MATRIX_BYTES, DesignError
from jaxdoe.problem.models.moments import with_intercept
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.region import MAX_CANDIDATES
from jaxdoe.problem.region.sampling import region_sample, spread_points

PRIOR_POINTS, COSTLY_POINTS = 4096, 256  # the fewer are for a solver


def _point_count(criterion: Criterion, problem: Problem) -> int:
    assert problem.likelihood is not None
    if problem.likelihood.is_choice:
        raise DesignError(
            f"{criterion.label} is for one run's mean, and a choice depends on its whole set. Use D, A or L."
        )
    return COSTLY_POINTS if problem.likelihood.is_costly else PRIOR_POINTS


class I(Criterion):  # noqa: E742
    """The mean prediction variance over the feasible region."""

    def log_value(self, summary: Summary) -> Scalar:
        return summary.xp.log(summary.variance)

    def term_weights(self, problem: Problem) -> TermWeights:
        if not problem.has_nuisance_intercept:  # the moments depend on the parameters, and are taken over these points
            return TermWeights(region=region_sample(problem.design_region)[: _point_count(self, problem)])
        return TermWeights(primary=problem.moments, primary_root=problem.models.moments_root)


@dataclass(frozen=True, repr=False)
class IP(I):
    """I · F(1; 1 - α): the mean squared length of a prediction's pure-error interval."""

    alpha: float = 0.05
    needs_pure_error = True

    def log_value(self, summary: Summary) -> Scalar:
        return super().log_value(summary) + log_joint_f(summary, self.alpha, "primary", numerator_df=1)


class G(Criterion):
    """The largest prediction variance over the candidates, or over `problem.pool` where the grid is too large."""

    def log_value(self, summary: Summary) -> Scalar:
        return summary.xp.log(summary.largest_variance)

    def term_weights(self, problem: Problem) -> TermWeights:
        if not problem.has_nuisance_intercept:
            return TermWeights(region=spread_points(problem.design_region, _point_count(self, problem)))
        size = problem.design_region.size
        can_list = size <= MAX_CANDIDATES and 8 * size * problem.model.n_primary <= MOST_MATRIX_BYTES
        points = problem.design_region.candidates if can_list else problem.pool
        return TermWeights(region=with_intercept(problem.model.primary(points)))
