"""The analysis of a filled-in run sheet, with the error estimated from replicates."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import stats

from jaxdoe.analysis.fit import Fit, by_term, label_contrasts
from jaxdoe.errors import DesignError, by_name, listing, probability, unknown
from jaxdoe.files import cells
from jaxdoe.files.tables import loose, read_table
from jaxdoe.problem.problem import Problem, checked_problem
from jaxdoe.problem.runs import code_table, natural_table, numeric_names, treatment_labels
from jaxdoe.results.display import Section, Sections, left_out_terms

ERROR_SOURCES = ("auto", "pure error", "residual")
FEW_DF = 2  # with no more, a t interval is over twice as wide as it would be with many
NO_POSTERIOR_TEST = (
    "Without replicates, the primary and the potential terms leave nothing to estimate the error from, so the "
    "potential terms have no intervals and no test. Add replicates, or use fewer potential terms."
)


class ErrorEstimate(NamedTuple):
    source: str  # "pure error", "residual", or for a posterior "residual of the full model"
    variance: float
    df: int
    alpha: float

    def intervals(self, estimates: Any, unit_variances: Any) -> dict[str, Any]:
        errors = np.sqrt(self.variance * unit_variances)
        half = stats.t.isf(self.alpha / 2, self.df) * errors
        return {"estimate": estimates, "standard error": errors, "lower": estimates - half, "upper": estimates + half}


@dataclass(frozen=True, eq=False)
class Posterior:
    """The potential coefficients given the data. Their joint credible region is (β - b)' S (β - b) <= threshold."""

    table: pd.DataFrame  # the mean b, with each term's own interval
    precision: pd.DataFrame  # S
    threshold: float  # q s² F(q, d; 1 - α). It is infinite where nothing estimates the error
    error: ErrorEstimate

    def contains(self, coefficients: Any = 0.0) -> bool:
        """Whether these coefficients lie in the joint credible region. By default: no contamination at all."""
        terms = self.table.index.tolist()
        if isinstance(coefficients := by_name(coefficients), Mapping) and set(coefficients) <= set(terms):
            coefficients = [coefficients.get(term, 0) for term in terms]
        if isinstance(coefficients, Mapping) or np.shape(coefficients) not in [(), (len(terms),)]:
            raise DesignError(f"Give one number, or a list or a mapping for the terms: {listing(terms)}.")
        if not self.error.df:
            warnings.warn(NO_POSTERIOR_TEST, stacklevel=2)
        gap = np.asarray(coefficients, float) - self.table["estimate"].to_numpy()
        return bool(gap @ self.precision.to_numpy() @ gap <= self.threshold)


