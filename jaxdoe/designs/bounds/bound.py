"""Proven limits on a criterion, from optimal weights. Blocks and strata can only raise a variance."""

import math
from contextlib import nullcontext, suppress
from typing import Any

import jax
import numpy as np

from jaxdoe.criteria.base import Criterion
from jaxdoe.criteria.compound import as_compound
from jaxdoe.criteria.paper import DP, LP, A, D, L
from jaxdoe.criteria.prediction import IP, I
from jaxdoe.criteria.summary import Summary
from jaxdoe.designs.bounds.cube_limit import cube_of, least_on_the_cube
from jaxdoe.designs.bounds.limits import FEWEST_HELD, least_log_value
from jaxdoe.designs.bounds.weights import Weighing
from jaxdoe.errors import MOST_MATRIX_BYTES, DesignError, GridError, whole_number
from jaxdoe.problem.checks import check_enough_runs, check_estimable
from jaxdoe.problem.problem import (
    Problem,
    checked_problem,
    refuse_covariance,
    refuse_network,
    refuse_prior,
    require_model,
)
from jaxdoe.problem.region.region import MAX_CANDIDATES
from jaxdoe.problem.region.sampling import spread_points
from jaxdoe.support.runtime.devices import numpy_for_searching

BOUNDED = (D, A, L, I, DP, LP, IP)


def bound(problem: Problem, criterion: Any, iterations: int | None = None) -> float:
    """Find how good any design on the candidates could be. With `step=`, that holds between the levels too.

    Args:
        problem: the experiment.
        criterion (str, Criterion, function or mapping): D, A, L, I, DP, LP, IP or a compound of them. The last three
            are given the most pure error that a design can have, so their bounds are looser.
        iterations: more make it tighter. It holds after any number.

    Returns:
        A value of the criterion below which no design can get.

    >>> import jaxdoe as jd
    >>> round(jd.bound(jd.Problem({"x": [-1, 0, 1]}, runs=4, primary="linear"), "D"), 6)
    0.25
    """
    iterations = None if iterations is None else whole_number("iterations", iterations, 0, 10**6)
    return _bound(problem, criterion, iterations, checked_problem(problem).design_region.leaves_levels)


def bound_in_the_region(problem: Problem, criterion: Any) -> float:
    """The same among all designs in the region, where continuous factors and mixtures fill their ranges."""
    return _bound(problem, criterion, None, checked_problem(problem).design_region.fills_ranges)


def _bound(problem: Problem, criterion: Any, iterations: int | None, between_levels: bool) -> float:
    compound = as_compound(criterion)
    refuse_prior(problem, "proven bound", "Compare with the value of jd.approximate.")
    refuse_network(problem, "proven bound", "Compare with a longer search.")
    refuse_covariance(problem, "proven bound", "Compare with a longer search.")
    require_model(problem, "A bound")
    for each in compound.active:
        if each.kind not in BOUNDED:
            raise DesignError(
                f"jaxdoe has no valid bound for {each.label}. It has one for D, A, L, I, DP, LP and IP, and for their "
                "compounds. Compare with a longer search instead."
            )
        if each.needs_pure_error and problem.models.term_strata:
            raise DesignError(
                f"jaxdoe has no valid bound for {each.label} where strata carry terms. Compare with a longer search."
            )
        check_enough_runs(problem.models, problem.replicates, each.label if each.needs_pure_error else None)
    with numpy_for_searching():
        limits = {each: _limit(problem, each, iterations, between_levels) for each in compound.active}
    return compound.value({each.label: _value_at(problem, each, limit) for each, limit in limits.items()})


def _limit(problem: Problem, criterion: Criterion, iterations: int | None, between_levels: bool) -> float:
    """The log of the least value, but for any F quantile."""
    region, cube = problem.design_region, cube_of(problem, criterion)
    can_list = region.size <= MAX_CANDIDATES and 8 * region.size * problem.model.n_primary <= MOST_MATRIX_BYTES
    if cube is not None:
        has_its_points = len(cube.even) == 1 or all(np.isclose(each, 0).any() for each in region.levels)
        is_as_tight = between_levels or (has_its_points and problem.replicates and iterations is None)
        if is_as_tight or not can_list:
            return least_on_the_cube(problem, criterion, cube)
    if not can_list:
        raise DesignError(
            "There is no valid bound for this model and region without a look at every candidate. They are over "
            f"{MAX_CANDIDATES:,}, or too many for so many terms. Use fewer levels, or compare with a longer search."
        )
    with suppress(GridError) if between_levels else nullcontext():
        check_estimable(problem.models)
    is_listed = problem.models.first_inestimable is None
    points = problem.treatments if is_listed else spread_points(region, FEWEST_HELD)
    weighing = Weighing(problem, {criterion: 1.0}, points)
    distinct = 1 if problem.replicates or between_levels else max(weighing.free, 1)
    if iterations is None or between_levels:
        return least_log_value(weighing, points, distinct, between_levels)
    return weighing.improved(weighing.rows(points), np.full(len(points), 1 / len(points)), iterations, distinct)[1]


def _value_at(problem: Problem, criterion: Criterion, limit: float) -> float:
    """A criterion with pure error is its plain form times an F quantile, which the most pure error makes least."""
    n, p = problem.runs, problem.model.n_primary
    limit -= 1e-12  # so that rounding cannot put an optimal design below it
    known: dict[str, Any] = {
        "n_runs": n,
        "n_primary": p,
        "pure_error_df": n - problem.unit_columns.units.fixed.shape[1] - p,
        "logdet_information": -p * limit,
        "variance": math.exp(limit) * (p if isinstance(criterion, A) else 1),
    }
    return float(criterion(jax.tree.map(np.asarray, Summary.of(**known))))
