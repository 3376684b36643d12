"""Many factors, against an earlier release: python -m experiments.structured PATH [PATTERN].

PATH is a checkout of that release, as from `git worktree add PATH 5f9b577`. Each search has a process of its own.
"""

import json
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

from experiments.common import COMPOUND, HERE, markdown, timed

LINEAR, INTERACTIONS = {"primary": "linear"}, {"primary": "interactions"}
# The factors, their levels or their labels, the runs, the models and the criterion.
PROBLEMS: list[tuple[str, int, Any, int, dict[str, str], Any]] = [
    *(("main effects", k, 2, runs, LINEAR, "D") for k, runs in [(23, 24), (35, 36), (47, 48), (100, 104)]),
    *(("interactions", k, 2, runs, INTERACTIONS, "D") for k, runs in [(11, 128), (15, 128), (19, 256)]),
    ("3 labels", 13, list("abc"), 27, LINEAR, "D"),
    ("7 labels", 8, list("abcdefg"), 49, LINEAR, "D"),
    *(("screening, MSE_L", k, 3, 2 * k + 1, LINEAR | {"potential": "quadratic"}, "MSE_L") for k in (12, 20)),
    ("two-level screening, MSE_D", 24, 2, 48, LINEAR | {"potential": "interactions"}, "MSE_D"),
    *(
        ("quadratic", k, 3, runs, {}, "D")
        for k, runs in [(15, 160), (16, 200), (19, 290), (20, 260), (22, 320), (30, 560)]
    ),
    *(("compound", k, 3, runs, {"potential": "cubic"}, COMPOUND) for k, runs in [(15, 180), (20, 290)]),
]
SEARCH = """
import json, re, sys, jaxdoe as jd
k, levels, runs, models, criterion = json.loads(sys.argv[1])
factors = jd.cube(k, levels) if isinstance(levels, int) else dict.fromkeys(jd.cube(k), levels)
design = jd.search(jd.Problem(factors, runs, **models), criterion)
gigabytes = int(re.findall(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[0]) * 1024 / 1e9
print(json.dumps(design.to_dict()["search"] | {"value": design.value, "gigabytes": gigabytes}))
"""


def searched(checkout: Path, arguments: list[Any]) -> dict[str, Any]:
    command = [sys.executable, "-c", SEARCH, json.dumps(arguments)]
    wall, done = timed(subprocess.run, command, stdout=subprocess.PIPE, check=True, cwd=checkout)
    return json.loads(done.stdout) | {"wall": wall}


def main(release: str, pattern: str = "") -> None:
    rows = []
    for name, *arguments in (each for each in PROBLEMS if re.search(pattern, f"{each[0]} {each[1]}")):
        before, now = (searched(checkout, arguments) for checkout in (Path(release), HERE.parent))
        rows.append(
            {
                "problem": name,
                "k": arguments[0],
                "runs": arguments[2],
                "winning start": now["start"] + ", proven optimal" * now["proven_optimal"],
                "the release's efficiency": f"{now['value'] / before['value']:.1%}",
                "searching time": f"{now['seconds'] / before['seconds']:.3f}",
                "wall time": f"{now['wall'] / before['wall']:.2f}",
                "peak memory": f"{now['gigabytes']:.2f} GB",
            }
        )
        print(markdown(rows).splitlines()[-1], now["value"], file=sys.stderr, flush=True)
    print(markdown(rows))


if __name__ == "__main__":
    main(*sys.argv[1:])
