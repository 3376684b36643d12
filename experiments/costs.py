"""Fit the rates of jaxdoe/driver/cost.py to this machine: python -m experiments.costs"""

import numpy as np
from scipy.optimize import nnls

import jaxdoe as jd
from experiments.common import COMPOUND, markdown, sweeper, timed
from experiments.strata import split_plot
from jaxdoe.criteria.compound import as_compound
from jaxdoe.driver.cost import RATES, Work, cost_of
from jaxdoe.driver.objectives import Goal
from jaxdoe.driver.options import Options
from jaxdoe.driver.task import Task

SWEEPS = 4
PROBLEMS = [jd.Problem(jd.cube(k), runs, potential="cubic") for k, runs in [(3, 20), (4, 30), (6, 48), (10, 100)]]
CASES = [
    *((problem, criterion) for problem in PROBLEMS for criterion in ("D", "I", COMPOUND)),
    *((problem, "LoF_L") for problem in PROBLEMS[:2]),
    *((split_plot(*size), criterion) for size in [(5, 48, 2, 12), (8, 80, 3, 20)] for criterion in ("D", "DP")),
]


def measured(problem: jd.Problem, criterion: object) -> tuple[Work, float]:
    """The work of one visit, and its microseconds."""
    task, call = Task([Goal(problem, as_compound(criterion))], Options()), sweeper(problem, criterion, SWEEPS)
    seconds = min(timed(call)[0] for _ in range(5)) / (1 + bool(task.plan.swap_partners))
    return cost_of(
        task.plan.method, problem, task.objectives[0]
    ).work, 1e6 * seconds / SWEEPS / task.plan.chains / problem.runs


if __name__ == "__main__":
    work, microseconds = map(np.array, zip(*(measured(*case) for case in CASES), strict=True))
    fitted = nnls(work / microseconds[:, None], np.ones(len(work)))[0]  # for the least relative errors
    print(
        markdown(
            [
                {"work": name, "in use": used, "fitted": f"{own:.2g}"}
                for name, used, own in zip(Work._fields, RATES, fitted, strict=True)
            ]
        )
    )
    for name, rates in (("in use", RATES), ("fitted", fitted)):
        least, most = np.quantile(microseconds / (work @ rates), [0, 1])
        print(f"a visit takes from {least:.2f} to {most:.2f} times what the rates {name} predict")
