"""The manual's table of what does not combine is true: each pair in it is refused by name, and every other works."""

import math
import re

import numpy as np
import pytest

import jaxdoe as jd
from tests.helpers import ROOT

pytestmark = [pytest.mark.usefixtures("unoptimised"), pytest.mark.filterwarnings("ignore")]
BRIEFLY = {"starts": 1, "sweeps": 2}
EDGES = [(unit, unit % 16 + 1) for unit in range(1, 17)] + [(1, 5), (2, 9), (3, 12), (7, 14)]
PLAIN = {"factors": {"a": jd.Continuous(-1, 1, 2), "b": [-1, 1]}, "runs": 16, "primary": "a + b", "potential": "a:b"}
FEATURES = {
    "a curve or a family": {"family": "poisson", "prior": {"intercept": 2, "a": 0.5}},
    "a network": {"primary": "a + b + neighbours(a)", "network": jd.Network(EDGES)},
    "hard-to-change factors": {"strata": {"plot": jd.Stratum(8, factors=["b"])}},
    "random blocks": {"strata": {"day": jd.Stratum(sizes=[4, 12])}},
    "crossed strata": {
        "strata": {
            "row": jd.Stratum(4, variance_ratio=math.inf),
            "column": jd.Stratum(2, crossed_with="row", variance_ratio=math.inf),
        }
    },
    "covariates": {"covariates": {"age": np.sqrt(np.arange(16) % 5)}},
    "complete units": {"strata": {"replicate": jd.Stratum(2, complete=True, variance_ratio=math.inf)}},
    "empty cells": {"fixed": {"a": [None], "b": [1]}},
    "`step=`": {"factors": {"a": jd.Continuous(-1, 1, 2, step=0.5), "b": [-1, 1]}},
    "`latin=True`": {"latin": True},
    "`ordered=True`": {"ordered": True},
    "`covariance=`": {"covariance": jd.AR1(0.5)},
}


def sheet_of(design):
    table = design.table
    return table.assign(y=np.round(20 + 8 * table["a"] + 5 * table["b"] + np.arange(16) * 7 % 3))


def assign(problem, design):
    with_units = problem if problem.strata else problem.replace(blocks=2)
    return jd.assign(with_units, design.table[["a", "b"]], "D", **BRIEFLY)


def follow_up(problem, design):
    covariates = None if problem.covariates is None else {"age": [0, 1, 2, 1]}
    return jd.follow_up(jd.analyze(problem, sheet_of(design)), 4, goal="max", covariates=covariates, **BRIEFLY)


CALLS = {
    "`DP`": lambda problem, design: jd.evaluate(problem, design, "DP"),
    "`QB`": lambda problem, design: jd.evaluate(problem, design, "QB"),
    "`assign`": assign,
    "`refine`": lambda problem, design: jd.refine(design, restarts=0, steps=2),
    "`pareto`": lambda problem, design: jd.pareto(problem, ["D", "A"], searches=1, **BRIEFLY),
    "`approximate`": lambda problem, design: jd.approximate(problem),
    "`bound`": lambda problem, design: jd.bound(problem, "D"),
    "`objective`": lambda problem, design: jd.objective(problem, "D"),
    "`exchanges`": lambda problem, design: jd.exchanges(problem, "D"),
    "`design_matrices`": lambda problem, design: jd.design_matrices(problem, design),
    "`diagnose`": lambda problem, design: jd.diagnose(problem, design),
    "`analyze`": lambda problem, design: jd.analyze(problem, sheet_of(design)),
    "`transform=`": lambda problem, design: jd.analyze(problem, sheet_of(design), transform="log"),
    "`select`": lambda problem, design: jd.select(problem, sheet_of(design)),
    "`follow_up`": follow_up,
}


def problem_with(*names):
    arguments = dict(PLAIN)
    for name in names:
        arguments |= FEATURES[name] | {"strata": arguments.get("strata", {}) | FEATURES[name].get("strata", {})}
    return jd.Problem(**arguments)


def is_refused(call, *arguments):
    try:
        call(*arguments)
    except jd.DesignError as error:
        print(error)
        return True
    return False


def refused_in_the_manual():
    """For each feature, the features and the calls that its row lists."""
    page = (ROOT / "docs" / "limits.md").read_text("utf-8")
    rows = (re.sub(r"\[(.*?)\]\(.*?\)", r"\1", line).split("|")[1:-1] for line in page.splitlines())
    rows = ([cell.strip() for cell in row] for row in rows if len(row) == 3)
    return {name: set(f"{features}, {calls}".split(", ")) - {""} for name, features, calls in rows if name in FEATURES}


@pytest.mark.parametrize("feature", FEATURES)
def test_a_feature_goes_with_every_call_that_its_row_does_not_list(feature):
    design = jd.search(problem := problem_with(feature), "D", **BRIEFLY)
    refused = {name for name, call in CALLS.items() if is_refused(call, problem, design)}
    assert refused == refused_in_the_manual()[feature] - set(FEATURES)


@pytest.mark.parametrize("feature", FEATURES)
def test_a_feature_goes_with_every_other_that_its_row_does_not_list(feature):
    listed, later = refused_in_the_manual(), list(FEATURES)[list(FEATURES).index(feature) + 1 :]
    assert listed[feature] & set(FEATURES) == {other for other in FEATURES if feature in listed[other]}

    def search_with(other):
        assert math.isfinite(jd.search(problem_with(feature, other), "D", **BRIEFLY).value)

    assert {other for other in later if is_refused(search_with, other)} == listed[feature] & set(later)
