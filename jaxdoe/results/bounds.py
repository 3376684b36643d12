"""Proven limits on a criterion, from optimal weights. Blocks and strata can only raise a variance."""

import math
from typing import Any

import jax
import numpy as np

from jaxdoe.core.summary import Summary
from jaxdoe.criteria.base import Criterion
from jaxdoe.criteria.compound import as_compound
from jaxdoe.criteria.paper import DP, LP, A, D, L
from jaxdoe.criteria.prediction import IP, I
from jaxdoe.errors import DesignError, check_matrix_fits, whole_number
from jaxdoe.problem.checks import check_enough_runs, check_estimable
from jaxdoe.problem.problem import Problem, checked_problem, refuse_network, refuse_prior
from jaxdoe.region.region import MAX_CANDIDATES
from jaxdoe.results.weights import Weighing, default_iterations

BOUNDED = (D, A, L, I, DP, LP, IP)
DEFAULT_WORK = 1e11  # multiplications


def bound(problem: Problem, criterion: Any, iterations: int | None = None) -> float:
    """A value below which no design on the candidates can get: for D, A, L, I, DP, LP, IP and their compounds.

    It holds after any number of `iterations`; more make it tighter. The pure-error criteria are given the most
    pure error that a design can have, so their bounds are looser.

    >>> import jaxdoe as jd
    >>> round(jd.bound(jd.Problem({"x": [-1, 0, 1]}, runs=4, primary="linear"), "D"), 6)
    0.25
    """
    compound = as_compound(criterion)
    refuse_prior(checked_problem(problem), "proven bound", "Compare with the value of jd.approximate.")
    refuse_network(problem, "proven bound", "Compare with a longer search.")
    if problem.design_region.leaves_levels:
        raise DesignError(
            "The bound holds only on the levels, and step= lets a design leave them. For the bound on a grid, give "
            "the factors levels= in place of step=."
        )
    for each in compound.active:
        if type(each) not in BOUNDED:
            raise DesignError(
                f"jaxdoe has no valid bound for {each.label}. It has one for D, A, L, I, DP, LP and IP, and for their "
                "compounds. Compare with a longer search instead."
            )
        if each.needs_pure_error and checked_problem(problem).models.term_strata:
            raise DesignError(
                f"jaxdoe has no valid bound for {each.label} where strata carry terms. Compare with a longer search."
            )
        check_enough_runs(
            checked_problem(problem).models, problem.replicates, each.label if each.needs_pure_error else None
        )
    check_estimable(problem.models)
    if problem.design_region.size > MAX_CANDIDATES:
        raise DesignError(
            f"There is no valid bound without a look at every candidate, and the grid has over {MAX_CANDIDATES:,}. "
            "Use fewer levels, or compare with a longer search."
        )
    check_matrix_fits("The bound", len(problem.design_region.candidates), problem.model.n_primary, "Use fewer levels.")
    iterations = None if iterations is None else whole_number("iterations", iterations, 0, 10**6)
    return compound.value({each.label: _bound_of(problem, each, iterations) for each in compound.active})


def _bound_of(problem: Problem, criterion: Criterion, iterations: int | None) -> float:
    """A criterion with pure error is its plain form times an F quantile, which the most pure error makes least."""
    n, p, candidates = problem.runs, problem.model.n_primary, problem.design_region.candidates
    weighing = Weighing(problem, {criterion: 1.0}, candidates)
    rows, even = weighing.rows(candidates), np.full(len(candidates), 1 / len(candidates))
    limit = weighing.improved(rows, even, default_iterations(rows, DEFAULT_WORK) if iterations is None else iterations)[
        1
    ]
    limit -= 1e-12  # so that rounding cannot put an optimal design below it
    known: dict[str, Any] = {
        "n_runs": n,
        "n_primary": p,
        "pure_error_df": n - problem.unit_columns.units.fixed.shape[1] - p,
        "logdet_information": -p * limit,
        "variance": math.exp(limit) * (p if isinstance(criterion, A) else 1),
    }
    return float(criterion(jax.tree.map(np.asarray, Summary.of(**known))))
