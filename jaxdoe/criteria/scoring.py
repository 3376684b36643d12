"""Scoring designs from scratch in float64: the only source of reported values."""

import math
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdoe.criteria.base import Criterion
from jaxdoe.criteria.matrices import DesignMatrices, design_matrices_of
from jaxdoe.criteria.over_prior import OverPrior
from jaxdoe.criteria.paper import PAPER_CRITERIA
from jaxdoe.criteria.summary import Scalar, Summary, TermWeights, summarize_each
from jaxdoe.criteria.tracing import trace_afresh
from jaxdoe.errors import DesignError
from jaxdoe.problem.models.estimability import first_dependent_column
from jaxdoe.problem.models.likelihood import unit_contrasts
from jaxdoe.problem.models.prior import Draws
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.units.runs import Runs
from jaxdoe.problem.units.units import RUN
from jaxdoe.support.runtime.compiling import run_on_cpu

ROUNDED_ZERO = 1e-10  # a user's sum of squares that should be 0 may come out this far below it


def matrices_of(problem: Problem, runs: Runs) -> DesignMatrices:
    """As NumPy arrays, which keep their 64 bits whatever JAX is set to."""
    effects = problem.effects_of(runs.units)
    pure_error = tuple(np.int32(runs.pure_error_of(name)) for name in (effects.terms.names if effects.terms else [RUN]))
    primary, potential = (columns_of(problem, runs, model) for model in ("primary", "potential"))
    return design_matrices_of(effects, primary, potential, pure_error, problem.prior_variances)


def columns_of(problem: Problem, runs: Runs, model: str) -> Float[np.ndarray, "n c"]:
    columns, spillover = getattr(problem.model, model)(runs.points), problem.models.spillover
    if spillover is None:
        return columns
    assert runs.exposures is not None
    received = np.hsplit(runs.exposures, [len(spillover.primary)])[model == "potential"]
    return np.hstack([columns[:, : columns.shape[1] - received.shape[1]], received])


def parameter_count(problem: Problem, runs: Runs) -> int:
    """With the fixed effects."""
    return runs.units.fixed.shape[1] + len(problem.judged_columns) - (0 if problem.likelihood is None else 1)


def rank_of(problem: Problem, runs: Runs, draws: Draws | None = None) -> int:
    """How many of those parameters the runs can estimate. For a curve, at the best of some draws."""
    if problem.likelihood is None or problem.likelihood.mean.curve is None:
        return _rank(np.hstack([runs.units.fixed, columns_of(problem, runs, "primary")]))
    draws, contrasts = problem.likelihood.draws(2) if draws is None else draws, unit_contrasts(runs.units)
    slopes = np.nan_to_num(problem.likelihood.mean.in_numpy(runs.points, draws)[1], posinf=0, neginf=0)
    slopes = slopes / np.maximum(np.abs(slopes).max(axis=1, keepdims=True), 1e-300)
    return max(_rank(np.hstack([contrasts, each])) for each in slopes)


def _rank(columns: Float[np.ndarray, "n c"]) -> int:
    if first_dependent_column(columns) is None:
        return columns.shape[1]
    return min(int(np.linalg.matrix_rank(columns)), columns.shape[1] - 1)


def paper_criteria(problem: Problem) -> list[Criterion]:
    kinds = [kind for kind in PAPER_CRITERIA if problem.primary_columns or not kind.needs_primary]
    kinds = [kind for kind in kinds if _has_pure_error_tests(problem) or not kind.needs_pure_error]
    return [kind() for kind in kinds if problem.potential_columns or not kind.needs_potential]


def _has_pure_error_tests(problem: Problem) -> bool:
    """With hard factors, each term is tested in its own stratum, which only a linear model's terms have."""
    return problem.likelihood is None or not problem.unit_columns.units.hard


def plainest_criterion(problem: Problem) -> str:
    """For a table that is scored without one."""
    return "D" if problem.primary_columns else "Bayes_D"


