"""Which interactions of a regular fraction its blocks take."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxdoe.errors import DesignError

LONGEST = 8  # of the interactions that are counted
BEAM_WORK, NARROWEST_BEAM = 2**14, 8


class Blocking(NamedTuple):
    """`lost` counts the terms that these block columns and their products take, by their number of factors.

    `ways` has the further ones that each other column would take, if it joined them.
    """

    lost: tuple[int, ...]
    columns: tuple[int, ...]
    ways: Int[np.ndarray, "lengths n"]


def block_columns(columns: tuple[int, ...], n: int, n_blocks: int) -> tuple[int, ...]:
    """For factors with these columns: those that confound no factor, and the fewest short interactions."""
    ways, every = np.zeros((LONGEST + 1, n), np.int64), np.arange(n)
    ways[0, 0] = 1
    for column in columns:
        ways[1:] += ways[:-1, every ^ column]

    # Tiny blocks leave so little choice that a search may miss it. Even products never give a basic factor.
    for allowed in (every, every[np.bitwise_count(every) % 2 == 0]):
        if beam := _best_blockings(ways, allowed, n_blocks.bit_length() - 1):
            return beam[0].columns
    raise DesignError(f"No way was found to make {n_blocks} blocks without confounding a factor. Use fewer, or search.")


def _best_blockings(
    ways: Int[np.ndarray, "lengths n"], allowed: Int[np.ndarray, " columns"], count: int
) -> list[Blocking]:
    """It adds one column at a time, and keeps the best few choices that differ in what they lose."""
    beam, every = [Blocking((0,) * len(ways), (), ways)], np.arange(ways.shape[1])
    for _ in range(count):
        found: dict[tuple[int, ...], tuple[Blocking, int]] = {}
        for each in beam:
            free = allowed[~each.ways[:2, allowed].any(axis=0)]
            for column in free[np.unique(each.ways[:, free], axis=1, return_index=True)[1]].tolist():
                found.setdefault(tuple((each.lost + each.ways[:, column]).tolist()), (each, column))
        beam = [
            Blocking(lost, (*each.columns, column), each.ways + each.ways[:, every ^ column])
            for lost, (each, column) in sorted(found.items())[: max(BEAM_WORK // len(every), NARROWEST_BEAM)]
        ]
    return beam
