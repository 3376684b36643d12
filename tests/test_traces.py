"""A kept trace must give what a fresh one gives."""

import jax
import numpy as np
import pytest

import jaxdoe as jd
from jaxdoe.driver import devices
from jaxdoe.exchange.coordinate import CoordinateMove
from jaxdoe.runtime import traces
from jaxdoe.runtime.compiling import program
from tests.helpers import COMPOUND, small_problem

traced = []


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(traces, "folder", tmp_path)
    monkeypatch.setattr(traces, "_loaded", {})
    traced.clear()
    return tmp_path


def scaled(criterion, values):
    traced.append(criterion)
    return criterion.alpha * values


def in_a_new_process(function, static, *arguments):
    traces._loaded.clear()
    return program(function, static, arguments, quick=True)(*arguments)


def test_a_search_from_kept_traces_finds_the_same_design(folder, monkeypatch):
    kept = jd.search(small_problem(), COMPOUND, starts=16)
    traces._loaded.clear()
    with monkeypatch.context() as patch:
        patch.setattr(devices, "advance", None)  # so that tracing again would fail
        again = jd.search(small_problem(), COMPOUND, starts=16)
    monkeypatch.setattr(traces, "folder", None)
    fresh = jd.search(small_problem(), COMPOUND, starts=16)
    for design in (kept, again):
        assert design.table.equals(fresh.table)
        assert design.criteria == pytest.approx(fresh.criteria, rel=1e-12)


def test_each_option_and_shape_is_traced_once(folder):
    for alpha, size in [(0.05, 2), (0.05000001, 2), (0.05, 3)] * 2:
        with jax.enable_x64(True):
            result = in_a_new_process(scaled, (jd.criteria.DP(alpha=alpha),), np.ones(size))
        assert result.tolist() == [alpha] * size
    assert len(traced) == len(list(folder.iterdir())) == 3


def test_a_constraint_is_part_of_the_key_and_a_users_function_is_never_kept(folder):
    def holds(move, points):
        return move.is_feasible(points)

    def feasible(constraint, high=1):
        space = jd.Problem({"a": jd.Continuous(-1, high)}, 4, "linear", constraints=constraint).space
        move = CoordinateMove(space.grid, space.steps, space.constraints)
        with jax.enable_x64(True):
            return in_a_new_process(holds, (), move, np.array([[0.0], [0.5]])).tolist()

    assert [feasible("a < 0.6"), feasible("a < 0.4"), feasible("a < 0.6", high=3)] == [[1, 1], [1, 0], [0, 0]]
    assert feasible(lambda run: run["a"] < 0.4) == [1, 0]
    assert len(list(folder.iterdir())) == 3


@pytest.mark.parametrize("damage", [lambda saved: b"", lambda saved: saved[:-9], lambda saved: saved[::-1]])
def test_a_damaged_trace_is_made_again(folder, damage):
    in_a_new_process(scaled, (jd.criteria.DP(alpha=0.25),), np.float32(2))
    (path,) = folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    for _ in range(2):
        assert in_a_new_process(scaled, (jd.criteria.DP(alpha=0.25),), np.float32(2)) == 0.5
    assert len(traced) == 2
