"""How often runs at the edge of a window meet their limits: python -m experiments.studies.window"""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

import jaxdoe as jd
from experiments.common import markdown

STUDIES, CHANCES, LIMIT = 1000, (0.5, 0.8, 0.95), 1.5
LINE = pd.DataFrame({"x1": np.linspace(-1, 1, 81), "x2": 0.0})


def true_shares(correlation: float, variance_ratio: float, plots: int, rng: np.random.Generator) -> list[float]:
    """Of one study, at each stated chance. Both means are 4 x1 along the line, and a run's variance is 1 in all."""
    noise = stats.multivariate_normal(cov=[[1, correlation], [correlation, 1]])
    plot = np.repeat(np.arange(plots), 3)
    runs = pd.DataFrame({"x1": 2 * (plot % 2) - 1, "x2": [-1, 0, 1] * plots, "plot": plot})
    errors = noise.rvs(len(runs), random_state=rng) + variance_ratio**0.5 * noise.rvs(plots, random_state=rng)[plot]
    errors /= (1 + variance_ratio) ** 0.5
    table = runs.assign(u=4 * runs["x1"] + errors[:, 0], v=4 * runs["x1"] + runs["x2"] + errors[:, 1])
    strata = {"plot": jd.Stratum(plots, factors=["x1"])} if variance_ratio else None
    problem = jd.Problem(jd.cube(2), len(runs), "linear", strata=strata)
    limits = {name: (jd.analyze(problem, table, name, error="residual"), None, LIMIT) for name in "uv"}
    chances = jd.window(limits, 0.5, hold={"x1": -1, "x2": 0}).chance(LINE)["all"]
    edges = np.interp(-np.array(CHANCES), -chances, LINE["x1"])
    return [noise.cdf([LIMIT - 4 * edge] * 2) for edge in edges]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rng, rows = np.random.default_rng(0), []
    for correlation, ratio, plots in ((0.8, 0, 8), (-0.7, 0, 8), (0.8, 1, 8), (-0.7, 4, 16), (-0.7, 4, 8)):
        shares = np.array([true_shares(correlation, ratio, plots, rng) for _ in range(STUDIES)]).T
        found = {
            f"stated {chance:.0%}": f"{own.mean():.1%} ({np.quantile(own, 0.1):.0%})"
            for chance, own in zip(CHANCES, shares, strict=True)
        }
        strata = f"{plots}, variance ratio {ratio}" if ratio else "none"
        rows.append({"runs": str(3 * plots), "whole plots": strata, "correlation": f"{correlation:g}", **found})
    print(markdown(rows))
