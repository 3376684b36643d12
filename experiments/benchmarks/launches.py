"""What a default search would ask of a GPU: python -m experiments.benchmarks.launches [PATTERN]

XLA's CUDA compiler needs no device, so this runs anywhere on Linux, once `make cuda-compiler` has fetched it. It
counts the work in the compiled programs, and says nothing of speed.
"""

import math
import os
import re
import sys
from collections import Counter
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

sys.path.append(str(Path(__file__).parents[2] / "build" / "cuda"))  # JAX looks for it on being imported

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxdoe as jd
from experiments.common import COMPOUND, EXAMPLE, HERE, markdown, split_plot, task_of
from jaxdoe.engine.chain import in_jax
from jaxdoe.engine.driver.stages import Stages
from jaxdoe.engine.effort import plan
from jaxdoe.engine.jobs import JobId
from jaxdoe.engine.task import Task
from jaxdoe.support.runtime import devices
from jaxdoe.support.runtime.compiling import GPU_OPTIONS
from jaxdoe.support.runtime.settings import own_settings

COMPILER = HERE.parent / "build" / "cuda"

PROBLEMS = {
    "10 factors, DP": (jd.Problem(jd.cube(10), 80), "DP"),
    "the paper's example": (EXAMPLE, COMPOUND),
    "a split plot": (split_plot(5, 48, 2, 12), "D"),
    "the compound, 20 factors": (jd.Problem(jd.cube(20), 290, potential="cubic"), COMPOUND),
}


class Card(NamedTuple):
    """From NVIDIA's data sheets, and its table of compute capabilities."""

    capability: tuple[int, int]
    multiprocessors: int
    threads: int  # on each of those
    shared_kilobytes: int  # likewise
    memory: float
    bytes_a_second: float
    cache_megabytes: int
    gigahertz: float


CARDS = {
    "T4": Card((7, 5), 40, 1024, 64, 16e9, 320e9, 4, 1.59),
    "A100": Card((8, 0), 108, 2048, 163, 40e9, 1555e9, 40, 1.41),
}
LAUNCHES = ("fusion", "custom-call", "copy", "sort", "scatter", "reduce", "dot", "triangular-solve")


class Counts(NamedTuple):
    launches: int
    waiting_loops: int  # whose number of turns the host must read from the device
    library_calls: frozenset[str]


class Compiled(NamedTuple):
    counts: Counts  # of one stretch
    memory: int  # bytes


