"""A model whose information depends on its parameters: a curve, or a family or link other than normal and identity.

At the parameters θ, a run's row is g = √w ∂η/∂θ, and M(θ) is the sum of g g'.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from jaxdoe.problem.models.builder import Model
from jaxdoe.problem.models.curves import Curve
from jaxdoe.problem.models.families import Family, Link
from jaxdoe.problem.models.moments import with_intercept
from jaxdoe.problem.models.prior import Draws, Prior, draws_of
from jaxdoe.problem.models.terms import Column
from jaxdoe.problem.models.transforms import Transform
from jaxdoe.problem.region.points import Points
from jaxdoe.problem.units.units import Columns, Units
from jaxdoe.support.arrays import AnyArray, namespace
from jaxdoe.support.pytree import pytree, static

SEARCH_WORK, REPORT_WORK = 1e6, 3e7  # draws, times the cube of the columns


@pytree
class MeanFunction:
    """From coded points and parameters to the mean response. A linear model is the case of the identity link."""

    model: Model
    curve: Curve | None = static()
    link: Link | Transform = static()

    def predictor(
        self, points: Float[AnyArray, "points factors"], coefficients: Float[AnyArray, " columns"]
    ) -> Float[AnyArray, " points"]:
        """The parameters may be followed by the coefficients of the potential terms."""
        p = 1 + self.model.n_primary if self.curve is None else len(self.curve.parameters)
        if self.curve is None:
            heights = coefficients[0] + self.model.primary(points) @ coefficients[1:p]
        elif namespace(points) is np:
            heights = self.curve.in_numpy(points, coefficients[None, :p])[0][0]  # type: ignore[arg-type]
        else:
            heights = self.curve(points, coefficients[:p, None])[:, 0]  # type: ignore[arg-type]
        return heights + self.model.potential(points) @ coefficients[p:] if len(coefficients) > p else heights

    def __call__(
        self, points: Float[AnyArray, "points factors"], coefficients: Float[AnyArray, " columns"]
    ) -> Float[AnyArray, " points"]:
        return self.link.mean(self.predictor(points, coefficients))

    def with_slopes(
        self, points: Float[AnyArray, "points factors"], draws: Float[AnyArray, "p draws"]
    ) -> tuple[Float[AnyArray, "points draws"], Float[AnyArray, "points p #draws"]]:
        """η and ∂η/∂θ. The draws come last, so that each operation runs along all of them."""
        if self.curve is not None and namespace(points) is np:
            heights, slopes = self.curve.in_numpy(points, draws.T)
            return heights.T, slopes.transpose(1, 2, 0)
        if self.curve is not None:
            return self.curve.with_slopes(points, draws)
        xp = namespace(points)
        columns = xp.concatenate([xp.ones_like(points[:, :1]), self.model.primary(points)], axis=1)
        return columns @ draws, columns[:, :, None]

    def in_numpy(
        self, points: Points, draws: Draws
    ) -> tuple[Float[np.ndarray, "draws points"], Float[np.ndarray, "#draws points p"]]:
        """The same, with the draws first."""
        if self.curve is not None:
            return self.curve.in_numpy(points, draws)
        columns = with_intercept(self.model.primary(points))
        return draws @ columns.T, columns[None]


@dataclass(frozen=True, eq=False)
class Likelihood:
    mean: MeanFunction
    family: Family
    parameters: list[Column]  # the intercept and the primary columns, or a curve's
    prior: Prior
    given_count: int | None  # of the draws in a search

    @property
    def names(self) -> list[str]:
        return [each.name for each in self.parameters]

    def draws(self, count: int, seed: int = 0) -> Draws:
        return draws_of(self.prior, self.names, count, seed)

    def search_draws(self, n_columns: int, is_costly: bool = False) -> Draws:
        """A user's function of the matrices `is_costly`, since a CPU calls it for one draw after another."""
        return self.draws(self.given_count or _power_of_two(0 if is_costly else SEARCH_WORK / n_columns**3, 128, 1024))

    @cached_property
    def report_draws(self) -> Draws:
        """More than a search has, and others, so that no value gains from the search's luck with its own."""
        n_columns = len(self.parameters) + self.mean.model.n_potential
        count = max(_power_of_two(REPORT_WORK / n_columns**3, 2**11, 2**14), 4 * (self.given_count or 0))
        return self.draws(count, seed=1)

    def rows(self, points: Points, draws: Draws) -> Float[np.ndarray, "draws points p"]:
        predictors, slopes = self.mean.in_numpy(points, draws)
        with np.errstate(all="ignore"):
            return np.sqrt(self.family.weight(predictors))[:, :, None] * slopes


def unit_contrasts(units: Units) -> Columns:
    """b - 1 columns for the fixed effects, which are 0 in the average unit."""
    centered = units.fixed - units.effects.average @ units.fixed
    return np.linalg.svd(centered, full_matrices=False)[0][:, : units.fixed.shape[1] - 1] * len(centered) ** 0.5


def _power_of_two(wanted: float, least: int, most: int) -> int:
    return 2 ** int(np.log2(np.clip(wanted, least, most)))
