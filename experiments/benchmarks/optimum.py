"""The best settings of a quadratic in 20 factors, against SciPy's SLSQP: python -m experiments.benchmarks.optimum"""

from typing import Any

import numpy as np
from scipy.optimize import minimize

import jaxdoe as jd
from experiments.common import timed
from jaxdoe.analysis.surface.optimum import STARTS

K, RUNS, SURFACES = 20, 300, 7


def by_slsqp(slope: Any, curvature: Any, budget: float | None, rng: np.random.Generator) -> float:
    """It gets the quadratic's own matrices and exact gradients."""
    limits = (
        [] if budget is None else [{"type": "ineq", "fun": lambda x: budget - x.sum(), "jac": lambda _: -np.ones(K)}]
    )
    ends = (
        minimize(
            lambda x: (-x @ (slope + curvature @ x), -slope - 2 * curvature @ x),
            start,
            jac=True,
            method="SLSQP",
            bounds=[(-1, 1)] * K,
            constraints=limits,
        )
        for start in rng.uniform(-1, 1, (STARTS, K))
    )
    return max(-each.fun for each in ends if budget is None or each.x.sum() <= budget + 1e-9)


def race(budget: float | None, bend: float) -> str:
    factors = jd.cube(K)
    problem = jd.Problem(factors, RUNS, constraints=[] if budget is None else f"{' + '.join(factors)} <= {budget}")
    times, gains = [], []
    for seed in range(SURFACES):
        rng = np.random.default_rng(seed)
        points, slope, root = rng.integers(-1, 2, (RUNS, K)), rng.normal(1, 1, K), rng.normal(size=(K, K))
        curvature = (root + root.T) / 8 - bend * np.eye(K)
        heights = points @ slope + np.sum(points @ curvature * points, axis=1)
        analysis = jd.analyze(problem, problem.decode(points * 1.0).assign(y=heights + 1e-9 * rng.normal(size=RUNS)))
        analysis.optimum()
        (ours, best), (theirs, value) = timed(analysis.optimum), timed(by_slsqp, slope, curvature, budget, rng)
        times.append(ours / theirs)
        gains.append(best["estimate"][0] - value)
    shares = f"{np.median(times):.2f} of its time (at most {max(times):.2f})"
    return f"{shares}, and from {min(gains):.1g} to {max(gains):.1g} higher"


if __name__ == "__main__":
    for budget, limit in ((None, ""), (0, ", under a linear constraint")):
        for name, bend in {"one peak": 2, "a saddle": 0}.items():
            print(f"{name}{limit}: {race(budget, bend)}", flush=True)