@dataclass(frozen=True, eq=False, repr=False)
class Analysis(Sections):
    """Coefficients are in coded units, and the intercept is that of the average block.

    Attributes:
        coefficients: the estimates with their intervals and tests.
        anova: blocks, the model given the blocks, and the residual split into lack of fit and pure error.
        posterior: of the potential terms, or None if the problem has none.
        left_out: the runs with no response, by their "run" column or else by their row.
    """

    response: str
    error: ErrorEstimate
    coefficients: pd.DataFrame
    anova: pd.DataFrame
    posterior: Posterior | None
    left_out: list[str]
    fit: Fit

    def predict(self, table: Any) -> pd.DataFrame:
        """The mean response at settings in natural units, in the average block, with its confidence interval."""
        factors = self.fit.problem.factors
        settings = natural_table(read_table(table, list(factors), what="the settings"), factors)
        points = code_table(settings, factors)
        estimates = self.fit.rows(points) @ self.coefficients["estimate"].to_numpy()
        predictions = pd.DataFrame(self.error.intervals(estimates, self.fit.prediction_variances(points)))
        return pd.concat([settings, predictions.rename(columns=lambda name: name + "_" * (name in factors))], axis=1)

    def to_dict(self) -> dict[str, Any]:
        posterior = self.posterior and {
            "terms": self.posterior.table.to_dict("index"),
            "threshold": self.posterior.threshold,
            "error": self.posterior.error._asdict(),
            "contains_zero": self.posterior.contains(),
        }
        return {
            "response": self.response,
            "error": self.error._asdict(),
            "coefficients": self.coefficients.to_dict("index"),
            "anova": self.anova.to_dict("index"),
            "posterior": posterior,
            "left_out": self.left_out,
        }

    def sections(self) -> list[Section]:
        error, level = self.error, f"{100 * (1 - self.error.alpha):g}%"
        problem = self.fit.problem
        units = "Of the orthonormalized columns" if problem.orthonormalize else "In coded units"
        text = f"{units}, with {level} intervals from {error.source}: "
        text += f"s = {error.variance**0.5:.4g} on {error.df} df."
        if error.source != "pure error":
            text += " There is no pure error, so" * (not self.fit.pure_error_df) or " So"
            text += " the intervals hold only if the model is right."
        text += "".join(f" {each}" for each in (_thin_error(self.fit, error), left_out_terms(problem)) if each)
        if problem.space.in_mixture.any():
            text += " The mixture's linear terms are contrasts. Predict at a blend to get its response."
        if self.left_out:
            text += f" Left out for lack of a response: {listing(self.left_out)}."
        sections = [
            Section(f"Coefficients for {self.response}", text, self.coefficients),
            *label_contrasts(problem),
            Section("Analysis of variance", f"Each F is taken against {error.source}.", self.anova),
        ]
        if self.posterior is not None:
            verdict = "holds" if not self.posterior.error.df or self.posterior.contains() else "does not hold"
            text = f"The joint {level} credible region {verdict} the point where all of them are 0."
            text += f" It rests on the {self.posterior.error.source}, with {self.posterior.error.df} df."
            text = text if self.posterior.error.df else NO_POSTERIOR_TEST
            sections.append(Section("Posterior of the potential terms", text, self.posterior.table))
        return sections


def analyze(problem: Problem, table: Any, response: str = "y", *, alpha: float = 0.05, error: str = "auto") -> Analysis:
    """Fit the primary model to a run sheet with a column of responses. Runs with no response are left out.

    Args:
        error: the source of the error variance: "pure error", "residual", or "auto" for pure error if there is any.
    """
    alpha = probability("alpha", alpha)
    if error not in ERROR_SOURCES:
        raise unknown("error", error, ERROR_SOURCES)
    if not isinstance(response, str) or response in ("block", "run", *checked_problem(problem).factors):
        raise DesignError(
            f"{response!r} cannot be the response. Name a column that is no factor, as in response='yield'."
        )
    sheet = problem.read(table, [response])
    responses = cells.numbers(sheet, response, numeric_names(problem.factors), may_be_missing=True)
    known = ~np.isnan(responses)
    if not known.any():
        raise DesignError(f"The column {response!r} of {sheet.source} is empty. Fill in the responses.")
    if "block" in sheet.cells and (count := sheet.cells["block"].map(loose).nunique()) > len(problem.block_sizes):
        fitted = count if problem.is_blocked else 1
        message = f"The sheet has {count} blocks and the problem {len(problem.block_sizes)}. The fit has {fitted}."
        warnings.warn(message + " Check the block column, and blocks=.", stacklevel=2)
    missing = sheet.cells[~known]
    names = missing["run"] if "run" in missing else [None] * len(missing)
    left_out = [f"row {row}" if run is None else f"run {run}" for row, run in zip(missing.index, names, strict=True)]

    fit, responses = Fit(problem, problem.code(sheet._replace(cells=sheet.cells[known]))), responses[known]
    squares = _sums_of_squares(fit, responses)
    source = error if error != "auto" else "pure error" if fit.pure_error_df else "residual"
    df, total = squares[source]
    if df == 0 and fit.residual_df:
        raise DesignError('These runs have no pure error. Add replicates, or use error="residual".')
    if df == 0:
        raise DesignError(
            f"The {len(responses)} runs with a response leave nothing to estimate the error from. "
            "Add runs, replicates above all, or use a smaller model."
        )
    if total <= 1e-24 * responses @ responses:
        warnings.warn(f"The {source} is 0, so the tests and intervals mean nothing. Were values copied?", stacklevel=2)
    estimate = ErrorEstimate(source, total / df, df, alpha)
    if error == "auto" and (caution := _thin_error(fit, estimate)):
        warnings.warn(caution, stacklevel=2)
    coefficients = by_term(fit.names, estimate.intervals(fit.coefficients(responses), np.sum(fit.root**2, axis=1)))
    coefficients["t"] = coefficients["estimate"] / coefficients["standard error"]
    coefficients["p"] = 2 * stats.t.sf(coefficients["t"].abs(), df)
    posterior = _posterior(fit, responses, estimate) if fit.problem.potential_columns else None
    return Analysis(response, estimate, coefficients, _anova(squares, estimate), posterior, left_out, fit)


