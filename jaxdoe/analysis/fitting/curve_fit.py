"""Fitting a curve from a guess that may be poor: many starts at once, and then the best few to their end."""

from functools import lru_cache

import numpy as np
from jaxtyping import Bool, Float
from scipy.optimize import least_squares

from jaxdoe.analysis.fitting.maximum_likelihood import Coefficients, Estimator, Linearised
from jaxdoe.errors import DesignError
from jaxdoe.problem.models.likelihood import Likelihood

NEAR, FAR = 96, 160  # starts
FIRST_STEPS, LATER_STEPS, GO_ON = 40, 160, 64  # only so many of the starts make the later steps
FINISHED, MOST_TRIES = 4, 3000  # ends that are followed further, and the evaluations of the curve for each
COSTLY_THINNING = 6  # with a solver, one start in so many is made
SAME_FIT = 1e-7  # relative, of two deviances
SETTLED = 1e-3  # of a standard error, by which a further step may still move the estimates


def curve_starts(likelihood: Likelihood) -> Float[np.ndarray, "starts p"]:
    """The prior's middle, and then its draws with ever larger changes. Among the far ones, some signs change too."""
    draws, rng = np.resize(likelihood.draws(NEAR), (NEAR + FAR, len(likelihood.parameters))), np.random.default_rng(0)
    draws[0] = np.median(draws[:NEAR], axis=0)
    spreads = np.append(np.linspace(0, 3, NEAR), np.linspace(0.5, 8, FAR))
    changes = spreads[:, None] * rng.normal(size=draws.shape)
    signs = np.where((np.arange(len(draws)) >= NEAR)[:, None] & (rng.random(draws.shape) < 0.1), -1, 1)
    return np.where(draws == 0, changes, signs * draws * np.exp(changes))


def best_curve(estimator: Estimator, responses: Float[np.ndarray, "1 n"]) -> Coefficients:
    """A curve may have several local fits. Of those that tie, the one nearest the prior is taken."""
    starts = np.pad(curve_starts(estimator.likelihood), ((0, 0), (0, estimator.size - estimator.p)))
    each, thinning = np.broadcast_to(responses, (len(starts), responses.size)), 1
    if estimator.likelihood.is_costly:
        thinning = COSTLY_THINNING
        each, starts = each[::thinning], starts[::thinning]
    elif (is_linear := _are_linear(estimator, starts)).any():  # those are then right for each start's other parameters
        starts[NEAR:] = estimator.fit(each[NEAR:], starts[NEAR:], np.flatnonzero(~is_linear), steps=6)[0]
    ends, deviances = estimator.fit(each, starts, steps=FIRST_STEPS)
    going = np.unique([0, *np.argsort(deviances)[: GO_ON // thinning]])
    ends, deviances = estimator.fit(each[going], ends[going], steps=LATER_STEPS)
    if not np.isfinite(deviances.min()):
        raise DesignError(
            "From this prior, the model's mean is not finite or not possible at some of these runs. "
            "Guess other values, and check the runs."
        )

    _, distinct = np.unique(np.log(deviances + 1e-300).round(4), return_index=True)
    followed = np.unique([0, *distinct[:FINISHED]])
    followed = followed[np.isfinite(deviances[followed])]
    ends[followed] = [_finished(estimator, responses, ends[start]) for start in followed]
    deviances[followed] = estimator.at(responses, ends[followed]).deviances
    ties = ends[deviances <= deviances.min() * (1 + SAME_FIT) + _rounding(estimator, responses)]
    return _finished(estimator, responses, ties[_distances(ties, starts[0]).argmin()])[None]


def _distances(ends: Coefficients, guess: Float[np.ndarray, " p+b-1"]) -> Float[np.ndarray, " sets"]:
    """By ratios, since the parameters have their own units. A change of sign counts for more than any ratio."""
    ratios = ends[:, guess != 0] / guess[guess != 0]
    return np.sum(np.log(np.abs(ratios) + 1e-300) ** 2 + 1e7 * (ratios < 0), axis=1)


def _rounding(estimator: Estimator, responses: Float[np.ndarray, "1 n"]) -> float:
    """Of a deviance. A solver has fewer digits than arithmetic has."""
    return (1e-14 if estimator.likelihood.is_costly else 1e-24) * float(responses[0] ** 2 @ estimator.trials)


def _are_linear(estimator: Estimator, starts: Coefficients) -> Bool[np.ndarray, " p+b-1"]:
    """Parameters in which the curve is jointly linear: changing them changes none of their slopes."""
    is_linear = np.arange(estimator.size) >= estimator.p
    for parameter in range(estimator.p):
        tried = (is_linear | (np.arange(estimator.size) == parameter))[: estimator.p]
        some = starts[1 : NEAR : NEAR // 4, : estimator.p]
        slopes = estimator.likelihood.mean.in_numpy(estimator.points, np.vstack([some, some * (1 + tried / 3)]))[1]
        before, after = np.split(slopes[:, :, tried], 2)
        is_linear[parameter] = np.allclose(before, after, 1e-9, 0, equal_nan=True)
    return is_linear


def _finished(
    estimator: Estimator, responses: Float[np.ndarray, "1 n"], start: Float[np.ndarray, " p+b-1"]
) -> Float[np.ndarray, " p+b-1"]:
    """By MINPACK, whose trust region follows a long and bent valley. The squares are those of the deviance."""

    @lru_cache(maxsize=1)
    def at(coefficients: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
        found = estimator.at(responses, np.array([coefficients]))
        if not np.isfinite(found.deviances[0]):
            return np.full(responses.size, 1e100), found.rows[0]
        pearson, signed = found.residuals[0], estimator.deviance_residuals(responses, found.predictors)[0]
        is_small = np.abs(signed) < 1e-5 * np.abs(signed).max() + 1e-150  # where the two agree, and this one is blurred
        ratios = np.abs(pearson) / np.where(is_small, 1, np.abs(signed))
        residuals = np.where(is_small, pearson, np.sign(pearson) * np.abs(signed))
        return residuals, -found.rows[0] * np.where(is_small, 1, ratios)[:, None]

    with np.errstate(all="ignore"):
        end = least_squares(
            lambda each: at(tuple(each))[0],
            start,
            lambda each: at(tuple(each))[1],
            method="lm",
            x_scale="jac",
            ftol=1e-15,
            xtol=1e-15,
            gtol=1e-15,
            max_nfev=MOST_TRIES // (10 if estimator.likelihood.is_costly else 1),
        ).x
    before, after = estimator.at(responses, np.array([start, end])).deviances
    return end if after <= before else start


def has_converged(estimator: Estimator, responses: Float[np.ndarray, "1 n"], found: Linearised) -> bool:
    """By Bates and Watts's relative offset, in the directions that the runs can show."""
    rows, residuals = found.rows[0], found.residuals[0]
    directions, lengths, _ = np.linalg.svd(rows / np.maximum(np.linalg.norm(rows, axis=0), 1e-300), full_matrices=False)
    offset = np.sum((residuals @ directions[:, lengths > 1e-7]) ** 2)
    variance = residuals @ residuals / max(estimator.residual_df, 1) if estimator.family.has_dispersion else 1
    return bool(offset <= SETTLED**2 * variance + _rounding(estimator, responses))
