"""The effects of the units: blocks, strata and covariates, which every fit allows for.

A random effect is a column with a ridge of 1/η, and a fixed effect is one with none. Once those columns N are
rotated to be orthogonal, Q = V⁻¹ - V⁻¹Z(Z'V⁻¹Z)⁻Z'V⁻¹ is I - N diag(1 / sizes) N'.
Any other V has that form too, with a column for each of its eigenvectors.
Where the eigenvalue is below 1, the ridge is negative.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdoe.support.arrays import AnyArray
from jaxdoe.support.pytree import pytree, static

NEARLY_ZERO = 1e-8


class TermStrata(NamedTuple):
    """The stratum of each model column, by its position among `names`."""

    names: tuple[str, ...]  # "run", and then the strata that carry terms
    primary: tuple[int, ...]
    potential: tuple[int, ...]

    def counts(self, *models: str) -> list[int]:
        """How many columns of "primary", of "potential" or of both each stratum carries."""
        return [sum(getattr(self, model).count(index) for model in models) for index in range(len(self.names))]

    def pairs(self, model: str, weight: Any) -> list[tuple[int, int]]:
        """The pairs of strata that a weight on a model's columns joins. A diagonal joins each to itself alone."""
        pairs = itertools.combinations_with_replacement(sorted(set(getattr(self, model))), 2)
        return [(first, second) for first, second in pairs if first == second or np.ndim(weight) == 2]

    def part(self, model: str, weight: Any, pair: tuple[int, int]) -> AnyArray:
        """The entries of that weight which join these two."""
        own = np.array(getattr(self, model))
        if np.ndim(weight) < 2:
            return (own == pair[0]) * (1.0 if weight is None else weight)
        own = np.pad(own, (len(weight) - len(own), 0), constant_values=-1)  # for the intercept
        return weight * ((np.minimum.outer(own, own) == pair[0]) & (np.maximum.outer(own, own) == pair[1]))


@pytree
class UnitEffects:
    """All that the units give to a design's matrices, whatever its treatments are. In NumPy or in JAX."""

    blocks: Float[AnyArray, "n b"]  # Z, of full rank
    columns: Float[AnyArray, "n u"]  # N
    ridge: Float[AnyArray, " u"]
    average: Float[AnyArray, " n"]  # the weights on the runs that estimate the mean of the average unit
    average_variance: Float[AnyArray, ""]  # of that estimate, over σ²
    is_plain: bool = static()  # there are no strata, no covariates and no covariance
    terms: TermStrata | None = static()  # None if the runs carry them all

    @classmethod
    def of_blocks(cls, blocks: Float[AnyArray, "n b"]) -> "UnitEffects":
        shares = 1 / blocks.sum(axis=0)
        average = blocks @ shares / blocks.shape[1]
        return cls(blocks, blocks, 0 * shares, average, average @ average, True, None)

    @classmethod
    def of_effects(
        cls,
        fixed: Float[np.ndarray, "n b"],
        random: Float[np.ndarray, "n r"],
        average: Float[np.ndarray, " n"],
        covariance: Float[np.ndarray, "n n"] | None = None,
    ) -> "UnitEffects":
        """V is the `covariance`, or I, plus `random` `random`'. `average` is what the weights would be if V were I."""

        def excess(columns: np.ndarray) -> np.ndarray:
            """(V - I) times them."""
            return random @ (random.T @ columns) + (0 if covariance is None else covariance @ columns - columns)

        basis = np.linalg.qr(fixed)[0]
        if covariance is None:
            directions, lengths, _ = np.linalg.svd(random - basis @ (basis.T @ random), full_matrices=False)
            directions, variances = directions[:, lengths > 1e-7], lengths[lengths > 1e-7] ** 2
        else:
            directions, variances = _varying_directions(fixed, excess, average)
        ridge = np.concatenate([np.zeros(basis.shape[1]), 1 / variances])
        effects = cls(fixed, np.hstack([basis, directions]), ridge, average, np.float64(0), False, None)
        average = average - effects.centered(excess(average[:, None]))[:, 0]
        return replace(effects, average=average, average_variance=average @ average + average @ excess(average))

    @property
    def squares(self) -> Float[AnyArray, " u"]:
        return (self.columns**2).sum(axis=0)

    @property
    def sizes(self) -> Float[AnyArray, " u"]:
        """The diagonal of N'N plus the ridge. For blocks, it holds their sizes."""
        return self.squares + self.ridge

    def centered(self, columns: Float[AnyArray, "n c"]) -> Float[AnyArray, "n c"]:
        """Q times the columns."""
        return columns - self.columns @ (self.columns.T @ columns / self.sizes[:, None])

    def whitened(self, columns: Float[AnyArray, "n c"]) -> Float[AnyArray, "n c"]:
        """The square root of Q times the columns, after which ordinary least squares is right."""
        # The two have the same sign. The root of their ratio would have no gradient where the ridge is 0.
        shares = (1 - abs(self.ridge) ** 0.5 / abs(self.sizes) ** 0.5) / self.squares
        return columns - self.columns @ (self.columns.T @ columns * shares[:, None])

    def intercept(self) -> tuple[Float[AnyArray, " u"], Float[AnyArray, ""]]:
        """The intercept as a combination of N's coefficients, and the part of its variance that they do not hold."""
        weights = self.average @ self.columns * self.sizes / self.squares
        return weights, self.average_variance - (weights**2 / self.sizes).sum()


def _varying_directions(
    fixed: Float[np.ndarray, "n b"], excess: Callable[[np.ndarray], np.ndarray], average: Float[np.ndarray, " n"]
) -> tuple[Float[np.ndarray, "n u"], Float[np.ndarray, " u"]]:
    """The eigenvectors and eigenvalues of V - I beside the fixed effects, without those that play no part."""
    others = np.linalg.qr(fixed, "complete")[0][:, fixed.shape[1] :]
    variances, vectors = np.linalg.eigh(others.T @ excess(others))
    directions, is_zero = others @ vectors, np.abs(variances) < NEARLY_ZERO
    is_kept = ~is_zero | (np.abs(excess(average) @ directions) > 1e-12)  # N must span the intercept's weights
    return directions[:, is_kept], np.where(is_zero, NEARLY_ZERO, variances)[is_kept]
