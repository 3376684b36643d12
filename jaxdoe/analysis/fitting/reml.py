"""Variance components by REML, from what a model leaves of the responses."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int
from scipy.optimize import nnls

from jaxdoe.problem.units.runs import Runs
from jaxdoe.problem.units.units import RUN, Columns, Grouping, Units, less_group_means

Variances: TypeAlias = Float[np.ndarray, " components"]  # of the runs, and then of each stratum that shows

SPANNED = 1e-8
LEAST_RUN_SHARE = 1e-10  # of the variance. At 0, V would be singular
FIRST_RATIOS = (1.0, 0.01, 100.0)  # the likelihood of a small experiment can have two peaks
MOST_STEPS = 500


class ErrorEstimate(NamedTuple):
    """Of the runs' variance."""

    source: str  # "pure error", "residual", "Lenth's method", or for a posterior "residual of the full model"
    variance: float
    df: float
    alpha: float


def basis_of(columns: Columns) -> Columns:
    directions, lengths, _ = np.linalg.svd(columns, full_matrices=False)
    return directions[:, lengths > SPANNED]


class ErrorSpace:
    """The residuals of a model. The strata reach only a few of their dimensions, and the rest hold σ² alone.

    Attributes:
        strata: the random ones that show in these residuals.
        hidden: those whose units the model's terms use up.
        df: of all the residuals.
        run_df: of those that no stratum reaches.
    """

    def __init__(
        self, source: str, residuals: Callable[[Columns], Columns], df: float, random: Sequence[Grouping]
    ) -> None:
        self.source, self.residuals, self.df = source, residuals, df
        rests = {each.name: residuals(each.indicators) for each in random}
        self.strata = [each for each in random if np.abs(rests[each.name]).max() > SPANNED]
        self.hidden = [each for each in random if np.abs(rests[each.name]).max() <= SPANNED]
        self._basis = basis_of(np.hstack([rests[each.name] for each in self.strata])) if self.strata else None
        roots = [self._basis.T @ rests[each.name] for each in self.strata if self._basis is not None]
        self._grams = np.array([np.eye(len(roots[0]) if roots else 0), *(root @ root.T for root in roots)])
        self.run_df = df - self._grams.shape[1]

    @classmethod
    def of_replicates(cls, runs: Runs) -> "ErrorSpace":
        """Under the model that gives each treatment a mean of its own."""
        treatments, units = runs.treatments, runs.units
        within = basis_of(less_group_means(units.fixed, treatments))
        if units.are_correlated:
            columns = np.hstack([np.eye(treatments.max() + 1)[treatments], within])
            return cls._beside("pure error", units, np.linalg.qr(units.decorrelated(columns))[0])

        def residuals(columns: Columns) -> Columns:
            return less_group_means(columns, treatments) - within @ (within.T @ columns)

        return cls(
            "pure error",
            residuals,
            int(len(within) - treatments.max() - 1 - within.shape[1]),
            runs.units.varying_strata,
        )

    @classmethod
    def of_model(cls, source: str, runs: Runs, primary: Columns, further: Columns | None = None) -> "ErrorSpace":
        """The runs can estimate the `primary` columns, however nearly collinear. The `further` ones may add nothing."""
        basis = np.linalg.qr(np.hstack([runs.units.fixed, primary]))[0]
        if further is not None:
            further = further / np.maximum(np.linalg.norm(further, axis=0), SPANNED)
            basis = np.linalg.qr(np.hstack([basis, basis_of(further - basis @ (basis.T @ further))]))[0]
        if runs.units.are_correlated:
            basis = np.linalg.qr(runs.units.decorrelated(basis))[0]
        return cls._beside(source, runs.units, basis)

    @classmethod
    def _beside(cls, source: str, units: Units, basis: Columns) -> "ErrorSpace":
        """`basis` is orthonormal, and spans the model once any stated covariance is taken out."""

        def residuals(columns: Columns) -> Columns:
            columns = units.decorrelated(columns)
            return columns - basis @ (basis.T @ columns)

        return cls(source, residuals, len(basis) - basis.shape[1], units.varying_strata)

    @property
    def names(self) -> list[str]:
        return [RUN, *(each.name for each in self.strata)]

    @property
    def is_identified(self) -> bool:
        """Whether the residuals tell the variances of `names` apart."""
        return self.df > 0 and np.linalg.cond(self._information(np.ones(len(self._grams)))) < 1e10

    def _information(self, variances: Variances) -> Float[np.ndarray, "components components"]:
        solved = np.linalg.solve(np.tensordot(variances, self._grams, 1), self._grams)
        information = np.einsum("iab,jba->ij", solved, solved) / 2
        information[0, 0] += self.run_df / 2 / variances[0] ** 2
        return information

    def covariance(self, ratios: dict[str, float]) -> Float[np.ndarray, "components components"]:
        """Of the estimated variances, in large samples, when σ² is 1."""
        information = self._information(np.array([1.0, *(ratios[each.name] for each in self.strata)]))
        scales = np.outer(*[np.sqrt(np.diagonal(information))] * 2)
        return np.linalg.pinv(information / scales, 1e-14) / scales

    def estimate(self, responses: Float[np.ndarray, " n"]) -> dict[str, float]:
        """By name. None is negative, and a hidden stratum's is NaN."""
        residuals = self.residuals(responses[:, None] - responses.mean())[:, 0]
        pooled = float(residuals @ residuals) / self.df
        variances = np.eye(1, len(self._grams))[0]
        if self._basis is not None and pooled > 0:
            reached = self._basis.T @ residuals / pooled**0.5
            rest = float(np.sum((residuals / pooled**0.5 - self._basis @ reached) ** 2))
            climbs = [self._climb(reached, rest, ratio) for ratio in FIRST_RATIOS]
            variances = min(climbs, key=lambda each: round(self._deviance(reached, rest, each), 9))
        estimates = dict(zip(self.names, (pooled * variances).tolist(), strict=True))
        return estimates | {each.name: np.nan for each in self.hidden}

    def likeliest(
        self, ratios: Float[np.ndarray, "choices strata"], responses: Float[np.ndarray, "n draws"]
    ) -> tuple[Int[np.ndarray, " draws"], Float[np.ndarray, " draws"]]:
        """REML among these choices of the ratios, for many responses at once: each one's choice, and its σ²."""
        residuals = self.residuals(responses)
        reached = residuals[:0] if self._basis is None else self._basis.T @ residuals
        rest = np.sum(residuals**2, axis=0) - np.sum(reached**2, axis=0)
        covariances = self._grams[0] + np.tensordot(ratios, self._grams[1:], 1)
        squares = rest + np.array([np.sum(each @ reached * reached, axis=0) for each in np.linalg.inv(covariances)])
        chosen = np.argmin(np.linalg.slogdet(covariances)[1][:, None] + self.df * np.log(squares), axis=0)
        return chosen, squares[chosen, np.arange(len(chosen))] / self.df

    def _deviance(self, reached: Float[np.ndarray, " r"], rest: float, variances: Variances) -> float:
        """-2 log of the restricted likelihood, but for a constant."""
        covariance = np.tensordot(variances, self._grams, 1)
        within = self.run_df * np.log(variances[0]) + rest / variances[0]
        return float(np.linalg.slogdet(covariance)[1] + reached @ np.linalg.solve(covariance, reached) + within)

    def _climb(self, reached: Float[np.ndarray, " r"], rest: float, ratio: float) -> Variances:
        """Fisher scoring. Each step is a least-squares fit of the squares, in which no variance may be negative."""
        variances = np.array([1, *[ratio] * len(self.strata)]) / (1 + ratio * len(self.strata))
        floor = LEAST_RUN_SHARE * np.eye(1, len(variances))[0]
        for _ in range(MOST_STEPS):
            solved = np.linalg.solve(np.tensordot(variances, self._grams, 1), reached)
            squares = self._grams @ solved @ solved / 2
            squares[0] += rest / 2 / variances[0] ** 2
            information = self._information(variances)
            scales = np.sqrt(np.diagonal(information))
            root = np.linalg.cholesky(information / np.outer(scales, scales) + 1e-14 * np.eye(len(scales)))
            step = np.maximum(nnls(root.T, np.linalg.solve(root, squares / scales))[0] / scales, floor) - variances
            deviance = self._deviance(reached, rest, variances)
            while self._deviance(reached, rest, variances + step) > deviance + 1e-12:
                step /= 2
            variances = variances + step
            if np.abs(step * scales).max() < 1e-10:
                break
        return variances


def ratios_of(variances: dict[str, float]) -> dict[str, float]:
    """η for each stratum. A hidden one's changes no estimate, so 0 serves."""
    return {
        name: float(np.nan_to_num(each / variances[RUN])) if variances[RUN] else 0.0 for name, each in variances.items()
    }
