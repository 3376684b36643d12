"""The wait, against an earlier release: python -m experiments.waiting PATH [PATTERN].

PATH is a checkout of that release. Each piece of work has a fresh process, whose whole wall time counts.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import jaxdoe as jd
from experiments.common import CASE_STUDY, COMPOUND, EXAMPLE, HERE, markdown, timed

SCRIPT = """
import json, time
import jax.numpy as jnp, numpy as np
import jaxdoe as jd

def compound(runs):
    return jd.search(jd.Problem(jd.cube(3), runs, potential="cubic"), {"DP": 1, "LoF_DP": 1, "MSE_D": 1}).value

def spec(name):
    return jd.search(*jd.read_spec(f"experiments/{name}.toml")[:2])

def worst_direction(design):
    return 1 / jnp.linalg.eigvalsh(design.information)[0]

def evaluated(runs):
    table = np.random.default_rng(runs).integers(-1, 2, (runs, 3))
    return jd.evaluate(jd.Problem(jd.cube(3), 20, potential="cubic"), table)["MSE_D"]

def rate(search):
    return search.exchanges / search.seconds

jd.search, jd.evaluate, jd.read_spec
began = time.perf_counter()
print(json.dumps([%s, time.perf_counter() - began]))
"""
# The work, whether a process has done it before, and its values.
WORK = [
    ("a three-factor compound at twelve run sizes", False, "[compound(runs) for runs in range(16, 28)]"),
    ("one of them, in a second process", True, "[compound(22)]"),
    ("the case study, in a second process", True, "[spec('case_study').value]"),
    (
        "`worst_direction`, 3 factors and 16 runs",
        False,
        "[jd.search(jd.Problem(jd.cube(3), 16), worst_direction).value]",
    ),
    ("`evaluate` on tables of ten lengths", False, "[evaluated(runs) for runs in range(20, 30)]"),
]


def process(checkout: Path, expression: str, is_second: bool = False) -> tuple[float, list[float], float]:
    """The wall time, the values, and the time after importing."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"PYTHONPATH": str(checkout), "JAXDOE_CACHE": cache}
        # The release keeps nothing between Python's processes.
        for _ in range(1 + (is_second and checkout == HERE.parent)):
            command = [sys.executable, "-c", SCRIPT % expression]
            seconds, done = timed(
                subprocess.run, command, stdout=subprocess.PIPE, check=True, cwd=checkout, env=environment
            )
    return seconds, *json.loads(done.stdout)


def against_release(release: Path, pattern: str) -> None:
    rows = []
    for name, is_second, expression in (each for each in WORK if re.search(pattern, each[0])):
        (before, theirs, work_before), (now, ours, work_now) = (
            process(each, expression, is_second) for each in (release, HERE.parent)
        )
        least = f"{np.min(np.divide(theirs, ours)):.2%}"
        rows.append(
            {
                "work": name,
                "before": f"{before:.1f} s",
                "now": f"{now:.1f} s",
                "times as fast": f"{before / now:.1f}",
                "without importing": f"{work_before / work_now:.1f}",
                "least efficiency": least,
            }
        )
        print(rows[-1], file=sys.stderr, flush=True)
    print(markdown(rows))
    if re.search(pattern, "exchanges"):
        rates = [
            [process(each, "rate(spec('example').search)")[1] for each in (release, HERE.parent)] for _ in range(3)
        ]
        print(f"exchanges a second on the example: {np.divide(*np.median(rates, axis=0)[::-1]):.2f} times as many")


def time_limits() -> None:
    """By how much a compiled call overruns `seconds`."""
    large, wide = jd.Problem(jd.cube(20), 260), jd.Problem(jd.cube(15), 180, potential="cubic")
    cases = {"the example": (EXAMPLE, COMPOUND), "the case study": (CASE_STUDY, COMPOUND), "D, k = 20": (large, "D")}
    for name, (problem, criterion) in (cases | {"the compound, k = 15": (wide, COMPOUND)}).items():
        jd.search(problem, criterion, seconds=2)
        times = {limit: timed(jd.search, problem, criterion, seconds=limit)[0] for limit in (0.5, 2, 10)}
        print(name, *(f"{limit:g} s takes {seconds:.2f};" for limit, seconds in times.items()), flush=True)


if __name__ == "__main__":
    pattern = "".join(sys.argv[2:])
    against_release(Path(sys.argv[1]).resolve(), pattern)
    if re.search(pattern, "limits"):
        time_limits()
