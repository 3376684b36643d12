"""Fitting a curve or a generalised linear model, to many sets of responses at once.

`analyze` has one set and a simulation thousands, so the power that is stated is that of the tests that are made.
"""

import copy
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse, stats
from scipy.linalg import block_diag
from scipy.optimize import linprog

from jaxdoe.analysis.fitting.reml import basis_of
from jaxdoe.problem.models.coding import Coding
from jaxdoe.problem.models.families import LIMITS
from jaxdoe.problem.models.likelihood import Likelihood, unit_contrasts
from jaxdoe.problem.models.terms import Column
from jaxdoe.problem.region.points import treatment_labels
from jaxdoe.problem.units.runs import Runs
from jaxdoe.problem.units.units import Columns, combined, less_group_means, rank_with

Responses: TypeAlias = Float[np.ndarray, "sets n"]  # proportions, for a binomial response
Coefficients: TypeAlias = Float[np.ndarray, "sets p+b-1"]  # the parameters, and then the units' contrasts
PerSet: TypeAlias = Float[np.ndarray, " sets"]

MOST_STEPS = 200
PSEUDOCOUNTS = (0.1, 1e-3, 1e-5, 1e-7)
OVERDISPERSED = 0.01  # the p-value below which the family's own variance is given up


class Linearised(NamedTuple):
    """The weighted least-squares problem at some coefficients."""

    predictors: Responses
    rows: Float[np.ndarray, "sets n p+b-1"]  # times √w
    roots: Responses  # √w, with the trials
    residuals: Responses  # Pearson's, with the sign of a change in the predictor
    deviances: PerSet


class Noise(NamedTuple):
    dispersion: PerSet
    df: PerSet  # infinite where the family sets the variance
    source: str  # of the estimate, where one is made
    lack_of_fit: PerSet  # the two parts of Pearson's statistic
    pure_error: PerSet
    lack_of_fit_p: PerSet
    seen: PerSet  # the dispersion that the source shows, even where the family's own is kept
    seen_df: int
    excess_p: PerSet  # of so much, if the family's own were right


