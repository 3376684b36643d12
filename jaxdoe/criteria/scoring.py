"""Scoring designs from scratch in float64: the only source of reported values."""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdoe.criteria.base import Criterion
from jaxdoe.criteria.filling import Discrepancy, Maximin, MaxPro
from jaxdoe.criteria.matrices import DesignMatrices, design_matrices_of
from jaxdoe.criteria.over_prior import OverPrior
from jaxdoe.criteria.paper import PAPER_CRITERIA
from jaxdoe.criteria.summary import Scalar, Summary, TermWeights, summarize_each
from jaxdoe.criteria.tracing import trace_afresh
from jaxdoe.errors import DesignError
from jaxdoe.problem.models.estimability import first_dependent_column
from jaxdoe.problem.models.likelihood import by_output, unit_contrasts
from jaxdoe.problem.models.prior import Draws
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.units.runs import Runs
from jaxdoe.problem.units.units import RUN, leaders_of, rank_with
from jaxdoe.support.runtime.compiling import run_on_cpu

ROUNDED_ZERO = 1e-10  # a user's sum of squares that should be 0 may come out this far below it


def matrices_of(problem: Problem, runs: Runs) -> DesignMatrices:
    """As NumPy arrays, which keep their 64 bits whatever JAX is set to."""
    effects = problem.effects_of(runs.units)
    pure_error = tuple(np.int32(runs.pure_error_of(name)) for name in (effects.terms.names if effects.terms else [RUN]))
    primary, potential = (columns_of(problem, runs, model) for model in ("primary", "potential"))
    return design_matrices_of(effects, primary, potential, pure_error, problem.prior_variances, runs.points)


def columns_of(problem: Problem, runs: Runs, model: str) -> Float[np.ndarray, "n c"]:
    columns, spillover = getattr(problem.model, model)(runs.points), problem.models.spillover
    if spillover is None:
        return columns
    assert runs.exposures is not None
    received = np.hsplit(runs.exposures, [len(spillover.primary)])[model == "potential"]
    return np.hstack([columns[:, : columns.shape[1] - received.shape[1]], received])


def parameter_count(problem: Problem, runs: Runs) -> int:
    """Of the mean, with the fixed effects."""
    likelihood, b = problem.likelihood, runs.units.fixed.shape[1]
    if likelihood is None:
        return b + len(problem.primary_columns)
    return len(likelihood.parameters) + (b if likelihood.is_choice else problem.n_outputs * (b - 1))


def rank_of(problem: Problem, runs: Runs) -> int:
    """How many of those parameters the runs can estimate. For a curve, at the best of some draws."""
    likelihood = problem.likelihood
    if likelihood is None or (likelihood.mean.curve is None and not likelihood.is_choice):
        return _rank(np.hstack([runs.units.fixed, columns_of(problem, runs, "primary")]))
    of_sets = runs.units.fixed.shape[1] if likelihood.is_choice else 0
    return of_sets + max(map(_rank, estimable_columns(problem, runs, likelihood.draws(2))))


def estimable_columns(problem: Problem, runs: Runs, draws: Draws) -> list[Float[np.ndarray, "rows c"]]:
    """At each draw: the units' contrasts, and the slopes by the parameters. For choices, the slopes within each set."""
    likelihood = problem.likelihood
    assert likelihood is not None
    slopes = np.nan_to_num(likelihood.mean.in_numpy(runs.points, draws)[1], posinf=0, neginf=0)
    slopes = slopes / np.maximum(np.abs(slopes).max(axis=1, keepdims=True), 1e-300)
    if not likelihood.is_choice:
        return [np.hstack([by_output(unit_contrasts(runs.units), problem.n_outputs), each]) for each in slopes]
    others = np.eye(slopes.shape[2])[-1] if likelihood.mean.has_opt_out else slopes[:, leaders_of(runs.blocks)]
    return list(slopes - others)


