"""A fitted response: its numbers. `pages/analysis.py` adds the best settings, and the showing."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxdoe.analysis.fit import Fit
from jaxdoe.analysis.kenward_roger import KenwardRoger
from jaxdoe.analysis.posterior import Posterior
from jaxdoe.analysis.variances import ErrorEstimate
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.runs import Points, code_table, natural_table
from jaxdoe.tables.reading import read_table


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
    lenth: pd.DataFrame
    inference: KenwardRoger

    @property
    def problem(self) -> Problem:
        return self.fit.problem

    @property
    def estimates(self) -> Float[np.ndarray, " 1+p"]:
        return self.coefficients["estimate"].to_numpy()

    @property
    def responses(self) -> Float[np.ndarray, " n"]:
        return self.residuals["observed"].to_numpy()

    def intervals(self, points: Points, for_a_run: bool = False) -> dict[str, Any]:
        """At coded points: of the mean, or of one new run in new units."""
        rows, error = self.fit.rows(points), self.error
        return self.inference.intervals(rows, self.estimates, error.variance, error.alpha, for_a_run)

    def predict(self, table: Any) -> pd.DataFrame:
        """The mean response at settings in natural units, in the average unit, with its confidence interval."""
        factors = self.problem.factors
        settings = natural_table(read_table(table, list(factors), what="the settings"), factors)
        return self.beside(settings, pd.DataFrame(self.intervals(code_table(settings, factors))).drop(columns="df"))

    def beside(self, settings: pd.DataFrame, numbers: pd.DataFrame) -> pd.DataFrame:
        return pd.concat([settings, numbers.rename(columns=lambda name: name + "_" * (name in settings))], axis=1)
