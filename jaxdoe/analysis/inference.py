"""The analysis of a filled-in run sheet, with the error estimated from replicates."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import stats

from jaxdoe.analysis.anova import anova_of, lack_of_fit_test
from jaxdoe.analysis.fit import ERROR_SOURCES, Fit, by_term, label_contrasts
from jaxdoe.analysis.kenward_roger import KenwardRoger
from jaxdoe.analysis.posterior import NO_POSTERIOR_TEST, Posterior, posterior_of
from jaxdoe.analysis.variances import ErrorEstimate, ErrorSpace, ratios_of
from jaxdoe.errors import DesignError, listing, probability, unknown
from jaxdoe.problem.problem import Problem, checked_problem
from jaxdoe.problem.runs import code_table, natural_table, numeric_names
from jaxdoe.problem.units import RUN
from jaxdoe.results.display import Section, Sections, left_out_terms
from jaxdoe.tables import cells
from jaxdoe.tables.reading import loose, read_table

FEW_DF = 2  # with no more, a t interval is over twice as wide as it would be with many


@dataclass(frozen=True, eq=False, repr=False)
class Analysis(Sections):
    """Coefficients are in coded units, and the intercept is that of the average unit.

    Attributes:
        coefficients: the estimates with their intervals, tests and df.
        terms: the test of each term, given all the others.
        anova: blocks, the model given the blocks, and the residual split into lack of fit and pure error.
            With random strata, the tests of the model and of lack of fit.
        variance_components: of each random stratum, and of the runs. NaN where the terms leave a stratum no df.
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
    terms: pd.DataFrame
    variance_components: dict[str, float]
    inference: KenwardRoger

    def predict(self, table: Any) -> pd.DataFrame:
        """The mean response at settings in natural units, in the average unit, with its confidence interval."""
        factors = self.fit.problem.factors
        settings = natural_table(read_table(table, list(factors), what="the settings"), factors)
        points = code_table(settings, factors)
        estimates, error = self.coefficients["estimate"].to_numpy(), self.error
        predictions = pd.DataFrame(
            self.inference.intervals(self.fit.rows(points), estimates, error.variance, error.alpha)
        )
        predictions = predictions.drop(columns="df")
        return pd.concat([settings, predictions.rename(columns=lambda name: name + "_" * (name in factors))], axis=1)

    def to_dict(self) -> dict[str, Any]:
        posterior = self.posterior and {
            "terms": self.posterior.table.to_dict("index"),
            "threshold": self.posterior.threshold,
            "error": self.posterior.error._asdict(),
            "contains_zero": bool(np.isinf(self.posterior.threshold)) or self.posterior.contains(),
        }
        return {
            "response": self.response,
            "error": self.error._asdict(),
            "coefficients": self.coefficients.to_dict("index"),
            "terms": self.terms.to_dict("index"),
            "variance_components": self.variance_components,
            "anova": self.anova.to_dict("index"),
            "posterior": posterior,
            "left_out": self.left_out,
        }

    def sections(self) -> list[Section]:
        error, level = self.error, f"{100 * (1 - self.error.alpha):g}%"
        problem = self.fit.problem
        units = "Of the orthonormalized columns" if problem.orthonormalize else "In coded units"
        text = f"{units}, with {level} intervals from {error.source}: "
        text += (
            "by REML, with Kenward and Roger's standard errors and df."
            if self.fit.ratios
            else f"s = {error.variance**0.5:.4g} on {error.df} df."
        )
        if error.source != "pure error":
            text += " There is no pure error, so" * (not self.fit.pure_error_df) or " So"
            text += " the intervals hold only if the model is right."
        text += "".join(f" {each}" for each in (_thin_error(self), left_out_terms(problem)) if each)
        if problem.space.in_mixture.any():
            text += " The mixture's linear terms are contrasts. Predict at a blend to get its response."
        if self.left_out:
            text += f" Left out for lack of a response: {listing(self.left_out)}."
        against = error.source + ", but that of lack of fit against pure error" * (
            bool(self.fit.ratios) and error.source != "pure error"
        )
        sections = [
            Section(f"Coefficients for {self.response}", text, self.coefficients),
            *label_contrasts(problem),
            *self._variance_sections(),
            Section("Tests of the terms", "Each is given all the others.", self.terms),
            Section("Analysis of variance", f"Each F is taken against {against}.", self.anova),
        ]
        if self.posterior is not None:
            has_test = np.isfinite(self.posterior.threshold)
            verdict = "holds" if not has_test or self.posterior.contains() else "does not hold"
            text = f"The joint {level} credible region {verdict} the point where all of them are 0."
            text += f" It rests on the {self.posterior.error.source}"
            text += "." if self.fit.ratios else f", with {self.posterior.error.df} df."
            text = text if has_test else NO_POSTERIOR_TEST
            sections.append(Section("Posterior of the potential terms", text, self.posterior.table))
        return sections

    def _variance_sections(self) -> list[Section]:
        if not self.fit.ratios:
            return []
        variances = pd.Series(self.variance_components).rename_axis("stratum")
        table = pd.DataFrame({"variance": variances, "over the runs'": variances / variances[RUN]})
        return [
            Section("Variance components", " ".join([f"From {self.error.source}.", *_variance_cautions(self)]), table)
        ]


