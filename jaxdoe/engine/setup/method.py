"""What follows from the problem alone: point or coordinate exchange, and the precision."""

from collections.abc import Sequence

import numpy as np

from jaxdoe.engine.setup.moves import is_sparse
from jaxdoe.engine.updates.objective import Objective
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.region import MAX_CANDIDATES

FEW_CANDIDATES = 1000  # up to which point exchange wins
FEW_FOR_CARRIED = {"determinant": 400, "trace": 64}  # the same where coordinate exchange can carry its tables
FEW_CANDIDATES_IN_STRATA = 200  # where a run can take only those with its hard settings
WALLED_IN = 30  # times as many under constraints, which can wall a coordinate in
MOST_ASKED_POINTS = 200_000  # of a constraint that is a Python function, to list the candidates

FLOAT32_CONDITION = 1e3  # of the region's information matrix
FLOAT32_INFLATION = 100  # of the variance of the terms that a stratum carries
FLOAT32_TAU2 = (1e-3, 30.0)


def choose_method(problem: Problem, objective: Objective, wanted: str, is_in_series: bool) -> str:
    """A series of searches keeps to a list where it can, since a Pareto front is completed from one."""
    region = problem.design_region
    if wanted != "auto":
        return wanted
    if problem.candidates is not None or (problem.region is not None and problem.unit_columns.units.hard):
        return "point"
    if region.size > MAX_CANDIDATES or (region.constraints.functions and region.size > MOST_ASKED_POINTS):
        return "coordinate"
    if len(problem.pinning.open_runs) and (region.in_mixture.any() or not region.grid.is_plain):
        return "point"
    if len(region.corners):  # only point exchange reaches the vertices that constraints make
        return "point"
    if any("matrices" in part.reads and not part.has_gradient for part in objective.parts) and not region.constraints:
        return "coordinate"
    if objective.pairs and not region.constraints:  # its ranking is close only for a small change
        return "coordinate"
    if objective.spreading and not region.constraints and region.grid.is_plain:  # each option is written out
        return "coordinate"
    few = FEW_CANDIDATES_IN_STRATA if problem.unit_columns.units.hard else FEW_CANDIDATES
    if not is_in_series and not region.constraints and objective.n_columns == objective.primary_end:
        is_costly = objective.needs_pure_error or objective.readers("matrices", "largest_variance")
        if not is_costly and problem.replicates and is_sparse(objective, region.grid):
            few = FEW_FOR_CARRIED["trace" if objective.primary_weights else "determinant"]
            few = min(few, FEW_CANDIDATES_IN_STRATA) if problem.unit_columns.units.hard else few
    is_few = len(region.candidates) <= few * WALLED_IN if region.constraints else region.size <= few
    return "point" if is_few else "coordinate"


def choose_precision(problem: Problem, objectives: Sequence[Objective], wanted: str) -> str:
    if wanted != "auto":
        return wanted
    return "float32" if all(_suits_float32(problem, each) for each in objectives) else "float64"


def _suits_float32(problem: Problem, objective: Objective) -> bool:
    """Nothing is known of a criterion that reads the matrices. τ² must leave both the prior and the data in reach."""
    hard = [each for each in problem.unit_columns.units.random if each.factors]
    if (
        objective.readers("matrices")
        or objective.basis is not None
        or objective.spreading is not None
        or problem.covariance is not None
        or any(each.variance_ratio * problem.runs / each.count > FLOAT32_INFLATION for each in hard)
        or not np.all((FLOAT32_TAU2[0] <= objective.tau**2) & (objective.tau**2 <= FLOAT32_TAU2[1]))
    ):
        return False
    return bool(
        not objective.model.n_primary or np.linalg.cond(problem.models.region_information.matrix) < FLOAT32_CONDITION
    )
