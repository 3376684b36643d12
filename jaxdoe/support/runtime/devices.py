"""Where work runs: on local devices, on CPU cores by threads, and on other hosts."""

import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from jaxdoe.errors import DesignError
from jaxdoe.support.runtime import machine
from jaxdoe.support.runtime.settings import SUPPORTED, chosen_devices, local_devices, own_settings

CHUNK_BYTES_ON_CPU = 4e9  # fixed, since the size of a chunk must not depend on how busy the machine is
REUSED_BYTES = 31 * 2**20


class Hardware(NamedTuple):
    """All that a plan knows of the machine."""

    platform: str
    chunk_memory: float  # bytes
    devices: int  # on all hosts


def hardware_of(devices: Sequence[Any]) -> Hardware:
    return Hardware(devices[0].platform, chunk_memory(devices[0]), len(devices) * jax.process_count())


def chunk_memory(device: Any) -> float:
    """How many bytes one chunk may take."""
    limit = (device.memory_stats() or {}).get("bytes_limit")
    return limit / 2 if limit else min(CHUNK_BYTES_ON_CPU, machine.total_memory() / 2)


def thread_count(chunk_bytes: float) -> int:
    """On a CPU. XLA keeps about one core busy with a chunk, so threads feed the other cores."""
    return max(1, int(min(machine.cores(), machine.available_memory() / 2 / chunk_bytes)))


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def numpy_for_searching() -> AbstractContextManager[Any]:
    """The search fills the cores itself, and the idle threads of NumPy's BLAS would spin on them."""
    # Once glibc has freed a block this large, it keeps smaller ones for reuse. Otherwise it would ask the kernel for
    # each of a step's arrays, which doubles the time.
    np.empty(REUSED_BYTES, np.uint8)
    return _blas().limit(limits=1)


def usable_devices() -> tuple[Any, ...]:
    """Those of `local_devices`, with a warning if they stand in for the ones that JAX would use."""
    usable, chosen = local_devices(), chosen_devices()[0]
    if chosen.platform not in SUPPORTED:
        message = f"jaxdoe cannot search on a {chosen.platform.upper()}, so it uses the CPU. An NVIDIA GPU would work."
        warnings.warn(message, stacklevel=1)
    return usable


def workers(count: int) -> ThreadPoolExecutor:
    """Threads that compute where the calling one does. Its choice of device would not reach them otherwise."""
    chosen, entered = jax.config.values["jax_default_device"], list[Any]()

    def choose_device() -> None:
        entered.append(choice := jax.default_device(chosen))  # it ends with the thread
        choice.__enter__()

    return ThreadPoolExecutor(count, "jaxdoe", choose_device)


def join_cluster() -> int:
    """Connect to the other hosts that a scheduler such as Slurm or Open MPI launched, and return this one's number."""
    try:
        jax.distributed.initialize()
    except (ValueError, RuntimeError) as error:
        raise DesignError(
            f"Cannot join a cluster: {error} Launch with srun or mpirun, or drop --distributed."
        ) from None
    return jax.process_index()


def from_all_hosts(content: bytes) -> list[bytes]:
    """Each host's content, on every host."""
    if jax.process_count() == 1:
        return [content]
    from jax.experimental.multihost_utils import process_allgather

    with own_settings():
        lengths = process_allgather(np.int32(len(content)))
        gathered = process_allgather(np.frombuffer(content.ljust(lengths.max()), np.uint8))
    return [row[:length].tobytes() for row, length in zip(gathered, lengths, strict=True)]


def on_any_host(holds: bool) -> bool:
    """For a decision that all hosts must share."""
    return b"1" in from_all_hosts(b"1" if holds else b"0")
