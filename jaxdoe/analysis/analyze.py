"""The analysis that a user gets: the fitted response with its best settings, as text and as a page."""

import os
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxdoe.analysis.comparisons.means import LevelMeans
from jaxdoe.analysis.fitting.box_cox import BoxCox, box_cox_of
from jaxdoe.analysis.fitting.confirmation import confirmation_of
from jaxdoe.analysis.fitting.draws import posterior_draws
from jaxdoe.analysis.fitting.fitted import Fitted
from jaxdoe.analysis.fitting.kenward_roger import FurtherRuns
from jaxdoe.analysis.fitting.observed import as_declared, exposure_or_trials
from jaxdoe.analysis.fitting.response import fitted_response
from jaxdoe.analysis.fitting.sheets import read_sheet
from jaxdoe.analysis.process.variation import Variation, in_use, robust_point
from jaxdoe.analysis.selection.missing_terms import missing_terms
from jaxdoe.analysis.surface.ascent import ascent_of
from jaxdoe.analysis.surface.canonical import StationaryPoint, stationary_point_of
from jaxdoe.analysis.surface.equation import equation_of
from jaxdoe.analysis.surface.goals import best_point, missed_target
from jaxdoe.analysis.surface.scope import Scope
from jaxdoe.analysis.surface.spread import Spread, spread_of
from jaxdoe.analysis.verdict import advice, cautions
from jaxdoe.analysis.verdict import findings as verdict
from jaxdoe.analysis.verdict.labels import labels_that_matter, section_on, sentence_on
from jaxdoe.analysis.verdict.tables import tables_of
from jaxdoe.designs.display import Section, Sections
from jaxdoe.designs.saved_format import with_floats_changed
from jaxdoe.errors import DesignError, whole_number
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.points import Points
from jaxdoe.problem.responses import checked_goal

