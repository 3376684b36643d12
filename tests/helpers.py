import subprocess
import sys
import warnings
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest

import jaxdoe as jd
from jaxdoe import cli
from jaxdoe.criteria.compound import as_compound
from jaxdoe.engine.goal import Goal
from jaxdoe.engine.options import Options
from jaxdoe.engine.task import Task
from jaxdoe.support.runtime import compiling

ROOT = Path(__file__).parents[1]
EXPERIMENTS, SAMPLES = ROOT / "experiments", ROOT / "tests" / "samples"
COMPOUND = {"DP": 1, "LoF_DP": 1, "MSE_D_point": 1}


def small_problem(**changes):
    return jd.Problem(**{"factors": jd.cube(2, 4), "runs": 12, "potential": "cubic"} | changes)


def in_proportions(problem):
    """The sample problem with no bound on its mixture, which is how formats 1 and 2 coded it."""
    return problem.replace(factors={**problem.factors, **jd.mixture(["a", "b", "c"], total=100, step=20)})


def random_table(problem, seed, replicates=4):
    """Runs off the grid, with some replicates that may lie in other blocks."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(-1, 1, (problem.runs, len(problem.factors)))
    points[problem.runs - replicates :] = points[rng.integers(problem.runs - replicates, size=replicates)]
    table = pd.DataFrame(rng.permutation(points), columns=list(problem.factors))
    table["block"] = np.repeat(np.arange(len(problem.blocks)) + 1, problem.blocks)
    return table


def value_of(problem, table, criterion):
    return as_compound(criterion).value(jd.evaluate(problem, table, criterion))


def task_of(problem, criterion, **options):
    return Task([Goal(problem, as_compound(criterion))], Options(**options))


def jit_quickly(function):
    """For a function that runs a few times, and so is not worth optimising."""
    options = compiling.QUICK_CPU_OPTIONS | {"xla_backend_optimization_level": 0}
    return jax.jit(function, compiler_options=compiling.known(options.items()))


def run_python(*arguments, **options):
    return subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, timeout=200, **options
    )


def run_jaxdoe(*arguments, **options):
    return run_python("-m", "jaxdoe", *arguments, **options)


def run_in_process(*arguments):
    """A command's exit status, without the wait for a new interpreter."""
    with (
        mock.patch.object(sys, "argv", ["jaxdoe", *map(str, arguments)]),
        mock.patch.object(warnings, "formatwarning", warnings.formatwarning),
        pytest.raises(SystemExit) as stop,
    ):
        cli.main()
    return stop.value.code


def verdict_of(result):
    return " ".join(result.verdict())
