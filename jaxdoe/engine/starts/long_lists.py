"""The promising part of a long list of candidates.

With many runs for each term, the best design is close to the optimal weights. So its runs are among the candidates
that would gain most at those weights, and a search need look at no others.
"""

from collections.abc import Sequence

import numpy as np

from jaxdoe.criteria.compound import Compound
from jaxdoe.criteria.paper import A, D, L
from jaxdoe.criteria.prediction import I
from jaxdoe.designs.bounds.weights import Weighing
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.points import Points

LONG = 10_000  # candidates
RUNS_FOR_A_TERM = 5
KEPT_FOR_A_RUN, FEWEST_KEPT = 4, 500
ROUNDS, ITERATIONS = 6, 40


def promising(problem: Problem, compounds: Sequence[Compound]) -> Points | None:
    """None where the whole list must be searched."""
    table, compound = problem.design_region.table, compounds[0]
    count = max(KEPT_FOR_A_RUN * problem.runs, FEWEST_KEPT)
    if (
        table is None
        or len(table) < max(LONG, 4 * count)
        or problem.runs < RUNS_FOR_A_TERM * (1 + problem.model.n_primary)
    ):
        return None
    if len(compounds) > 1 or any(each.kind not in (D, A, L, I) for each in compound.active):
        return None
    if problem.unit_columns.units.hard or problem.network is not None or len(problem.pinning.open_runs):
        return None
    weighing = Weighing(problem, {each: compound.weight_of(each) for each in compound.active}, table)
    rows = weighing.rows(table)
    kept, shares = np.arange(len(table)), np.full(len(table), 1 / len(table))
    for _ in range(ROUNDS):
        gains = weighing.sensitivities(weighing.read(rows[:, kept], shares), table)
        leading = np.argpartition(-gains, count)[:count]
        heaviest = (
            kept[np.argsort(-shares, stable=True)[:count]] if len(kept) < len(table) else kept[:: len(table) // count]
        )
        kept = np.union1d(leading, heaviest)
        if np.linalg.matrix_rank(rows[0, kept]) < rows.shape[-1]:
            return None
        shares = weighing.improved(rows[:, kept], np.full(len(kept), 1 / len(kept)), ITERATIONS)[0]
    return table[kept]