DRAWS, MOST_DRAWS = 500, 1_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Analysis(Fitted, Sections):
    """A fitted response. Coefficients are in coded units, and the intercept is that of the average unit.

    Attributes:
        coefficients: the estimates with their intervals, tests and df.
        terms: the test of each term, given all the others.
        anova: blocks, the model given the blocks, and the residual split into lack of fit and pure error. A two-level
            design with center runs has the row "curvature" as well. With random strata, the tests of the model and of
            lack of fit.
        variance_components: of each random stratum, and of the runs. NaN where the terms leave a stratum no df.
        posterior: of the potential terms, or None if the problem has none.
        residuals: by run, in the order of the runs: the fit, the residual, its leverage and Cook's distance.
        r_squared: with `adjusted_r_squared` and `predicted_r_squared`.
        lenth: Lenth's margins for each coefficient, which need no replicates.
        left_out: the runs with no response, by their "run" column or else by their row.
        goal: for which it shows the best settings when it is printed or saved.
    """

    goal: str | float | None = None
    _scope: Mapping[str, Any] = field(default_factory=dict)  # the `limits` and `hold` of those settings

    @property
    def equation(self) -> pd.Series:
        """The coefficients in natural units, by term. A label is set against the first, and a mixture has Scheffé's."""
        return equation_of(self)

    def stationary_point(self, at: Mapping[str, Any] | None = None) -> StationaryPoint:
        """Where a quadratic model is level, and whether that is a peak.

        Args:
            at: the label of each categorical factor that changes the surface's shape.
        """
        return stationary_point_of(self, at)

    def optimum(
        self,
        goal: str | float = "max",
        *,
        limits: Mapping[str, Any] | None = None,
        hold: Mapping[str, Any] | None = None,
        variation: Mapping[str, float] | None = None,
    ) -> pd.DataFrame:
        """The best feasible settings. A target out of reach gives the nearest.

        Args:
            goal: "max", "min" or a number to hit.
            limits: for some factors, `(low, high)`, with None for no limit.
            hold: for some factors, the one setting that they keep.
            variation: for some factors, the standard deviation by which they vary about their settings in use. It
                then minimises the mean squared distance from a target, or else optimises the mean in use.

        Returns:
            One row: the settings, the columns of `predict`, and "run lower" and "run upper" for one confirmation run
            at just those settings. With `variation`, "transmitted sd" is what that adds to the response in use.
        """
        goal = checked_goal(goal)
        scope, varying = (
            Scope(self.problem.design_region, limits, hold),
            Variation(self.problem.design_region, variation),
        )
        point = robust_point(self, goal, scope, varying) if varying else best_point(self, goal, scope)
        for caution in filter(None, ["" if varying else missed_target(self, goal, point), *self.cautions_at(point)]):
            warnings.warn(caution, stacklevel=2)
        mean, run = self.intervals(point), self.intervals(point, new=FurtherRuns())
        of_a_run = {} if self.problem.family == "choice" else {"run lower": run["lower"], "run upper": run["upper"]}
        numbers = pd.DataFrame(mean | of_a_run).drop(columns="df")
        if variation is not None:
            numbers["transmitted sd"] = np.sqrt(in_use(self, varying, point)[1])
        return self.beside(self.problem.decode(point), numbers)

    def confirm(self, table: Any) -> pd.DataFrame:
        """Whether the mean of some confirmation runs lies in its prediction interval.

        Args:
            table (DataFrame, mapping or path): the runs, with their responses. Those at one setting are taken to share
                one new unit of each random stratum, unless the table has that stratum's column. Fixed blocks are
                averaged.

        Returns:
            A row for each setting: its `runs`, their `observed` mean, the `estimate`, `lower`, `upper` and `agrees`.
        """
        return confirmation_of(self, table)

    def means(self, factor: str) -> pd.DataFrame:
        """The least-squares mean of each level of a factor, on the response's scale.

        Other labels and blocks are averaged equally, and numbers are at the middle of their ranges.

        Returns:
            By level: the columns of `predict`, and `group`. Levels that share a letter do not differ by Tukey's test.
        """
        return self._level_means(factor).table

    def comparisons(self, factor: str, control: Any = None) -> pd.DataFrame:
        """Tukey's comparisons of every two of those means, or Dunnett's of each with a `control`.

        Returns:
            A row for each pair: `first`, `second`, the `estimate` of first less second, its `standard error`, and
            `lower`, `upper` and `p`, which hold for all the pairs at once.
        """
        return self._level_means(factor).comparisons(control)

    def _level_means(self, factor: str) -> LevelMeans:
        means = LevelMeans(self, factor)
        for caution in means.cautions:
            warnings.warn(caution, stacklevel=3)
        return means

    @cached_property
    def _labels(self) -> list[LevelMeans]:
        return labels_that_matter(self)

    def optimum_spread(
        self,
        goal: str | float = "max",
        *,
        draws: int = DRAWS,
        seed: int = 0,
        limits: Mapping[str, Any] | None = None,
        hold: Mapping[str, Any] | None = None,
    ) -> Spread:
        """How far the noise and the potential terms could move the best settings, and what that would cost.

        Args:
            goal: "max", "min" or a number to hit.
            draws: how many plausible surfaces are optimised.
            seed: of the random numbers.
            limits: for some factors, `(low, high)`, with None for no limit.
            hold: for some factors, the one setting that they keep.
        """
        count = whole_number("draws", draws, 2, MOST_DRAWS)
        scope = Scope(self.problem.design_region, limits, hold)
        return spread_of(self, checked_goal(goal), count, whole_number("seed", seed, 0), scope)

    def ascent(self, goal: str = "max", distances: Iterable[float] | None = None) -> pd.DataFrame:
        """The best settings at each coded distance from the center, with the columns of `predict`.

        For a plane that is the path of steepest ascent, and for a quadratic the ridge path. It may leave the factors'
        ranges, where the model is only a guide, but keeps to the constraints and to a mixture's total.

        Args:
            goal: "max" or "min".
            distances: by default from 0 to 3, in steps of 0.5. A factor's range reaches to 1.
        """
        return ascent_of(self, goal, distances)

    def draws(self, count: int = 1024, seed: int = 0) -> pd.DataFrame:
        """Plausible values of the parameters, a row for each draw. They can be the `prior` of the next design.

        They are those of the fitted model, so the potential terms play no part.
        """
        rng = np.random.default_rng(whole_number("seed", seed, 0))
        drawn = posterior_draws(self, whole_number("count", count, 1, 100_000), rng, with_potential=False)
        return pd.DataFrame(drawn, columns=self.fit.names)

    def for_output(self, name: str) -> "Analysis":
        """The same fit of several outputs, with its predictions, best settings and plots for this one alone."""
        return analysis_of(self.of_output(name), self.goal, self._scope)

    def box_cox(self) -> BoxCox:
        """The power of the response that the primary model suits best, with its 95% likelihood interval."""
        return box_cox_of(
            self.linear_fit("Box-Cox power", "Its family and link already set the scale."), self.responses
        )

    @cached_property
    def _best(self) -> tuple[Points | None, Spread | None]:
        if self.goal is None:
            return None, None
        point = best_point(self, self.goal, Scope(self.problem.design_region, **self._scope))
        with suppress(DesignError):
            return point, self.optimum_spread(self.goal, **self._scope)
        return point, None

    @property
    def _advice(self) -> tuple[Points | None, Spread | None]:
        """What is shown of the best settings."""
        return self._best if advice.supports_advice(self) else (None, None)

    @cached_property
    def _missing_terms(self) -> list[str]:
        return [] if cautions.zero_error(self) else missing_terms(self)

    def verdict(self) -> list[str]:
        """Whether the model fits, which terms matter, where to set the factors, and what to worry about."""
        (point, spread), best = self._advice, ['For the best settings, give a goal: "max", "min" or a target.']
        if len(self.outputs) > 1:
            best = []
        elif not advice.supports_advice(self):
            best = [advice.without_grounds(self)]
        elif self.goal is not None and point is not None:
            best = [advice.of_the_best(self, self.goal, point), *([spread.verdict()] if spread else [])]
        return self._verdict_with(best)

    def verdict_on_the_fit(self) -> list[str]:
        """The same without the best settings, which several responses have in common."""
        return self._verdict_with([])

    def _verdict_with(self, best: list[str]) -> list[str]:
        findings = [verdict.of_the_fit(self), *verdict.of_curvature(self), verdict.of_the_terms(self)]
        findings += [*map(sentence_on, self._labels), *verdict.of_untested_terms(self), *verdict.of_the_units(self)]
        findings += verdict.of_exposure(self)
        return [*findings, *self._missing_terms, *verdict.of_covariates(self), *best, *verdict.worries(self)]

    def all_sections(self) -> list[Section]:
        return [*self._findings(), *tables_of(self)]

    def _findings(self) -> list[Section]:
        spread = self._advice[1]
        tables = [] if spread is None else [each for each in spread.tables() if len(each.table)]  # type: ignore[arg-type]
        return [Section("Verdict", "\n".join(self.verdict()), None), *tables, *map(section_on, self._labels)]

    def _repr_html_(self) -> str:
        from jaxdoe.plots.pages.analysis import analysis_html  # matplotlib is slow to import

        return analysis_html(self, *self.page_parts())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write what a notebook shows, and a profiler with a slider for each factor, as one HTML page."""
        from jaxdoe.plots.pages.analysis import save_analysis

        save_analysis(path, self)

    def page_parts(self) -> tuple[Points | None, list[Section], list[Section]]:
        """The best settings, the findings, and the tables."""
        findings = self._findings()
        return self._advice[0], findings, self.sections()[len(findings) :]

    def to_dict(self) -> dict[str, Any]:
        """The findings and the tables, with None for a number that does not exist."""
        posterior, (point, spread) = self.posterior, self._best
        record = {
            "response": self.response,
            "verdict": self.verdict(),
            "error": self.error._asdict(),
            **{name: getattr(self, name).to_dict("index") for name in ("coefficients", "terms", "anova")},
            "lenth": self.lenth.to_dict("index") if self.problem.likelihood is None else None,
            **{name: getattr(self, name) for name in ("r_squared", "adjusted_r_squared", "predicted_r_squared")},
            "variance_components": self.variance_components,
            "covariates": self.covariate_fit
            and {
                "coefficients": self.covariate_fit.coefficients.to_dict("index"),
                "terms": self.covariate_fit.terms.to_dict("index"),
            },
            "equation": None if callable(self.problem.primary) else self.equation.to_dict(),
            "residuals": self.residuals.reset_index().to_dict("records"),
            "optimum": None
            if point is None or self.goal is None
            else self.optimum(self.goal, **self._scope).iloc[0].to_dict(),
            "spread": spread and {"settings": spread.table.to_dict("index"), "expected_loss": spread.expected_loss},
            "posterior": posterior
            and {
                "terms": posterior.table.to_dict("index"),
                "threshold": posterior.threshold,
                "error": posterior.error._asdict(),
                "contains_zero": bool(np.isinf(posterior.threshold)) or posterior.contains(),
            },
            "left_out": self.left_out,
        }
        return with_floats_changed(record, lambda number: None if np.isnan(number) else number)


def analyze(
    problem: Problem,
    table: Any,
    response: str = "y",
    *,
    alpha: float = 0.05,
    error: str = "auto",
    goal: str | float | None = None,
    trials: str | int | None = None,
    transform: str | float | None = None,
    exposure: str | None = None,
    limits: Mapping[str, Any] | None = None,
    hold: Mapping[str, Any] | None = None,
) -> Analysis:
    """Fit the primary model to a run sheet with a column of responses. Runs with no response are left out.

    Args:
        problem: the experiment.
        table (DataFrame, Design, mapping or path): the runs in natural units, with their responses.
        response: the column of responses. Without a column "y", it is the only extra column of numbers.
            Several outputs are fitted together, and this names the one to predict and to optimise. One that the
            problem declares has its own goal and transformation by default.
        alpha: the level of each test, and one less that of each interval.
        error: the source of the error variance: "pure error", "residual", or "auto" for the first of those that can
            estimate every variance. Where the model uses up every run, "auto" takes Lenth's method.
        goal: "max", "min" or a number to hit, for the best settings in the printed analysis and its page.
        trials: for a binomial response, which counts successes: the column that holds each run's trials, or one number.
            By default it is any column "trials", or else 1.
        transform: fit "log", "sqrt", "logit", a power, or "box-cox" for the likeliest power, of the response.
            Predictions and the best settings come back on the response's own scale, as medians.
        exposure: for a Poisson response: the column by which each run's mean is multiplied, such as its hours.
            Predictions are then for an exposure of 1.
        limits: of some factors in those best settings, as in `Analysis.optimum`.
        hold: likewise.

    Returns:
        The fit, with its tests and its verdict.

    >>> import jaxdoe as jd
    >>> runs = {"temp": [150, 150, 175, 175, 200, 200], "y": [61, 63, 79, 81, 73, 75]}
    >>> analysis = jd.analyze(jd.Problem({"temp": jd.Continuous(150, 200)}, 6), runs)
    >>> analysis.optimum("max")[["temp", "estimate"]].round(2).to_numpy().tolist()
    [[181.25, 80.75]]
    """
    response, goal, transform = as_declared(problem, response, goal, transform)
    trials = exposure_or_trials(problem, exposure, trials)
    Scope(problem.design_region, limits, hold)
    fitted = fitted_response(problem, read_sheet(problem, table, response, trials), error, alpha, transform)
    if goal is not None:
        fitted.check_one_output()
    thin = cautions.thin_error(fitted) if error == "auto" else []
    signs = [*cautions.of_variances(fitted), *cautions.of_drift(fitted), *cautions.of_slips(fitted)]
    for caution in (*cautions.zero_error(fitted), *thin, *signs, *fitted.notes, *problem.assumed_scale):
        warnings.warn(caution, stacklevel=2)
    return analysis_of(fitted, goal, {"limits": limits, "hold": hold})


def analysis_of(fitted: Fitted, goal: str | float | None, scope: Mapping[str, Any] | None = None) -> Analysis:
    return Analysis(**{each.name: getattr(fitted, each.name) for each in fields(Fitted)}, goal=goal, _scope=scope or {})
