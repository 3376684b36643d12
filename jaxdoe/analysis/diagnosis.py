"""What a design can do, before any response is known."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import stats

from jaxdoe.analysis.fit import Fit, by_term, label_contrasts
from jaxdoe.errors import positive_number, probability
from jaxdoe.problem.averages import region_sample
from jaxdoe.problem.problem import Problem, checked_problem
from jaxdoe.results.display import Section, Sections, left_out_terms

PRIOR_DRAWS = 2**14


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis(Sections):
    """All in coded units, and in units of the error's standard deviation σ.

    Attributes:
        degrees_of_freedom: of the blocks (with the intercept), the model, lack of fit and pure error.
        coefficients: each primary column's standard error and variance inflation.
        power: of each term's test when its coefficient is `effect`, with either estimate of the error. A term with
            several columns has coefficients of that length, in the direction that is hardest to detect.
        lack_of_fit_power: of that test, averaged over the prior of the potential terms. NaN without any.
        potential_power: of that test when one potential term alone has the coefficient `effect`.
        alias: how much of each potential coefficient leaks into each primary estimate.
        correlations: between all model columns, within blocks.
        design_space: the prediction variance that each fraction of the region stays below.
        problem: as it was given, with any further terms of its presets that these runs can estimate.
    """

    alpha: float
    effect: float
    degrees_of_freedom: dict[str, int]
    coefficients: pd.DataFrame
    power: pd.DataFrame
    lack_of_fit_power: float
    potential_power: pd.DataFrame
    alias: pd.DataFrame
    correlations: pd.DataFrame
    design_space: pd.DataFrame
    problem: Problem

    def sections(self) -> list[Section]:
        at = f"a coefficient of {self.effect:g} sigma in coded units, at alpha = {self.alpha:g}"
        sections = [
            Section("Degrees of freedom", "", pd.DataFrame([self.degrees_of_freedom])),
            Section(
                "Precision",
                f"Standard errors are in units of sigma, that of one run. {left_out_terms(self.problem)}",
                self.coefficients,
            ),
            Section(
                "Power for each term", f"The chance to detect {at}. It is 0 without an estimate of sigma.", self.power
            ),
            *label_contrasts(self.problem),
        ]
        if len(self.potential_power):
            text = (
                f"Averaged over the prior, the test has power {self.lack_of_fit_power:.3f}. "
                f"The table gives it for one potential term alone, with {at}."
            )
            sections.append(Section("Power of the lack-of-fit test", text, self.potential_power))
        return sections


def diagnose(problem: Problem, table: Any, *, effect: float = 1.0, alpha: float = 0.05) -> Diagnosis:
    """Precision, power and aliasing of any table of runs. `effect` is a coded coefficient over σ."""
    effect, alpha = positive_number("effect", effect), probability("alpha", alpha)
    fit = Fit(problem, checked_problem(problem).code(table))
    problem, design, covariance = fit.problem, fit.matrices, fit.root[1:] @ fit.root[1:].T
    centered = np.asarray(design.centered(np.hstack([design.primary, design.potential])))  # type: ignore[arg-type]
    lengths, p = np.linalg.norm(centered, axis=0), problem.model.n_primary
    unit = centered / np.where(lengths > 1e-9, lengths, np.nan)
    everything = problem.primary_terms + problem.potential_terms
    unexplained = fit.residuals(design.potential)
    fractions = np.linspace(0, 1, 101)

    def lack_of_fit_power(noncentrality: Any) -> Any:
        return f_test_power(noncentrality, fit.lack_of_fit_df, fit.pure_error_df, alpha)

    return Diagnosis(
        problem=problem,
        alpha=alpha,
        effect=effect,
        degrees_of_freedom={
            "blocks": design.blocks.shape[1],
            "model": p,
            "lack of fit": fit.lack_of_fit_df,
            "pure error": fit.pure_error_df,
        },
        coefficients=by_term(
            problem.primary_terms,
            {
                "standard error": np.sqrt(np.diag(covariance)),
                "variance inflation": np.diag(covariance) * lengths[:p] ** 2,
            },
        ),
        power=_term_power(fit, covariance, effect, alpha),
        lack_of_fit_power=float(np.mean(lack_of_fit_power(_prior_noncentralities(unexplained * np.sqrt(design.tau2))))),
        potential_power=by_term(
            problem.potential_terms, {"power": lack_of_fit_power(effect**2 * (unexplained**2).sum(0))}
        ),
        alias=pd.DataFrame(fit.coefficients(design.potential)[1:], problem.primary_terms, problem.potential_terms),
        correlations=pd.DataFrame(unit.T @ unit, everything, everything),
        design_space=pd.DataFrame(
            {
                "fraction": fractions,
                "variance": np.quantile(fit.prediction_variances(region_sample(problem.space)), fractions),
            }
        ),
    )


def f_test_power(noncentrality: Any, numerator_df: int, error_df: int, alpha: float) -> Any:
    """A test that cannot be made detects nothing."""
    if numerator_df == 0 or error_df == 0:
        return np.where(np.isnan(noncentrality), np.nan, 0.0)
    critical = stats.f.isf(alpha, numerator_df, error_df)
    return stats.ncf.sf(critical, numerator_df, error_df, np.clip(noncentrality, 1e-12, 1e9))  # SciPy fails at 0


def _term_power(fit: Fit, covariance: Float[np.ndarray, "p p"], effect: float, alpha: float) -> pd.DataFrame:
    terms = np.array([column.term for column in fit.problem.primary_columns])
    rows = {}
    for term in dict.fromkeys(terms.tolist()):
        own = covariance[np.ix_(terms == term, terms == term)]
        noncentrality = effect**2 / np.linalg.eigvalsh(own)[-1]
        powers = (
            float(f_test_power(noncentrality, len(own), df, alpha)) for df in (fit.pure_error_df, fit.residual_df)
        )
        rows[term] = (len(own), *powers)
    return pd.DataFrame.from_dict(rows, "index", columns=["df", "pure error", "residual"]).rename_axis("term")


def _prior_noncentralities(unexplained: Float[np.ndarray, "n q"]) -> Float[np.ndarray, " draws"]:
    """|unexplained z|² for a fixed quasi-random sample of standard normal z."""
    if unexplained.size == 0:
        return np.array([np.nan])
    eigenvalues = np.linalg.svd(unexplained, compute_uv=False) ** 2
    uniform = stats.qmc.Sobol(len(eigenvalues), rng=0).random(PRIOR_DRAWS)
    return stats.norm.ppf((1 + uniform) / 2) ** 2 @ eigenvalues
