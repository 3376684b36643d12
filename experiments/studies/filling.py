"""What filling the space gains and costs, when the truth is no polynomial: python -m experiments.studies.filling

The fits are NumPy's: a quadratic by least squares, and a Gaussian process whose two scales are the likeliest on a grid.
"""

import itertools
from collections.abc import Callable

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

import jaxdoe as jd
from experiments.common import markdown, write_result

TRIALS, NOISE, RUNS = 1000, 0.1, 30
PROBLEM = jd.Problem(jd.cube(2), RUNS)
DESIGNS = {
    "DP": (PROBLEM, "DP"),
    "DP and Discrepancy": (PROBLEM, {"DP": 1, "Discrepancy": 1}),
    "DP and Discrepancy, 3 to 1": (PROBLEM, {"DP": 3, "Discrepancy": 1}),
    "Latin, MaxPro": (PROBLEM.replace(latin=True), "MaxPro"),
}
CELLS = np.array(list(itertools.product((np.arange(25) + 0.5) / 12.5 - 1, repeat=2)))
LENGTHS, NOISE_SHARES = np.geomspace(0.2, 4, 10), np.geomspace(1e-3, 1, 8)

Truth = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from points, and a random center
TRUTHS: dict[str, Truth] = {
    "a quadratic": lambda x, center: 1 - np.sum((x - center) ** 2, axis=1) / 2,
    "a hill": lambda x, center: np.exp(-np.sum((x - center) ** 2, axis=1) / (2 * 0.4**2)),
    "a step": lambda x, center: 1 / (1 + np.exp(-6 * (x - center) @ center / np.linalg.norm(center))),
}


def quadratic_rows(x: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(x)), x, x**2, x.prod(axis=1)])


def by_gaussian_process(x: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """Predictions at the cells, for each row of responses."""
    centered, deviances, predictions = responses - responses.mean(axis=1, keepdims=True), [], []
    for length, share in itertools.product(LENGTHS, NOISE_SHARES):
        within, across = (np.exp(-cdist(x, each, "sqeuclidean") / (2 * length**2)) for each in (x, CELLS))
        solved = np.linalg.solve(covariance := within + share * np.eye(RUNS), centered.T).T
        deviances.append(RUNS * np.log(np.sum(solved * centered, axis=1)) + np.linalg.slogdet(covariance)[1])
        predictions.append((solved @ across).astype(np.float32))
    chosen = np.array(predictions)[np.argmin(deviances, axis=0), np.arange(len(responses))]
    return chosen + responses.mean(axis=1, keepdims=True)


def share_with_lack_of_fit(x: np.ndarray, responses: np.ndarray) -> str:
    groups = np.eye(RUNS)[np.unique(x, axis=0, return_inverse=True)[1].ravel()]
    pure_df, lack_df = RUNS - (distinct := groups.any(axis=0).sum()), distinct - 6
    if not pure_df or not lack_df:
        return "no test"
    pure, whole = (
        np.sum((responses - responses @ each @ np.linalg.pinv(each)) ** 2, 1) for each in (groups, quadratic_rows(x))
    )
    return f"{np.mean(stats.f.sf((whole - pure) / lack_df / (pure / pure_df), lack_df, pure_df) < 0.05):.0%}"


def simulated(x: np.ndarray, truth: Truth) -> dict[str, str]:
    rng = np.random.default_rng(0)
    centers = rng.uniform(-0.6, 0.6, (TRIALS, 2))
    means, wanted = (np.array([truth(each, center) for center in centers]) for each in (x, CELLS))
    responses = rng.normal(means, NOISE)
    fits = {
        "error of a quadratic": responses @ np.linalg.pinv(quadratic_rows(x)).T @ quadratic_rows(CELLS).T,
        "error of a Gaussian process": by_gaussian_process(x, responses),
    }
    errors = {name: f"{np.sqrt(np.mean((each - wanted) ** 2)):.3f}" for name, each in fits.items()}
    return errors | {"lack of fit shows": share_with_lack_of_fit(x, responses)}


if __name__ == "__main__":
    designs = {name: jd.search(*arguments) for name, arguments in DESIGNS.items()}
    best = jd.search(PROBLEM, "D").value
    described = [
        {
            "design": name,
            "settings": len(each.table.drop_duplicates()),
            "df of pure error": each.criteria["pure_error_df"],
            "D-efficiency": f"{best / each.criteria['D']:.0%}",
            "largest gap": f"{jd.diagnose(PROBLEM, each).largest_gap:.2f}",
        }
        for name, each in designs.items()
    ]
    results = [
        {"truth": label, "design": name} | simulated(each.table.to_numpy(), truth)
        for label, truth in TRUTHS.items()
        for name, each in designs.items()
    ]
    method = f"Each design has {RUNS} runs in two factors, for a quadratic. A gap is in units of a factor's range.\n"
    trials = (
        f"Each row is from {TRIALS:,} experiments, with noise of standard deviation {NOISE}.\n"
        "Each truth rises by about 1, around a random center: a quadratic peak, a logistic step, or a Gaussian hill\n"
        "whose standard deviation is a fifth of the range.\n"
        "An error is the root mean square over the square. Lack of fit is tested against pure error, at 5%.\n"
    )
    write_result("filling", "Filling the space", "filling", [method, markdown(described), trials, markdown(results)])