def criterion_values(
    criteria: tuple[Criterion, ...], weights: tuple[TermWeights, ...], design: DesignMatrices
) -> Float[Array, " criteria"]:
    summaries = summarize_each(design, weights)
    return jnp.stack([criterion(summary) for criterion, summary in zip(criteria, summaries, strict=True)])


def _value(criterion: Criterion, summary: Summary) -> Scalar:
    return criterion(summary)


class Scorer:
    """Some criteria, checked against a problem."""

    def __init__(self, problem: Problem, criteria: Iterable[Criterion]) -> None:
        # In the order of their labels, so that the order in which they were given compiles nothing.
        self.problem, self.criteria = problem, tuple(sorted(criteria, key=lambda criterion: criterion.label))
        self._over_prior: dict[tuple[Problem, bytes], OverPrior] = {}
        for criterion in self.criteria:
            if criterion.needs_primary and not problem.judged_columns:
                raise DesignError(
                    f"{criterion.label} needs primary terms, and the model has only the intercept. "
                    "Use a criterion such as Bayes_D, or primary='linear'."
                )
            if criterion.needs_pure_error and not _has_pure_error_tests(problem):
                raise DesignError(
                    f"{criterion.label} rests on pure error, which a curve or a family has only without "
                    "hard-to-change factors. Use a criterion such as D, L or I."
                )
            if criterion.needs_potential and not problem.potential_columns:
                why = "has none" if problem.potential is None else "has none beyond the primary terms at these levels"
                raise DesignError(
                    f"{criterion.label} needs potential terms, and the problem {why}. "
                    'Set potential= to a larger model, such as "cubic", or use a criterion such as DP.'
                )
        self.term_weights = tuple(criterion.term_weights(problem) for criterion in self.criteria)
        for criterion in self.criteria:
            if criterion.is_custom:
                trace_afresh(criterion, problem)

    @classmethod
    def for_report(cls, problem: Problem, criteria: Iterable[Criterion] = ()) -> "Scorer":
        """Those of the paper's criteria that apply, and these."""
        return cls(problem, dict.fromkeys([*paper_criteria(problem), *criteria]))

    def values(self, runs: Runs, problem: Problem | None = None) -> dict[str, float]:
        """Each criterion by its label. All are infinite for a design that cannot fit the model, as is a NaN.

        Another `problem` may differ in its numbers, such as τ².
        """
        problem = problem or self.problem
        if rank_of(problem, runs) < parameter_count(problem, runs):
            return {criterion.label: math.inf for criterion in self.criteria}
        if problem.likelihood is None:
            return self._checked(self._of_matrices(matrices_of(problem, runs)))
        if (
            key := (problem, np.hstack([runs.units.fixed, runs.units.random_columns]).tobytes())
        ) not in self._over_prior:
            draws = problem.likelihood.report_draws
            self._over_prior[key] = OverPrior.of(problem, runs.units, self.criteria, self.term_weights, draws)
        return self._checked(self._over_prior[key].values(runs.points, runs.pure_error_df))

    def _of_matrices(self, design: DesignMatrices) -> list[Scalar]:
        with np.errstate(all="ignore"):
            pairs = zip(self.criteria, summarize_each(design, self.term_weights, np), strict=True)
            # The built-in criteria run on NumPy arrays as well, and so compile nothing. A user's is traced.
            return [run_on_cpu(_value, (each,), (own,)) if each.is_custom else each(own) for each, own in pairs]

    def _checked(self, found: Iterable[Any]) -> dict[str, float]:
        values = [math.inf if math.isnan(each) else float(each) for each in found]
        for criterion, value in zip(self.criteria, values, strict=True):
            if value < -ROUNDED_ZERO:
                raise DesignError(
                    f"The criterion {criterion.label} gave {value:g}, but a criterion must be positive or 0, and "
                    "smaller for a better design. Return a determinant or a variance itself, not its log or negative."
                )
        return {criterion.label: max(value, 0.0) for criterion, value in zip(self.criteria, values, strict=True)}
