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

import pandas as pd

import jaxdoe as jd
from jaxdoe.criteria.compound import as_compound
from jaxdoe.driver import engines, stages
from jaxdoe.driver.jobs import JobId
from jaxdoe.driver.objectives import Goal
from jaxdoe.driver.options import Options
from jaxdoe.driver.task import Task

os.environ.setdefault("JAXDOE_CACHE", "off")  # so that a time for compiling is one

HERE = Path(__file__).parent
DOCS = HERE.parent / "docs"
PICTURES = DOCS / "pictures"
EXAMPLE = jd.read_spec(HERE / "example.toml").problem
CASE_STUDY = jd.read_spec(HERE / "case_study.toml").problem
COMPOUND = {"DP": 1, "LoF_DP": 1, "MSE_D": 1}
POINT_COMPOUND = {"DP": 1, "LoF_DP": 1, "MSE_D_point": 1}


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    """The wall time of a call, and its result."""
    began = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - began, result


def markdown(rows: list[dict[str, Any]]) -> str:
    table = pd.DataFrame(rows)
    lines = [table.columns, ["--:"] * table.shape[1], *table.astype(object).to_numpy()]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def write_result(name: str, title: str, command: str, parts: list[str]) -> None:
    text = "\n".join([f"# {title}\n", f"Made by `python -m experiments.{command}`.\n", *parts])
    (DOCS / "studies" / f"{name}.md").write_text(text, "utf-8")
    print(text)


def task_of(problem: jd.Problem, criterion: Any, **options: Any) -> Task:
    return Task([Goal(problem, as_compound(criterion))], Options(**options))


def stepper(task: Task, chains: int | None = None) -> Callable[[], Any]:
    """A call that makes one stretch of one chunk of starts, and nothing else. It is compiled already."""
    name = JobId(0, True, 0)
    job = task.random_job(name)
    job = job._replace(walk=task.walk_from(name, job.walk.designs[:chains]), origins=job.origins[:chains])
    work = stages.work_of(task, name, job)
    work = work._replace(walk=engines.explore(task, [work])[0])
    return lambda: engines.explore(task, [work])


def search_alone(problem: dict[str, Any], criterion: Any, cores: int | None = None, **options: Any) -> dict[str, Any]:
    """A search of a cube in a process of its own, so that its peak memory and its cores are its own too."""
    pin = "" if cores is None else f"os.sched_setaffinity(0, {sorted(os.sched_getaffinity(0))[:cores]}); "
    code = f"import os; {pin}from experiments.common import _search_and_print; _search_and_print()"
    command = [sys.executable, "-c", code, json.dumps([problem, criterion, options])]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True, cwd=HERE.parent).stdout)


def _search_and_print() -> None:
    arguments, criterion, options = json.loads(sys.argv[1])
    factors = jd.cube(arguments.pop("k"), arguments.pop("levels", 3))
    if "plots" in arguments:
        arguments["strata"] = {
            "plot": jd.Stratum(arguments.pop("plots"), factors=list(factors)[: arguments.pop("hard")])
        }
    repeats = options.pop("repeats", 1)
    designs = [jd.search(jd.Problem(factors, **arguments), criterion, **options) for _ in range(repeats)]
    result = min(designs, key=lambda design: design.search.seconds).to_dict()
    # Linux only. getrusage would count the parent's peak too.
    gigabytes = int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e9
    print(json.dumps({**result["search"], **result["criteria"], "value": result["value"], "gigabytes": gigabytes}))
