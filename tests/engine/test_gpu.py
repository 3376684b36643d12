"""A GPU's plan, as far as a CPU can show it. `make test-cuda` compiles its programs for real cards."""

import itertools
import json
from functools import partial
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxdoe as jd
from jaxdoe.engine.effort import plan
from jaxdoe.support import factoring
from jaxdoe.support.runtime import devices, settings
from tests.helpers import COMPOUND, run_python, small_problem, task_of


def test_the_librarys_factorings_agree_with_those_of_a_cpu():
    columns = np.random.default_rng(0).normal(size=(12, 5))
    bordered = np.block([[np.eye(12) + columns @ columns.T, columns], [columns.T, np.zeros((5, 5))]])
    with jax.enable_x64(True):
        by_library = factoring.invert_by_library(jax.numpy.asarray(bordered))
        by_sweeps = [each[0] for each in factoring.invert_by_sweeps(jax.numpy.asarray(bordered[None]))]
        bases = [factoring.orthonormalize(each) for each in (columns, jax.numpy.asarray(columns))]
    jax.tree.map(partial(np.testing.assert_allclose, atol=1e-10), list(by_library), by_sweeps)
    jax.tree.map(lambda first, second: np.testing.assert_allclose(np.abs(first), np.abs(second), atol=1e-10), *bases)


@pytest.mark.parametrize(("k", "runs", "criterion"), [(5, 40, COMPOUND), (15, 160, "D"), (20, 290, COMPOUND)])
def test_a_gpus_plan_fills_its_memory_and_every_device_and_does_more_than_a_cpus(k, runs, criterion, monkeypatch):
    problem = jd.Problem(jd.cube(k), runs, potential="cubic")

    def planned(platform, memory, count):
        monkeypatch.setattr(devices, "hardware_of", lambda _: devices.Hardware(platform, memory, count))
        return task_of(problem, criterion).plan

    on_cpu = planned("cpu", 4e9, 1)
    for memory, count in itertools.product([16e9, 80e9], [1, 8]):
        own = planned("gpu", memory / 2, count)
        assert own.sweeps * own.chains >= 4 * on_cpu.sweeps * on_cpu.starts
        assert own.starts == count * own.chains >= 16 * on_cpu.chains
        assert own.chunk_bytes <= memory / 2
        assert own.chunk_bytes > memory / 4 or own.chains == plan.MOST_CHAINS["gpu"]
    with pytest.raises(jd.DesignError, match="GB"):
        planned("cpu", 1e4, 1)


GPU_SCRIPT = """
import json, jax
jax.config.update("jax_num_cpu_devices", 3)
import jaxdoe as jd
from jaxdoe.engine.effort import plan
from jaxdoe.engine.driver import stages
from jaxdoe.support.runtime import devices
devices.hardware_of = lambda found: devices.Hardware("gpu", 8e9, len(found))
plan.COMPILED_FROM = 0
plan.MOST_CHAINS["gpu"], used, stretch = 32, set(), stages.Stages.stretch
def noting_where_the_tabus_stay(*arguments):
    chains = stretch(*arguments)
    if isinstance(chains.tabus[0], jax.Array):  # the polish is in NumPy
        used.update(chains.tabus[0].devices())
    return chains
stages.Stages.stretch = noting_where_the_tabus_stay
design = jd.search(jd.Problem(jd.cube(4), 28), "I", starts=96, sweeps=100)
busy, used = len(used), set()
curve = jd.Problem({"s": jd.Continuous(0, 10)}, 4, jd.Nonlinear("V * s / (K + s)"), prior={"V": 1, "K": 2})
local = jd.search(curve, "D", starts=12, sweeps=40)
print(json.dumps([design.value, design.search.starts, busy, local.search.starts, len(used), local.table["s"][0]]))
"""


def test_a_gpus_plan_on_simulated_devices_uses_each_and_does_as_well_as_a_cpus():
    value, starts, busy, *over_a_prior = json.loads(run_python("-c", GPU_SCRIPT, check=True).stdout)
    assert (starts, busy) == (3 * 32, 3)
    assert over_a_prior == [12, 3, pytest.approx(10 / 7)]
    assert value <= jd.search(jd.Problem(jd.cube(4), 28), "I").value * (1 + 1e-9)


@pytest.mark.usefixtures("always_compiled", "unoptimised")
def test_on_a_device_that_is_not_supported_the_cpu_searches_and_says_so(monkeypatch):
    expected = jd.search(small_problem(), "D", starts=2, sweeps=2)
    for module in (settings, devices):
        monkeypatch.setattr(module, "chosen_devices", lambda: (SimpleNamespace(platform="tpu"),))
    with pytest.warns(UserWarning, match="cannot search on a TPU, so it uses the CPU"):
        assert jd.search(small_problem(), "D", starts=2, sweeps=2).table.equals(expected.table)


def test_every_compiled_call_runs_on_the_device_that_jaxdoe_chose_and_not_on_jaxs_default():
    script = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
from jaxdoe.support.runtime import compiling
compiling.local_devices = lambda: (jax.devices()[1],)
print(*(each.id for each in compiling.start(jax.numpy.sin, (), (np.ones(2),)).devices()))
"""
    assert run_python("-c", script, check=True).stdout.split() == ["1"]
