"""The speed benchmark of the search itself: python -m experiments.benchmarks.speed [PART ...]"""

import math
import os
import statistics
import sys
import tempfile
import time
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxdoe as jd
from experiments.benchmarks.plain_search import PlainSearch
from experiments.common import CASE_STUDY, EXAMPLE, POINT_COMPOUND, search_alone, timed
from experiments.studies.paper import published_weights
from jaxdoe.criteria.compound import as_compound
from jaxdoe.engine.goal import Goal
from jaxdoe.engine.options import Options
from jaxdoe.engine.search import search_goals
from jaxdoe.support.runtime import compiling

PUBLISHED = 0.2379498343  # the example under POINT_COMPOUND, from Egorova and Gilmour's supplement


def against_numpy() -> None:
    plain_times, reports, rates = [], [], []
    for seed in range(7):  # in turns, as a machine's pace drifts
        plain = PlainSearch(EXAMPLE)
        seconds, (design, value) = timed(plain.descend, np.random.default_rng(seed))
        # Both sides must be computing the same thing.
        assert math.isclose(jd.Design.from_table(EXAMPLE, plain.candidates[design], POINT_COMPOUND).value, value)
        plain_times.append(seconds)
        reports.append(jd.search(EXAMPLE, POINT_COMPOUND, seed=seed).search)
        rates.append((reports[-1].exchanges / reports[-1].seconds, plain.scored / seconds))
    (rate, plain_rate), plain_seconds = np.median(rates, axis=0), statistics.mean(plain_times)
    least, median, most = np.quantile(np.divide(*np.transpose(rates)), [0, 0.5, 1])
    print(f"exchanges a second: {rate:,.0f} against {plain_rate:,.0f}")
    print(f"their ratio: {median:,.0f} times by the median, and from {least:,.0f} to {most:,.0f}")
    print(f"the default search: {reports[0].seconds:.1f} s")

    def seconds_to_published(seed: int) -> float:
        began, attempt = time.perf_counter(), 1000 * seed
        while jd.search(EXAMPLE, POINT_COMPOUND, starts=32, sweeps=25, seed=attempt).value > PUBLISHED:
            attempt += 1
        return time.perf_counter() - began

    ours = statistics.median(map(seconds_to_published, range(10)))
    # The plain algorithm's success rate is measured on the fast path, and NumPy's time is extrapolated from it.
    goal = Goal(EXAMPLE, as_compound(POINT_COMPOUND))
    outcome = search_goals([goal], Options(starts=4096, anneal=False))
    values = outcome.task.judge.values(EXAMPLE, outcome.finalists[0].designs)
    hits = int(np.sum(outcome.task.judge.scores(goal, values) <= math.log(PUBLISHED)))
    theirs = math.log(2) * 4096 / max(hits, 1) * plain_seconds
    print(f"plain starts that reach the published value: {hits} of 4096, at {plain_seconds:.1f} s each in NumPy")
    print(f"median time to it: {ours:.2f} s against {theirs:,.0f} s, or {theirs / ours:,.0f} times less")


def cores() -> None:
    """In turns, as a machine's pace drifts."""
    problem = {"k": 10, "runs": 80}
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, JAXDOE_CACHE=cache):
        times = [
            [search_alone(problem, "DP", count, starts=64, sweeps=100, repeats=2)["seconds"] for count in (1, 2)]
            for _ in range(3)
        ]
    print(f"two cores against one: {np.divide(*np.min(times, axis=0)):.2f} times")


def scaling() -> None:
    def seconds(problem: jd.Problem, criterion: str, **options: Any) -> float:
        return min(jd.search(problem, criterion, **{"starts": 32, "sweeps": 40} | options).search.seconds for _ in "ab")

    listed = np.random.default_rng(0).uniform(-1, 1, (5000, 5))
    few, many = (jd.Problem(jd.cube(5), 40, candidates=listed[:count]) for count in (500, 5000))
    base = seconds(CASE_STUDY, "MSE_D", draws=32)
    print(f"ten times the starts: {seconds(CASE_STUDY, 'MSE_D', draws=32, starts=320) / base:.1f} times the time")
    print(f"ten times the draws: {seconds(CASE_STUDY, 'MSE_D', draws=320) / base:.1f} times the time")
    print(f"ten times the candidates: {seconds(many, 'DP') / seconds(few, 'DP'):.1f} times the time")


def sweep() -> None:
    rows, priors, effort = published_weights("determinant"), [1, "1/q"], {"starts": 32, "sweeps": 40}

    def one_by_one() -> None:
        for tau2 in priors:
            for row in rows:
                jd.search(EXAMPLE.replace(tau2=tau2), row, **effort)

    together, _ = timed(jd.sweep, EXAMPLE, rows, priors, **effort)
    apart, _ = timed(one_by_one)
    print(f"a sweep of 20 rows: {together:.1f} s, or {together / apart:.2f} of the time of 20 searches")


def compiler_options() -> None:
    def seconds(**options: Any) -> float:
        searches = (jd.search(jd.Problem(jd.cube(10), 80), "DP", starts=32, sweeps=100, **options) for _ in range(3))
        return min(design.search.seconds for design in searches)

    base = seconds()
    print(f"proposals in float64: {seconds(precision='float64') / base:.1f} times the time")
    with mock.patch.dict(compiling.QUICK_CPU_OPTIONS, clear=True):
        print(f"XLA's default options: {seconds() / base:.1f} times the time")


PARTS = {part.__name__: part for part in (against_numpy, cores, scaling, sweep, compiler_options)}

if __name__ == "__main__":
    print(f"on {jax.local_devices()}")
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
