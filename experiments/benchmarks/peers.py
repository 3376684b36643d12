"""Racing pyoptex, which needs pip install '.[benchmark]'."""

import json
import math
import os
import statistics
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxdoe as jd
from experiments.common import HERE, timed

SECONDS = 60
LIMITS = np.geomspace(0.02, 8, 28).tolist()  # each a quarter above the last


def _start_pyoptex(*arguments: Any) -> subprocess.Popen:
    environment = os.environ | dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "TQDM_DISABLE"], "1")
    command = [sys.executable, "-m", "experiments.benchmarks.pyoptex_peer", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, env=environment, cwd=HERE.parent)


def pyoptex_designs(
    criterion: str, k: int, runs: int, hard: int = 0, plots: int = 1, seconds: float = SECONDS
) -> list[Any]:
    """The design of each of its tries, with a process on every core."""
    seeds = range(len(os.sched_getaffinity(0)))
    workers = [_start_pyoptex(criterion, k, runs, hard, plots, round(seconds), seed) for seed in seeds]
    return [design for worker in workers for design in json.loads(worker.communicate()[0])["designs"]]


def pyoptex_by_default(criterion: str, k: int, runs: int, hard: int, plots: int) -> tuple[float, Any]:
    """The seconds of its first call in a fresh process, and the design."""
    result = json.loads(_start_pyoptex(criterion, k, runs, hard, plots, 0, 0).communicate()[0])
    return result["seconds"], result["designs"][0]


def seconds_to_pass(problem: jd.Problem, criterion: str, loss: Callable[[Any], float], target: float) -> float:
    """The median wall time of a call, at the first time limit with which the median of 5 seeds beats the target."""
    for limit in LIMITS:
        calls = [timed(jd.search, problem, criterion, seconds=limit, seed=seed) for seed in range(5)]
        if statistics.median(loss(design.table[list(problem.factors)]) for _, design in calls) < target:
            return statistics.median(seconds for seconds, _ in calls)
    return math.inf