def _thin_error(fit: Fit, error: ErrorEstimate) -> str:
    if error.source != "pure error" or error.df > FEW_DF or not fit.lack_of_fit_df:
        return ""
    return (
        f"Every interval and test rests on only {error.df} df of pure error. If the replicates are an accident, "
        f'error="residual" has {fit.residual_df} df, and assumes that the model is right.'
    )


def _sums_of_squares(fit: Fit, responses: Float[np.ndarray, " n"]) -> dict[str, tuple[int, float]]:
    (n, b), treatments = fit.matrices.blocks.shape, treatment_labels(fit.runs.points)
    centered = responses - responses.mean()
    within_blocks = np.asarray(fit.matrices.centered(centered[:, None]))[:, 0]  # type: ignore[arg-type]
    residuals = fit.residuals(centered)
    both = pd.DataFrame(np.column_stack([centered, fit.matrices.blocks]))
    within = (both - both.groupby(treatments).transform("mean")).to_numpy()
    errors = _outside(within[:, 1:], within[:, 0])[0]
    parts = {
        "blocks": (b - 1, centered - within_blocks),
        "model": (fit.problem.model.n_primary, within_blocks - residuals),
        "residual": (fit.residual_df, residuals),
        "lack of fit": (fit.lack_of_fit_df, residuals - errors),
        "pure error": (fit.pure_error_df, errors),
        "total": (n - 1, centered),
    }
    return {
        name: (df, float(part @ part) if df else 0.0) for name, (df, part) in parts.items() if name != "blocks" or df
    }


def _outside(columns: Float[np.ndarray, "n c"], vector: Float[np.ndarray, " n"]) -> tuple[Float[np.ndarray, " n"], int]:
    """The vector less its fit to the columns, and their rank."""
    basis, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    basis = basis[:, sizes > 1e-8]
    return vector - basis @ (basis.T @ vector), basis.shape[1]


def _anova(squares: dict[str, tuple[int, float]], error: ErrorEstimate) -> pd.DataFrame:
    anova = pd.DataFrame.from_dict(squares, orient="index", columns=["df", "sum of squares"]).rename_axis("source")
    anova["mean square"] = (anova["sum of squares"] / anova["df"]).drop("total")
    # Blocks get no test: unless they are orthogonal to the model, their sum of squares holds its effects too.
    tested = ["model"] + ["lack of fit"] * (error.source == "pure error")
    anova["F"] = (anova["mean square"] / error.variance).where(anova.index.isin(tested))
    anova["p"] = stats.f.sf(anova["F"], anova["df"], error.df)
    return anova


def _posterior(fit: Fit, responses: Float[np.ndarray, " n"], error: ErrorEstimate) -> Posterior:
    """Section 3.1 of the paper: a flat prior on the blocks and the primary terms, and N(0, σ²τ²) on the others."""
    unexplained, terms = fit.residuals(fit.matrices.potential), fit.problem.potential_terms
    precision = unexplained.T @ unexplained + np.diag(1 / fit.matrices.tau2)
    covariance = np.linalg.inv(precision)
    if error.source == "residual":  # it holds the very terms that are to be tested
        rest, rank = _outside(unexplained, fit.residuals(responses))
        df = fit.residual_df - rank
        error = ErrorEstimate("residual of the full model", float(rest @ rest) / df if df else np.nan, df, error.alpha)
    threshold = len(terms) * error.variance * stats.f.isf(error.alpha, len(terms), error.df) if error.df else np.inf
    return Posterior(
        table=by_term(
            terms, error.intervals(covariance @ (unexplained.T @ fit.residuals(responses)), np.diag(covariance))
        ),
        precision=pd.DataFrame(precision, terms, terms),
        threshold=float(threshold),
        error=error,
    )