@cache
def absent_device(name: str) -> Any:
    """The first call must come before JAX computes anything, since that is when it reads the flags."""
    if not COMPILER.exists():
        sys.exit("XLA's CUDA compiler is missing. Run: make cuda-compiler")
    os.environ["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={COMPILER}/nvidia/cuda_nvcc --xla_gpu_autotune_level=0"
    jax.config.update("jax_platforms", "cpu")
    jax.devices()
    description = _description(name, CARDS[name])
    return topologies.get_topology_desc(platform="cuda", target_config=description, topology="1x1x1").devices[0]


def _description(name: str, card: Card) -> str:
    fields = {
        "core_count": card.multiprocessors,
        "threads_per_core_limit": card.threads,
        "device_memory_size": int(card.memory),
        "memory_bandwidth": int(card.bytes_a_second),
        "l2_cache_size": card.cache_megabytes * 2**20,
        "clock_rate_ghz": card.gigahertz,
        "fpus_per_core": 64,
        "threads_per_warp": 32,
        "threads_per_block_limit": 1024,
        "shared_memory_per_block": 48 * 1024,
        **dict.fromkeys(["shared_memory_per_core", "shared_memory_per_block_optin"], card.shared_kilobytes * 1024),
        **dict.fromkeys(["registers_per_core_limit", "registers_per_block_limit"], 2**16),
        **dict.fromkeys(["block_dim_limit_y", "block_dim_limit_z"], 2**16 - 1),
        "block_dim_limit_x": 2**31 - 1,
        "cuda_compute_capability": "{{ major: {} minor: {} }}".format(*card.capability),
    }
    device = " ".join(f"{field}: {value}" for field, value in fields.items())
    versions = "runtime_version { major: 12 minor: 8 } dnn_version_info { major: 9 minor: 10 }"
    return f'platform_name: "CUDA" device_description_str: "{name}" {versions} gpu_device_info {{ {device} }}'


def planned_for(name: str, problem: jd.Problem, criterion: Any, **options: Any) -> Task:
    """JAX takes three quarters of a card's memory, and a chunk half of that."""
    absent_device(name)
    hardware = devices.Hardware("gpu", CARDS[name].memory * 3 / 4 / 2, 1)
    with mock.patch.object(devices, "hardware_of", return_value=hardware), mock.patch.object(plan, "COMPILED_FROM", 0):
        return task_of(problem, criterion, **options)


def compiled_for(name: str, task: Task) -> Compiled:
    device, job = absent_device(name), JobId(0, True, 0)
    place = NamedSharding(Mesh(np.array([device]), ("chunks",)), PartitionSpec())
    arguments = Stages(task, lambda: True).arguments(job, task.random_job(job))
    shapes = jax.tree.map(lambda each: jax.ShapeDtypeStruct(each.shape, each.dtype, sharding=place), arguments)
    with own_settings():
        program = jax.jit(in_jax).lower(*shapes).compile(GPU_OPTIONS)
    used = program.memory_analysis()
    memory = used.temp_size_in_bytes + used.argument_size_in_bytes + used.output_size_in_bytes
    return Compiled(counts_in(program.as_text()), memory)


def counts_in(program: str) -> Counts:
    """From the text of a compiled program. A loop's launches count once for each turn."""
    bodies: dict[str, list[str]] = {}
    for line in program.splitlines():
        if line.endswith("{") and not line.startswith(" "):
            lines = bodies.setdefault(line.split()[0].lstrip("%"), [])
        elif line.startswith(" ") and " = " in line:
            lines.append(line)
    waiting, library = Counter[str](), set[str]()

    def launches_of(body: str) -> int:
        total = 0
        for line in bodies[body]:
            operation = re.findall(r" ([a-z][\w-]*)\(", line)[0]
            total += operation in LAUNCHES
            library.update(re.findall(r'custom_call_target="([^"]+)"', line))
            turns = re.findall(r'"known_trip_count":\{"n":"(\d+)"', line)
            waiting[line] = operation == "conditional" or (operation == "while" and not turns)
            if operation in ("while", "call"):
                inner = re.findall(r"(?:body|to_apply)=%?([\w.-]+)", line)[0]
                total += int(turns[0] if turns else 1) * launches_of(inner)
        return total

    return Counts(launches_of("ENTRY"), waiting.total(), frozenset(library))


def launches_in_a_row(card: str, task: Task, compiled: Compiled) -> int:
    """Of a whole search on one device, if it does not stop early."""
    own = task.plan
    random = [JobId(0, True, number) for number in range(math.ceil((own.starts or 0) / own.chains))]
    structured = [JobId(0, False, number) for number in range(own.structured_chunks)]
    launches = sum(map(task.stretches_of, structured + random)) * compiled.counts.launches
    if own.has_relative:
        relative = task.relative()
        launches += sum(map(relative.stretches_of, random)) * compiled_for(card, relative).counts.launches
    return launches


def row_for(card: str, name: str) -> dict[str, Any]:
    task = planned_for(card, *PROBLEMS[name])
    compiled = compiled_for(card, task)
    return {
        "problem": name,
        "card": card,
        "chains": task.plan.chains,
        "launches in a row": f"{launches_in_a_row(card, task, compiled):,}",
        "loops that wait": compiled.counts.waiting_loops,
        "memory, of the plan's": f"{compiled.memory / 1e9:.2f} of {task.plan.chunk_bytes / 1e9:.2f} GB",
    }


if __name__ == "__main__":
    names = [name for name in PROBLEMS if re.search("".join(sys.argv[1:]), name)]
    print(markdown([row_for(card, name) for name in names for card in CARDS]))
