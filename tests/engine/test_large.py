"""Many factors, limits, devices, hosts and checkpoints."""

import json
import os
import socket
import subprocess
import sys
import time
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest

import jaxdoe as jd
from jaxdoe.engine.driver import checkpoint
from jaxdoe.engine.effort import pacing, plan
from jaxdoe.engine.jobs import Stage
from tests.helpers import COMPOUND, SAMPLES, run_python, small_problem, task_of

SCRIPT = """
import json, os, sys
setup, options = map(json.loads, sys.argv[1:])
if setup.get("one core") and hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax
jax.config.update("jax_num_cpu_devices", setup.get("devices", 1))
if "host" in setup:
    address = f"127.0.0.1:{setup['port']}"
    jax.distributed.initialize(
        address, 2, setup["host"], coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
import jaxdoe as jd
from jaxdoe.engine.driver import checkpoint
checkpoint.SAVE_SECONDS = 0  # so that a fast machine saves a job in progress too
design = jd.search(jd.Problem(jd.cube(10), 80), "DP", **options)
print(json.dumps([design.table.to_numpy().tolist(), design.search.exchanges, design.search.starts]))
"""
EFFORT = {"starts": 10, "sweeps": 60}


def launch(setup, **options):
    arguments = [sys.executable, "-c", SCRIPT, json.dumps(setup), json.dumps(EFFORT | options)]
    return subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True)


def result_of(process):
    try:
        return json.loads(process.communicate(timeout=200)[0].splitlines()[-1])
    finally:
        process.kill()


@pytest.fixture(scope="module")
def reference():
    design = jd.search(jd.Problem(jd.cube(10), 80), "DP", **EFFORT)
    assert design.method == "coordinate"
    assert design.criteria["pure_error_df"] >= 8  # single coordinates alone would make next to none
    return [design.table.to_numpy().tolist(), design.search.exchanges, design.search.starts]


@pytest.mark.parametrize("setup", [{"one core": True}, {"devices": 3}], ids=str)
def test_cores_and_devices_do_not_change_the_design(reference, setup):
    assert result_of(launch(setup)) == reference


def test_two_hosts_give_the_design_of_one(reference):
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("JAX's CPU collectives listen on the host's own address, which is not the loopback here")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    hosts = [launch({"host": host, "port": port}) for host in range(2)]
    assert [result_of(host) for host in hosts] == [reference, reference]


def test_a_killed_search_resumes_to_the_design_of_an_unbroken_one(reference, tmp_path):
    path = tmp_path / "search.ckpt"
    process, jobs = launch({"one core": True}, checkpoint=str(path)), {}
    try:
        while not any(job.stage == Stage.EXPLORE and job.stretches for job in jobs.values()):
            assert process.poll() is None
            time.sleep(0.02)
            jobs = checkpoint.from_bytes(path.read_bytes()).jobs if path.exists() else {}
    finally:
        process.kill()
        process.communicate()
    assert sum(job.stage == Stage.DONE for job in checkpoint.from_bytes(path.read_bytes()).jobs.values()) < 5
    design = jd.search(jd.Problem(jd.cube(10), 80), "DP", checkpoint=path, **EFFORT)
    assert [design.table.to_numpy().tolist(), design.search.exchanges, design.search.starts] == reference


@pytest.mark.parametrize(
    "sample", ["checkpoint_v1.ckpt", "checkpoint_v2.ckpt", "checkpoint_v3.ckpt", "checkpoint_v4.ckpt"]
)
def test_a_checkpoint_of_each_format_resumes(tmp_path, sample):
    path = tmp_path / "copy.ckpt"
    path.write_bytes((SAMPLES / sample).read_bytes())
    saved = checkpoint.from_bytes(path.read_bytes())
    assert {job.stage for job in saved.jobs.values()} == {Stage.DONE, Stage.EXPLORE}
    design = jd.search(small_problem(), COMPOUND, starts=32, sweeps=50, checkpoint=path)
    assert design.search.history[: len(saved.history)] == tuple(saved.history)
    assert design.value <= saved.history[-1][1] * (1 + 1e-6)
    assert design.value == pytest.approx(jd.search(small_problem(), COMPOUND).value)


@pytest.mark.parametrize(
    ("changes", "damage", "reason"),
    [
        ({"tau2": 2}, lambda content: content, "differs in: problem"),
        ({}, lambda content: content[:-100], "damaged"),
        ({}, lambda content: content[:300] + b"??" + content[302:], "damaged"),
        ({}, lambda content: b"", "damaged"),
        ({}, lambda content: b"my notes", "damaged"),
    ],
)
def test_a_checkpoint_that_does_not_fit_is_refused_and_left(tmp_path, changes, damage, reason):
    path, content = tmp_path / "other.ckpt", damage((SAMPLES / "checkpoint_v1.ckpt").read_bytes())
    path.write_bytes(content)
    with pytest.raises(jd.DesignError, match=reason):
        jd.search(small_problem(**changes), COMPOUND, starts=32, sweeps=50, checkpoint=path)
    assert path.read_bytes() == content


def test_a_checkpoint_keeps_the_plan_that_it_began_with(tmp_path, monkeypatch):
    path = tmp_path / "search.ckpt"
    first = jd.search(small_problem(), COMPOUND, starts=16, checkpoint=path)
    monkeypatch.setattr(plan, "MOST_WORK", 1e6)
    monkeypatch.setattr(plan, "COMPILED_FROM", 0)
    monkeypatch.setitem(plan.MOST_CHAINS, "numpy", 4)
    assert jd.search(small_problem(), COMPOUND, starts=16, checkpoint=path).search.exchanges == first.search.exchanges


