"""Listing the points of a grid one factor at a time, leaving out every beginning that cannot end well."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Int

Indices: TypeAlias = Int[np.ndarray, "points factors"]

SETTINGS_AT_ONCE = 2**21


def grown(
    counts: Sequence[int], may_hold: Callable[[Indices], Bool[np.ndarray, " points"]], most: int
) -> tuple[Indices, bool]:
    """The points in order, and whether that is all of them. Beyond `most` beginnings, a fixed sample goes on.

    `may_hold` gets the levels of the first few factors.
    """
    indices, is_whole, rng = np.zeros((1, 0), np.int32), True, np.random.default_rng(0)
    for count in counts:
        pieces, kept = [np.zeros((0, indices.shape[1] + 1), np.int32)], 0
        for rows in np.array_split(indices, 1 + len(indices) * count * len(counts) // SETTINGS_AT_ONCE):
            if kept > most:
                break
            longer = np.column_stack([rows.repeat(count, axis=0), np.tile(np.arange(count, dtype=np.int32), len(rows))])
            pieces.append(longer[may_hold(longer)])
            kept += len(pieces[-1])
        indices = np.vstack(pieces)
        if kept > most:
            indices, is_whole = indices[rng.permutation(kept)[:most]], False
    return indices, is_whole
