"""The user's JAX settings, containers, and disks that behave as those of Windows and macOS do."""

import os
from pathlib import Path

import jax
import numpy as np
import pytest
from typer.testing import CliRunner

import jaxdoe as jd
from jaxdoe import cli
from jaxdoe.support.runtime import compiling, devices, machine
from jaxdoe.support.tables.writing import check_writable
from tests.helpers import COMPOUND, run_python, small_problem


@pytest.mark.parametrize(
    "settings",
    [
        {"jax_threefry_partitionable": False},
        {"jax_numpy_rank_promotion": "raise", "jax_numpy_dtype_promotion": "strict", "jax_debug_infs": True},
        {"jax_transfer_guard": "disallow", "jax_debug_nans": True, "jax_disable_jit": True},
    ],
    ids=["random", "strict", "guards"],
)
def test_the_users_jax_settings_change_nothing(settings):
    def result():
        design = jd.search(small_problem(), COMPOUND, starts=16, sweeps=3)
        return design.table.to_numpy().tolist(), design.search.exchanges, jd.bound(small_problem(), "A", 3)

    expected, before = result(), {name: jax.config.values[name] for name in settings}
    try:
        for name, value in settings.items():
            jax.config.update(name, value)
        assert result() == expected
        assert settings.items() <= jax.config.values.items()
    finally:
        for name, value in before.items():
            jax.config.update(name, value)


def test_the_default_device_does_all_the_work():
    code = """
import jax, jaxdoe as jd
from jaxdoe.support.runtime import compiling
used, prepare = set(), compiling.prepare
def spy(*arguments, **options):
    def call(*leaves):
        result = prepare(*arguments, **options)(*leaves)
        used.update(device.id for leaf in jax.tree.leaves(result) for device in leaf.devices())
        return result
    return call
compiling.prepare = spy
with jax.default_device(jax.devices()[1]):
    jd.search(jd.Problem(jd.cube(8), 60), "D", starts=1, sweeps=2)
print(used)"""
    assert run_python("-c", code, env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"}).stdout.strip() == "{1}"


def test_an_unknown_compiler_option_costs_only_itself(monkeypatch):
    known = compiling.known(compiling.CPU_OPTIONS.items())
    monkeypatch.setitem(compiling.CPU_OPTIONS, "xla_cpu_no_such_option", True)
    assert compiling.known(compiling.CPU_OPTIONS.items()) == known != {}
    assert compiling.run(jax.numpy.negative, (), (1.0,)) == -1


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/jobs/mine",
            {"jobs/mine/memory.max": "max", "jobs/memory.max": 10**9, "jobs/memory.current": 7 * 10**8}
            | {"jobs/memory.stat": "anon 5\ninactive_file 100000000", "jobs/cpu.max": "50000 100000"},
        ),
        (
            "4:memory:/unseen\n3:cpu,cpuacct:/unseen",
            {"memory/memory.limit_in_bytes": 10**9, "memory/memory.usage_in_bytes": 6 * 10**8}
            | {"cpu/cpu.cfs_quota_us": 100000, "cpu/cpu.cfs_period_us": 100000},
        ),
    ],
    ids=["v2", "v1"],
)
def test_a_containers_limits_count(tmp_path, monkeypatch, membership, files):
    for name, content in (files | {"self": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(machine, "CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "MEMBERSHIPS", tmp_path / "self")
    assert (machine.available_memory(), machine.cores()) == (4e8, 1)
    assert devices.chunk_memory(jax.devices("cpu")[0]) == 5e8


def test_an_input_under_another_name_is_not_overwritten(tmp_path):
    (tmp_path / "fixed.csv").write_text("x\n0\n")
    os.link(tmp_path / "fixed.csv", tmp_path / "FIXED.csv")  # as on a disk that ignores case
    with pytest.raises(jd.DesignError, match="would be overwritten"):
        check_writable(tmp_path / "FIXED.csv", inputs=[tmp_path / "fixed.csv"])


@pytest.mark.parametrize("denied", ["runs.csv", ".tmp"], ids=["open in Excel", "a denied folder"])
def test_an_output_that_cannot_be_written_is_found_in_one_try(tmp_path, monkeypatch, denied):
    (tmp_path / "runs.csv").write_text("old")
    opened, refusals = Path.open, []

    def open_unless_denied(path, *arguments, **options):
        if path.name.endswith(denied):
            refusals.append(path)
            raise PermissionError(13, "Permission denied")
        return opened(path, *arguments, **options)

    monkeypatch.setattr(Path, "open", open_unless_denied)
    with pytest.raises(jd.DesignError, match="Close it in any program"):
        check_writable(tmp_path / "runs.csv")
    assert len(refusals) == 1


def test_a_result_whose_file_is_locked_during_the_search_is_saved_beside_it(tmp_path, monkeypatch):
    def search_and_lock(problem, criterion, **_):
        (tmp_path / "runs.csv").mkdir()
        return jd.Design.from_table(problem, np.array([[0], [1]]), criterion)

    (tmp_path / "p.toml").write_text("runs = 2\ncriterion = 'D'\n[factors]\nx = [0, 1]")
    monkeypatch.setattr(jd, "search", search_and_lock)
    result = CliRunner().invoke(cli.app, ["search", str(tmp_path / "p.toml"), "-o", str(tmp_path / "runs.csv")])
    (saved,) = tmp_path.glob("runs-*.csv")
    assert saved.name in str(result.exception)
    assert saved.read_text().startswith("run,x")