def analyze(problem: Problem, table: Any, response: str = "y", *, alpha: float = 0.05, error: str = "auto") -> Analysis:
    """Fit the primary model to a run sheet with a column of responses. Runs with no response are left out.

    Args:
        error: the source of the error variance: "pure error", "residual", or "auto" for pure error if it
            can estimate every variance.
    """
    alpha = probability("alpha", alpha)
    if error not in ERROR_SOURCES:
        raise unknown("error", error, ERROR_SOURCES)
    if not isinstance(response, str) or response in (
        "block",
        "run",
        *checked_problem(problem).factors,
        *problem.places.table,
    ):
        raise DesignError(
            f"{response!r} cannot be the response. Name a column that is no factor or unit, as in response='yield'."
        )
    sheet = problem.read(table, [response])
    responses = cells.numbers(sheet, response, numeric_names(problem.factors), may_be_missing=True)
    known = ~np.isnan(responses)
    if not known.any():
        raise DesignError(f"The column {response!r} of {sheet.source} is empty. Fill in the responses.")
    has_blocks = problem.places.reads_blocks and "block" in sheet.cells
    if has_blocks and (count := sheet.cells["block"].map(loose).nunique()) > len(problem.block_sizes):
        fitted = count if problem.is_blocked else 1
        message = f"The sheet has {count} blocks and the problem {len(problem.block_sizes)}. The fit has {fitted}."
        warnings.warn(message + " Check the block column, and blocks=.", stacklevel=2)
    missing = sheet.cells[~known]
    names = missing["run"] if "run" in missing else [None] * len(missing)
    left_out = [f"row {row}" if run is None else f"run {run}" for row, run in zip(missing.index, names, strict=True)]

    fit, responses = Fit(problem, problem.code(sheet._replace(cells=sheet.cells[known]))), responses[known]
    analysis = _analysis(fit, responses, error, alpha, response, left_out)
    if analysis.error.variance * max(analysis.error.df, 1) <= 1e-24 * responses @ responses:
        message = f"The {analysis.error.source} is 0, so the tests and intervals mean nothing. Were values copied?"
        warnings.warn(message, stacklevel=2)
    for caution in filter(None, [_thin_error(analysis) * (error == "auto"), *_variance_cautions(analysis)]):
        warnings.warn(caution, stacklevel=2)
    return analysis


