"""Labels of units, which must neither merge nor part, and the rows of a network."""

import jax.numpy as jnp
import numpy as np
import openpyxl
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import jaxdoe as jd
from tests.helpers import verdict_of

RNG = np.random.default_rng(0)
TRIAL = pd.DataFrame(
    {"rep": np.repeat([1, 2, 3], 6), "block": np.repeat(np.arange(1, 7), 3), "x": [0, 1, 0, 1, 1, 0] * 3}
)
TRIAL["y"] = TRIAL["x"] + 5 * RNG.normal(size=7)[TRIAL["block"]] + RNG.normal(0, 0.1, 18)
F = smf.ols("y ~ C(block) + x", TRIAL).fit().tvalues["x"] ** 2
BLOCKS = jd.Problem({"x": [0, 1]}, 18, "linear", blocks=6)


@pytest.mark.filterwarnings("ignore:.*count as different")
@pytest.mark.parametrize(
    "labels",
    [
        ["1.1", "1.10", "1.2", "1.20", "2", "3"],
        ["1E2", "100", "1E1", "10", "a", "b"],
        [str(10**17 + j) for j in range(6)],
    ],
)
def test_labels_that_would_be_one_number_stay_apart(labels):
    table = TRIAL.assign(block=np.repeat(labels, 3))
    assert jd.analyze(BLOCKS, table).terms.loc["x", "F"] == pytest.approx(F)
    fixed = BLOCKS.replace(blocks=None, strata={"plot": jd.Stratum(labels=table["block"], variance_ratio=np.inf)})
    assert jd.analyze(fixed, table.rename(columns={"block": "plot"})).terms.loc["x", "F"] == pytest.approx(F)


def test_blocks_that_are_numbered_afresh_in_each_replicate_are_nested_and_predictions_have_intervals():
    afresh, problem = TRIAL.assign(block=(TRIAL["block"] - 1) % 2 + 1), BLOCKS.replace(strata={"rep": jd.Stratum(3)})
    with pytest.warns(UserWarning, match="recurs in another 'rep'"):
        analysis = jd.analyze(problem, afresh)
    assert analysis.terms.loc["x", "F"] == pytest.approx(F)
    pd.testing.assert_frame_equal(analysis.predict({"x": [1]}), jd.analyze(BLOCKS, TRIAL).predict({"x": [1]}))
    assert np.isfinite(analysis.optimum("max").to_numpy()).all()
    with pytest.warns(UserWarning, match="read as 2 larger units"):
        assert "read as 2 larger units" in verdict_of(jd.analyze(BLOCKS, afresh))


def test_a_stray_mark_in_a_label_is_named_and_a_page_of_notes_is_passed_over(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Sites of the trial"])
    sheet = book.create_sheet("Sites")
    for site in ["site", *np.repeat(["north", "south"], 9)]:
        sheet.append([str(site)])
    book.save(path := tmp_path / "sites.xlsx")
    with pytest.warns(UserWarning, match="the fullest is read: Sites"):
        problem = BLOCKS.replace(blocks=None, covariates=path)
    with pytest.warns(UserWarning, match="count as different: 'north.', 'north'"):
        jd.analyze(problem, TRIAL[["x", "y"]].assign(site=["north.", *problem.covariates["site"][1:]]))


def test_a_sorted_sheet_of_a_network_is_placed_by_its_run_numbers_or_else_refused():
    ring = np.roll(np.eye(18), 1, axis=1)
    problem = jd.Problem({"x": [0, 1]}, 18, "x + neighbours(x)", network=jnp.asarray(ring + ring.T * (1 + 1e-7)))
    table = TRIAL[["x"]].assign(run=np.arange(1, 19), y=(ring + ring.T) @ TRIAL["x"] * 2 + RNG.normal(0, 0.01, 18))
    in_own_order = table.assign(run=np.random.default_rng(0).permutation(18) + 1)
    for given in (table.sort_values("y"), table.sort_values("x"), in_own_order):
        with pytest.warns(UserWarning, match="There is no column 'unit'"):
            effect = jd.analyze(problem, given).coefficients.loc["neighbours(x)", "estimate"]
        assert effect == pytest.approx(1, abs=0.02)
    for lost in (table.sort_values("y").drop(columns="run"), table.sort_values("y").assign(run=range(1, 19))):
        with pytest.raises(jd.DesignError, match="sorted by the response"):
            jd.analyze(problem, lost)
    with pytest.warns(UserWarning, match="If they were ever sorted"):
        assert "If they were ever sorted" in verdict_of(jd.analyze(problem, table.drop(columns="run")))


def test_too_many_edges_are_refused_before_they_are_read(monkeypatch, tmp_path):
    monkeypatch.setattr("jaxdoe.problem.units.network.MAX_EDGES", 10)
    monkeypatch.setattr("jaxdoe.problem.units.network.read_table", None)
    edges = pd.DataFrame({"from": 1, "to": range(2, 400)})
    edges.to_csv(path := tmp_path / "edges.csv")
    for given in (1 - np.eye(6), edges, edges.to_dict("list"), path, iter(lambda: (1, 2), None)):
        with pytest.raises(jd.DesignError, match="at most 10 edges"):
            jd.Network(given)
