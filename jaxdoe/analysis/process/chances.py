"""The chance that one new run meets its limits: for each response, and for all of them together."""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special, stats

from jaxdoe.analysis.fitting.fitted import Fitted
from jaxdoe.analysis.fitting.kenward_roger import FurtherRuns, KenwardRoger
from jaxdoe.analysis.fitting.likelihood_fit import LikelihoodFit
from jaxdoe.analysis.process.variation import Variation, even_normals
from jaxdoe.problem.region.points import Points

DRAWS, ROUGH_DRAWS = 1024, 16
NORMAL_SCORES = np.linspace(-5, 5, 41)  # of a predictor's error, for a response that is not normal
SURE = 20.0  # log odds, beyond which rounding decides
MOST_CORRELATION = 1 - 1e-9
NUMBERS_AT_ONCE = 2**21

Tails = Float[np.ndarray, "2 *points"]  # the chances of falling below the lower limit, and above the upper


class Specification(NamedTuple):
    """One response with its limits, which may be infinite."""

    name: str
    fitted: Fitted
    lower: float
    upper: float

    def tails(self, points: Points) -> Tails:
        fitted, limits = self.fitted, np.array([[self.lower], [self.upper]])
        rows, signs = fitted.fit.rows(points), np.array([[1], [-1]])
        predictors = (
            rows @ fitted.estimates if fitted.mean.curve is None else fitted.mean.predictor(points, fitted.estimates)
        )
        if fitted.problem.likelihood is None:
            errors, df = cast(KenwardRoger, fitted.inference).errors(rows, fitted.error.variance, FurtherRuns())
            limits, is_falling = self.on_the_models_scale()
            return special.stdtr(df, signs * (-1 if is_falling else 1) * (limits[:, None] - predictors) / errors)

        fit, (_, dispersion, error_df, _) = cast(LikelihoodFit, fitted.fit), fitted.error
        squares = fitted.inference.errors(rows, dispersion)[0] ** 2 + fit.between_units(points)
        variances = dispersion * fit.stated_variances(points, fitted.mean.link.mean(predictors))
        if fit.estimator.family.is_plain:
            return special.stdtr(error_df, signs * (limits - predictors) / np.sqrt(squares + variances))
        scores, weights = self.scores_and_weights
        means = fitted.mean.link.mean(predictors + scores[:, None] * np.sqrt(squares))
        return np.array([weights @ self._tail(means, variances, is_upper) for is_upper in (False, True)])

    def on_the_models_scale(self) -> tuple[Float[np.ndarray, " 2"], bool]:
        """The limits of a transformed response, and whether the transformation turns them round."""
        link, limits = self.fitted.mean.link, np.array([self.lower, self.upper])
        if link.name == "identity":
            return limits, False
        is_falling = bool(link.name == "power" and getattr(link, "power", 1) < 0)
        is_beyond = (limits <= 0) | (limits >= (1 if link.name == "logit" else math.inf))
        beyond = np.where((limits <= 0) != is_falling, -math.inf, math.inf)
        return np.where(is_beyond, beyond, link.predictor(np.where(is_beyond, 0.5, limits))), is_falling

    @property
    def scores_and_weights(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the predictor's error, in its standard errors."""
        weights = stats.norm.pdf(NORMAL_SCORES)
        return stats.t.ppf(special.ndtr(NORMAL_SCORES), min(self.fitted.error.df, 1e9)), weights / weights.sum()

    def _tail(self, means: np.ndarray, dispersion: np.ndarray, is_upper: bool) -> np.ndarray:
        """Given the true means. A count's limits are on its share or its rate, and one that equals a limit meets it."""
        fit, limit = cast(LikelihoodFit, self.fitted.fit), self.upper if is_upper else self.lower
        family, trials, means = fit.estimator.family.name, self.fitted.typical_size, np.nan_to_num(means)
        if math.isinf(limit):
            return np.zeros_like(means)
        if family == "normal":
            below = special.stdtr(self.fitted.error.df, (limit - means) / np.sqrt(dispersion))
        elif family == "gamma":
            below = special.gammainc(1 / dispersion, max(limit, 0) / dispersion / means.clip(1e-300))
        else:
            count = math.floor(limit * trials + 1e-9) if is_upper else math.ceil(limit * trials - 1e-9) - 1
            below = _at_most(
                count, family, means.clip(1e-12, 1 - 1e-12 if family == "binomial" else 1e12), trials, dispersion[0]
            )
        return 1 - below if is_upper else below


def _at_most(count: int, family: str, means: np.ndarray, trials: float, dispersion: float) -> np.ndarray:
    """Overdispersed counts are negative binomial or beta-binomial, as in a simulation."""
    if count < 0 or (family == "binomial" and count >= trials):
        return np.full(means.shape, float(count >= 0))
    if family == "poisson":
        means = means * trials
        return (
            special.gammaincc(count + 1, means)
            if dispersion <= 1
            else special.betainc(means / (dispersion - 1), count + 1, 1 / dispersion)
        )
    if dispersion <= 1 or trials == 1:
        return special.betainc(trials - count, count + 1, 1 - means)
    size = max(trials - dispersion, 1e-6) / (dispersion - 1)
    return (
        sum(stats.betabinom.pmf(each, trials, size * means, size * (1 - means)) for each in range(count + 1))
        + 0 * means
    )


def percent(chance: float) -> str:
    """Never rounded up to a certainty."""
    if chance > 0.9999:
        return "over 99.99%"
    return f"{round(100 * chance, 2 if chance > 0.999 else 1):g}%"


def run_keys(fitted: Fitted) -> pd.Index:
    """The sheet's numbers of the fit's runs, or else their rows."""
    return fitted.observed.covariates.index


def residual_correlations(fits: Sequence[Fitted]) -> Float[np.ndarray, "m m"]:
    """Over the runs that each pair has. With strata, a residual holds its units' effects, as a new run would."""
    columns = {}
    for index, each in enumerate(fits):
        residuals = each.weighted_residuals
        if each.problem.likelihood is None:
            residuals = each.residuals["residual"].loc[run_keys(each)].to_numpy()
        own = slice(None) if each.observed.outputs is None else each.observed.outputs == (each.mean.curve.output or 0)  # type: ignore[union-attr]
        columns[index] = pd.Series(residuals, run_keys(each))[own]
    table = pd.DataFrame(columns)
    filled, has = table.fillna(0).to_numpy(), table.notna().to_numpy(float)
    squares = (filled**2).T @ has
    with np.errstate(all="ignore"):
        correlations = np.nan_to_num(filled.T @ filled / np.sqrt(squares * squares.T))
    np.fill_diagonal(correlations, 1)

    # Gaps can leave a matrix that no responses could have.
    variances, vectors = np.linalg.eigh(correlations)
    mended = vectors * variances.clip(1 - MOST_CORRELATION) @ vectors.T
    return mended / np.sqrt(np.outer(np.diagonal(mended), np.diagonal(mended)))


class Chances:
    """Each response has its own predictive distribution, and a normal copula joins them."""

    def __init__(self, specifications: Sequence[Specification], variation: Variation) -> None:
        self.specifications, self.variation = specifications, variation
        self.correlations = residual_correlations([each.fitted for each in specifications])
        self.root = np.linalg.cholesky(self.correlations)
        self._rough_draws = ROUGH_DRAWS * (2 if variation else 1)

    def draws(self, count: int) -> tuple[Float[np.ndarray, "draws varying"], Float[np.ndarray, "draws responses"]]:
        """Normal ones for the settings, and uniform ones for the responses."""
        varying, m = len(self.variation), len(self.specifications)
        uniform = _sobol(varying + m, count // 2)
        normals = even_normals(uniform[:, :varying]) if varying else np.zeros((1, 0))
        return normals, np.vstack([uniform[:, varying:], 1 - uniform[:, varying:]])

    def __call__(
        self, points: Points, count: int = DRAWS, without: tuple[int, int] | None = None
    ) -> Float[np.ndarray, "points responses+1"]:
        """The last column is for all. `without` leaves out one limit: of this response, on this side."""
        (normals, uniform), found = self.draws(count), []
        size = count * len(self.specifications) + len(normals) * max(
            len(each.fitted.estimates) for each in self.specifications
        )
        for some in np.array_split(points, 1 + len(points) * size // NUMBERS_AT_ONCE):
            varied = self.variation.around(some, normals).reshape(-1, points.shape[1]) if self.variation else some
            with np.errstate(all="ignore"):
                tails = np.array(
                    [each.tails(varied).reshape(2, len(some), len(normals)) for each in self.specifications]
                )
            if without is not None:
                tails[without] = 0
            tails = np.nan_to_num(tails, nan=0.5)  # where a curve has no value, no run is taken to pass
            each = (1 - tails.sum(axis=1)).clip(0).mean(axis=-1).T
            found.append(np.column_stack([each, np.minimum(_all_within(tails, self.root, uniform), each.min(axis=1))]))
        return np.vstack(found)

    def clearances(self, points: Points) -> Float[np.ndarray, "points limits"]:
        """How far each mean lies within each of its limits, in standard deviations of a typical run."""
        limits = np.array([[each.lower, each.upper] for each in self.specifications])
        with np.errstate(all="ignore"):
            means = np.column_stack([each.fitted.predicted(points) for each in self.specifications])
            gaps = (means[:, :, None] - limits) * [1, -1] / self._deviations[:, None]
        return np.nan_to_num(gaps[:, np.isfinite(limits)]).clip(-1e9, 1e9)

    @cached_property
    def _deviations(self) -> Float[np.ndarray, " responses"]:
        runs = (each.fitted.intervals(each.fitted.fit.runs.points[:16], FurtherRuns()) for each in self.specifications)
        widths = np.array([np.median(each["upper"] - each["lower"]) for each in runs])
        return np.where(np.isfinite(widths) & (widths > 0), widths / 4, 1)

    def safety(self, points: Points) -> Float[np.ndarray, " points"]:
        """The log odds of meeting all, with a slope where the chance is nearly 0. Near 1, the clearance counts."""
        found = self(points, self._rough_draws)
        chances = np.maximum(found[:, -1], 1e-6 * found[:, :-1].prod(axis=1))
        odds = np.log(chances + 1e-300) - np.log(1 - chances + 1e-14)
        if (is_sure := odds > SURE).any():
            odds[is_sure] = SURE + np.log1p(self.clearances(points[is_sure]).min(axis=1).clip(0))
        return odds

    def margin(self, points: Points, wanted: float) -> Float[np.ndarray, " points"]:
        """Above 0 where the chance is above the wanted one. Chances level off, so its size follows the clearance."""
        scores = special.ndtri(self(points, self._rough_draws)[:, -1].clip(1e-12, 1 - 1e-12))
        return (scores - special.ndtri(wanted)) * np.hypot(1, self.clearances(points).min(axis=1)) / np.hypot(1, scores)


@lru_cache(maxsize=8)
def _sobol(dimensions: int, count: int) -> Float[np.ndarray, "count dimensions"]:
    return stats.qmc.Sobol(dimensions, rng=0).random(count)


def _all_within(
    tails: Float[np.ndarray, "responses 2 points #draws"], root: np.ndarray, uniform: np.ndarray
) -> Float[np.ndarray, " points"]:
    """By Genz's (1992) method: each response is drawn within its limits, given those before it."""
    lower, upper = special.ndtri(tails[:, 0]), -special.ndtri(tails[:, 1])
    chances, drawn = np.ones(tails.shape[2:]), list[np.ndarray]()
    for j, row in enumerate(root):
        shift = sum(weight * each for weight, each in zip(row, drawn, strict=False))
        below, within = special.ndtr((lower[j] - shift) / row[j]), special.ndtr((upper[j] - shift) / row[j])
        chances = chances * (within - below).clip(0)
        if j + 1 < len(root):
            drawn.append(special.ndtri((below + uniform[:, j] * (within - below)).clip(1e-15, 1 - 1e-15)))
    return chances.mean(axis=-1)