def _analysis(
    fit: Fit, responses: Float[np.ndarray, " n"], source: str, alpha: float, response: str, left_out: list[str]
) -> Analysis:
    spaces = fit.error_spaces()
    errors = _chosen(spaces, source, fit)
    variances = errors.estimate(responses)
    fit, error = fit.at_ratios(ratios_of(variances)), ErrorEstimate(errors.source, variances[RUN], errors.run_df, alpha)
    inference, estimates, unit = KenwardRoger(fit, errors), fit.coefficients(responses), np.eye(len(fit.names))

    def tests(contrasts: dict[str, Any]) -> dict[str, dict[str, float]]:
        return {name: inference.test(each, estimates, error.variance) for name, each in contrasts.items()}

    coefficients = by_term(fit.names, inference.intervals(unit, estimates, error.variance, alpha))
    coefficients["t"] = coefficients["estimate"] / coefficients["standard error"]
    coefficients["p"] = 2 * stats.t.sf(coefficients["t"].abs(), coefficients["df"])
    coefficients["df"] = coefficients.pop("df")
    if fit.ratios:
        rows = tests({"model": unit[1:]}) | {"lack of fit": lack_of_fit_test(fit, responses, spaces.get("pure error"))}
        anova = pd.DataFrame.from_dict(rows, orient="index").rename_axis("source")
    else:
        anova = anova_of(fit, responses, error, ErrorSpace.of_replicates(fit.runs))
    terms = pd.DataFrame.from_dict(tests(fit.term_contrasts), orient="index", columns=["df", "error df", "F", "p"])
    return Analysis(
        response=response,
        error=error,
        coefficients=coefficients,
        anova=anova,
        posterior=posterior_of(fit, responses, errors, alpha) if fit.problem.potential_columns else None,
        left_out=left_out,
        fit=fit,
        terms=terms.rename_axis("term"),
        variance_components={name: variances[name] for name in (*fit.ratios, RUN)},
        inference=inference,
    )


def _chosen(spaces: dict[str, ErrorSpace], source: str, fit: Fit) -> ErrorSpace:
    if not spaces:
        lacking = (
            "tell the variances of the strata and of the runs apart" if fit.residual_df else "estimate the error from"
        )
        raise DesignError(
            f"The {len(fit.runs.points)} runs with a response leave nothing to {lacking}. "
            "Add runs, replicates above all, or use a smaller model."
        )
    if source != "auto" and source not in spaces:
        names = [repr(name) for name in (*fit.ratios, RUN) if not fit.runs.pure_error_of(name)]
        where = f" in the stratum {listing(names)}" * bool(fit.ratios)
        raise DesignError(f'These runs have no pure error{where}. Add replicates, or use error="residual".')
    return spaces.get(source) or next(iter(spaces.values()))


def _thin_error(analysis: Analysis) -> str:
    fit, df = analysis.fit, analysis.coefficients["df"]
    if analysis.error.source != "pure error" or not df[df > 0].min() <= FEW_DF or not fit.lack_of_fit_df:
        return ""
    if fit.ratios:
        thin = listing(df.index[(df > 0) & (df <= FEW_DF)], 8)
        return (
            f"At most {FEW_DF} df of pure error stand behind: {thin}. "
            'error="residual" may have more, and assumes that the model is right.'
        )
    return (
        f"Every interval and test rests on only {analysis.error.df} df of pure error. If the replicates are an "
        f'accident, error="residual" has {fit.residual_df} df, and assumes that the model is right.'
    )


def _variance_cautions(analysis: Analysis) -> list[str]:
    variances = {name: each for name, each in analysis.variance_components.items() if name != RUN}
    at_zero = "The variance of {!r} is estimated at zero. Its units may still differ, by less than these data can show."
    hidden = (
        "The terms use up all the units of {!r}, so its variance cannot be estimated, and what rests on it has no "
        "test. Add units, or leave out some of its terms."
    )
    return [(at_zero if each == 0 else hidden).format(name) for name, each in variances.items() if not each > 0]
