"""The waits for a window and for fractions, beside those for designs: python -m experiments.benchmarks.process

Each is a first call in a fresh process, with nothing compiled beforehand.
"""

import os

import numpy as np
import pandas as pd

import jaxdoe as jd
from experiments.common import in_a_fresh_process, markdown, peak_gigabytes, timed

MODULE = "experiments.benchmarks.process"
FACTORS, RUNS, RESPONSES = 8, 60, 4


def wait_for_a_design(factors: int, runs: int) -> float:
    return timed(jd.search, jd.Problem(jd.cube(factors), runs), "D", progress=False)[0]


def wait_for_a_window(seed: int, varying: int) -> dict[str, float]:
    """Of random quadratics, with limits about their values at one point. It includes the share and the ranges."""
    rng, problem, limits = np.random.default_rng(seed), jd.Problem(jd.cube(FACTORS), RUNS), {}
    points = np.vstack([rng.uniform(-0.4, 0.4, FACTORS), rng.choice([-1, 0, 1], (RUNS, FACTORS))])
    runs = pd.DataFrame(points[1:], columns=list(problem.factors))
    for name in (f"y{number}" for number in range(RESPONSES)):
        slopes, bends = rng.normal(size=FACTORS), rng.normal(0, 0.2, (FACTORS, FACTORS))
        truth, half = points @ slopes + np.sum(points @ bends * points, axis=1), 0.7 * np.linalg.norm(slopes)
        analysis = jd.analyze(problem, runs.assign(y=truth[1:] + rng.normal(0, 0.1, RUNS)), error="residual")
        limits[name] = (analysis, truth[0] - half, truth[0] + half)
    variation = dict.fromkeys(list(problem.factors)[:varying], 0.1)
    return {"wait": timed(lambda: jd.window(limits, variation=variation).to_dict())[0], "GB": peak_gigabytes()}


def longest_wait_for_a_fraction() -> float:
    sizes = [(factors, runs) for runs in (64, 32, 16, 8) for factors in range(runs.bit_length(), min(runs, 21))]
    return max(timed(jd.fractional_factorial, jd.Problem(jd.cube(k, 2), runs, "linear"))[0] for k, runs in sizes)


if __name__ == "__main__":
    os.environ["JAXDOE_CACHE"] = "off"
    usual, rows = in_a_fresh_process(MODULE, f"wait_for_a_design({FACTORS}, {RUNS})"), []
    for varying in (0, 2):
        found = pd.DataFrame([in_a_fresh_process(MODULE, f"wait_for_a_window({seed}, {varying})") for seed in range(3)])
        ratios = f"{found['wait'].min() / usual:.2f} to {found['wait'].max() / usual:.2f}"
        rows.append(
            {"factors that vary": str(varying), f"wait over {usual:.1f} s": ratios, "GB": f"{found['GB'].max():.1f}"}
        )
    print(markdown(rows))
    longest, usual = (
        in_a_fresh_process(MODULE, call) for call in ("longest_wait_for_a_fraction()", "wait_for_a_design(6, 40)")
    )
    print(f"The slowest fraction takes {longest:.2f} s, or {longest / usual:.2f} of the wait for 6 factors in 40 runs.")
