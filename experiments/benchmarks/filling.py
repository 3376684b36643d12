"""Latin hypercubes against SciPy's, and a field against random layouts: python -m experiments.benchmarks.filling

Each wait is a first search in a fresh process, with nothing compiled beforehand.
"""

import os

import numpy as np
from scipy.stats import qmc

import jaxdoe as jd
from experiments.common import in_a_fresh_process, markdown, peak_gigabytes, timed

SIZES = [(20, 5), (30, 20), (50, 8), (100, 2), (100, 10), (300, 8), (1000, 20)]  # runs and factors
MODULE = "experiments.benchmarks.filling"


def against_scipy(runs: int, factors: int) -> dict[str, str]:
    """SciPy's runs lie at the middles of their parts too. Our brief search is told to take half of its time."""
    problem = jd.Problem(jd.cube(factors), runs, None, latin=True)
    wait, design = timed(jd.search, problem, "Discrepancy", progress=False)
    gigabytes, sampler = peak_gigabytes(), qmc.LatinHypercube(factors, scramble=False, optimization="random-cd", rng=0)
    peer_seconds, peer = timed(sampler.random, runs)
    seconds, brief = timed(jd.search, problem, "Discrepancy", seconds=peer_seconds / 2, progress=False)

    def over_the_peers(found: jd.Design) -> str:
        return f"{qmc.discrepancy((found.table.to_numpy() + 1) / 2) / qmc.discrepancy(peer):.2f}"

    return {
        "runs": str(runs),
        "factors": str(factors),
        "SciPy": f"{peer_seconds:.2f} s",
        "brief: time": f"{seconds / peer_seconds:.2f}",
        "brief: discrepancy": over_the_peers(brief),
        "default: wait": f"{wait:.1f} s",
        "default: discrepancy": over_the_peers(design),
        "GB": f"{gigabytes:.1f}",
    }


def wait_for(criterion: str, runs: int, factors: int) -> float:
    return timed(jd.search, jd.Problem(jd.cube(factors), runs, None, latin=True), criterion, progress=False)[0]


def wait_for_ten_factors() -> float:
    return timed(jd.search, jd.Problem(jd.cube(10), 80), "D", progress=False)[0]


def field() -> dict[str, float]:
    names, rng = [f"entry {number}" for number in range(1, 101)], np.random.default_rng(0)
    strata = {"replicate": jd.Stratum(2, complete=True, variance_ratio=np.inf)}
    problem = jd.Problem({"entry": names}, 200, "linear", strata=strata, covariance=jd.AR1(0.6, 0.4, shape=(20, 10)))
    wait, design = timed(jd.search, problem, "A", progress=False)
    layouts = (design.table.assign(entry=np.ravel([rng.permutation(names) for _ in range(2)])) for _ in range(100))
    return {"wait": wait, "efficiency": design.value / min(jd.evaluate(problem, each)["A"] for each in layouts)}


if __name__ == "__main__":
    os.environ["JAXDOE_CACHE"] = "off"
    print(markdown([in_a_fresh_process(MODULE, f"against_scipy{size}") for size in SIZES]))
    usual = in_a_fresh_process(MODULE, "wait_for_ten_factors()")
    for criterion in ("Maximin", "MaxPro", "Discrepancy"):
        ratios = [in_a_fresh_process(MODULE, f"wait_for({criterion!r}, *{size})") / usual for size in SIZES[:-1]]
        print(f"{criterion}: {min(ratios):.2f} to {max(ratios):.2f} of the {usual:.1f} s for 10 factors under D")
    print(
        "A field's {wait:.0f} s give {efficiency:.1%} of the best random layout's A".format(
            **in_a_fresh_process(MODULE, "field()")
        )
    )
