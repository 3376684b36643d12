"""The effects of the units: blocks, strata and covariates, which every fit allows for.

A random effect is a column with a ridge of 1/η, and a fixed effect is one with none. Once those columns N are
rotated to be orthogonal, Q = V⁻¹ - V⁻¹Z(Z'V⁻¹Z)⁻Z'V⁻¹ is I - N diag(1 / sizes) N'.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdoe.core.arrays import AnyArray


class Nuisance(NamedTuple):
    """It works on NumPy and on JAX arrays."""

    columns: Float[AnyArray, "n u"]  # N
    ridge: Float[AnyArray, " u"]
    average: Float[AnyArray, " n"]  # the weights on the runs that estimate the mean of the average unit
    average_variance: Float[AnyArray, ""]  # of that estimate, over σ²

    @classmethod
    def of_blocks(cls, blocks: Float[AnyArray, "n b"]) -> "Nuisance":
        shares = 1 / blocks.sum(axis=0)
        average = blocks @ shares / blocks.shape[1]
        return cls(blocks, shares.__array_namespace__().zeros_like(shares), average, average @ average)

    @classmethod
    def of_effects(
        cls, fixed: Float[np.ndarray, "n b"], random: Float[np.ndarray, "n r"], average: Float[np.ndarray, " n"]
    ) -> "Nuisance":
        """V is I + `random` `random`'. `average` is what the weights would be if there were no random effects."""
        basis = np.linalg.qr(fixed)[0]
        directions, lengths, _ = np.linalg.svd(random - basis @ (basis.T @ random), full_matrices=False)
        kept = lengths > 1e-7
        ridge = np.concatenate([np.zeros(basis.shape[1]), lengths[kept] ** -2.0])
        nuisance = cls(np.hstack([basis, directions[:, kept]]), ridge, average, np.float64(0))
        average = average - nuisance.centered(random @ (random.T @ average[:, None]))[:, 0]
        return nuisance._replace(average=average, average_variance=average @ average + np.sum((average @ random) ** 2))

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
        shares = (1 - self.ridge**0.5 / self.sizes**0.5) / self.squares
        return columns - self.columns @ (self.columns.T @ columns * shares[:, None])

    def intercept(self) -> tuple[Float[AnyArray, " u"], Float[AnyArray, ""]]:
        """The intercept as a combination of N's coefficients, and the part of its variance that they do not hold."""
        weights = self.average @ self.columns * self.sizes / self.squares
        return weights, self.average_variance - (weights**2 / self.sizes).sum()
