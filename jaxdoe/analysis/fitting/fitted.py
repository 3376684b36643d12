"""A fitted response: its numbers. `Analysis` adds the best settings and the verdict."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import stats

from jaxdoe.analysis.fitting.choices import chance_intervals
from jaxdoe.analysis.fitting.covariates import CovariateFit
from jaxdoe.analysis.fitting.extrapolation import FAR, impossible, is_extrapolated, variance_ratios
from jaxdoe.analysis.fitting.fit import Fit
from jaxdoe.analysis.fitting.kenward_roger import FurtherRuns, KenwardRoger, t_intervals
from jaxdoe.analysis.fitting.least_squares import LinearFit
from jaxdoe.analysis.fitting.lenth import SOURCE as BY_LENTH
from jaxdoe.analysis.fitting.lenth import lenth_table
from jaxdoe.analysis.fitting.likelihood_fit import LikelihoodFit
from jaxdoe.analysis.fitting.observed import Observed
from jaxdoe.analysis.fitting.posterior import Posterior
from jaxdoe.analysis.fitting.reml import ErrorEstimate
from jaxdoe.analysis.fitting.wald import Wald
from jaxdoe.errors import DesignError, listing, unknown
from jaxdoe.problem.models.likelihood import MeanFunction
from jaxdoe.problem.models.transforms import Transform
from jaxdoe.problem.problem import Problem, refuse_prior
from jaxdoe.problem.region.points import Points, code_table, natural_table
from jaxdoe.support.tables.cells import typed_column, unit_keys
from jaxdoe.support.tables.reading import read_table

RUN_DRAWS = 20_000


@dataclass(frozen=True, eq=False, repr=False)
class Fitted:
    response: str
    error: ErrorEstimate
    coefficients: pd.DataFrame
    anova: pd.DataFrame
    posterior: Posterior | None
    left_out: list[str]
    fit: Fit
    terms: pd.DataFrame
    variance_components: dict[str, float]
    residuals: pd.DataFrame
    r_squared: float
    adjusted_r_squared: float
    predicted_r_squared: float
    responses: Float[np.ndarray, " n"]  # on their own scale, in the order of the fit's runs
    mean: MeanFunction
    inference: KenwardRoger | Wald
    covariate_fit: CovariateFit | None
    observed: Observed
    weighted_residuals: Float[np.ndarray, " n"]  # whitened, or Pearson's
    notes: tuple[str, ...] = ()  # what the reader must know of how it was fitted
    has_converged: bool = True
    outputs: tuple[str, ...] = ()  # of a fit of several, those that it predicts

    @property
    def problem(self) -> Problem:
        return self.fit.problem

    @cached_property
    def estimates(self) -> Float[np.ndarray, " 1+p"]:
        return self.coefficients["estimate"].to_numpy()

    @property
    def scale_name(self) -> str:
        """What the model is linear in."""
        return self.mean.link.of(self.mean_name)

    @property
    def mean_name(self) -> str:
        """What the model gives for one run by itself."""
        return "utility" if self.problem.family == "choice" else self.response

    @property
    def primary_estimates(self) -> Float[np.ndarray, " p"]:
        """Of a linear predictor's columns, without its intercept or an opt-out."""
        return self.estimates[self.primary_positions]

    @property
    def primary_positions(self) -> Int[np.ndarray, " p"]:
        return self.mean.has_intercept + np.arange(len(self.problem.primary_columns))

    def of_output(self, name: str) -> "Fitted":
        names = () if self.problem.likelihood is None else self.problem.likelihood.outputs
        if len(names) < 2:
            raise DesignError("This model has only one output, so there is none to choose.")
        if name not in names:
            raise unknown("output", name, names)
        fit, own = (
            cast(LikelihoodFit, self.fit).of_output(names.index(name)),
            self.observed.outputs == names.index(name),
        )
        responses = self.observed.responses[own] if np.sum(own) > 1 else self.observed.responses  # which set a scale
        return replace(self, response=name, fit=fit, mean=fit.mean, responses=responses, outputs=(name,))

    def check_one_output(self) -> None:
        if len(self.outputs) > 1:
            raise DesignError(
                f"The model has the outputs {listing(self.outputs)}. Choose one, with response= or with "
                f"analysis.for_output({self.outputs[0]!r})."
            )

    def linear_fit(self, what: str, advice: str) -> LinearFit:
        """For something that only least squares has."""
        refuse_prior(self.problem, what, advice)
        return cast(LinearFit, self.fit)

    @cached_property
    def lenth(self) -> pd.DataFrame:
        fit = self.linear_fit("Lenth's margins", "Read the tests of the terms.")
        return lenth_table(fit, self.mean.link.predictor(self.responses), self.error.alpha)

    @property
    def has_use_for_lenth(self) -> bool:
        return self.problem.likelihood is None and not self.fit.pure_error_df and len(self.problem.primary_columns) >= 3

    def predicted(self, points: Points) -> Float[np.ndarray, " points"]:
        """At coded points, on the response's scale."""
        self.check_one_output()
        return self.mean(points, self.estimates)

    def intervals(
        self, points: Points, new: FurtherRuns | None = None, covariates: pd.DataFrame | None = None
    ) -> dict[str, Any]:
        """At coded points, on the response's scale: of the true mean, or of the mean of some `new` runs."""
        likelihood, error = self.problem.likelihood, self.error
        self.check_one_output()
        rows, inference, estimates = self.fit.rows(points), self.inference, self.estimates
        offsets = 0 if self.mean.curve is None else self.mean.predictor(points, estimates) - rows @ estimates
        if self.covariate_fit is not None and covariates is not None:
            rows = np.hstack([rows, self.covariate_fit.columns(points, covariates)])
            inference, estimates = self.covariate_fit.inference, self.covariate_fit.estimates
        errors = inference.errors(rows, error.variance, new if likelihood is None else None)  # type: ignore[arg-type]
        found = t_intervals(rows @ estimates + offsets, *errors, error.alpha)
        if new is None or likelihood is None or likelihood.is_choice:
            return self.on_own_scale(found)
        lower, upper = self._of_new_runs(points, found["estimate"], found["standard error"], new)
        return self.on_own_scale(found) | {"lower": lower, "upper": upper}

    def predictor_intervals(
        self, rows: Float[np.ndarray, "points p"], predictors: Float[np.ndarray, " points"]
    ) -> dict[str, Any]:
        return t_intervals(predictors, *self.inference.errors(rows, self.error.variance), self.error.alpha)

    def on_own_scale(self, found: dict[str, Any]) -> dict[str, Any]:
        """From the intervals of a predictor."""
        link, predictors = self.mean.link, found["estimate"]
        means, errors = link.mean(predictors), found["standard error"] * np.abs(link.slope(predictors))
        if isinstance(link, Transform):  # beyond the end of its scale, there is no standard error
            reported = link.reported(predictors)
            means, errors = reported, np.where(reported == means, errors, np.nan)
        lower, upper = link.interval(found["lower"], found["upper"])
        return found | {"estimate": means, "standard error": errors, "lower": lower, "upper": upper}

    @property
    def typical_size(self) -> float:
        """The trials or the exposure of a new run. They are the median of the runs', and 1 for any other response."""
        if self.observed.exposure is not None:
            return float(np.median(self.observed.trials))
        return int(np.median(self.observed.trials)) if self.problem.family == "binomial" else 1

    def _of_new_runs(self, points: Points, predictors: np.ndarray, errors: np.ndarray, new: FurtherRuns) -> np.ndarray:
        """The interval of their mean in one new unit, by simulation unless it is normal."""
        fit, rng, alpha = cast(LikelihoodFit, self.fit), np.random.default_rng(0), self.error.alpha
        estimator, errors = fit.estimator, np.sqrt(errors**2 + fit.between_units(points))
        stated = fit.stated_variances(points, self.mean.link.mean(predictors))
        if estimator.family.is_plain:
            half = stats.t.isf(alpha / 2, self.error.df) * np.sqrt(
                errors**2 + self.error.variance * stated / new.number
            )
            return np.array([predictors - half, predictors + half])

        df = min(self.error.df, 1e9)
        inflation = df / rng.chisquare(df, (RUN_DRAWS, 1))  # of the variance, which is only an estimate
        drawn = predictors + errors * np.sqrt(inflation) * rng.normal(size=(RUN_DRAWS, 1))
        family, variance = estimator.family, self.error.variance
        sizes, total = new.sizes or (self.typical_size,) * new.number, 0
        for size in sizes:
            dispersion = variance * inflation * stated if family.has_dispersion else variance
            dispersion = min(dispersion, size - 1e-6) if family.name == "binomial" else dispersion
            total += size * family.simulate(drawn, size, dispersion, rng)
        runs = total / np.sum(sizes)
        return np.quantile(runs, [alpha / 2, 1 - alpha / 2], axis=0, method="inverted_cdf")

    @property
    def covariate_coefficients(self) -> pd.DataFrame | None:
        """A number's is per natural unit, and a label's is its difference from the first. None without covariates."""
        return None if self.covariate_fit is None else self.covariate_fit.coefficients

    @property
    def covariate_terms(self) -> pd.DataFrame | None:
        """The test of each covariate, given the model and the other covariates."""
        return None if self.covariate_fit is None else self.covariate_fit.terms

    def predict(self, table: Any) -> pd.DataFrame:
        """The mean response at settings in natural units, with its confidence interval.

        It is for the average unit, but for any covariates that the table gives. Several outputs each have their rows,
        which a column `output` names. For choices, it is each row's chance within its `block`, or else in the table.
        """
        if len(self.outputs) > 1:
            parts = {name: self.of_output(name).predict(table) for name in self.outputs}
            return (
                pd.concat(parts, names=["output_" if "output" in self.problem.factors else "output"])
                .reset_index(0)
                .reset_index(drop=True)
            )
        if self.problem.family == "choice":
            return self._chances(table)
        factors, covariates = self.problem.factors, self.covariate_fit
        read = read_table(table, list(factors), self.problem.unit_columns.fitted_covariates, "the settings")
        settings = natural_table(read, factors)
        points = code_table(settings, factors)
        cautions = self.cautions_at(points)
        given = None if covariates is None else covariates.given_in(read)
        settings, intervals = pd.concat([settings, given], axis=1), self.intervals(points, covariates=given)
        if covariates is not None and (unheeded := [name for name in covariates.tangled if name in read.cells]):
            cautions.append(
                f"The predictions are averaged over {listing(unheeded)}, whose effects these runs cannot tell "
                "from those of the other units."
            )
        if covariates is not None and given is not None and (beyond := covariates.beyond_their_range(given)):
            cautions.append(
                f"These lie outside their range in the runs, so the prediction is an extrapolation: {listing(beyond)}."
            )
        for caution in cautions:
            warnings.warn(caution, stacklevel=2)
        return self.beside(settings, pd.DataFrame(intervals).drop(columns="df"))

    def _chances(self, table: Any) -> pd.DataFrame:
        """An opt-out is in every set, whether or not the table has a row for it."""
        problem, factors = self.problem, self.problem.factors
        read = read_table(table, list(factors), ["block"], "the settings")
        is_given = ~problem.opt_out_rows(read)
        settings = natural_table(read, factors, may_be_empty=True)
        points = code_table(natural_table(read._replace(cells=read.cells[is_given]), factors), factors)
        for caution in self.cautions_at(points):
            warnings.warn(caution, stacklevel=3)
        sets = np.zeros(len(settings), int)
        if "block" in read.cells:
            settings.insert(0, "block", typed_column(read, "block"))
            sets = pd.factorize(pd.Series(unit_keys(read, "block"), dtype=object))[0]
        numbers = chance_intervals(cast(LikelihoodFit, self.fit), self.error, points, sets, is_given)
        return self.beside(settings, pd.DataFrame(numbers))

    def cautions_at(self, points: Points) -> list[str]:
        """Why the predictions at these coded points may not hold."""
        cautions, far = [], np.flatnonzero(is_extrapolated(self.fit, points))
        if len(far):
            which = "These settings lie" if len(points) == 1 else f"Rows {listing(far + 1, 8)} of the settings lie"
            if len(far) == 1 < len(points):
                which = f"Row {far[0] + 1} of the settings lies"
            ratio = variance_ratios(self.fit, points[far]).max()
            cautions.append(f"{which} outside the region of the runs, so the prediction is an extrapolation.")
            if ratio > FAR:
                cautions[-1] += f" Its variance reaches {ratio:.1f} times the largest at any run."
        if self.problem.family == "choice":  # a utility may be anything
            return cautions
        return [*cautions, *filter(None, [impossible(self.responses, self.predicted(points))])]

    @property
    def model_stands_out(self) -> bool:
        return bool(self.anova.loc["model", "p"] < self.error.alpha)

    @property
    def is_not_zero(self) -> Bool[np.ndarray, " p"]:
        """For each primary column, whether its estimate is more than rounding."""
        return np.abs(self.primary_estimates) > 1e-10 * np.abs(self.estimates).max()

    @property
    def evidence_by_column(self) -> Float[np.ndarray, " p"]:
        """For each primary column, how clearly its term shows. Above 1, it stands out from the noise."""
        if self.error.source == BY_LENTH:  # each stratum has its own margin
            return (self.lenth["estimate"].abs() / self.lenth["margin"]).fillna(0).to_numpy()
        p = self.terms["p"].fillna(1)[[column.term for column in self.problem.primary_columns]]
        return self._evidence_of(p.to_numpy())

    def _evidence_of(self, p: Any) -> Any:
        return np.log(np.maximum(p, 1e-300)) / np.log(self.error.alpha)

    @cached_property
    def evidence_by_factor(self) -> Float[np.ndarray, " factors"]:
        """That of each factor's clearest term, or of its terms together. It is -1 for a factor outside the model."""
        evidence = np.full(len(self.problem.factors), -1.0)
        if self.mean.curve is not None:  # its parameters belong to no one factor
            evidence[list(self.fit.factors_in_model)] = 2 if self.model_stands_out else 0
            return evidence
        for own, factors in zip(self.evidence_by_column, self.problem.models.factors_of_columns[0], strict=True):
            evidence[list(factors)] = np.maximum(evidence[list(factors)], own)
        if self.model_stands_out and self.error.source != BY_LENTH and self.error.variance > 0:
            for factor in np.flatnonzero((evidence >= 0) & (evidence <= 1)):
                evidence[factor] = np.fmax(evidence[factor], self._joint_evidence(int(factor)))
        return evidence

    def _joint_evidence(self, factor: int) -> float:
        """Of all a factor's terms. Where the runs cover only a part of its range, they can hide each other."""
        has_it = [factor in each for each in self.problem.models.factors_of_columns[0]]
        contrasts = np.eye(len(self.estimates))[self.primary_positions[has_it]]
        p = self.inference.test(contrasts, self.estimates, self.error.variance)["p"]
        return float(self._evidence_of(p))

    @cached_property
    def depends_on_the_unit(self) -> Bool[np.ndarray, " factors"]:
        """Which factors have a product with a covariate that stands out."""
        tests, names = self.covariate_terms, set[str]()
        for covariate, columns in self.problem.models.products.items():
            assert tests is not None
            for column in columns:
                if tests.loc[f"{column.term}:{covariate}", "p"] < self.error.alpha:
                    names.update(column.factors)
        return np.array([name in names for name in self.problem.factors])

    def beside(self, settings: pd.DataFrame, numbers: pd.DataFrame) -> pd.DataFrame:
        return pd.concat(
            [settings, numbers.rename(columns=lambda name: f"{name}_" if name in settings else name)], axis=1
        )