def degrees_of_freedom(problem: Problem, runs: Runs) -> tuple[int, int]:
    """Of pure error and of lack of fit. A choice has no pure error."""
    if problem.family == "choice":
        return 0, len(runs.points) + (runs.units.blocks.count if problem.opt_out else 0) - rank_of(problem, runs)
    m = problem.n_outputs
    return m * runs.pure_error_df, m * rank_with(runs.treatments, runs.units.fixed) - rank_of(problem, runs)


def _rank(columns: Float[np.ndarray, "n c"]) -> int:
    if first_dependent_column(columns) is None:
        return columns.shape[1]
    return min(int(np.linalg.matrix_rank(columns)), columns.shape[1] - 1)


def reported_criteria(problem: Problem) -> list[Criterion]:
    """Those that apply. A worst case takes many searches for each, so there it is only what was asked for."""
    if problem.over_prior == "worst":
        return []
    if problem.primary is None:
        return [MaxPro(), Maximin(), Discrepancy()]
    kinds = [kind for kind in PAPER_CRITERIA if problem.primary_columns or not kind.needs_primary]
    kinds = [kind for kind in kinds if not _bars_pure_error(problem) or not kind.needs_pure_error]
    return [kind() for kind in kinds if problem.potential_columns or not kind.needs_potential]


def _bars_pure_error(problem: Problem) -> str | None:
    """With hard factors, each term is tested in its own stratum, which only a plain linear model's terms have."""
    if problem.likelihood is None:
        return None
    if problem.likelihood.is_choice:
        return "a choice experiment does not have"
    if problem.likelihood.population is not None:
        return "has no meaning where the parameters vary, as with random="
    return (
        "a curve, a family or variance= has only without hard-to-change factors"
        if problem.unit_columns.units.hard
        else None
    )


def plainest_criterion(problem: Problem) -> str:
    """For a table that is scored without one."""
    if problem.primary is None:
        return "Maximin"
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
            if (
                problem.primary is None
                and criterion.needs_model
                and (criterion.needs_primary or not criterion.is_custom)
            ):
                raise DesignError(
                    f"{criterion.label} needs a model, and the problem has primary=None. State one, such as "
                    "primary='quadratic', or use MaxPro, Maximin or Discrepancy."
                )
            if criterion.needs_primary and not problem.judged_columns:
                raise DesignError(
                    f"{criterion.label} needs primary terms, and the model has only the intercept. "
                    "Use a criterion such as Bayes_D, or primary='linear'."
                )
            if criterion.needs_pure_error and (why := _bars_pure_error(problem)):
                raise DesignError(
                    f"{criterion.label} rests on pure error, which {why}. Use a criterion such as D or L."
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
        return cls(problem, {each.label: each for each in (*reported_criteria(problem), *criteria)}.values())

    def values(self, runs: Runs, problem: Problem | None = None) -> dict[str, float]:
        """Each criterion by its label. A NaN is infinite, as are most values of a design that cannot fit the model.

        Another `problem` may differ in its numbers, such as τ².
        """
        problem, runs = problem or self.problem, runs.in_order()
        if rank_of(problem, runs) == parameter_count(problem, runs):
            return self._values(runs, problem)
        values = {criterion.label: math.inf for criterion in self.criteria}
        return values | self._for_singular._values(runs, problem) if self._for_singular.criteria else values

    @cached_property
    def _for_singular(self) -> "Scorer":
        return Scorer(self.problem, [each for each in self.criteria if each.allows_singular or not each.needs_model])

    def _values(self, runs: Runs, problem: Problem) -> dict[str, float]:
        if problem.likelihood is None:
            return self._checked(self._of_matrices(matrices_of(problem, runs)))
        key = problem, np.hstack([runs.units.fixed, runs.units.random_columns]).tobytes()
        if key not in self._over_prior:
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
        return {each.label: each.rounded(max(value, 0.0)) for each, value in zip(self.criteria, values, strict=True)}
