"""The conditional logit.

It has the likelihood of Poisson counts with an effect for each set, once those effects are at their best. There each
set's means add up to its total, so no such effect need be estimated.
"""

import numpy as np
from jaxtyping import Bool, Float
from scipy import special, stats
from scipy.optimize import linprog

from jaxdoe.analysis.fitting.likelihood_fit import LikelihoodFit
from jaxdoe.analysis.fitting.maximum_likelihood import Coefficients, Estimator, Linearised, Noise, Responses
from jaxdoe.analysis.fitting.observed import Observed
from jaxdoe.analysis.fitting.reml import ErrorEstimate
from jaxdoe.problem.models.families import Family
from jaxdoe.problem.models.likelihood import Likelihood
from jaxdoe.problem.region.points import Points
from jaxdoe.problem.units.units import Columns, Labels, less_group_means

ENOUGH_CHOICES = 5  # for each alternative on average, or Pearson's statistic tells nothing


def log_chances(utilities: Float[np.ndarray, "draws n"], sets: Labels) -> Float[np.ndarray, "draws n"]:
    totals = np.full((sets.max() + 1, len(utilities)), -np.inf)
    with np.errstate(invalid="ignore"):
        np.logaddexp.at(totals, sets, utilities.T)
        return utilities - totals[sets].T


def less_set_means(
    slopes: Float[np.ndarray, "#draws n p"], chances: Float[np.ndarray, "draws n"], sets: Labels
) -> Float[np.ndarray, "draws n p"]:
    """The slopes of the log chances, from those of the utilities."""
    means = np.zeros((sets.max() + 1, len(chances), slopes.shape[2]))
    with np.errstate(invalid="ignore"):
        np.add.at(means, sets, (chances[:, :, None] * slopes).swapaxes(0, 1))
        return slopes - means[sets].swapaxes(0, 1)


class ChoiceEstimator(Estimator):
    def __init__(self, likelihood: Likelihood, observed: Observed) -> None:
        super().__init__(likelihood, observed.runs, observed.trials)
        assert observed.is_opt_out is not None
        self.family, self.is_opt_out = Family.of("poisson", "log"), observed.is_opt_out
        self.sets = np.unique(observed.runs.blocks, return_inverse=True)[1]
        self.totals = np.bincount(self.sets, observed.responses)[self.sets]
        self.residual_df = self.lack_of_fit_df = len(self.sets) - int(self.sets.max() + 1) - self.p
        self.pure_error_df = 0

    def _of_the_units(self) -> tuple[Columns, Columns]:
        return np.zeros((len(self.points), 0)), np.ones((len(self.points), 1))

    def _by_treatments(self, roots: Responses, residuals: Responses) -> Responses:
        """No two rows are replicates."""
        return residuals

    def _utilities(self, coefficients: Coefficients) -> tuple[Responses, Float[np.ndarray, "#sets n p"]]:
        utilities, slopes = self.likelihood.mean.in_numpy(self.points, coefficients)
        own = np.eye(self.p)[-1]
        return np.where(self.is_opt_out, coefficients[:, -1:], utilities), np.where(
            self.is_opt_out[:, None], own, slopes
        )

    def with_slopes(self, coefficients: Coefficients) -> tuple[Responses, Float[np.ndarray, "sets n p"]]:
        utilities, slopes = self._utilities(coefficients)
        logs = log_chances(utilities, self.sets)
        return logs + np.log(self.totals), less_set_means(slopes, np.exp(logs), self.sets)

    def contrasts_in_sets(self, coefficients: Coefficients) -> list[Columns]:
        """At each set of coefficients: what the choices can show of the parameters, however rare they are."""
        return [less_group_means(each, self.sets) for each in np.nan_to_num(self._utilities(coefficients)[1])]

    def flat_start(self, responses: Responses) -> Coefficients:
        return np.zeros((len(responses), self.size))

    def flat_predictors(self, responses: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        return np.log(self.totals / np.bincount(self.sets)[self.sets])

    @property
    def shows_dispersion(self) -> bool:
        return bool(np.mean(self.totals / np.bincount(self.sets)[self.sets]) >= ENOUGH_CHOICES)

    def noise(self, found: Linearised, source: str = "auto") -> Noise:
        """Without replicates, scatter cannot be told from missing terms. So it is allowed for only on request."""
        noise = super().noise(found, source)
        if source == "auto":
            noise = noise._replace(dispersion=np.ones_like(noise.dispersion), df=np.full_like(noise.df, np.inf))
        return noise._replace(lack_of_fit_p=np.where(self.shows_dispersion, noise.lack_of_fit_p, np.nan))

    def is_separated(
        self, responses: Responses, coefficients: Coefficients, found: Linearised
    ) -> Bool[np.ndarray, " sets"]:
        """Whether in some direction all that was chosen gains on the rest of its set, or keeps level."""
        separated = np.zeros(len(responses), bool)
        for each in np.flatnonzero((found.predictors - np.log(self.totals)).min(axis=1) < np.log(1e-6)):
            slopes = self._utilities(coefficients[each, None])[1][0]
            chosen, others = np.nonzero((responses[each] > 0)[:, None] & (self.sets[:, None] == self.sets))
            gaps = (slopes[chosen] - slopes[others]) / np.maximum(np.abs(slopes).max(axis=0), 1e-300)
            best = linprog(-gaps.sum(axis=0), -gaps, np.zeros(len(gaps)), bounds=(-1, 1))
            separated[each] = best.success and best.fun < -1e-6
        return separated


def chance_intervals(
    fit: LikelihoodFit, error: ErrorEstimate, points: Points, sets: Labels, has_point: Bool[np.ndarray, " rows"]
) -> dict[str, np.ndarray]:
    """For each row, which is a point or else its set's opt-out. The intervals are even on the logit's scale."""
    (utilities,), (slopes,) = fit.mean.in_numpy(points, fit.estimates[None])
    own_sets, places = sets[has_point], np.where(has_point, np.cumsum(has_point) - 1, len(points) + sets)
    if fit.mean.has_opt_out:
        count = sets.max() + 1
        utilities, own_sets = np.append(utilities, [fit.estimates[-1]] * count), np.append(own_sets, np.arange(count))
        slopes = np.vstack([slopes, np.tile(np.eye(slopes.shape[1])[-1], (count, 1))])

    chances = np.exp(log_chances(utilities[None], own_sets))
    of_logs = (
        np.linalg.norm(less_set_means(slopes[None], chances, own_sets)[0] @ fit.root, axis=1) * error.variance**0.5
    )
    chances, of_logs = chances[0, places], of_logs[places]
    half = stats.t.isf(error.alpha / 2, error.df) * of_logs / np.maximum(1 - chances, 1e-12)
    lower, upper = (special.expit(special.logit(chances) + sign * half) for sign in (-1, 1))
    return {
        "estimate": chances,
        "standard error": chances * of_logs,
        "lower": lower,
        "upper": upper,
        "utility": utilities[places],
    }
