"""The benchmark of split-plot designs: python -m experiments.strata [PART ...]. It needs pip install '.[benchmark]'."""

import itertools
import sys
from functools import partial
from typing import Any

import numpy as np

import jaxdoe as jd
from experiments.common import COMPOUND, markdown, search_alone, stepper, task_of, timed
from experiments.peers import SECONDS, pyoptex_designs, seconds_to_pass

SIZES = [(5, 48, 2, 12), (8, 80, 3, 20), (12, 150, 4, 30)]  # factors, runs, hard factors, plots


def split_plot(k: int, runs: int, hard: int, plots: int, **more: Any) -> jd.Problem:
    return jd.Problem(jd.cube(k), runs, strata={"plot": jd.Stratum(plots, factors=list(jd.cube(hard)))}, **more)


def loss(criterion: str, plots: int, points: Any) -> float:
    """D or I for the full quadratic at a variance ratio of 1, in plain NumPy, so that both sides are judged alike."""
    points = np.column_stack([np.ones(len(points)), points])
    pairs = list(itertools.combinations_with_replacement(range(points.shape[1]), 2))
    x = np.column_stack([points[:, a] * points[:, b] for a, b in pairs])
    within = np.ones((len(x) // plots,) * 2)
    covariance = np.linalg.inv(x.T @ np.linalg.solve(np.eye(len(x)) + np.kron(np.eye(plots), within), x))
    if criterion == "D":
        return float(np.exp(np.linalg.slogdet(covariance[1:, 1:])[1] / (len(pairs) - 1)))
    powers = np.array([np.bincount(pair, minlength=points.shape[1])[1:] for pair in pairs])
    powers = powers[:, None] + powers
    return float(np.sum(covariance * np.prod((powers % 2 == 0) / (powers + 1), axis=2)))


def against_pyoptex() -> None:
    rows = []
    for (k, runs, hard, plots), criterion in itertools.product(SIZES, "DI"):
        problem, judge = split_plot(k, runs, hard, plots), partial(loss, criterion, plots)
        tries, design = pyoptex_designs(criterion, k, runs, hard, plots), jd.search(problem, criterion)
        theirs, ours = min(map(judge, tries)), judge(design.table[list(problem.factors)])
        passing = seconds_to_pass(problem, criterion, judge, theirs)
        rows.append(
            {
                "k (hard)": f"{k} ({hard})",
                "plots": f"{plots} of {runs // plots}",
                "criterion": criterion,
                "pyoptex (tries)": f"{theirs:.5f} ({len(tries)})",
                "jaxdoe": f"{ours:.5f}",
                "gain": f"{theirs / ours - 1:.1%}",
                "compiling": f"{design.search.compile_seconds:.0f} s",
                "time to pass pyoptex": f"{passing:.2f} s, or 1/{SECONDS / passing:.0f}",
            }
        )
        print(rows[-1], file=sys.stderr, flush=True)
    print(markdown(rows), flush=True)


def sweep_cost() -> None:
    for size in SIZES:
        problems = [split_plot(*size, potential="cubic"), jd.Problem(jd.cube(size[0]), size[1], potential="cubic")]
        calls = [sweeper(problem, COMPOUND, 8) for problem in problems]
        times = np.median([[timed(call)[0] / len(call()[0].designs) for call in calls] for _ in range(7)], axis=0)
        print(f"k = {size[0]}: a compound sweep with plots over one without is {times[0] / times[1]:.1f}", flush=True)


def memory() -> None:
    k, runs, hard, plots = SIZES[-1]
    result = search_alone({"k": k, "runs": runs, "potential": "cubic", "hard": hard, "plots": plots}, COMPOUND)
    print({name: round(result[name], 2) for name in ("gigabytes", "compile_seconds", "seconds")}, flush=True)


PARTS = {part.__name__: part for part in (against_pyoptex, sweep_cost, memory)}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
