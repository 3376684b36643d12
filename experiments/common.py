"""What the studies and the benchmarks share."""

import json
import os
import re
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd

import jaxdoe as jd
from jaxdoe.criteria.compound import as_compound
from jaxdoe.engine.driver.stages import Stages
from jaxdoe.engine.driver.structured_starts import Proposer
from jaxdoe.engine.goal import Goal
from jaxdoe.engine.jobs import JobId
from jaxdoe.engine.options import Options
from jaxdoe.engine.task import Task
from jaxdoe.support.runtime.devices import numpy_for_searching

os.environ.setdefault("JAXDOE_CACHE", "off")  # so that a time for compiling is one

HERE = Path(__file__).parent
DOCS = HERE.parent / "docs"
PICTURES = DOCS / "pictures"
EXAMPLE = jd.read_spec(HERE / "examples/example.toml").problem
CASE_STUDY = jd.read_spec(HERE / "examples/case_study.toml").problem
COMPOUND = {"DP": 1, "LoF_DP": 1, "MSE_D": 1}
POINT_COMPOUND = {"DP": 1, "LoF_DP": 1, "MSE_D_point": 1}


def split_plot(k: int, runs: int, hard: int, plots: int, **more: Any) -> jd.Problem:
    return jd.Problem(jd.cube(k), runs, strata={"plot": jd.Stratum(plots, factors=list(jd.cube(hard)))}, **more)


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    """The wall time of a call, and its result."""
    began = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - began, result


def in_a_fresh_process(module: str, call: str) -> Any:
    """The result of a call that is written with that module's names."""
    code = f"import json; from {module} import *; print(json.dumps({call}))"
    return json.loads(subprocess.check_output([sys.executable, "-c", code], cwd=HERE.parent))


def peak_gigabytes() -> float:
    """Of this process, on Linux. getrusage would count the parent's peak too."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e9


def markdown(rows: list[dict[str, Any]]) -> str:
    table = pd.DataFrame(rows)
    lines = [table.columns, ["--:"] * table.shape[1], *table.astype(object).to_numpy()]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def write_result(name: str, title: str, command: str, parts: list[str]) -> None:
    text = "\n".join([f"# {title}\n", f"Made by `python -m experiments.studies.{command}`.\n", *parts])
    (DOCS / "studies" / f"{name}.md").write_text(text, "utf-8")
    print(text)


def task_of(problem: jd.Problem, criterion: Any, **options: Any) -> Task:
    return Task([Goal(problem, as_compound(criterion))], Options(**options))


def stepper(task: Task) -> Callable[[], Any]:
    """A call that makes one stretch of one chunk of starts, and nothing else. It is compiled already."""
    name, stages = JobId(0, True, 0), Stages(task, lambda: True)
    job = task.random_job(name)
    job = job._replace(chains=stages.stretch(name, job))
    return lambda: stages.stretch(name, job)


def seconds_per_sweep(cases: list[tuple[jd.Problem, Any]]) -> np.ndarray:
    """Of one chain, for each problem and criterion. They are timed in turns, as a machine's pace drifts."""
    tasks = [task_of(*case) for case in cases]
    with numpy_for_searching():
        calls = [stepper(task) for task in tasks]
        seconds = np.median([[timed(call)[0] for call in calls] for _ in range(15)], axis=0)
    return seconds / [task.plan.chains * task.stretch_sweeps(JobId(0, True, 0)) for task in tasks]


def search_alone(problem: dict[str, Any], criterion: Any, cores: int | None = None, **options: Any) -> dict[str, Any]:
    """A search of a cube in a process of its own, so that its peak memory and its cores are its own too."""
    pin = "" if cores is None else f"os.sched_setaffinity(0, {sorted(os.sched_getaffinity(0))[:cores]}); "
    code = f"import os; {pin}from experiments.common import _search_and_print; _search_and_print()"
    command = [sys.executable, "-c", code, json.dumps([problem, criterion, options])]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True, cwd=HERE.parent).stdout)


def _search_and_print() -> None:
    arguments, criterion, options = json.loads(sys.argv[1])
    factors = jd.cube(arguments.pop("k"), arguments.pop("levels", 3))
    if labels := arguments.pop("labels", 0):
        factors = {name: [f"label {number}" for number in range(labels)] for name in factors}
    if "plots" in arguments:
        arguments["strata"] = {
            "plot": jd.Stratum(arguments.pop("plots"), factors=list(factors)[: arguments.pop("hard")])
        }
    repeats = options.pop("repeats", 1)
    proposed = (lambda *_: []) if options.pop("only_random", False) else Proposer.of_round
    with mock.patch.object(Proposer, "of_round", proposed):
        designs = [jd.search(jd.Problem(factors, **arguments), criterion, **options) for _ in range(repeats)]
    result = min(designs, key=lambda design: design.search.seconds).to_dict()
    numbers = {"value": result["value"], "gigabytes": peak_gigabytes()}
    print(json.dumps({**result["search"], **result["criteria"], **numbers}))
