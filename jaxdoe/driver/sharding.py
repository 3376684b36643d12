"""Advancing one chunk on each local device."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxdoe.exchange.anneal import Chunk, Stretch, advance
from jaxdoe.exchange.objective import Objective
from jaxdoe.exchange.walk import Rules
from jaxdoe.runtime.compiling import run


def sharded_advance(
    devices: tuple[Any, ...], dtype: str, rules: Rules, work: tuple[Objective, Chunk, Stretch]
) -> list[jax.Array]:
    """`advance` for one chunk on each device, field by field. `work` has a leading axis for the devices."""

    def on_one_device(rules: Rules, own: tuple[Objective, Chunk, Stretch]) -> list[jax.Array]:
        objective, chunk, stretch = jax.tree.map(lambda leaf: leaf[0], own)
        return [field[None] for field in advance(rules, objective, chunk, stretch, np.dtype(dtype))]

    each, mesh = PartitionSpec("chunks"), Mesh(np.array(devices), ("chunks",))
    sharded = jax.shard_map(on_one_device, mesh=mesh, in_specs=(PartitionSpec(), each), out_specs=each, check_vma=False)
    return sharded(rules, work)


def advance_chunks(
    devices: tuple[Any, ...], dtype: str, quick: bool, rules: Rules, work: Sequence[tuple[Objective, Chunk, Stretch]]
) -> list[Chunk]:
    """Advance up to one chunk on each device. `quick` is for a program that makes few sweeps."""
    objective, chunk, stretch = work[0]
    idle = [(objective, chunk, stretch._replace(until=np.int32(0)))] * (len(devices) - len(work))
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *work, *idle)
    fields = run(sharded_advance, (devices, dtype), (rules, stacked), quick)
    return [Chunk(*(field[index] for field in fields)) for index in range(len(work))]
