"""Replicates that each hold every treatment equally often, and the diagnosis of incomplete blocks."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest

import jaxdoe as jd

BRIEF = {"starts": 4, "sweeps": 10}


def entries(count):
    return {"entry": [f"E{number}" for number in range(count)]}


def replicates(count):
    return {"rep": jd.Stratum(count, complete=True)}


def test_the_search_finds_the_best_of_all_resolvable_designs_and_a_file_keeps_them_complete(tmp_path):
    design = jd.search(jd.Problem(entries(6), 18, "linear", blocks=6, strata=replicates(3)), "A", **BRIEF)
    halves = [np.isin(range(6), (0, *others)) for others in itertools.combinations(range(1, 6), 2)]
    incidence = np.array([np.vstack([each, ~np.array(each)]) for each in itertools.product(halves, repeat=3)], float)
    factors = np.linalg.eigvalsh(np.eye(6) - incidence.mT @ incidence / 9)[:, 1:].clip(1e-9)
    assert design.value == pytest.approx(np.mean(1 / factors, axis=1).min() / 18)
    design.save(tmp_path / "design.json")
    assert jd.load(tmp_path / "design.json").problem.strata["rep"].complete


@pytest.mark.parametrize("layout", ["rows and columns", "split plot", "fixed runs", "twice each"])
def test_each_replicate_holds_every_treatment_equally_often(layout):
    factors, strata, more = {"a": list("uvw"), "b": [1, 2, 3, 4]}, replicates(2), {}
    if layout == "rows and columns":
        strata |= {"row": jd.Stratum(6), "column": jd.Stratum(8, crossed_with="row", within="rep")}
    elif layout == "split plot":
        strata |= {"plot": jd.Stratum(6, factors=["a"])}
    elif layout == "fixed runs":
        more = {"blocks": 6, "fixed": {"block": [1, 6], "a": ["u", "u"], "b": [1, 1]}}
    else:
        factors["b"], more = [1, 2], {"blocks": 6}
    table = jd.search(jd.Problem(factors, 24, "linear", strata=strata, **more), "DP", **BRIEF).table
    counts = pd.crosstab(table["rep"], [table["a"], table["b"]])
    assert counts.shape == (2, 3 * len(factors["b"]))
    assert (counts == 4 // len(factors["b"])).all(axis=None)


@pytest.mark.usefixtures("always_compiled", "unoptimised")
def test_the_compiled_search_keeps_the_replicates_complete():
    table = jd.search(jd.Problem(entries(8), 24, "linear", blocks=6, strata=replicates(3)), "D", **BRIEF).table
    assert (pd.crosstab(table["rep"], table["entry"]) == 1).all(axis=None)


def test_the_diagnosis_of_a_simple_lattice_has_the_efficiency_factor_of_yates():
    problem = jd.Problem(entries(25), 50, "linear", blocks=10, strata=replicates(2))
    diagnosis = jd.diagnose(problem, design := jd.search(problem, "A"))
    assert design.search.proven_optimal
    assert diagnosis.efficiency_factors.loc["entry"].tolist() == pytest.approx([(5 + 1) / (5 + 3)] * 2)
    meetings = diagnosis.concurrences["entry", "block"].to_numpy()[np.triu_indices(25, 1)]
    assert np.bincount(meetings).tolist() == [200, 100]
    assert "efficiency factor is 0.7500" in " ".join(diagnosis.verdict())
    assert "How often each pair of labels meets" in repr(diagnosis)


def test_rows_and_columns_both_count_in_the_efficiency_factor_of_a_lattice_square():
    row, column = (
        jd.Stratum(15, variance_ratio=math.inf, **each) for each in ({}, {"crossed_with": "row", "within": "rep"})
    )
    problem = jd.Problem(entries(25), 75, "linear", strata=replicates(3) | {"row": row, "column": column})
    found = jd.diagnose(problem, jd.search(problem, "A")).efficiency_factors
    assert found.loc["entry"].tolist() == pytest.approx([(5 - 1) / (5 + 1)] * 2)


def test_what_cannot_be_complete_is_named():
    with pytest.raises(jd.DesignError, match="each of the 5 treatments equally often, and one has 6 runs"):
        jd.Problem(entries(5), 12, "linear", strata=replicates(2))
    with pytest.raises(jd.DesignError, match="must be nested"):
        jd.Problem(
            entries(3), 9, "linear", strata=replicates(3) | {"c": jd.Stratum(3, crossed_with="rep", complete=True)}
        )
    with pytest.raises(jd.DesignError, match="too often in its unit"):
        jd.Problem(entries(3), 6, "linear", strata=replicates(2), fixed={"entry": ["E0", "E0"]})
    problem = jd.Problem(entries(3), 6, "linear", strata=replicates(2))
    table = {"rep": [1, 1, 1, 2, 2, 2], "entry": ["E0", "E1", "E2", "E0", "E1", "E1"]}
    with pytest.warns(UserWarning, match="do not hold every treatment equally often: 2\\."):
        jd.evaluate(problem, table)
    with pytest.raises(jd.DesignError, match="the table differs"):
        jd.assign(problem, table, "D")


def test_replicates_that_fixed_blocks_absorb_need_no_variance():
    strata = {"replicate": jd.Stratum(3, complete=True)}
    problem = jd.Problem({"entry": list("ABCDEF")}, 18, "linear", blocks=9, strata=strata)
    sheet = jd.search(problem, "A", starts=4).run_sheet().assign(y=np.random.default_rng(0).normal(size=18))
    assert "replicate" not in " ".join(jd.analyze(problem, sheet).verdict())
