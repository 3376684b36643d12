"""A table sorts its runs and a run sheet shuffles them, which would undo a search for the best order."""

import math

import numpy as np

from jaxdoe.criteria.scoring import Scorer
from jaxdoe.engine.judge import Judge
from jaxdoe.engine.setup.setup import Setup
from jaxdoe.errors import DesignError

TRIES = 6  # random designs, of which some may be singular
SAME_VALUE = 1e-6  # relative


def check_order_is_kept(judge: Judge, setup: Setup) -> None:
    """Refuse a user's criterion whose value changes when runs that share their units change places."""
    problem, rng = judge.problem, np.random.default_rng(0)
    if problem.ordered or not (own := [each for each in judge.searched.criteria if each.is_custom]):
        return
    scorer, cells = Scorer(problem, own), problem.unit_columns.cells[problem.pinning.order]
    for design in setup.random_designs(problem, TRIES, rng):
        runs, shuffled = judge.runs(design), np.empty(len(cells), int)
        shuffled[np.argsort(cells, stable=True)] = np.lexsort([rng.random(len(cells)), cells])
        before, after = scorer.values(runs), scorer.values(runs._replace(points=runs.points[shuffled]))
        for label in (
            label
            for label in before
            if not math.isclose(before[label], after[label], rel_tol=SAME_VALUE, abs_tol=1e-10)
        ):
            if min(before[label], after[label]) < 1e10:  # or the design is all but singular, and rounding decides
                raise DesignError(
                    f"The criterion {label} depends on the order of the runs, which a design's table would sort and "
                    "its run sheet shuffle. Give the problem ordered=True."
                )
        if all(map(math.isfinite, before.values())) and not np.array_equal(runs.points, runs.points[shuffled]):
            return
