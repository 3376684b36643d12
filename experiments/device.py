"""What this machine's GPU gains over its CPU, in time and in design: python -m experiments.device [PATTERN]"""

import re
import sys

import jax

import jaxdoe as jd
from experiments.common import COMPOUND, EXAMPLE, markdown, timed

CASES = {
    "the paper's example": (EXAMPLE, COMPOUND),
    "D, 15 factors": (jd.Problem(jd.cube(15), 160), "D"),
    "the compound, 10 factors": (jd.Problem(jd.cube(10), 100, potential="cubic"), COMPOUND),
}


def compare(name: str) -> dict[str, str]:
    """At the default effort, and then with the GPU held to the CPU's time."""
    with jax.default_device("cpu"):
        on_cpu = jd.search(*CASES[name])
    own = jd.search(*CASES[name])
    assert on_cpu.search is not None and own.search is not None
    seconds, in_equal_time = timed(jd.search, *CASES[name], seconds=on_cpu.search.seconds)
    rates = [each.exchanges / each.seconds for each in (own.search, on_cpu.search)]
    return {
        "problem": name,
        "CPU": f"{on_cpu.search.starts} starts in {on_cpu.search.seconds:.1f} s",
        "device": f"{own.search.starts} starts in {own.search.seconds:.1f} s",
        "exchanges a second, over the CPU's": f"{rates[0] / rates[1]:.1f}",
        "efficiency against the CPU's design": f"{on_cpu.value / own.value:.2%}",
        "the same in about the CPU's time": f"{on_cpu.value / in_equal_time.value:.2%} in {seconds:.1f} s",
    }


if __name__ == "__main__":
    print(f"on {jax.local_devices()}")
    if jax.default_backend() == "cpu":
        print("JAX sees no GPU, so both sides run on the CPU. For an NVIDIA GPU: pip install '.[cuda]'")
    print(markdown([compare(name) for name in CASES if re.search("".join(sys.argv[1:]), name)]))
