"""The verdict itself, on random problems of every kind, with responses whose truth is known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxdoe as jd
from jaxdoe.analysis.verdict.advice import NO_ADVICE

pytestmark = pytest.mark.filterwarnings("ignore")
KINDS = ("cube", "labels", "mixture", "blocks", "strata", "covariates")
RUNS, PROBLEMS, TRIALS = 32, 2, 12


def random_experiment(kind, rng):
    """The arguments of a problem, and its runs. Each has the factor x, and some replicates."""
    ranges = {name: np.sort(rng.uniform(-50, 200, 2)).round(1) + np.array([0, 1]) for name in ("x", "u", "v")}
    if kind in ("mixture", "labels"):
        del ranges["u"], ranges["v"]
    factors = {name: jd.Continuous(*ends) for name, ends in ranges.items()}
    half = {name: rng.permutation(np.resize(np.linspace(*ends, 4), RUNS // 2)) for name, ends in ranges.items()}
    arguments = {"factors": factors, "runs": RUNS, "primary": "interactions"}
    if kind == "labels":
        factors["source"] = ["p", "q", "r"]
        half["source"] = np.resize(factors["source"], RUNS // 2)
    if kind == "mixture":
        lower = rng.integers(10, 30, 3)
        free = 100 - lower.sum()
        factors |= jd.mixture(list("abc"), 100, lower=lower.tolist(), upper=(lower + 0.8 * free).round().tolist())
        shares = rng.dirichlet([0.5] * 3, RUNS // 2)
        half |= dict(zip("abc", (lower + free * (0.1 + 0.7 * shares * 0.9 + 0.07 / 3)).T, strict=True))
    table = pd.concat([pd.DataFrame(half)] * 2, ignore_index=True)
    if kind == "blocks":
        arguments["blocks"], table["block"] = 4, rng.permutation(np.arange(RUNS) % 4 + 1)
    if kind == "strata":
        arguments["strata"], table["plot"] = {"plot": jd.Stratum(16, factors=["u"])}, np.arange(RUNS) // 2
        table["u"] = np.resize(np.repeat(ranges["u"], 2), RUNS)
    if kind == "covariates":
        table["age"] = rng.uniform(20, 70, RUNS)
        arguments["covariates"] = table[["age"]]
    return arguments, table


def noise(table, rng):
    """With the effects of the units, which are 0 in the average one."""
    errors = rng.normal(size=len(table))
    if "block" in table:
        errors += 3 * (table["block"] - 2.5)
    if "plot" in table:
        errors += rng.normal(size=16)[table["plot"]]
    if "age" in table:
        errors += (table["age"] - table["age"].mean()) / 5
    return np.asarray(errors)


@pytest.fixture(scope="module")
def experiments():
    rng = np.random.default_rng(0)
    return [random_experiment(kind, rng) for kind in KINDS for _ in range(PROBLEMS)]


def test_noise_seldom_yields_advice_and_intervals_cover(experiments):
    rng, advised, covered = np.random.default_rng(1), [], []
    for arguments, table in experiments:
        problem = jd.Problem(**arguments)
        for _ in range(TRIALS):
            analysis = jd.analyze(problem, table.assign(y=noise(table, rng)))
            advised.append(NO_ADVICE not in analysis.verdict())
            prediction = analysis.predict(table[list(problem.factors)].sample(1, random_state=rng)).iloc[0]
            covered.append(prediction["lower"] < 0 < prediction["upper"])
    assert np.mean(advised) < 0.12  # two tests at 5% each can lead to advice
    assert stats.binomtest(sum(covered), len(covered), 0.95).pvalue > 0.01


def test_a_large_effect_is_named_in_any_units_and_any_order(experiments):
    rng = np.random.default_rng(2)
    for arguments, table in experiments:
        x = arguments["factors"]["x"]
        results = table.assign(y=4 * x.code(table["x"]) + noise(table, rng))
        analysis = jd.analyze(jd.Problem(**arguments), results)
        assert any("from the clearest: x" in sentence for sentence in analysis.verdict())
        assert NO_ADVICE not in analysis.verdict()

        factors = dict(reversed(arguments["factors"].items()))
        factors["x"] = jd.Continuous(1.8 * x.low + 32, 1.8 * x.high + 32)
        if "source" in factors:
            factors["source"] = factors["source"][::-1]
        restated = results.assign(x=1.8 * results["x"] + 32, y=1000 * results["y"] - 7).sample(frac=1, random_state=rng)
        again = jd.analyze(jd.Problem(**arguments | {"factors": factors}), restated)
        assert by_factors(again) == pytest.approx(by_factors(analysis), rel=1e-5)
        assert again.verdict()[0] == analysis.verdict()[0]


def by_factors(analysis):
    return {frozenset(term.split(":")): p for term, p in analysis.terms["p"].items()}
