"""How many runs, and what makes asking quick."""

import numpy as np
import pytest
from scipy import stats

import jaxdoe as jd
from jaxdoe.support.runtime import compiling
from tests import plain
from tests.helpers import COMPOUND, random_table, small_problem


def test_power_is_the_noncentral_fs_and_sizes_that_are_too_small_are_named():
    sizes = jd.run_sizes(small_problem(), COMPOUND, runs=range(5, 15), effect=2, alpha=0.1)
    assert (list(sizes.skipped), sizes.table["runs"].tolist()) == ([5, 6], list(range(7, 15)))
    assert "No design has 5, 6 runs" in repr(sizes)
    for design, power in zip(sizes.designs, sizes.table["power"], strict=True):
        points = design.table.to_numpy()
        x = np.column_stack([np.ones(len(points)), plain.columns(points, plain.monomials(2, (1, 2), 2))])
        df, variance = plain.pure_error_df(points, np.zeros(len(x))), np.diag(np.linalg.inv(x.T @ x))[1:].max()
        assert power == pytest.approx(stats.ncf.sf(stats.f.isf(0.1, 1, df), 1, df, 4 / variance))
    wanted = sizes.table["power"].median()
    assert len(sizes.smallest(wanted).table) == sizes.table.query("power >= @wanted")["runs"].min()
    with pytest.raises(jd.DesignError, match=r"No size up to 14 runs .* power 0.999. The most is 0.\d\d at 1\d runs"):
        sizes.smallest(power=0.999)
    np.testing.assert_allclose(jd.plots.run_sizes(sizes).lines[0].get_ydata(), 100 * sizes.table["power"])


def test_more_runs_in_the_same_plots_leave_a_hard_factor_weak():
    problem = jd.Problem(jd.cube(2, 2), 8, "linear", strata={"plot": jd.Stratum(4, factors=["x1"])})
    sizes = jd.run_sizes(problem, "D", runs=[4, 8], starts=16, sweeps=40)
    assert list(sizes.skipped) == [4]
    # The plots' mean square has 2 df and the runs' has 3. REML pools them where the first is the smaller.
    rng, draws = np.random.default_rng(0), 200_000
    plots, runs = 3 * rng.chisquare(2, draws) / 2, rng.chisquare(3, draws) / 3
    variances = np.maximum(plots, (2 * plots + 3 * runs) / 5) / 8
    detected = (1 + rng.normal(0, (3 / 8) ** 0.5, draws)) ** 2 > stats.f.isf(0.05, 1, 2) * variances
    assert sizes.table["power"][0] == pytest.approx(detected.mean(), abs=0.01)
    with pytest.raises(jd.DesignError, match=r"for x1\. A stratum's units carry that term"):
        sizes.smallest()


@pytest.mark.parametrize(
    ("changes", "runs", "message"),
    [
        ({}, 20, "such as range"),
        ({}, range(10**9), "more than 200 sizes"),
        ({}, [3, 4], "No design has any of these sizes.*6 parameters"),
        ({"blocks": [4, 8]}, [16], "Uneven blocks"),
        ({"covariates": {"age": range(12)}}, [16], "covariates settle"),
        ({"strata": {"day": jd.Stratum(sizes=[6, 6])}}, [16], "'day' settle"),
    ],
)
def test_bad_sizes_are_refused(changes, runs, message):
    with pytest.raises(jd.DesignError, match=message):
        jd.run_sizes(small_problem(**changes), "D", runs)


def test_another_run_size_or_table_length_compiles_nothing(compilations):
    compiling.program.cache_clear()
    jd.search(small_problem(), COMPOUND, starts=1, sweeps=1)
    compilations.clear()
    for runs in (9, 13):
        jd.search(small_problem(runs=runs), COMPOUND, starts=1, sweeps=1)
        jd.evaluate(small_problem(), random_table(small_problem(runs=runs + 5), 0), dict.fromkeys(["G", "GD", "IP"], 1))
    assert compilations == []


def test_a_search_stops_when_its_starts_agree_unless_their_number_is_given(monkeypatch):
    early, full = jd.search(small_problem(), COMPOUND), jd.search(small_problem(), COMPOUND, starts=256)
    assert (early.search.reason, full.search.reason) == ("starts agree", "effort spent")
    assert 12 <= early.search.starts_at_best <= early.search.starts < full.search.starts
    assert early.table.equals(full.table)
    assert "stopped early" in " ".join(repr(early).split())
    monkeypatch.setattr("jaxdoe.engine.driver.loop.Driver._thread_count", lambda _: 7)
    again = jd.search(small_problem(), COMPOUND).search
    assert (again.starts, again.exchanges) == (early.search.starts, early.search.exchanges)


def test_a_size_beyond_the_candidates_is_skipped_as_well():
    sizes = jd.run_sizes(jd.Problem(jd.cube(3, 2), 8, "linear", replicates=False), "D", runs=[3, 8, 10])
    assert sizes.table["runs"].tolist() == [8]
    assert "No design has 3 runs. The model" in sizes.remarks()[1]
    assert "No design has 10 runs. Without replicates" in sizes.remarks()[2]
