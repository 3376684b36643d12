"""The blocks, and the runs that the search may not change: the user's own, and center points."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxdoe.errors import DesignError, is_number, shortened, whole_number
from jaxdoe.files import cells
from jaxdoe.files.tables import read_table
from jaxdoe.problem.factors import Factor
from jaxdoe.problem.region import Region
from jaxdoe.problem.runs import Points, Runs, code_table, natural_table


def block_sizes(blocks: Any, runs: int) -> tuple[int, ...]:
    """From a count, whose blocks are as equal as can be, or from a list of sizes."""
    if blocks is None or is_number(blocks):
        count = 1 if blocks is None else whole_number("blocks", blocks, 1, runs)
        return tuple(runs // count + (block < runs % count) for block in range(count))
    if isinstance(blocks, str | Mapping) or not isinstance(blocks, Iterable):
        raise DesignError(f"blocks is a count, or a list of sizes such as [6, 6, 8]; you gave {shortened(blocks)}.")
    sizes = tuple(whole_number("A block's size", size, 1) for size in blocks)
    if sum(sizes) != runs:
        raise DesignError(
            f"The block sizes {list(sizes)} add up to {sum(sizes)}, but there are {runs} runs. Change one or the other."
        )
    return sizes


def read_fixed(source: Any, factors: Mapping[str, Factor], sizes: tuple[int, ...]) -> pd.DataFrame:
    """The fixed runs with their block, and any other columns that they came with, such as responses."""
    table = read_table(source, list(factors), ["block", "run"], "the fixed runs")
    natural = natural_table(table, factors)
    if len(natural) > sum(sizes):
        raise DesignError(f"There are {len(natural)} fixed runs, which count towards the {sum(sizes)} runs. Add runs.")
    blocks = cells.block_labels(table) if "block" in table.cells else [1.0] * len(natural)
    for row, block in zip(table.cells.index, blocks, strict=True):
        if block not in range(1, len(sizes) + 1):
            reason = f"the problem's blocks are numbered 1 to {len(sizes)}. Renumber the run, or set blocks="
            raise table.error(row, "block", reason)
    natural.insert(0, "block", np.array(blocks, int))
    for name in table.cells.columns.difference([*factors, "block"], sort=False):
        if (kept_as := "earlier run" if name == "run" else name) not in natural:
            natural[kept_as] = pd.Series(cells.typed_column(table, name), dtype=object)
    return natural


def pinned_runs(fixed: pd.DataFrame | None, center_points: int, sizes: tuple[int, ...], region: Region) -> Runs:
    """The fixed runs in their given order, then the center points of each block that the fixed runs do not fill."""
    points = np.zeros((0, len(region.factors))) if fixed is None else code_table(fixed, region.factors)
    blocks = np.zeros(0, int) if fixed is None else fixed["block"].to_numpy() - 1
    held = np.bincount(blocks, minlength=len(sizes))
    centers = np.where(held < sizes, center_points, 0)
    for block in np.flatnonzero(held + centers > sizes):
        where = f"Block {block + 1}" if len(sizes) > 1 else "The design"
        advice = (
            " List the block sizes, and give the fixed runs a block column." if held[block] and len(sizes) > 1 else ""
        )
        raise DesignError(
            f"{where} has {sizes[block]} runs, too few for {held[block]} fixed runs and {centers[block]} "
            f"center points. Add runs, or ask for fewer of those.{advice}"
        )
    center_blocks = np.repeat(np.arange(len(sizes)), centers)
    if len(center_blocks):
        points = np.vstack([points, _center_points(region, len(center_blocks))])
    return Runs(points, np.concatenate([blocks, center_blocks]))


def _center_points(region: Region, count: int) -> Points:
    """Numeric factors at mid-range, a mixture at the center of its bounds, and labels in turn."""
    center = np.zeros(len(region.factors))
    if region.in_mixture.any():
        low, high = region.coded_ranges[region.in_mixture].T
        center[region.in_mixture] = low + (high - low) * (1 - low.sum()) / max((high - low).sum(), 1e-12)
    # Every combination of labels comes up, in an order that moves all factors on at each turn.
    sizes = region.grid.counts[region.is_categorical]
    turns = itertools.islice(itertools.product(*map(range, sizes[::-1])), count + 10_000)
    labels = np.array(list(turns))[:, ::-1]
    labels[:, 1:] += labels[:, :1]
    points = np.tile(center, (len(labels), 1))
    points[:, region.is_categorical] = labels % sizes
    points = points[region.constraints(points)]
    if len(points) == 0:
        raise DesignError(
            "The center point breaks a constraint. Set center_points=0, and put a feasible run in fixed=."
        )
    return points[np.arange(count) % len(points)]
