"""Scoring any table of runs."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np

from jaxdoe.criteria.compound import as_compound
from jaxdoe.criteria.matrices import DesignMatrices
from jaxdoe.criteria.paper import MSE_D, D
from jaxdoe.criteria.scoring import Scorer, degrees_of_freedom, matrices_of, reported_criteria
from jaxdoe.errors import listing, whole_number
from jaxdoe.problem.problem import Problem, checked_problem, refuse_prior
from jaxdoe.problem.units.runs import Runs


def evaluate(problem: Problem, table: Any, criterion: Any = None) -> dict[str, float]:
    """Score any table of runs. They may lie off the grid, and extra columns are ignored.

    Args:
        problem: the experiment.
        table (DataFrame, Design, mapping or path): the runs, in natural units.
        criterion (str, Criterion, function or mapping): adds its parts.

    Returns:
        The paper's criteria that apply and the degrees of freedom, each by its label. A design that cannot fit the
        primary model has infinite values.

    >>> import jaxdoe as jd
    >>> values = jd.evaluate(jd.Problem({"x": [0, 1]}, runs=4, primary="linear"), {"x": [0, 0, 1, 1]})
    >>> round(values["D"], 6), values["pure_error_df"]
    (0.25, 2)
    """
    return checked_values(problem, checked_problem(problem).code_to_judge(table), criterion)


def checked_values(problem: Problem, runs: Runs, criterion: Any) -> dict[str, float]:
    if further := [each for each in problem.for_runs(runs).primary_terms if each not in problem.primary_terms]:
        warnings.warn(
            f"The values leave out {listing(further)}, which these runs could estimate. The problem lists too few "
            "levels for them: list more, or write the primary model as a formula.",
            stacklevel=3,
        )
    return values_of(problem, runs, criterion)


def values_of(problem: Problem, runs: Runs, criterion: Any) -> dict[str, float]:
    added = () if criterion is None else as_compound(criterion).criteria
    added = added or (() if reported_criteria(problem) or problem.likelihood is None else (D(),))
    values, (pure_error, lack_of_fit) = (
        Scorer.for_report(problem, added).values(runs),
        degrees_of_freedom(problem, runs),
    )
    return {
        **{each.label: values[each.label] for each in (*reported_criteria(problem), *added)},
        "pure_error_df": pure_error,
        **{
            f"pure_error_df[{each.name}]": problem.n_outputs * runs.pure_error_of(each.name)
            for each in runs.units.strata
        },
        "lack_of_fit_df": lack_of_fit,
    }


def design_matrices(problem: Problem, table: Any) -> DesignMatrices:
    """The view of a table that a user's criterion gets, to try a function on.

    Args:
        problem: the experiment.
        table (DataFrame, Design, mapping or path): the runs, in natural units.

    Returns:
        The matrices, which `jd.criteria.summarize` takes too.

    >>> import jaxdoe as jd
    >>> problem, runs = jd.Problem({"x": [0, 1]}, 4, "linear"), {"x": [0, 0, 1, 1]}
    >>> jd.design_matrices(problem, runs).information.tolist()
    [[4.0]]
    """
    refuse_prior(
        checked_problem(problem), "single set of matrices", "Use jd.objective, or jd.evaluate with your function."
    )
    return matrices_of(problem, problem.code(table).in_order())


class Estimate(NamedTuple):
    value: float
    standard_error: float


def mse_d_monte_carlo(problem: Problem, table: Any, draws: int = 1000, seed: int = 0) -> Estimate:
    """MSE_D as the paper estimates it, from independent draws of the prior. `evaluate` gives the exact value.

    Args:
        problem: the experiment.
        table (DataFrame, Design, mapping or path): the runs, in natural units.
        draws: how many.
        seed: of the random numbers.

    Returns:
        The estimate and its `standard_error`.

    >>> import jaxdoe as jd
    >>> problem = jd.Problem(jd.cube(3), 15, potential="cubic")
    >>> runs = jd.box_behnken(problem)
    >>> value, error = jd.mse_d_monte_carlo(problem, runs)
    >>> abs(value - jd.evaluate(problem, runs)["MSE_D"]) < 3 * error
    True
    """
    draws, rng = whole_number("draws", draws, 2, 10**8), np.random.default_rng(whole_number("seed", seed, 0))
    design = design_matrices(problem, table)
    d_value = Scorer.for_report(problem, [MSE_D()]).values(problem.code(table))[D().label]
    if math.isinf(d_value):
        return Estimate(math.inf, math.inf)
    explained = (
        np.linalg.qr(design.whitened(design.primary))[0].T @ design.whitened(design.potential) * design.tau2**0.5
    )
    p, q = explained.shape
    batches = (rng.normal(size=(min(1000, draws - done), q)) for done in range(0, draws, 1000))
    logs = np.concatenate([np.log1p(np.sum((batch @ explained.T) ** 2, axis=1)) for batch in batches]) / p
    value = d_value * math.exp(logs.mean())
    return Estimate(value, float(value * logs.std(ddof=1) / math.sqrt(draws)))  # the delta method
