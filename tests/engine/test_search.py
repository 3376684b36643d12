import itertools
import os
import signal
from functools import partial

import numpy as np
import pandas as pd
import pytest

import jaxdoe as jd
from jaxdoe.engine.driver import loop
from jaxdoe.engine.driver.scheduler import Scheduler
from jaxdoe.engine.effort import plan
from jaxdoe.support.runtime import compiling
from tests import plain
from tests.helpers import COMPOUND, EXPERIMENTS, small_problem, task_of, value_of

LEVELS = np.linspace(-1, 1, 4)


@pytest.fixture(scope="module")
def every_blocked_design():
    """One factor at four levels, in blocks of 3 and 4."""
    blocks = [1] * 3 + [2] * 4
    values = []
    for first, second in itertools.product(*(itertools.combinations_with_replacement(LEVELS, size) for size in (3, 4))):
        points = np.array(first + second)[:, None]
        if np.linalg.matrix_rank(np.hstack([plain.indicators(blocks), points, points**2])) == 4:
            values.append(plain.criteria(points, blocks, levels=4))
    return pd.DataFrame(values)


@pytest.mark.parametrize("method", ["point", "coordinate"])
def test_the_search_matches_brute_force(every_blocked_design, method):
    problem = jd.Problem(jd.cube(1, 4), 7, potential="cubic", blocks=[3, 4])
    names = list(every_blocked_design.columns[:10])
    for weights in [*np.eye(10), *np.random.default_rng(0).dirichlet([1] * 10, 3)]:
        design = jd.search(problem, dict(zip(names, weights, strict=True)), method=method, starts=16, sweeps=10)
        assert design.value == pytest.approx((every_blocked_design[names] ** weights).prod(axis=1).min())
        assert design.method == method


@pytest.mark.parametrize("anneal", [True, False])
def test_no_single_exchange_improves_the_result(anneal):
    problem = small_problem()
    design = jd.search(problem, COMPOUND, starts=1, sweeps=1, anneal=anneal, seed=5)
    for run, candidate in itertools.product(range(12), itertools.product(LEVELS, repeat=2)):
        table = design.table.copy()
        table.iloc[run] = candidate
        assert value_of(problem, table, COMPOUND) >= design.value * (1 - 1e-9)


def test_a_design_for_lack_of_fit_that_cannot_test_it_says_why(every_blocked_design):
    problem = jd.Problem(jd.cube(1, 4), 7, potential="cubic", blocks=[3, 4])
    weights = dict.fromkeys(every_blocked_design.columns[:10], 0) | {"LoF_DP": 1}
    design = jd.search(problem, weights, starts=16, sweeps=30)
    assert design.criteria["lack_of_fit_df"] == 0
    assert design.value < every_blocked_design.query("lack_of_fit_df > 0")["LoF_DP"].min()
    assert "give weight to LoF_D" in " ".join(str(design).split())


def test_the_default_effort_beats_the_published_case_study():
    spec = jd.read_spec(EXPERIMENTS / "examples/case_study.toml")
    design = jd.search(spec.problem, spec.criterion)
    assert design.value <= value_of(
        spec.problem, EXPERIMENTS / "studies/published/case_study_design.csv", spec.criterion
    )
    assert design.criteria == jd.evaluate(spec.problem, design.table, spec.criterion)
    assert design.search.precision == "float32"
    centers = design.table[(design.table.drop(columns="block") == 95).all(axis=1)]
    assert (centers["block"].value_counts() >= 2).tolist() == [True, True]
    assert design.table["block"].tolist() == [1] * 18 + [2] * 18


def test_a_small_problem_compiles_nothing(compilations):
    problem = small_problem(runs=14, blocks=2)
    jd.search(problem, {"DP": 1, "LoF_DP": 1, "MSE_D": 1, "G": 1}, starts=2, sweeps=2)
    jd.search(problem, COMPOUND, seconds=0.2, anneal=False)
    assert compilations == []


@pytest.mark.usefixtures("always_compiled", "unoptimised")
def test_new_values_compile_nothing(compilations):
    compiling.program.cache_clear()
    search = partial(jd.search, precision="float64")
    search(small_problem(runs=13), COMPOUND, starts=2, sweeps=2)
    assert compilations  # so the listener works
    compilations.clear()
    search(small_problem(runs=13, tau2=1e-5), {"MSE_D_point": 3, "DP": 0, "LoF_DP": 1}, seed=1, starts=40, sweeps=5)
    search(small_problem(runs=13, tau2="1/q"), COMPOUND, seconds=0.2)
    assert compilations == []


