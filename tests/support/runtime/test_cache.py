"""A program from the disk must give what a fresh one gives."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

import jaxdoe as jd
from jaxdoe.engine.indexing import GridLevels
from jaxdoe.support.runtime import cache, compiling

traced = []


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXDOE_CACHE", str(tmp_path))
    traced.clear()
    return tmp_path


def scaled(criterion, values):
    traced.append(criterion)
    return criterion.alpha * values


def afresh(function, static, *arguments):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiling, "program", compiling.Program)  # which remembers nothing
        return compiling.run(function, static, arguments, quick=True)


SEARCH = """
import json, jax, jaxdoe as jd
lowered, before = [], dict(jax.config.values)
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: lowered.append("mlir" in event))
from jaxdoe.engine.effort import plan
plan.COMPILED_FROM = 0
design = jd.search(jd.Problem(jd.cube(8), 60), "D", starts=1, sweeps=2)
print(json.dumps([design.table.to_numpy().tolist(), any(lowered), before == jax.config.values]))
"""


def test_processes_may_write_at_once_and_a_later_one_compiles_nothing(folder):
    def launch():
        return subprocess.Popen([sys.executable, "-c", SEARCH], stdout=subprocess.PIPE, stderr=subprocess.PIPE)

    first, second = (json.loads(each.communicate(timeout=200)[0]) for each in [launch(), launch()])
    printed, errors = launch().communicate(timeout=200)
    assert first[1] or second[1]
    assert (json.loads(printed), errors) == ([first[0], False, True], b"")
    assert [path.suffix for path in folder.iterdir()] == [""]


def test_each_option_and_shape_is_traced_once(folder):
    for alpha, size in [(0.05, 2), (0.05000001, 2), (0.05, 3)] * 2:
        assert afresh(scaled, (jd.criteria.DP(alpha=alpha),), np.ones(size)).tolist() == [alpha] * size
    assert len(traced) == len(list(folder.iterdir())) == 3


def test_a_constraint_is_part_of_the_key_and_a_python_one_is_never_kept(folder):
    def holds(levels, points):
        return levels.is_feasible(points)

    def feasible(constraint, high=1):
        space = jd.Problem({"a": jd.Continuous(-1, high)}, 4, "linear", constraints=constraint).design_region
        return afresh(holds, (), GridLevels(space.grid, space.constraints), np.array([[0.0], [0.5]])).tolist()

    assert [feasible("a < 0.6"), feasible("a < 0.4"), feasible("a < 0.6", high=3)] == [[1, 1], [1, 0], [0, 0]]
    assert feasible(lambda run: run["a"] < 0.4) == [1, 0]
    assert len(list(folder.iterdir())) == 3


def test_an_edited_function_never_gets_a_stale_program(folder):
    def applied(function, values):
        return function(values)

    for last in (1.0, 2.0, 1.0):
        weights = np.append(np.zeros(5000), last)  # a large constant, which a printed program might cut short
        assert afresh(applied, (lambda values: (values * weights).sum(),), np.ones(5001)) == last  # noqa: B023
    assert len(list(folder.iterdir())) == 2


@pytest.mark.parametrize("damage", [lambda saved: b"", lambda saved: saved[:-9], lambda saved: saved[::-1]])
def test_a_damaged_program_is_made_again(folder, damage):
    afresh(scaled, (jd.criteria.DP(alpha=0.25),), np.float32(2))
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    for _ in range(2):
        assert afresh(scaled, (jd.criteria.DP(alpha=0.25),), np.float32(2)) == 0.5
    assert len(traced) == 2


def test_the_programs_that_were_used_longest_ago_go_first(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 300)
    (folder / "notes.txt").write_text("mine" * 100)
    for age, key in enumerate("ab"):
        cache.write(folder, key, b"0" * 100)
        os.utime(folder / f"program-{key}", (age, age))
    assert cache.read(folder, "a")
    cache.write(folder, "c", b"0" * 100)
    assert sorted(path.name for path in folder.iterdir()) == ["notes.txt", "program-a", "program-c"]


@pytest.mark.skipif(sys.platform != "linux", reason="of Linux's folders and permissions")
def test_the_cache_is_private_optional_and_can_be_turned_off(folder, monkeypatch):
    def files_after_a_run():
        assert afresh(scaled, (jd.criteria.DP(alpha=0.25),), np.float32(2)) == 0.5
        return [path.stat().st_mode & 0o777 for path in sorted(folder.rglob("*")) if path.name != "a file"]

    (folder / "a file").touch()
    monkeypatch.chdir(folder)
    for unusable in ("off", str(folder / "a file" / "below")):
        monkeypatch.setenv("JAXDOE_CACHE", unusable)
        assert files_after_a_run() == []
    monkeypatch.delenv("JAXDOE_CACHE")
    monkeypatch.setenv("XDG_CACHE_HOME", str(folder))
    assert files_after_a_run() == [0o700, 0o600]
    (folder / "jaxdoe").chmod(0o777)
    assert cache.folder() is None


@pytest.mark.skipif(sys.platform != "linux", reason="of Linux's permissions")
@pytest.mark.parametrize("knows_the_user", [True, False])
def test_a_folder_that_others_can_write_to_is_refused_aloud(folder, monkeypatch, knows_the_user):
    if not knows_the_user:
        monkeypatch.delattr(os, "getuid")
    folder.chmod(0o770)
    with pytest.warns(UserWarning, match="chmod 700"):
        assert cache.folder() is None
