"""From responses to a fitted mixed model: a curve or a family in random strata, or parameters that vary."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import stats

from jaxdoe.analysis.fitting.estimates import best_fit
from jaxdoe.analysis.fitting.laplace import Laplace, Maximum
from jaxdoe.analysis.fitting.likelihood_fit import Findings, LikelihoodFit
from jaxdoe.analysis.fitting.maximum_likelihood import Estimator, Linearised
from jaxdoe.analysis.fitting.reml import ErrorEstimate
from jaxdoe.analysis.fitting.wald import Wald
from jaxdoe.errors import DesignError, check_matrix_fits
from jaxdoe.problem.models.likelihood import DISPERSION
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.points import Points
from jaxdoe.problem.units.units import RUN, Columns, Units, combined, less_group_means

SOURCE = "Laplace's method"
FEW_UNITS = 10  # beyond the terms that they carry
AT_ZERO = 0.05  # of its standard error, within which a standard deviation is 0


class MixedFit(LikelihoodFit):
    """Its residuals and leverages are given the units' own effects, and its predictions are for the typical unit.

    Attributes:
        variances: each with its standard error.
    """

    def __init__(self, problem: Problem, laplace: Laplace, maximum: Maximum) -> None:
        estimator, mode, size = laplace.estimator, maximum.mode, laplace.estimator.size
        coefficients, spreads, self.dispersion = laplace.parts(maximum.unknowns)
        link, means = estimator.family.link, estimator.family.link.mean(mode.predictors)
        estimator = estimator.weighted(estimator.trials / estimator.variances(means))
        roots = np.sqrt(estimator.trials * estimator.family.weight(mode.predictors))
        residuals = roots * (laplace.responses - means) / link.slope(mode.predictors)
        deviance = estimator.family.deviances(laplace.responses, mode.predictors) @ estimator.trials
        parts = mode.predictors, roots[:, None] * mode.slopes, roots, residuals, deviance
        found = Linearised(*(np.asarray(each)[None] for each in parts))
        super().__init__(problem, estimator.runs, estimator, coefficients, found)

        whole = np.hstack([found.rows[0], roots[:, None] * mode.by_effects.toarray()])
        ridge = self.dispersion**0.5 * np.eye(whole.shape[1])[size:]
        self.basis = np.linalg.qr(np.vstack([whole, ridge]))[0][: len(whole)]
        self.residual_df = round(len(whole) - np.sum(self.basis**2))
        self.pure_error_df, self.lack_of_fit_df = 0, max(estimator.lack_of_fit_df, 0)
        self.whole_root = np.linalg.cholesky(maximum.covariance[:size, :size] / self.dispersion)
        self.root = self.whole_root[: estimator.p]

        errors = np.sqrt(np.diagonal(maximum.covariance))[size:]
        spreads = np.where(np.abs(spreads) < AT_ZERO * errors[: len(spreads)], 0, np.abs(spreads))
        self._spreads, self._varying = spreads, None if laplace.population is None else laplace.varying
        table = {"variance": [*spreads**2, self.dispersion], "standard error": [*2 * spreads, self.dispersion]}
        self.variances = pd.DataFrame(table, pd.Index([*laplace.names, DISPERSION], name="of"))[: len(errors)]
        self.variances["standard error"] *= np.where(self.variances["variance"] > 0, errors, np.nan)

    def between_units(self, points: Points) -> Float[np.ndarray, " points"]:
        if self._varying is None:
            return np.full(len(points), self._spreads @ self._spreads)
        return self.rows(points) ** 2 @ self.unit_variances

    @property
    def unit_variances(self) -> Float[np.ndarray, " p"]:
        """Of each parameter, from unit to unit. Those of plain strata count as the intercept's."""
        variances = np.zeros(self.estimator.p)
        if self._varying is None:
            variances[0] = self._spreads @ self._spreads
        else:
            variances[self._varying] = (
                self._spreads * (1 if self.mean.curve is None else self.estimates[self._varying])
            ) ** 2
        return variances


