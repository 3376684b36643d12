"""The distribution of the largest |t| in a family of comparisons: Tukey's of all pairs, and Dunnett's with a control.

SciPy has both, but takes milliseconds for each value, and a variety trial has thousands of pairs. Here the normal
case is tabulated once, and then mixed over the estimate of σ.
"""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float
from scipy import special, stats
from scipy.interpolate import CubicSpline

Values: TypeAlias = Float[np.ndarray, " values"]

GRID = np.linspace(0, 12, 2401)  # of the largest |z|
NORMAL_SCORES = np.linspace(-8, 8, 129)  # at whose quantiles the estimate of σ is taken
DIRECTIONS, BINS = 2**16, 2**10
AT_ONCE = 2**13


class LargestT(NamedTuple):
    log_tail: Float[np.ndarray, " grid"]  # of the chance that the largest |z| is beyond each of `GRID`

    @classmethod
    def of_pairs(cls, levels: int) -> "LargestT":
        """From the range of so many independent means. The least of them is at z."""
        z = np.linspace(-14, 8, 441)
        above, beyond = special.ndtr(-z), special.ndtr(-z - 2**0.5 * GRID[:, None])
        with np.errstate(divide="ignore"):
            any_beyond = -np.expm1((levels - 1) * np.log1p(-np.minimum(beyond / above, 1)))
        tail = any_beyond @ (stats.norm.pdf(z) * above ** (levels - 1))
        return cls(np.log(tail / tail[0] + 1e-300))

    @classmethod
    def of_correlated(cls, covariance: Float[np.ndarray, "m m"]) -> "LargestT":
        """A normal vector is a direction times a length. The directions are quasi-random, and the length is exact."""
        sizes = np.sqrt(np.diagonal(covariance))
        variances, vectors = np.linalg.eigh(covariance / np.outer(sizes, sizes))
        root = (vectors * np.sqrt(variances.clip(0)))[:, variances > 1e-10][:, ::-1]
        rank, count = root.shape[1], DIRECTIONS // (1 if len(root) < 64 else 8)
        normal = special.ndtri(stats.qmc.Sobol(rank, rng=0).random(count).clip(1e-12, 1 - 1e-12))
        largest = np.abs(normal @ root.T).max(axis=1) / np.linalg.norm(normal, axis=1)
        largest = np.sort(largest).reshape(BINS, -1).mean(axis=1)
        coarse = np.log(special.chdtrc(rank, (GRID[::10, None] / largest) ** 2).mean(axis=1) + 1e-300)
        return cls(CubicSpline(GRID[::10], coarse)(GRID))

    def p_values(self, sizes: Values, df: Values) -> Values:
        """Of these |t|, each with its df."""
        sigmas, positions = _estimates_of_sigma(df)
        return self._mixed(sizes, sigmas, positions)

    def _mixed(self, sizes: Values, sigmas: Float[np.ndarray, "df scores"], positions: np.ndarray) -> Values:
        weights, found = stats.norm.pdf(NORMAL_SCORES), []
        for some in np.array_split(np.arange(len(sizes)), 1 + len(sizes) // AT_ONCE):
            tails = np.exp(np.interp(sizes[some, None] * sigmas[positions[some]], GRID, self.log_tail))
            found.append(tails @ weights / weights.sum())
        return np.minimum(np.concatenate(found), 1)

    def critical(self, alpha: float, df: Values) -> Values:
        """By bisection, for each df."""
        sigmas, positions = _estimates_of_sigma(df)
        logs = np.full(len(sigmas), 5.0)
        for step in 10 * 0.5 ** np.arange(36):
            logs += step * np.sign(self._mixed(np.exp(logs), sigmas, np.arange(len(logs))) - alpha)
        return np.exp(logs)[positions]


def _estimates_of_sigma(df: Values) -> tuple[Float[np.ndarray, "distinct scores"], np.ndarray]:
    """For each different df; and which of those each is. Without df they are NaN."""
    distinct, positions = np.unique(np.where(df > 0, np.minimum(df, 1e9).round(3), np.nan), return_inverse=True)
    lower, upper = (
        each(special.ndtr(-np.abs(NORMAL_SCORES)), distinct[:, None]) for each in (stats.chi2.ppf, stats.chi2.isf)
    )
    return np.sqrt(np.where(NORMAL_SCORES < 0, lower, upper) / distinct[:, None]), positions
