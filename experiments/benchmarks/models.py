"""The wait for populations and choices, against that for a logistic design: python -m experiments.benchmarks.models

Each is a first search under D in a fresh process, with nothing compiled beforehand.
"""

import os

import numpy as np
import pandas as pd
from scipy import stats

import jaxdoe as jd
from experiments.benchmarks.priors import LOGISTIC
from experiments.common import in_a_fresh_process, markdown, peak_gigabytes, timed

# The prior of Becerra and Goos's (2021) cocktail experiment.
COCKTAIL_MEAN = [1.36, 1.57, 2.47, -0.43, 0.5, 1.09]
COCKTAIL_COVARIANCE = [
    [6.14, 5.0, 2.74, -0.43, -2.81, -3.33],
    [5.0, 6.76, 4.47, -1.79, -6.13, -3.51],
    [2.74, 4.47, 3.45, -1.38, -4.71, -2.17],
    [-0.43, -1.79, -1.38, 1.18, 2.39, 0.71],
    [-2.81, -6.13, -4.71, 2.39, 7.43, 2.71],
    [-3.33, -3.51, -2.17, 0.71, 2.71, 2.49],
]
COMMON_TIMES = [0.5, 7.57, 7.57, 120]


def warfarin(subjects: int = 32, draws: int = 128) -> jd.Problem:
    """With the guesses and the variances of PopED's example."""
    rates = {"gut": "-ka * gut", "body": "ka * gut - CL / V * body"}
    return jd.Problem(
        {"dose": [35, 70], "t": jd.Continuous(0.5, 120)},
        4 * subjects,
        jd.ODE(rates, start={"gut": "dose", "body": 0}, outputs={"conc": "body / V"}),
        prior={name: stats.lognorm(0.3, scale=guess) for name, guess in {"CL": 0.15, "V": 8, "ka": 1}.items()},
        prior_draws=draws,
        variance="0.01 * mean**2",
        strata={"subject": jd.Stratum(subjects, factors=["dose"], random={"CL": 0.07, "V": 0.02, "ka": 0.6})},
    )


def cocktail() -> jd.Problem:
    draws = stats.qmc.MultivariateNormalQMC(COCKTAIL_MEAN, COCKTAIL_COVARIANCE, rng=0).random(2**13)
    utility = jd.Nonlinear("b1*a + b2*b + b12*a*b + b13*a*c + b23*b*c + b123*a*b*c")
    prior = pd.DataFrame(draws, columns=["b1", "b2", "b12", "b13", "b23", "b123"])
    return jd.Problem(jd.mixture(["a", "b", "c"]), 32, utility, family="choice", blocks=16, prior=prior)


def attributes(sets: int = 24, draws: int = 512) -> jd.Problem:
    factors = {f"a{number}": ["x", "y", "z"] for number in range(1, 7)}
    prior = {f"{name}[{label}]": stats.norm(mean, 0.5) for name in factors for label, mean in (("y", 0.5), ("z", -0.5))}
    return jd.Problem(factors, 3 * sets, "linear", family="choice", blocks=sets, prior=prior, prior_draws=draws)


def logistic() -> jd.Problem:
    return LOGISTIC


def measured(problem: jd.Problem) -> dict[str, float]:
    seconds, design = timed(jd.search, problem, "D", progress=False)
    found = {"seconds": seconds, "compiling": design.search.compile_seconds, "gigabytes": peak_gigabytes()}
    if "subject" in design.table:
        common = design.table.assign(dose=70, t=np.resize(COMMON_TIMES, problem.runs))
        found["efficiency"] = jd.evaluate(problem, common)["D"] / design.value
    return found


CASES = {  # each with its call, and its peer
    "logistic, 4 factors, 16 runs": ("logistic()", "logistic()"),
    "warfarin as an ODE, 32 subjects, 128 draws": ("warfarin()", "logistic()"),
    "the same with 320 subjects": ("warfarin(subjects=320)", "warfarin()"),
    "the same with 1,280 draws": ("warfarin(draws=1280)", "warfarin()"),
    "a cocktail, 16 pairs": ("cocktail()", "logistic()"),
    "6 attributes of 3 labels, 24 sets of 3, 512 draws": ("attributes()", "logistic()"),
    "the same with 240 sets": ("attributes(sets=240)", "attributes()"),
    "the same with 5,120 draws": ("attributes(draws=5120)", "attributes()"),
}

if __name__ == "__main__":
    os.environ["JAXDOE_CACHE"] = "off"
    found = {
        call: in_a_fresh_process("experiments.benchmarks.models", f"measured({call})") for call, _ in CASES.values()
    }
    rows = [
        {
            "search": name,
            "seconds": f"{found[call]['seconds']:.1f}",
            "of which compiling": f"{found[call]['compiling']:.1f}",
            "against": peer.removesuffix("()"),
            "times its wait": f"{found[call]['seconds'] / found[peer]['seconds']:.1f}",
            "GB": f"{found[call]['gigabytes']:.1f}",
        }
        for name, (call, peer) in CASES.items()
    ]
    print(markdown(rows))
    print(
        {call: f"{each['efficiency']:.4%} of the common times" for call, each in found.items() if "efficiency" in each}
    )