def test_a_python_constraint_takes_one_host_call_for_all_chains(monkeypatch):
    constraints = jd.Problem(jd.cube(2), 8, constraints=lambda run: run["x1"] <= run["x2"]).design_region.constraints
    points, calls, on_bits = np.random.default_rng(0).normal(size=(256, 4, 2)), [], type(constraints)._call_on_bits
    monkeypatch.setattr(type(constraints), "_call_on_bits", lambda *given: calls.append(1) or on_bits(*given))
    with jax.enable_x64(True):
        np.testing.assert_array_equal(jax.jit(jax.vmap(constraints))(points), points[..., 0] <= points[..., 1])
    assert calls == [1]


def test_a_polish_on_small_panels_gives_the_same_design(monkeypatch):
    whole = jd.search(small_problem(), COMPOUND)
    monkeypatch.setattr(pacing, "POLISH_NUMBERS", 10)
    assert task_of(small_problem(), COMPOUND).polishing(0).moves[0].panel == 1
    assert jd.search(small_problem(), COMPOUND).value == pytest.approx(whole.value)


def test_a_forty_factor_grid_is_never_built(compilations):
    problem = jd.Problem(jd.cube(40), 50, "linear")
    for refused in (
        lambda: jd.search(problem, "D", method="point"),
        lambda: jd.bound(problem.replace(primary=". - x1"), "D"),
    ):
        with pytest.raises(jd.DesignError, match="1,000,000"):
            refused()
    assert task_of(problem, "G").plan.method == "coordinate"
    assert compilations == []


def test_help_answers_without_importing_jax():
    listing = run_python("-X", "importtime", "-m", "jaxdoe", "search", "--help", env=os.environ)
    imported = {line.split("|")[-1].strip() for line in listing.stderr.splitlines()}
    assert "--seconds" in listing.stdout
    assert "typer" in imported
    assert not imported & {"jax", "pandas"}


def test_a_search_outlives_a_checkpoint_that_cannot_be_written(tmp_path, monkeypatch):
    monkeypatch.setattr("os.fsync", mock.Mock(side_effect=OSError(28, "No space left on device")))
    with pytest.warns(UserWarning, match="No space left"):
        design = jd.search(small_problem(), COMPOUND, starts=16, sweeps=10, checkpoint=tmp_path / "search.ckpt")
    assert design.search.status == "finished"


def test_a_checkpoint_of_format_1_keeps_the_grid_of_its_mixture(tmp_path):
    path = tmp_path / "copy.ckpt"
    path.write_bytes((SAMPLES / "checkpoint_v1_mixture.ckpt").read_bytes())
    problem = jd.Problem(jd.mixture(list("abc"), lower=0.05), 7)
    for starts in (16, 32):
        with pytest.warns(UserWarning, match="whole steps of 0.1"):
            design = jd.search(problem, "D", starts=starts, sweeps=10, checkpoint=path)
        assert design.table.to_numpy().min() == 0.1


def test_a_checkpoint_of_format_1_gains_no_vertices_from_its_constraints(tmp_path):
    path = tmp_path / "copy.ckpt"
    path.write_bytes((SAMPLES / "checkpoint_v1_cut.ckpt").read_bytes())
    problem = jd.Problem(jd.mixture(list("abc")), 7, constraints="a <= 0.55")
    with pytest.warns(UserWarning, match="whole steps of 0.1"):
        assert jd.search(problem, "D", starts=32, sweeps=10, checkpoint=path).table["a"].max() == 0.5


def test_a_checkpoint_that_took_numbered_labels_for_a_slope_resumes(tmp_path):
    path = tmp_path / "copy.ckpt"
    path.write_bytes((SAMPLES / "checkpoint_v2_litters.ckpt").read_bytes())
    litters = pd.DataFrame({"litter": np.repeat([1, 2, 3, 4], 3)}, dtype="category")
    problem = jd.Problem({"dose": [0, 5, 10]}, 12, "linear", covariates=litters)
    with pytest.warns(UserWarning, match="takes these covariates for slopes.*litter"):
        design = jd.search(problem, "L", starts=2, sweeps=4, checkpoint=path)
    assert design.value == pytest.approx(jd.evaluate(problem, design)["L"])


@pytest.mark.parametrize("seed", [0, 1])
def test_ten_factors_reach_the_design_of_the_golay_code(seed):
    """Its 66 runs have a D-efficiency of 0.536, and chains from random runs stay near 0.46."""
    points = jd.search(jd.Problem(jd.cube(10), 66), "D", starts=8, sweeps=150, seed=seed).table.to_numpy()
    with_one = np.column_stack([np.ones(66), points])
    rows = (with_one[:, :, None] * with_one[:, None])[:, *np.triu_indices(11)]
    assert np.exp(np.linalg.slogdet(rows.T @ rows / 66)[1] / 66) > 0.535


def test_the_promising_part_of_a_long_list_holds_a_design_that_is_close_to_the_bound():
    listed = np.random.default_rng(0).uniform(-1, 1, (12_000, 2))
    problem = jd.Problem(jd.cube(2), 60, candidates=listed)
    for criterion in ("D", "I"):  # the second needs runs in the middle, where the variance starts out least
        assert len(task_of(problem, criterion).setup.pool) < 1500
        assert jd.search(problem, criterion).value < 1.01 * jd.bound(problem, criterion, iterations=300)


def test_whether_to_compile_follows_from_the_planned_work():
    def compiles(**options):
        return task_of(small_problem(), COMPOUND, **options).plan.compiles

    assert [compiles(), compiles(seconds=0.5), compiles(starts=4, sweeps=100)] == [False] * 3
    assert [compiles(seconds=60), compiles(starts=4, sweeps=10**6)] == [True] * 2