def test_the_design_does_not_depend_on_threads(monkeypatch):
    def ends(**options):
        design = jd.search(small_problem(), COMPOUND, starts=200, sweeps=7, **options)
        return design.table.to_numpy().tolist(), design.search.exchanges, design.search.starts_at_best

    expected = ends()
    monkeypatch.setattr(loop.Driver, "_thread_count", lambda _: 3)
    assert ends() == expected
    assert ends(seed=1) != expected


def test_seconds_keeps_starting_chains_until_the_time_is_up():
    design = jd.search(small_problem(), COMPOUND, seconds=1)
    assert design.search.status == "time limit"
    assert jd.search(small_problem(), COMPOUND, seconds=0.2, starts=10**6, sweeps=5).search.status == "time limit"
    assert np.isfinite(jd.search(small_problem(), COMPOUND, seconds=1e-6).value)


def test_a_search_that_is_cut_short_keeps_its_last_sweep(monkeypatch):
    monkeypatch.setattr(loop.Driver, "_goes_on", lambda driver, name: driver.scheduler.jobs[name].sweeps == 0)
    design = jd.search(small_problem(), COMPOUND, starts=16, anneal=False)
    assert design.search.sweeps == 1
    assert design.criteria["pure_error_df"] > 0  # which no random start has


def test_ctrl_c_returns_the_best_so_far(monkeypatch, request):
    # A shell's background job inherits SIGINT as ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    post, sent = Scheduler.post, []

    def interrupt_once(board, name, job, **options):
        post(board, name, job, **options)
        with board._lock:
            if job.sweeps > 5 and not sent:
                sent.append(os.kill(os.getpid(), signal.SIGINT))

    monkeypatch.setattr(Scheduler, "post", interrupt_once)
    design = jd.search(small_problem(), COMPOUND, sweeps=10**8)
    assert design.search.status == "interrupted"
    assert design.value <= design.search.history[-1][1] * (1 + 1e-6)
    assert "interrupted" in str(design)


def test_the_progress_bar_shows_the_best_value(capsys):
    design = jd.search(small_problem(), COMPOUND, starts=16, sweeps=10, progress=True)
    assert f"best so far {design.value:.6g}" in capsys.readouterr().err


def test_a_cap_keeps_lack_of_fit_away_from_singular_and_says_so():
    problem, alone = small_problem(), {"DP": 0, "LoF_DP": 1, "MSE_D_point": 0}
    free = jd.search(problem, alone)
    cap = 1.01 * jd.search(problem, COMPOUND).criteria["L"]
    capped = jd.search(problem, alone, variance_cap=cap)
    assert capped.criteria["L"] <= cap
    assert capped.value > free.value
    assert "cap on L binds" in str(capped)
    assert "No start met the cap" in str(jd.search(problem, alone, variance_cap=1e-6, starts=1))
    assert "cap on L" not in str(jd.search(problem, COMPOUND))


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_chains_climb_out_of_singular_starts_with_no_run_to_spare(precision):
    problem = jd.Problem(jd.cube(4), 16)
    for seed in range(12):
        design = jd.search(problem, "DP", starts=1, sweeps=2, seed=seed, precision=precision)
        assert (design.criteria["pure_error_df"], design.criteria["lack_of_fit_df"]) == (1, 0)
        assert np.isfinite(design.value)


def test_a_design_prints_as_text_and_as_html():
    design = jd.search(small_problem(factors={"<b>a</b>": LEVELS, "b": LEVELS}), COMPOUND, starts=16, sweeps=10)
    for shown in (str(design), design._repr_html_()):
        assert f"{design.criteria['pure_error_df']} pure error = 12" in " ".join(shown.split())
        assert f"{design.search.starts_at_best} of 16 starts" in shown
        assert all(f"{design.criteria[name]:.6g}" in shown for name in COMPOUND)
        assert "MSE_L" not in shown
    assert "<b>" not in design._repr_html_()


def test_starts_that_disagree_are_said_to():
    problem = jd.Problem(jd.cube(5), 24)
    design = jd.search(problem, "A", starts=4, anneal=False)
    printed = " ".join(str(design).split())
    assert design.search.starts_at_best == 1
    assert 50 < design.search.runner_up < 100
    assert f"The starts disagree, and the next best is {int(design.search.runner_up)}." in printed
    assert "slightly" not in printed
    assert "kept to the levels of x1, x2, x3, x4" in printed
    allotted = jd.assign(problem.replace(blocks=2), design.table, "A", starts=1, sweeps=1)
    assert "kept to the levels" not in str(allotted)
    assert "disagree" not in str(jd.search(small_problem(), "D"))


def test_a_brief_search_has_few_chains_so_that_each_can_descend():
    brief, ample = (task_of(jd.Problem(jd.cube(6), 40), "D", seconds=each).plan for each in (0.15, 1))
    assert brief.chains < ample.chains and brief.sweeps >= plan.DESCENT_SWEEPS
