"""Every kind of search program lowers for CUDA. `make test-cuda` runs this beside the compiling for real cards."""

import jax
import pytest

import jaxdoe as jd
from jaxdoe.engine.chain import in_jax
from jaxdoe.engine.driver.stages import Stages
from jaxdoe.engine.jobs import JobId
from jaxdoe.support.runtime import settings
from tests.helpers import task_of


@pytest.mark.usefixtures("always_compiled")
@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize("method", ["point", "coordinate"])
def test_every_search_program_lowers_for_cuda(method, precision):
    # Each kind of move gets one of the two forms of the full fit.
    primary, runs = ("quadratic", 24) if method == "point" else ("linear", 12)
    problem = jd.Problem(jd.cube(4), runs, primary, "cubic", blocks=3, constraints="x1 + x2 < 2")
    names = ["DP", "LoF_LP", "LoF_DP", "MSE_D", "MSE_L", "G", "GD", lambda design: (design.primary**2).sum()]
    task, name = task_of(problem, dict.fromkeys(names, 1), method=method, precision=precision), JobId(0, True, 0)
    arguments = Stages(task, lambda: True).arguments(name, task.random_job(name))
    with settings.own_settings():
        program = jax.jit(in_jax)
        text = jax.export.export(program, platforms=["cuda"])(*arguments).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
    assert "callback" not in text
    assert "cusolver_getrf" in text  # and no loop over pivots
    assert "cusolver_geqrf" not in text  # which would make a call for each design
