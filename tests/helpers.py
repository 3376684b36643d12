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


CHAIN = jd.ODE({"A": "-k1 * A", "B": "k1 * A - k2 * B"}, {"A": 1, "B": 0})
WARFARIN = {"CL": 0.15, "V": 8, "ka": 1}
BETWEEN_SUBJECTS = {"CL": 0.07, "V": 0.02, "ka": 0.6}
ABSORPTION = jd.Nonlinear("dose * ka / (V * ka - CL) * (exp(-CL / V * t) - exp(-ka * t))")
KINETICS = jd.ODE(
    {"gut": "-ka * gut", "body": "ka * gut - CL / V * body"}, {"gut": "dose", "body": 0}, {"conc": "body / V"}
)


def chain_at(t, k1, k2):
    """A and B, in closed form."""
    return np.stack([np.exp(-k1 * t), k1 / (k1 - k2) * (np.exp(-k2 * t) - np.exp(-k1 * t))], axis=-1)


def concentration(dose, t, CL, V, ka):
    return dose * ka / (V * ka - CL) * (np.exp(-CL / V * t) - np.exp(-ka * t))


def population(model, subjects, samples, prior=WARFARIN, **changes):
    strata = {"subject": jd.Stratum(subjects, factors=["dose"], random=BETWEEN_SUBJECTS)}
    factors = {"dose": [35, 70], "t": jd.Continuous(0.5, 120)}
    return jd.Problem(
        factors, subjects * samples, model, prior=prior, strata=strata, variance="0.01 * mean**2", **changes
    )


def sampled(subjects, times):
    return pd.DataFrame({"subject": np.arange(subjects).repeat(len(times)), "dose": 70, "t": np.tile(times, subjects)})


def slopes_of(function, parameters):
    """By complex steps, with a row for each of the function's values."""
    steps = parameters + 1e-30j * np.eye(len(parameters))
    return np.column_stack([np.ravel(function(*each)).imag * 1e30 for each in steps])
