"""From a table's runs to an `Estimator` that suits them, and from its responses to the best estimates."""

import numpy as np
from jaxtyping import Float

from jaxdoe.analysis.fitting.choices import ChoiceEstimator
from jaxdoe.analysis.fitting.curve_fit import best_curve, curve_starts
from jaxdoe.analysis.fitting.least_squares import check_beyond_scatter
from jaxdoe.analysis.fitting.maximum_likelihood import MOST_STEPS, Coefficients, Estimator
from jaxdoe.analysis.fitting.observed import Observed
from jaxdoe.criteria.scoring import estimable_columns
from jaxdoe.errors import DesignError, listing
from jaxdoe.problem.likelihood_checks import described
from jaxdoe.problem.models.estimability import first_dependent_column
from jaxdoe.problem.models.prior import Draws
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.units.runs import Runs
from jaxdoe.problem.units.units import Columns

MOST_REWEIGHTINGS, SAME_WEIGHTS = 200, 1e-7
LEAST_FIRST_MEAN = 0.05  # of an output's mean size, for the first weights


def check_estimable_by(problem: Problem, runs: Runs) -> None:
    """For runs that are only planned."""
    assert problem.likelihood is not None
    tried = estimable_columns(problem, runs, problem.likelihood.draws(2))
    if not _any_has_full_rank(tried) and _any_has_full_rank(estimable_columns(problem, runs, _far_draws(problem))):
        raise DesignError(
            "At this prior the runs cannot tell all the parameters apart, though at other values they could. "
            "Check the guess, or search for runs that suit it."
        )
    _check_rank(problem, runs, tried)


def estimator_for(problem: Problem, observed: Observed) -> Estimator:
    """A fit may leave the prior, so a poor guess is no fault of the runs."""
    likelihood, runs = problem.likelihood, observed.runs
    assert likelihood is not None
    if likelihood.is_choice:
        estimator: Estimator = (choices := ChoiceEstimator(likelihood, observed))
        _check_rank(problem, runs, choices.contrasts_in_sets(_far_draws(problem)))
        return estimator
    estimator = Estimator(likelihood, runs, observed.trials, observed.outputs)
    for draws in (likelihood.draws(2), _far_draws(problem)):
        slopes = estimator.with_slopes(np.pad(draws, ((0, 0), (0, estimator.size - estimator.p))))[1]
        tried = [np.hstack([estimator.contrasts, each]) for each in np.nan_to_num(slopes, posinf=0, neginf=0)]
        if _any_has_full_rank(tried):
            break
    _check_rank(problem, runs, tried)
    return estimator


def _far_draws(problem: Problem) -> Draws:
    assert problem.likelihood is not None
    if problem.likelihood.mean.curve is None:
        return problem.likelihood.draws(1)
    return curve_starts(problem.likelihood)[:: 16 if problem.likelihood.is_costly else 1]


def _scaled(columns: Columns) -> Columns:
    return columns / np.maximum(np.abs(columns).max(axis=0), 1e-300)


def _any_has_full_rank(tried: list[Columns]) -> bool:
    return any(first_dependent_column(_scaled(each)) is None for each in tried)


def _check_rank(problem: Problem, runs: Runs, tried: list[Columns]) -> None:
    """The parameters' columns come last."""
    assert problem.likelihood is not None
    if not _any_has_full_rank(tried):
        columns, names = _scaled(tried[0]), problem.likelihood.names
        _, sizes, directions = np.linalg.svd(np.pad(columns, ((0, columns.shape[1]), (0, 0))), full_matrices=False)
        rank = min(int(np.sum(sizes > 1e-7 * sizes[0])), len(sizes) - 1)
        is_tangled = np.abs(directions[rank:, -len(names) :]).max(axis=0) > 1e-4
        raise DesignError(
            f"These {len(runs.points)} runs can estimate only {rank} of the {len(sizes)} parameters, with any blocks. "
            f"These cannot be told apart, or do not show: {listing(np.array(names)[is_tangled], 12)}. "
            "Add runs, which a search with fixed= can choose, or use a smaller model."
        )
    if not problem.design_region.is_within_bounds(runs.points, 1e-6).all():  # a search's exact runs may lie close
        check_beyond_scatter(problem, runs)


def best_fit(
    problem: Problem, estimator: Estimator, responses: Float[np.ndarray, "1 n"]
) -> tuple[Estimator, Coefficients, bool]:
    """The estimator with its final weights, the estimates, and whether the weights have settled.

    Where the variance follows the mean, the weights are those of the fit itself, and are held as it is made.
    """
    variance = estimator.likelihood.errors.variance
    if variance is None:
        return estimator, _from_afar(estimator, responses), True

    def weights_at(means: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        found = estimator.variances(means)
        for row in np.flatnonzero(~(found > 0) | np.isinf(found))[:1]:
            raise DesignError(
                f"The variance is {found[row]:.3g} at {described(problem.models, estimator.points[row])}, with a mean "
                f"of {means[row]:.3g}. It must be above 0, so add a constant to variance=, or leave out that run."
            )
        return 1 / found

    sizes, outputs = np.abs(responses[0]), estimator.outputs
    least = LEAST_FIRST_MEAN * np.bincount(outputs, sizes)[outputs] / np.bincount(outputs)[outputs]
    estimator = estimator.weighted(weights_at(np.where(sizes < least, least, responses[0])))
    estimates = _from_afar(estimator, responses)
    for turn in range(MOST_REWEIGHTINGS):
        ratios = weights_at(estimator.family.link.mean(estimator.with_slopes(estimates)[0][0])) / estimator.trials
        if np.abs(np.log(ratios)).max() < SAME_WEIGHTS * (100 if estimator.likelihood.is_costly else 1):
            return estimator, estimates, True
        estimator = estimator.weighted(estimator.trials * ratios ** (1 if turn < 10 else 1 / 2))  # or they may cycle
        estimates = estimator.fit(responses, estimates)[0]
    return estimator, estimates, False


def _from_afar(estimator: Estimator, responses: Float[np.ndarray, "1 n"]) -> Coefficients:
    if estimator.likelihood.mean.curve is not None:
        return best_curve(estimator, responses)
    estimates, deviances = estimator.fit(responses, estimator.flat_start(responses), steps=10 * MOST_STEPS)
    if not np.isfinite(deviances[0]):
        raise DesignError("The model's mean is not finite or not possible at some of these runs. Check them.")
    return estimates
