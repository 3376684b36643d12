"""The search's rate, and its designs for 9 to 13 factors: python -m experiments.benchmarks.many [PART ...]"""

import os
import re
import sys
from functools import partial
from typing import Any

import numpy as np

import jaxdoe as jd
from experiments.benchmarks.large import efficiency
from experiments.benchmarks.peers import pyoptex_designs
from experiments.common import DOCS, EXAMPLE, POINT_COMPOUND, in_a_fresh_process, markdown, timed

RATED = {
    "the paper's example, its compound": (EXAMPLE, POINT_COMPOUND, "point", 400),
    "6 factors, 40 runs, D": (jd.Problem(jd.cube(6), 40), "D", "point", 400),
    "10 factors, 80 runs, D": (jd.Problem(jd.cube(10), 80), "D", "coordinate", 400),
    "20 factors, 260 runs, D": (jd.Problem(jd.cube(20), 260), "D", "coordinate", 20),
}
SIZES = [(9, 62), (10, 72), (11, 84), (12, 98), (13, 114)]


def rate_of(name: str) -> float:
    """Exchanges a second, from the difference that more starts make. The best of three, as a machine's pace drifts."""
    problem, criterion, method, sweeps = RATED[name]
    search = partial(jd.search, problem, criterion, method=method, sweeps=sweeps)
    reports = [[search(starts=starts).search for starts in (8, 24)] for _ in range(3)]
    few, many = (min(each, key=lambda report: report.seconds) for each in zip(*reports, strict=True))
    return (many.exchanges - few.exchanges) / (many.seconds - few.seconds)


def rate_of_the_manuals_search() -> float:
    """That of docs/research.md, whose problem is the second of those above."""
    names: dict[str, Any] = {}
    blocks = re.findall(r"```python\n(.*?)```", (DOCS / "research.md").read_text("utf-8"), re.DOTALL)
    exec(next(block for block in blocks if "jd.exchanges" in block), names)
    seconds = min(timed(lambda: names["search"](names["starts"])[1].block_until_ready())[0] for _ in range(3))
    return names["starts"].size * len(names["values"].candidates) * names["STEPS"] / seconds


def on_one_core(call: str) -> Any:
    everywhere = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(everywhere)])
    try:
        return in_a_fresh_process("experiments.benchmarks.many", call)
    finally:
        os.sched_setaffinity(0, everywhere)


def rates() -> None:
    rows = [{"problem": name, "by": each[2], "rate": on_one_core(f"rate_of({name!r})")} for name, each in RATED.items()]
    rows.append({"problem": "the manual's search", "by": "point", "rate": on_one_core("rate_of_the_manuals_search()")})
    print(markdown([row | {"rate": f"{row['rate'] / 1e6:.0f} million"} for row in rows]), flush=True)


def efficiencies() -> None:
    rows = []
    for k, runs in SIZES:
        seconds, design = timed(jd.search, jd.Problem(jd.cube(k), runs), "D")
        tries = pyoptex_designs("D", k, runs, seconds=seconds)
        ours, theirs = efficiency(design.table), max(map(efficiency, tries))
        rows.append(
            {
                "k": k,
                "runs": runs,
                "the wait": f"{seconds:.0f} s",
                "winning start": design.search.start,
                "jaxdoe": f"{ours:.4f}",
                "pyoptex (tries)": f"{theirs:.4f} ({len(tries)})",
                "gain": f"{ours / theirs - 1:.1%}",
            }
        )
    print(markdown(rows), flush=True)


def long_list() -> None:
    listed = np.random.default_rng(0).uniform(-1, 1, (100_000, 10))
    stating, problem = timed(jd.Problem, jd.cube(10), 200, "linear", candidates=listed, replicates=False)
    searching, design = timed(jd.search, problem, "D")
    rows = np.column_stack([np.ones(len(listed)), listed])

    def by_numpy() -> list[int]:
        """Each next run is the candidate whose prediction has the largest variance."""
        inverse, chosen = 1e3 * np.eye(rows.shape[1]), list[int]()
        variances = np.sum(rows @ inverse * rows, axis=1)
        for _ in range(problem.runs):
            chosen.append(int(variances.argmax()))
            solved = inverse @ rows[chosen[-1]] / np.sqrt(1 + variances[chosen[-1]])
            inverse, variances = inverse - np.outer(solved, solved), variances - (rows @ solved) ** 2
            variances[chosen] = 0
        return chosen

    plain, chosen = timed(by_numpy)
    share = design.value / jd.evaluate(problem, listed[chosen])["D"]
    print(
        f"{searching:.2f} s after {stating:.2f} s to state it; NumPy takes {plain:.2f} s and is {share:.1%} efficient"
    )


PARTS = {part.__name__: part for part in (rates, efficiencies, long_list)}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
