"""A model whose information is no plain X'X: a curve, a family or link, a known variance, or parameters that vary.

At the parameters θ, each output of a run has the row g = √w ∂η/∂θ. For independent runs, M(θ) is the sum of g g'.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdoe.problem.curves.curve import Curve
from jaxdoe.problem.models.builder import Model
from jaxdoe.problem.models.families import Family, Link
from jaxdoe.problem.models.prior import Draws, Prior, draws_of, extreme_draws
from jaxdoe.problem.models.terms import Column
from jaxdoe.problem.models.transforms import Transform
from jaxdoe.problem.models.variance import Variance
from jaxdoe.problem.region.points import Points
from jaxdoe.problem.units.units import Columns, Units
from jaxdoe.support.arrays import AnyArray, namespace
from jaxdoe.support.pytree import pytree, static

SEARCH_WORK, REPORT_WORK = 1e6, 3e7  # draws, times the cube of the columns
FEWEST_DRAWS = 128
COSTLY_REPORT_DRAWS = 512  # with a solver
WORST_CASE_DRAWS = 32  # each takes a search of its own
DISPERSION = "dispersion"


@pytree
class MeanFunction:
    """From coded points and parameters to the mean response. A linear model is the case of the identity link."""

    model: Model
    curve: Curve | None = static()
    link: Link | Transform = static()
    has_intercept: bool = static(default=True)  # a utility has none
    has_opt_out: bool = static(default=False)  # whose parameter comes last, and changes no run's own utility

    @property
    def n_outputs(self) -> int:
        """Each point has so many rows."""
        return 1 if self.curve is None else self.curve.n_outputs

    def only(self, output: int) -> "MeanFunction":
        return self if self.curve is None else replace(self, curve=self.curve.only(output))

    def columns(self, points: Float[AnyArray, "points factors"]) -> Float[AnyArray, "points p"]:
        """Of a linear predictor."""
        xp = namespace(points)
        ones = xp.ones_like(points[:, :1])
        parts = [ones[:, : self.has_intercept], self.model.primary(points), 0 * ones[:, : self.has_opt_out]]
        return xp.concatenate(parts, axis=1)

    def predictor(
        self, points: Float[AnyArray, "points factors"], coefficients: Float[AnyArray, " columns"]
    ) -> Float[AnyArray, " rows"]:
        """The parameters may be followed by the coefficients of the potential terms."""
        p = (
            self.has_intercept + self.model.n_primary + self.has_opt_out
            if self.curve is None
            else len(self.curve.parameters)
        )
        if self.curve is None:
            heights = self.columns(points) @ coefficients[:p]
        elif namespace(points) is np:
            heights = self.curve.in_numpy(points, coefficients[None, :p])[0][0]
        else:
            heights = self.curve(points, coefficients[:p, None])[:, 0]
        return heights + self.model.potential(points) @ coefficients[p:] if len(coefficients) > p else heights

    def __call__(
        self, points: Float[AnyArray, "points factors"], coefficients: Float[AnyArray, " columns"]
    ) -> Float[AnyArray, " rows"]:
        return self.link.mean(self.predictor(points, coefficients))

    def with_slopes(
        self, points: Float[AnyArray, "points factors"], draws: Float[AnyArray, "p draws"]
    ) -> tuple[Float[AnyArray, "rows draws"], Float[AnyArray, "rows p #draws"]]:
        """η and ∂η/∂θ. The draws come last, so that each operation runs along all of them."""
        if self.curve is not None and namespace(points) is np:
            heights, slopes = self.curve.in_numpy(points, draws.T)
            return heights.T, slopes.transpose(1, 2, 0)
        if self.curve is not None:
            return self.curve.with_slopes(points, draws)
        columns = self.columns(points)
        return columns @ draws, columns[:, :, None]

    def in_numpy(
        self, points: Points, draws: Draws
    ) -> tuple[Float[np.ndarray, "draws rows"], Float[np.ndarray, "#draws rows p"]]:
        """The same, with the draws first."""
        if self.curve is not None:
            return self.curve.in_numpy(points, draws)
        columns = self.columns(points)
        return draws @ columns.T, columns[None]


@dataclass(frozen=True)
class Errors:
    """How a response varies about its mean."""

    family: Family
    variance: Variance | None

    def weights(
        self, points: Float[AnyArray, "points factors"], predictors: Float[AnyArray, "rows draws"]
    ) -> Float[AnyArray, "rows draws"]:
        """w: what each row tells of its own predictor."""
        weights = self.family.weight(predictors)
        return weights if self.variance is None else weights / self.variance(points, self.family.link.mean(predictors))


class Population(NamedTuple):
    """The parameters that vary between the units of a stratum."""

    stratum: str
    variances: Mapping[str, float]


@dataclass(frozen=True, eq=False)
class Likelihood:
    mean: MeanFunction
    errors: Errors
    parameters: list[Column]  # of the mean: the intercept and the primary columns, or a curve's
    prior: Prior
    given_count: int | None  # of the draws in a search
    population: Population | None = None
    over_prior: str = "log"

    @property
    def family(self) -> Family:
        return self.errors.family

    @property
    def names(self) -> list[str]:
        return [each.name for each in self.parameters]

    @property
    def outputs(self) -> tuple[str, ...]:
        """Their names, or none."""
        return () if self.mean.curve is None else tuple(filter(None, self.mean.curve.outputs))

    @property
    def is_costly(self) -> bool:
        return self.mean.curve is not None and self.mean.curve.is_costly

    @property
    def is_choice(self) -> bool:
        return self.family.name == "choice"

    @property
    def is_linear(self) -> bool:
        """With normal errors, so that its information is the same at any parameters."""
        return self.mean.curve is None and self.family.is_plain

    @property
    def variance_names(self) -> list[str]:
        """Those that count as parameters too."""
        if self.population is None:
            return []
        names = [f"var({name})" for name in self.population.variances]
        return [*names, DISPERSION] if self.family.has_dispersion else names

    def draws(self, count: int, seed: int = 0) -> Draws:
        return draws_of(self.prior, self.names, count, seed)

    def search_draws(self, n_columns: int, is_costly: bool = False) -> Draws:
        """A user's function of the matrices `is_costly`, since a CPU calls it for one draw after another."""
        if self.over_prior == "worst":
            return self.report_draws
        wanted = 0 if is_costly or self.is_costly or self.population else SEARCH_WORK / n_columns**3
        return self.draws(self.given_count or _power_of_two(wanted, FEWEST_DRAWS, 1024))

    @cached_property
    def report_draws(self) -> Draws:
        """More than a search has, and others, so that no value gains from the search's luck with its own."""
        if self.over_prior == "worst":  # which depends on the draws, so the search has the same
            return extreme_draws(self.prior, self.names, self.given_count or WORST_CASE_DRAWS)
        n_columns = len(self.parameters) + self.mean.model.n_potential
        count = _power_of_two(0 if self.population or self.is_choice else REPORT_WORK / n_columns**3, 2**11, 2**14)
        return self.draws(max(COSTLY_REPORT_DRAWS if self.is_costly else count, 4 * (self.given_count or 0)), seed=1)

    def rows(self, points: Points, draws: Draws) -> Float[np.ndarray, "draws rows p"]:
        """g, as it is for a run by itself."""
        predictors, slopes = self.mean.in_numpy(points, draws)
        with np.errstate(all="ignore"):
            return np.sqrt(self.errors.weights(points, predictors.T).T)[:, :, None] * slopes


def by_output(columns: Float[AnyArray, "n c"], m: int) -> Float[AnyArray, "n*m c*m"]:
    """With a row for each run and output, where each output has its own copy of each column."""
    return columns if m == 1 else namespace(columns).kron(columns, np.eye(m))


def unit_contrasts(units: Units) -> Columns:
    """b - 1 columns for the fixed effects, which are 0 in the average unit."""
    centered = units.fixed - units.effects.average @ units.fixed
    return np.linalg.svd(centered, full_matrices=False)[0][:, : units.fixed.shape[1] - 1] * len(centered) ** 0.5


def _power_of_two(wanted: float, least: int, most: int) -> int:
    return 2 ** int(np.log2(np.clip(wanted, least, most)))
