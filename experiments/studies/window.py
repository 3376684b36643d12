"""How often runs at the edge of a window meet their limits: python -m experiments.studies.window"""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

import jaxdoe as jd
from experiments.common import markdown

STUDIES, CHANCES, LIMIT = 400, (0.5, 0.8, 0.95), 1.5
RUNS = pd.DataFrame({"x1": np.repeat([-1, 1] * 4, 3), "x2": [-1, 0, 1] * 8, "plot": np.arange(24) // 3})
LINE = pd.DataFrame({"x1": np.linspace(-1, 1, 81), "x2": 0.0})


def true_shares(correlation: float, variance_ratio: float, rng: np.random.Generator) -> list[float]:
    """Of one study, at each stated chance. Both means are 4 x1 along the line, and a run's variance is 1 in all."""
    noise = stats.multivariate_normal(cov=[[1, correlation], [correlation, 1]])
    errors = noise.rvs(24, random_state=rng) + variance_ratio**0.5 * noise.rvs(8, random_state=rng)[RUNS["plot"]]
    errors /= (1 + variance_ratio) ** 0.5
    table = RUNS.assign(u=4 * RUNS["x1"] + errors[:, 0], v=4 * RUNS["x1"] + RUNS["x2"] + errors[:, 1])
    strata = {"plot": jd.Stratum(8, factors=["x1"])} if variance_ratio else None
    problem = jd.Problem(jd.cube(2), 24, "linear", strata=strata)
    limits = {name: (jd.analyze(problem, table, name, error="residual"), None, LIMIT) for name in "uv"}
    chances = jd.window(limits, 0.5, hold={"x1": -1, "x2": 0}).chance(LINE)["all"]
    edges = np.interp(-np.array(CHANCES), -chances, LINE["x1"])
    return [noise.cdf([LIMIT - 4 * edge] * 2) for edge in edges]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rng, rows = np.random.default_rng(0), []
    for correlation, ratio in ((0.8, 0), (-0.7, 0), (0.8, 1), (-0.7, 4)):
        shares = np.array([true_shares(correlation, ratio, rng) for _ in range(STUDIES)]).T
        found = {
            f"stated {chance:.0%}": f"{own.mean():.1%} ({np.quantile(own, 0.1):.0%})"
            for chance, own in zip(CHANCES, shares, strict=True)
        }
        rows.append({"correlation": f"{correlation:g}", "variance ratio": f"{ratio:g}", **found})
    print(markdown(rows))
