"""What M says of a design over the prior: its precision, and by large-sample theory its power."""

from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxdoe.analysis.fitting.estimates import check_estimable_by
from jaxdoe.analysis.fitting.least_squares import by_term
from jaxdoe.analysis.fitting.maximum_likelihood import inverse_information
from jaxdoe.analysis.fitting.mixed import df_between_units
from jaxdoe.analysis.fitting.observed import trials_in
from jaxdoe.criteria.matrices import DesignMatrices
from jaxdoe.criteria.over_prior import Draw, OverPrior
from jaxdoe.criteria.scoring import degrees_of_freedom, estimable_columns
from jaxdoe.errors import DesignError, positive_number, whole_number
from jaxdoe.planning.diagnosis.power import f_test_power
from jaxdoe.problem.likelihood_checks import check_in_region
from jaxdoe.problem.problem import Problem

DRAWS = 64
CONTAMINATIONS = 64  # at each draw
VAST_DF = 1e7
RELATIVE = "relative standard error %"


class Planned:
    """A table of runs for a model with a `Likelihood`, and the noise that is expected."""

    def __init__(self, problem: Problem, table: Any, trials: Any, dispersion: float | None) -> None:
        sheet = problem.read(table, [trials] if isinstance(trials, str) else [])
        self.runs = problem.code_to_judge(sheet)
        self.problem = problem = problem.for_runs(self.runs)
        assert problem.likelihood is not None
        self.likelihood, family = problem.likelihood, problem.likelihood.family
        check_estimable_by(problem, self.runs)
        if self.likelihood.is_choice:  # how many answer each set
            self.trials = np.full(len(sheet.cells), float(whole_number("trials", 1 if trials is None else trials, 1)))
        else:
            self.trials = trials_in(problem, sheet, trials)
        self.dispersion = 1.0 if dispersion is None else positive_number("dispersion", dispersion)
        if problem.prior is None:
            check_in_region(self.likelihood, problem.models)
        most = self.trials.min() if family.name in ("binomial", "choice") else np.inf
        if not family.has_dispersion and self.dispersion != 1 and not 1 < self.dispersion < most:
            raise DesignError("The dispersion of counts is 1 or more, and for a binomial response below its trials.")
        self.pure_error_df, self.lack_of_fit_df = degrees_of_freedom(problem, self.runs)
        self.draws = self.likelihood.draws(DRAWS, seed=3)

    @property
    def is_mixed(self) -> bool:
        return bool(self.runs.units.varying_strata) and not self.likelihood.is_choice

    @property
    def can_be_simulated(self) -> bool:
        """Whether thousands of fits are quick."""
        likelihood, is_weighted = self.likelihood, self.problem.variance is not None or self.problem.n_outputs > 1
        return not (
            self.is_mixed or is_weighted or likelihood.is_choice or likelihood.is_costly or likelihood.is_linear
        )

    @cached_property
    def designs(self) -> list[DesignMatrices]:
        """Whitened for the trials and the dispersion: at the prior's median, and then at each draw."""
        draws, units = np.vstack([np.median(self.draws, axis=0), self.draws]), self.runs.units
        units = units.with_ratios({each.name: each.variance_ratio * self.dispersion for each in units.random})
        over = OverPrior.of(self.problem, units, (), (), draws)
        predictors, slopes = over.slopes(self.runs.points)
        each_draw = Draw(draws.T, (), (predictors, np.broadcast_to(slopes, (*slopes.shape[:2], len(draws)))))
        shares = np.ones(len(self.trials)) if self.likelihood.is_choice else self.trials / self.dispersion
        with np.errstate(all="ignore"):
            at_each = (
                jax.tree.map(lambda each, index=index: each[..., index], each_draw) for index in range(len(draws))
            )
            found = [over.design_at(self.runs.points, (0,), at, shares)[1] for at in at_each]
        if not self.likelihood.is_choice:
            return found
        root = (self.trials[0] / self.dispersion) ** 0.5
        return [each._replace(primary=root * each.primary, potential=root * each.potential) for each in found]

    @cached_property
    def covariances(self) -> Float[np.ndarray, "1+draws p p"]:
        """Of the estimates of M's columns. That of `dispersion` is in multiples of its own value."""
        return inverse_information(np.nan_to_num([each.whitened(each.primary) for each in self.designs]))

    def precision(self) -> pd.DataFrame:
        """By the median over the prior."""
        errors, names = np.sqrt(np.diagonal(self.covariances[1:], axis1=1, axis2=2)), self.names
        sizes = np.zeros_like(errors) if self.problem.has_nuisance_intercept else self.draws
        if self.likelihood.population is not None:
            variances = [*self.likelihood.population.variances.values(), self.dispersion][: len(names) - sizes.shape[1]]
            sizes = np.hstack([sizes, np.tile(variances, (len(sizes), 1))])
            errors = errors * np.where(
                np.arange(len(names)) == self.draws.shape[1] + len(self.likelihood.population.variances),
                self.dispersion,
                1,
            )
        with np.errstate(divide="ignore"):
            relative = np.median(100 * errors / np.abs(sizes), axis=0)
        table = {"standard error": np.median(errors, axis=0), RELATIVE: np.where(np.isinf(relative), np.nan, relative)}
        return by_term(names, table)

    @property
    def names(self) -> list[str]:
        return [each.name for each in self.problem.judged_columns]

    @property
    def terms(self) -> dict[str, np.ndarray]:
        """The positions in M of each term that is tested."""
        tested = self.likelihood.parameters[self.likelihood.mean.curve is None and self.likelihood.mean.has_intercept :]
        columns = np.array([each.term for each in self.problem.judged_columns])
        return {each.term: np.flatnonzero(columns == each.term) for each in tested}

    @property
    def real_terms(self) -> list[str]:
        """Those that the prior does not hold at 0. A linear model has none, and all its terms count."""
        return [term for term, own in self.terms.items() if self.likelihood.is_linear or self.draws[:, own].any()]

    def error_df(self, source: str) -> float:
        """As `analyze` would have them."""
        if not self.likelihood.family.has_dispersion:
            return VAST_DF
        if self.is_mixed:
            return max(
                df_between_units(
                    self.runs.units,
                    estimable_columns(self.problem, self.runs, self.draws[:1])[0],
                    self.problem.n_outputs,
                ),
                1,
            )
        is_pure = source == "pure error" or (source == "auto" and self.pure_error_df)
        return self.pure_error_df + (0 if is_pure else self.lack_of_fit_df)

    def power(self, effect: float, alpha: float, source: str = "auto") -> pd.DataFrame:
        """Of Wald's tests. A linear model's term has the size `effect`, in the direction that is hardest to detect."""
        powers, df = [], self.error_df(source)
        for own in self.terms.values():
            blocks = self.covariances[1:, own[:, None], own]
            if self.likelihood.is_linear:
                sizes = effect**2 * self.dispersion / np.linalg.eigvalsh(blocks)[:, -1]
            else:
                sizes = np.sum(self.draws[:, own] * np.linalg.solve(blocks, self.draws[:, own, None])[..., 0], axis=1)
            powers.append(np.mean(f_test_power(sizes, len(own), df, alpha)))
        return by_term(self.terms, {"df": list(map(len, self.terms.values())), "power": powers})

    def lack_of_fit_power(self, alpha: float) -> float:
        """NaN where there is no such test, or no potential term."""
        if self.is_mixed or self.likelihood.is_choice or not self.problem.potential_columns:
            return np.nan
        rng, sizes = np.random.default_rng(0), []
        for design in self.designs[1:]:
            basis, potential = np.linalg.qr(design.whitened(design.primary))[0], design.whitened(design.potential)
            drawn = np.sqrt(self.dispersion * design.tau2)[:, None] * rng.normal(
                size=(len(design.tau2), CONTAMINATIONS)
            )
            sizes.append(np.sum(((potential - basis @ (basis.T @ potential)) @ drawn) ** 2, axis=0))
        return float(np.mean(f_test_power(np.array(sizes), self.lack_of_fit_df, self.error_df("pure error"), alpha)))