class Estimator:
    """For independent responses. `trials` are their weights, and with several outputs, `outputs` says whose each is."""

    def __init__(
        self,
        likelihood: Likelihood,
        runs: Runs,
        trials: Float[np.ndarray, " n"],
        outputs: Int[np.ndarray, " n"] | None = None,
    ) -> None:
        self.likelihood, self.family, self.points, self.trials = likelihood, likelihood.family, runs.points, trials
        self.runs, self.outputs = runs, np.zeros(len(trials), int) if outputs is None else outputs
        self.contrasts, fixed = self._of_the_units()
        self.p, labels = len(likelihood.parameters), combined([self.outputs, treatment_labels(runs.points)])
        self.size, self.treatments = self.p + self.contrasts.shape[1], labels
        self._members = sparse.csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))))
        self._within = basis_of(less_group_means(fixed, labels))  # what the units add to the treatments
        self.residual_df, self.lack_of_fit_df = len(labels) - self.size, rank_with(labels, fixed) - self.size
        self.pure_error_df = self.residual_df - self.lack_of_fit_df
        terms = np.array([each.term for each in likelihood.parameters])
        tested = terms if likelihood.mean.curve or likelihood.is_choice else terms[1:]
        self.terms = {term: np.flatnonzero(terms == term) for term in dict.fromkeys(tested.tolist())}

    def _of_the_units(self) -> tuple[Columns, Columns]:
        """Their contrasts, and all their fixed effects. Each output has its own."""
        if not self.outputs.any():
            return unit_contrasts(self.runs.units), self.runs.units.fixed
        parts = [self.runs.units.take(np.flatnonzero(self.outputs == each)) for each in np.unique(self.outputs)]
        return block_diag(*map(unit_contrasts, parts)), block_diag(*(each.fixed for each in parts))

    def weighted(self, trials: Float[np.ndarray, " n"]) -> "Estimator":
        """With other weights."""
        other = copy.copy(self)
        other.trials = trials
        return other

    def constant(self) -> "Estimator":
        """Of the model that has only the units, and an intercept for each output."""
        model = self.likelihood.mean.model
        model = replace(model, primary_columns=Coding({}).polynomial([]), mixing=None, n_primary=0)
        other, mean = copy.copy(self), replace(self.likelihood.mean, model=model, curve=None)
        other.likelihood, other.p = replace(self.likelihood, mean=mean, parameters=[Column("", "")]), 1
        other.contrasts = np.hstack([self.outputs[:, None] == np.unique(self.outputs)[1:], self.contrasts])
        other.size = 1 + other.contrasts.shape[1]
        return other

    def flat_predictors(self, responses: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """Of the model that explains nothing."""
        totals, weights = (
            np.bincount(self.outputs, each)[self.outputs] for each in (responses * self.trials, self.trials)
        )
        return self.family.link.predictor(totals / weights)

    def with_slopes(self, coefficients: Coefficients) -> tuple[Responses, Float[np.ndarray, "#sets n p"]]:
        """The predictors with the units' effects, and their slopes by the parameters."""
        mean = self.likelihood.mean
        if mean.n_outputs == 1:
            predictors, slopes = mean.in_numpy(self.points, coefficients[:, : self.p])
        else:
            distinct, places = np.unique(self.points, axis=0, return_inverse=True)
            rows = mean.n_outputs * places.ravel() + self.outputs
            predictors, slopes = (each[:, rows] for each in mean.in_numpy(distinct, coefficients[:, : self.p]))
        return predictors + coefficients[:, self.p :] @ self.contrasts.T, slopes

    def variances(self, means: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """As variance= states them, over the dispersion."""
        if (variance := self.likelihood.errors.variance) is None:
            return np.ones(len(means))
        m = len(variance.expressions)
        with np.errstate(all="ignore"):
            return variance(self.points, means.repeat(m)[:, None])[m * np.arange(len(means)) + self.outputs, 0]

    @property
    def shows_dispersion(self) -> bool:
        """Single trials cannot."""
        return self.trials.max() > 1 or self.family.name == "poisson"

    def at(self, responses: Responses, coefficients: Coefficients) -> Linearised:
        (predictors, slopes), link = self.with_slopes(coefficients), self.family.link
        with np.errstate(all="ignore"):
            roots = np.sqrt(self.trials * self.family.weight(predictors))
            rows = np.concatenate([roots[:, :, None] * slopes, roots[:, :, None] * self.contrasts], axis=2)
            residuals = roots * (responses - link.mean(predictors)) / link.slope(predictors)
            deviances = self.family.deviances(responses, predictors) @ self.trials
            is_sound = self.family.allows(predictors).all(axis=1) & np.isfinite(deviances + (rows**2).sum(axis=(1, 2)))
        rows[~is_sound], residuals[~is_sound] = 0, 0
        return Linearised(predictors, rows, roots, residuals, np.where(is_sound, deviances, np.inf))

    def deviance_residuals(self, responses: Responses, predictors: Responses) -> Responses:
        sizes = np.sqrt((self.trials * self.family.deviances(responses, predictors)).clip(0))
        return np.sign(responses - self.family.link.mean(predictors)) * sizes

    def flat_start(self, responses: Responses) -> Coefficients:
        """Of a linear predictor: the intercept alone."""
        means = responses @ self.trials / self.trials.sum()
        if not self.family.has_dispersion:
            means = means.clip(1e-6, 1 - 1e-6 if self.family.name == "binomial" else None)
        with np.errstate(all="ignore"):
            return np.nan_to_num(self.family.link.predictor(means), nan=0.0)[:, None] * np.eye(1, self.size)

    def fit(
        self, responses: Responses, starts: Coefficients, without: Any = (), steps: int = MOST_STEPS
    ) -> tuple[Coefficients, PerSet]:
        """By Levenberg and Marquardt's method, with the coefficients `without` held as they start."""
        if self.family.has_limits and self.likelihood.mean.curve is None:
            most = 1 if self.family.name == "binomial" else np.inf
            for count in PSEUDOCOUNTS:  # a step that met a limit would stall there, so the fit nears it from within
                margin = count / self.trials
                starts = self._descend(responses.clip(margin, most - margin), starts, without, steps)[0]
        return self._descend(responses, starts, without, steps)

    def _descend(
        self, responses: Responses, starts: Coefficients, without: Any, steps: int
    ) -> tuple[Coefficients, PerSet]:
        is_free = ~np.isin(np.arange(self.size), without)
        coefficients, first = starts.copy(), self.at(responses, starts)
        rows, residuals, deviances = first.rows * is_free, first.residuals, first.deviances
        damping, active = np.full(len(starts), 1e-6), np.flatnonzero(np.isfinite(deviances))
        for _ in range(steps):
            if not len(active):
                break
            scores = (residuals[active, None] @ rows[active])[:, 0]
            changes = (inverse_information(rows[active], damping[active]) @ scores[:, :, None])[:, :, 0] * is_free
            tried = self.at(responses[active], coefficients[active] + changes)
            is_better = tried.deviances <= deviances[active]
            better = active[is_better]
            coefficients[better] += changes[is_better]
            rows[better], residuals[better] = tried.rows[is_better] * is_free, tried.residuals[is_better]
            deviances[better] = tried.deviances[is_better]
            damping[active] = np.clip(damping[active] * np.where(is_better, 0.1, 10), 1e-12, None)
            scale = 1e-14 * deviances[active] if self.family.has_dispersion else 1e-11
            active = active[(np.sum(changes * scores, axis=1) > scale) & (damping[active] < 1e12)]
        return coefficients, deviances

    def is_separated(
        self, responses: Responses, coefficients: Coefficients, found: Linearised
    ) -> Bool[np.ndarray, " sets"]:
        """Whether the likelihood rises for ever in some direction, as a linear program shows. A curve is linearised."""
        separated = np.zeros(len(responses), bool)
        if self.family.has_dispersion or self.family.link.name not in LIMITS:
            return separated
        suspects = np.flatnonzero((self.family.variance(found.predictors) < 1e-6).any(axis=1))
        if not len(suspects):
            return separated
        slopes = self.likelihood.mean.in_numpy(self.points, coefficients[:, : self.p])[1]
        slopes = np.nan_to_num(slopes / np.maximum(np.abs(slopes).max(axis=1, keepdims=True), 1e-300))
        for each in suspects:
            signs = ((responses[each] == 1) & (self.family.name == "binomial")) * 1.0 - (responses[each] == 0)
            if self.family.name == "binomial" and found.deviances[each] < 1e-6 and signs.all():
                separated[each] = True
            elif signs.any():
                columns = np.hstack([slopes[each if len(slopes) > 1 else 0], self.contrasts])
                turned, between = signs[signs != 0, None] * columns[signs != 0], columns[signs == 0]
                best = linprog(
                    -turned.sum(axis=0), -turned, np.zeros(len(turned)), between, np.zeros(len(between)), (-1, 1)
                )
                separated[each] = best.success and best.fun < -1e-6
        return separated

    def bias_reduced(self, responses: Responses) -> Coefficients:
        """Firth's (1993) estimates, which are finite under separation."""
        coefficients, link = self.flat_start(responses), self.family.link
        for _ in range(5 * MOST_STEPS):
            now = self.at(responses, coefficients)
            weights = inverse_information(now.rows) @ now.rows.mT
            leverages = np.sum(now.rows * weights.mT, axis=2)
            bend = np.log(link.slope(now.predictors + 1e-5) / link.slope(now.predictors - 1e-5)) / 2e-5
            steps = (weights @ (now.residuals + leverages * bend / (2 * now.roots))[:, :, None])[:, :, 0]
            changes = np.abs((now.rows @ steps[:, :, None])[:, :, 0] / now.roots).max()
            coefficients = coefficients + steps * min(0.5, 1 / max(changes, 1e-300))
            if changes < 1e-9:
                break
        return coefficients

    def _by_treatments(self, roots: Responses, residuals: Responses) -> Responses:
        """The weighted least-squares fit of Pearson's residuals, with a mean for each treatment and with the units."""
        weights = (self._members @ roots.T**2).T

        def of_means(columns: Responses) -> Responses:
            return roots * ((self._members @ (roots * columns).T).T / np.maximum(weights, 1e-300))[:, self.treatments]

        fit = of_means(residuals)
        if self._within.shape[1]:
            columns = [roots * each - of_means(roots * each) for each in self._within.T]
            basis = np.linalg.qr(np.stack(columns, axis=2))[0]
            fit += (basis @ (basis.mT @ residuals[:, :, None]))[:, :, 0]
        return fit

    def pure_error_deviance(self, responses: Float[np.ndarray, "1 n"], found: Linearised) -> float:
        """That of the model with a mean for each treatment, by Fisher scoring from the fit."""
        family, predictors, deviance = self.family, found.predictors, float(found.deviances[0])
        length = 1.0
        with np.errstate(all="ignore"):
            for _ in range(MOST_STEPS):
                roots = np.sqrt(self.trials * family.weight(predictors))
                residuals = roots * (responses - family.link.mean(predictors)) / family.link.slope(predictors)
                fit = self._by_treatments(roots, residuals)
                if not np.sum(fit**2) > 1e-12 * found.deviances[0]:
                    break
                tried = predictors + length * fit / roots
                if (
                    family.allows(tried).all()
                    and (less := family.deviances(responses, tried)[0] @ self.trials) < deviance
                ):
                    predictors, deviance, length = tried, float(less), 1.0
                else:
                    length /= 2
        return deviance

    def noise(self, found: Linearised, source: str = "auto") -> Noise:
        """Pearson's statistic splits as a residual sum of squares does."""
        with np.errstate(all="ignore"):
            lack_of_fit = np.sum(self._by_treatments(np.nan_to_num(found.roots), found.residuals) ** 2, axis=1)
        pure_error = np.maximum(np.sum(found.residuals**2, axis=1) - lack_of_fit, 0)
        is_forced = source != "auto" or self.family.has_dispersion
        if source == "auto":
            source = "pure error" if self.pure_error_df else "residual"
        squares, df = (
            (pure_error, self.pure_error_df) if source == "pure error" else (pure_error + lack_of_fit, self.residual_df)
        )
        with np.errstate(all="ignore"):
            variances = self.family.variance(found.predictors) * self.trials
            can_tell = self.shows_dispersion and df > 0
            excess_p = np.where(can_tell, stats.chi2.sf(squares, df), np.nan)
            is_estimated = is_forced | (excess_p < OVERDISPERSED)
            by_f = stats.f.sf(
                lack_of_fit / self.lack_of_fit_df / (pure_error / self.pure_error_df),
                self.lack_of_fit_df,
                self.pure_error_df,
            )
            has_counts = variances.sum(axis=1) / self._members.shape[0] >= 0.5  # or chi-squared would not hold
            by_chi2 = np.where(has_counts, stats.chi2.sf(lack_of_fit, self.lack_of_fit_df), np.nan)
            takes_f = self.family.has_dispersion | (is_estimated & (self.pure_error_df > 0))
            dispersion = np.where(is_estimated, squares / df, 1.0)
        return Noise(
            dispersion,
            np.where(is_estimated, df, np.inf),
            source,
            lack_of_fit,
            pure_error,
            np.where(takes_f, by_f, by_chi2),
            squares / max(df, 1),
            df,
            excess_p,
        )

    def term_statistics(self, responses: Responses, coefficients: Coefficients, found: Linearised) -> dict[str, PerSet]:
        """The rise in the deviance without each term. A curve may mean nothing without one, so it has Wald's."""
        if self.likelihood.mean.curve:
            variances = np.diagonal(inverse_information(found.rows), axis1=1, axis2=2)
            return {term: coefficients[:, own] ** 2 / variances[:, own] for term, (own,) in self.terms.items()}
        starts = self.flat_start(responses)
        reduced = {term: self.fit(responses, starts, own)[1] for term, own in self.terms.items()}
        return {term: np.maximum(each - found.deviances, 0) for term, each in reduced.items()}


def inverse_information(rows: Float[np.ndarray, "sets n c"], damping: Any = 1e-14) -> Float[np.ndarray, "sets c c"]:
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    lengths = np.where(lengths > 1e-140, lengths, 1.0)
    unit = rows / lengths
    return np.linalg.inv(unit.mT @ unit + np.reshape(damping, (-1, 1, 1)) * np.eye(rows.shape[2])) / (
        lengths * lengths.mT
    )


def p_values(statistics: PerSet, df: int, noise: Noise) -> PerSet:
    with np.errstate(all="ignore"):
        by_f = stats.f.sf(statistics / df / noise.dispersion, df, np.minimum(noise.df, 1e9))
    return np.where(np.isinf(noise.df), stats.chi2.sf(statistics, df), by_f)