def by_laplace(
    problem: Problem, estimator: Estimator, responses: Float[np.ndarray, "1 n"], source: str, alpha: float
) -> Findings:
    if source != "auto":
        raise DesignError(f"A mixed model's variances come from {SOURCE}. Leave out error=.")
    laplace, family = Laplace(estimator, responses[0]), estimator.family
    check_matrix_fits("A mixed model", responses.size + laplace.counts.sum(), laplace.counts.sum(), "Use fewer units.")
    maximum = laplace.maximum(_start(problem, laplace, responses))
    fit, between = MixedFit(problem, laplace, maximum), df_between_units(estimator.runs.units, maximum.mode.slopes)

    # The units' df hold for a term that they carry, and are cautious for any other.
    error = ErrorEstimate(SOURCE, fit.dispersion, max(between, 1) if family.has_dispersion else np.inf, alpha)
    inference, unit, estimates = Wald(fit.root, error.df), np.eye(estimator.p), fit.estimates[: estimator.p]
    terms = {term: inference.test(unit[own], estimates, error.variance) for term, own in estimator.terms.items()}
    whole = unit[[int(position) for own in estimator.terms.values() for position in own] or [0]]
    tests = {"model": inference.test(whole, estimates, error.variance), "lack of fit": {"df": fit.lack_of_fit_df}}
    with np.errstate(all="ignore"):
        total = family.deviances(responses[0], fit.estimator.flat_predictors(responses[0])) @ fit.estimator.trials

    variances = fit.variances["variance"].drop(DISPERSION, errors="ignore").to_dict() | {RUN: fit.dispersion}
    anova = pd.DataFrame.from_dict(tests, orient="index").rename_axis("source")
    notes = _notes(fit, between, maximum.has_converged)
    return Findings(
        fit, error, terms, anova, float(fit.found.deviances[0] / total), variances, notes, maximum.has_converged
    )


def _start(problem: Problem, laplace: Laplace, responses: Float[np.ndarray, "1 n"]) -> np.ndarray:
    """From the fit that ignores the units, and the variances that the problem states."""
    pooled, estimates, _ = best_fit(problem, laplace.estimator, responses)
    found, family = pooled.at(responses, estimates), pooled.family
    if pooled.is_separated(responses, estimates, found)[0]:
        raise DesignError(
            "The responses split so cleanly that an estimate is infinite (separation), so no mixed model fits. "
            "Add runs where the outcome changes, or leave out the random strata for Firth's estimates."
        )
    dispersion = found.residuals[0] @ found.residuals[0] / max(pooled.residual_df, 1) / 2
    if family.has_dispersion and not (dispersion > 0 and pooled.residual_df > len(laplace.names)):
        raise DesignError("These runs leave nothing to estimate all the variances from. Add runs, or use fewer terms.")
    if laplace.population is not None:
        spreads = np.sqrt(list(laplace.population.variances.values()))
    else:
        noise = dispersion / np.mean(found.roots[0] ** 2) if family.has_dispersion else 0.25
        spreads = np.full(len(laplace.names), noise**0.5)
    return np.concatenate([estimates[0], spreads, np.log([dispersion] * family.has_dispersion)])


def df_between_units(units: Units, columns: Columns, n_outputs: int = 1) -> int:
    """Of the stratum with fewest: its units, less the mean and the columns that are constant in them."""
    counts, columns = [], np.column_stack([columns, np.ones(len(columns))])
    columns = columns / np.maximum(np.abs(columns).max(axis=0), 1e-300)
    for each in units.varying_strata:
        within = less_group_means(columns, combined([each.labels.repeat(n_outputs)]))
        counts.append(each.count - np.linalg.matrix_rank(columns, 1e-7) + np.linalg.matrix_rank(within, 1e-7))
    return int(min(counts))


def _notes(fit: MixedFit, between: int, has_converged: bool) -> list[str]:
    notes, family, pearson = [], fit.estimator.family, fit.found.residuals[0] @ fit.found.residuals[0]
    if not has_converged:
        notes.append("The fit did not converge, so do not trust its estimates or tests. Try fewer random effects.")
    if between < FEW_UNITS:
        notes.append(
            f"Only {between} df lie between the units, so their variances are rough, and tend to be too small. "
            "Then so are the intervals of the terms that the units carry."
        )
    could_show = not family.has_dispersion and fit.estimator.shows_dispersion and fit.residual_df > 0
    if could_show and stats.chi2.sf(pearson, fit.residual_df) < 0.01:
        notes.append(
            f"Within units, the responses vary {pearson / fit.residual_df:.2g} times as much as {family.name} ones. "
            "The tests and intervals do not allow for that, so they are too sure."
        )
    return notes
