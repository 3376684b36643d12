"""Factors that vary about their settings in use, and the settings that suffer least from that."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy import special, stats

from jaxdoe.analysis.fitting.fitted import Fitted
from jaxdoe.analysis.surface.optimum import best_by
from jaxdoe.analysis.surface.scope import Scope
from jaxdoe.errors import DesignError, by_name, finite_number, shortened, unknown
from jaxdoe.problem.region.factors import Categorical, is_logarithmic
from jaxdoe.problem.region.points import Points
from jaxdoe.problem.region.region import Region

NODES = {1: 9, 2: 5, 3: 4, 4: 3, 5: 3}  # of Gauss and Hermite's rule for each factor, by how many vary
DRAWS = 512  # with more factors
LEAST_SHARE = 1e-3  # of its setting, to which a factor on a log scale can fall
NUMBERS_AT_ONCE = 2**22


class Variation:
    """Each varies normally, in natural units. A blend is then scaled to its total again."""

    def __init__(self, region: Region, given: Any) -> None:
        if not isinstance(given := by_name(given), Mapping | None):
            raise DesignError(
                f"variation maps factors to standard deviations, such as {{'temp': 2}}; you gave {shortened(given)}."
            )
        self.region, self.deviations = region, dict[str, float]()
        for name, deviation in (given or {}).items():
            if name not in region.factors:
                raise unknown("factor in variation", name, region.factors)
            if isinstance(region.factors[name], Categorical):
                raise DesignError(f"{name!r} has labels, and so no standard deviation. Leave it out of variation.")
            if finite_number(f"The variation of {name!r}", deviation) < 0:
                raise DesignError(f"The variation of {name!r} is a standard deviation, and cannot be negative.")
            if deviation:
                self.deviations[name] = float(deviation)

    def __len__(self) -> int:
        return len(self.deviations)

    def around(
        self, points: Points, normals: Float[np.ndarray, "draws varying"]
    ) -> Float[np.ndarray, "points draws factors"]:
        varied, blend = np.repeat(points[:, None], len(normals), axis=1), self.region.in_mixture
        for (name, deviation), own in zip(self.deviations.items(), normals.T, strict=True):
            factor, j = self.region.factors[name], list(self.region.factors).index(name)
            settings = factor.decode(points[:, j, None])
            least = LEAST_SHARE * settings if is_logarithmic(factor) else 0 if blend[j] else -np.inf
            varied[..., j] = factor.code(np.maximum(settings + deviation * own, least))
        if blend.any():
            varied[..., blend] /= varied[..., blend].sum(axis=-1, keepdims=True)
        return varied

    def rule(self) -> tuple[Float[np.ndarray, "draws varying"], Float[np.ndarray, " draws"]]:
        """Normal values and their weights. Up to five factors, they are exact for a quadratic's mean and variance."""
        if len(self) not in NODES:
            return even_normals(stats.qmc.Sobol(len(self), rng=0).random(DRAWS // 2)), np.full(DRAWS, 1 / DRAWS)
        nodes, weights = np.polynomial.hermite_e.hermegauss(NODES[len(self)])
        every = np.array(list(itertools.product(range(len(nodes)), repeat=len(self))))
        return nodes[every], (weights / weights.sum())[every].prod(axis=1)


def even_normals(uniform: Float[np.ndarray, "half varying"]) -> Float[np.ndarray, "draws varying"]:
    """With their mirror images, and with exactly the variances and correlations that they should have."""
    normals = special.ndtri(uniform.clip(1e-9, 1 - 1e-9))
    if len(normals) > 2 * normals.shape[1]:
        normals = normals @ np.linalg.inv(np.linalg.cholesky(normals.T @ normals / len(normals))).T
    return np.vstack([normals, -normals])


def in_use(fitted: Fitted, variation: Variation, points: Points) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the fitted response at each point as the factors vary, and the variance that they transmit to it."""
    if not variation:
        return fitted.predicted(points), np.zeros(len(points))
    (normals, weights), means, variances = variation.rule(), [], []
    for some in np.array_split(points, 1 + len(points) * len(weights) * len(fitted.estimates) // NUMBERS_AT_ONCE):
        heights = fitted.predicted(variation.around(some, normals).reshape(-1, points.shape[1])).reshape(
            -1, len(weights)
        )
        means.append(heights @ weights)
        variances.append((heights - means[-1][:, None]) ** 2 @ weights)
    return np.concatenate(means), np.concatenate(variances)


def robust_point(fitted: Fitted, goal: str | float, scope: Scope, variation: Variation) -> Points:
    """For a target, of the least mean squared distance from it. Else of the best mean."""
    scale = fitted.responses.std()

    def merit(points: Points) -> Float[np.ndarray, " points"]:
        means, variances = in_use(fitted, variation, points)
        if isinstance(goal, float):
            return -((means - goal) ** 2 + variances) / scale**2
        return (means - fitted.responses.mean()) / scale * (1 if goal == "max" else -1)

    return best_by(scope, merit, scope.sample[:: 1 + len(scope.sample) * len(variation.rule()[1]) // 2**18])
