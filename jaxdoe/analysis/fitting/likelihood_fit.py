"""The fit of a curve or a family, at its estimates."""

import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxdoe.analysis.fitting.fit import Fit
from jaxdoe.analysis.fitting.maximum_likelihood import Estimator, Linearised
from jaxdoe.analysis.fitting.reml import ErrorEstimate
from jaxdoe.problem.curves.poles import poles_of
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.points import Points
from jaxdoe.problem.units.runs import Runs


class LikelihoodFit(Fit):
    """At its estimates, such a model is a weighted linear one."""

    def __init__(
        self, problem: Problem, runs: Runs, estimator: Estimator, estimates: np.ndarray, found: Linearised
    ) -> None:
        self.problem, self.runs, self.estimator, self.estimates = problem, runs, estimator, estimates
        self.mean = estimator.likelihood.mean.only(0)  # with several outputs, of the one that is predicted
        self.names, self.ratios = estimator.likelihood.names, {}
        self.pure_error_df, self.residual_df = estimator.pure_error_df, estimator.residual_df
        self.lack_of_fit_df = estimator.lack_of_fit_df
        self.found, lengths = found, np.linalg.norm(found.rows[0], axis=0)
        lengths = np.where(lengths > 1e-140, lengths, 1.0)
        self.basis, sizes, directions = np.linalg.svd(found.rows[0] / lengths, full_matrices=False)
        self.whole_root = directions.T / np.maximum(sizes, 1e-7) / lengths[:, None]  # with the units' contrasts
        self.root = self.whole_root[: estimator.p]

    def rows(self, points: Points) -> Float[np.ndarray, "points p"]:
        return self.mean.in_numpy(points, self.estimates[None, : self.estimator.p])[1][0]

    def of_output(self, output: int) -> "LikelihoodFit":
        other = copy.copy(self)
        other.mean = self.estimator.likelihood.mean.only(output)
        return other

    def between_units(self, points: Points) -> Float[np.ndarray, " points"]:
        """The variance of a new unit's predictor about the typical one's, to first order."""
        return np.zeros(len(points))

    def stated_variances(self, points: Points, means: Float[np.ndarray, " points"]) -> Float[np.ndarray, " points"]:
        """Of new runs, over the dispersion, as variance= has them."""
        if (variance := self.estimator.likelihood.errors.variance) is None:
            return np.ones(len(points))
        output = 0 if self.mean.curve is None else self.mean.curve.output or 0
        return variance.only(output)(points, means[:, None])[:, 0]

    def whitened(self, responses: Any) -> Float[np.ndarray, "n *responses"]:
        return (self.found.roots[0] * responses.T).T

    @cached_property
    def pole(self) -> Points | None:
        """A point of the region at which the fitted curve is infinite."""
        if (curve := self.estimator.likelihood.mean.curve) is None:
            return None
        has_pole, points = poles_of(curve, self.problem.design_region, self.estimates[None, : self.estimator.p])
        return points[0] if has_pole[0] else None

    @property
    def factors_in_model(self) -> set[int]:
        if self.estimator.likelihood.mean.curve is None:
            return super().factors_in_model
        pool, rng = self.problem.pool, np.random.default_rng(0)
        points, others = pool[rng.integers(len(pool), size=64)], pool[rng.integers(len(pool), size=64)]
        changed = (np.where(is_changed, others, points) for is_changed in np.eye(points.shape[1], dtype=bool))
        return {j for j, each in enumerate(changed) if not np.array_equal(self.rows(each), self.rows(points))}


class Findings(NamedTuple):
    """What a way of fitting gives, beside the fit."""

    fit: LikelihoodFit
    error: ErrorEstimate
    terms: dict[str, dict[str, float]]  # the test of each
    anova: pd.DataFrame
    unexplained: float  # the share of the deviance
    variances: dict[str, float]
    notes: list[str]
    has_converged: bool
