"""Random combinations of features, from the problem to the verdict. A step may refuse by name, and must not fail."""

import json
import os
import re
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxdoe as jd

SEEDS = range(int(os.environ.get("COMBINATIONS", 10)))
RUNS = 24
NUMBERS = [
    jd.Continuous(1, 5, 3),
    jd.Continuous(1, 5, step=0.5),
    jd.Continuous(1, 5, 3, scale="log"),
    [1, 2, 5],
    [1, 5],
]
NAMES = ["b", "dose B", "_b", "b`s"]


def random_problem(rng):
    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def sometimes(chance=0.25):
        return rng.random() < chance

    second = pick(*NAMES)
    factors, arguments = {"a": pick(*NUMBERS), second: pick(*NUMBERS)}, {}
    factors |= pick({}, {}, {"kind": ["1.1", "1.10", "=x"]}, jd.mixture(["p", "q"], total=10, lower=2))
    primary, potential = pick(("linear", None), ("linear", "quadratic"), ("quadratic", "cubic"), ("interactions", None))
    layout = pick("plain", "plain", "blocks", "strata", "covariates", "network")
    if layout == "blocks":
        arguments["blocks"] = pick(2, [10, 14])
    elif layout == "strata":
        arguments["strata"] = {
            "plot": pick(jd.Stratum(8, factors=["a"]), jd.Stratum(4, variance_ratio=pick(2, np.inf)))
        }
    elif layout == "covariates":
        arguments["covariates"] = {"age": rng.normal(40, 5, RUNS).round(1), "sex": list("mf") * (RUNS // 2)}
    elif layout == "network":
        arguments["network"], primary = [(j + 1, (j + 1) % RUNS + 1) for j in range(RUNS)], "linear + neighbours(a)"
    if layout in ("plain", "blocks", "covariates") and sometimes(0.35):
        arguments["family"] = pick("binomial", "poisson", "gamma", "normal")
        arguments["prior"] = {"a": pick(0.5, stats.truncnorm(0, np.inf), stats.Uniform(a=0, b=1))}
        if arguments["family"] == "normal":
            primary, arguments["prior"] = jd.Nonlinear("top * a / (half + a)"), {"top": 9, "half": stats.foldnorm(2)}
    if sometimes():
        is_text = sometimes(0.5) or "prior" in arguments  # a search over a prior calls a function for half a minute
        arguments["constraints"] = "a <= 4.5" if is_text else lambda run: run["a"] + run[second] <= 9
    elif sometimes(0.15):
        arguments["region"] = jd.Sphere(1)
    arguments |= {"center_points": 1} if sometimes(0.2) else {"replicates": False} if sometimes(0.1) else {}
    return jd.Problem(factors, RUNS, primary, potential, **arguments), pick("D", "DP", "I", {"DP": 1, "A": 1})


def responses_for(problem, sheet, rng):
    signal = 2 * sheet["a"] - 0.25 * sheet["a"] ** 2
    if problem.family == "binomial":
        return sheet.assign(y=rng.binomial(10, signal / 5), trials=10)
    if problem.family == "poisson":
        return sheet.assign(y=rng.poisson(3 * signal))
    return sheet.assign(y=(signal * np.exp(rng.normal(0, 0.05, len(sheet)))).mask(sheet.index == rng.integers(60)))


def assert_sound(sentences):
    assert not re.search(r"\b(nan|inf|None)\b", " ".join(sentences))


def assert_feasible(problem, table):
    region, points = problem.design_region, problem.code_quietly(table).points
    assert (region.is_within_bounds(points, 1e-6) & region.constraints.nearly_hold(points)).all()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_experiment_is_planned_saved_and_analysed(seed, tmp_path):
    rng = np.random.default_rng(seed)
    for _ in range(20):
        with suppress(jd.DesignError):
            problem, criterion = random_problem(rng)
            design = jd.search(problem, criterion, starts=2, sweeps=4)
            break
    assert_feasible(problem, design.table)
    assert_sound(str(design).split("Degrees of freedom")[1:])

    design.save(tmp_path / "design.json")
    loaded = jd.load(tmp_path / "design.json")
    pd.testing.assert_frame_equal(loaded.table, design.table, check_dtype=False, check_categorical=False)
    design.save(path := tmp_path / f"runs.{rng.choice(['csv', 'xlsx'])}")
    assert jd.evaluate(problem, path, criterion) == pytest.approx(loaded.criteria, rel=1e-6)
    if all(isinstance(each, str) for each in problem.constraints):
        assert jd.evaluate(loaded.problem, loaded, criterion) == pytest.approx(design.criteria, rel=1e-9)

    sheet = responses_for(problem, design.run_sheet(), rng)
    assert_sound(jd.diagnose(problem, sheet).verdict())
    try:
        analysis = jd.analyze(problem, sheet, goal=["max", "min", None][seed % 3])
    except jd.DesignError as error:  # the run that has no response may have been needed
        assert sheet["y"].isna().any(), error
        return
    assert_sound(analysis.verdict())
    assert not re.search(r"\b(nan|NaN)\b", str(analysis) + json.dumps(analysis.to_dict(), default=str))
    with suppress(jd.DesignError):
        selection = jd.select(problem, sheet)
        assert_sound(selection.verdict())
        later = jd.follow_up(analysis if analysis.goal else selection, 8, starts=2, sweeps=4)
        assert_sound(later.notes)
        assert_feasible(later.problem, later.table)
