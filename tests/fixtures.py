"""Fixtures for the tests and for the examples in docstrings. pyproject.toml loads it as a plugin."""

import gc
import os
import sys

import pytest

os.environ["MPLBACKEND"] = "agg"
os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)  # with it, jaxdoe leaves its own cache alone
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the workers already fill the cores
gc.set_threshold(100_000)  # tracing makes millions of small objects, and few of them are garbage


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """One cache for all workers and their subprocesses, since compiling is most of the tests' time."""
    base = tmp_path_factory.getbasetemp()
    folder = str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled")
    os.environ["JAXDOE_CACHE"] = folder


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture
def always_compiled(monkeypatch):
    """A small problem takes the jitted loop, as a large one does."""
    from jaxdoe.engine.effort import plan

    monkeypatch.setattr(plan, "COMPILED_FROM", 0)


@pytest.fixture
def unoptimised(monkeypatch):
    """For programs that run only briefly. They compile in two thirds of the time."""
    from jaxdoe.support.runtime import compiling

    for options in (compiling.CPU_OPTIONS, compiling.QUICK_CPU_OPTIONS):
        monkeypatch.setitem(options, "xla_backend_optimization_level", 0)


@pytest.fixture
def compilations(monkeypatch):
    """A list that gains the name of each program that is lowered. None comes from the disk meanwhile."""
    import jax

    monkeypatch.setenv("JAXDOE_CACHE", "off")
    names = []

    def listen(event, _seconds, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)
