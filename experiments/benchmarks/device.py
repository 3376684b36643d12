"""What this machine's GPU gains over its CPU, in time and in design: python -m experiments.benchmarks.device [PATTERN]

Without a GPU, the CPU follows a GPU's plan. That compares the designs, and says nothing of speed.
"""

import re
import sys
from unittest import mock

import jax

import jaxdoe as jd
from experiments.common import COMPOUND, EXAMPLE, markdown, split_plot, timed
from jaxdoe.engine.effort import plan
from jaxdoe.support.runtime import devices

SIMULATED_CHAINS = 256  # a quarter of a GPU's, so that a CPU can finish
CASES = {
    "the paper's example": (EXAMPLE, COMPOUND),
    "a split plot": (split_plot(5, 48, 2, 12), "D"),
    "D, 8 factors": (jd.Problem(jd.cube(8), 60), "D"),
    "DP, 10 factors": (jd.Problem(jd.cube(10), 80), "DP"),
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


def simulate(name: str) -> dict[str, str]:
    on_cpu, hardware = jd.search(*CASES[name]), devices.Hardware("gpu", 6e9, 1)
    with (
        mock.patch.object(devices, "hardware_of", return_value=hardware),
        mock.patch.dict(plan.MOST_CHAINS, gpu=SIMULATED_CHAINS),
    ):
        own = jd.search(*CASES[name])
    return {"problem": name, "efficiency against the CPU's plan": f"{on_cpu.value / own.value:.2%}"}


if __name__ == "__main__":
    print(f"on {jax.local_devices()}")
    has_gpu = jax.default_backend() != "cpu"
    if not has_gpu:
        print("JAX sees no GPU, so the CPU follows a GPU's plan. For an NVIDIA GPU: pip install '.[cuda]'")
    names = [name for name in CASES if re.search("".join(sys.argv[1:]), name)]
    print(markdown([compare(name) if has_gpu else simulate(name) for name in names]))
