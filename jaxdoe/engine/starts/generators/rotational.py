"""Balanced designs whose blocks fall into replicates, such as Kirkman's for 15 labels in threes.

A group with an element for each replicate moves all the labels but one, and so turns the first replicate into the
others. Pairs that it turns into each other meet equally often, so only the first replicate need be searched.
"""

import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Int

from jaxdoe.engine.starts.brief import Brief, Core
from jaxdoe.engine.starts.cyclic import Group, groups_of

FEWEST_LABELS, MOST_LABELS = 8, 40
WORK = 4e7  # pairs that are counted, at an effort of 1


def propose(brief: Brief, rng: np.random.Generator) -> Iterator[Core]:
    if (wanted := brief.incomplete_blocks) is None or not FEWEST_LABELS <= (v := wanted.labels) <= MOST_LABELS:
        return
    replicates, left_over = divmod(wanted.n_blocks * wanted.size, v)
    can_balance = replicates * (wanted.size - 1) % (v - 1) == 0
    if left_over or v % wanted.size or replicates < 3 or (v - 1) % replicates or not can_balance:
        return
    for group in groups_of(replicates):
        images = _images(group, v)
        first, is_balanced = _first_replicate(images, wanted.size, brief, rng)
        yield Core("rotational design", images[:, first].reshape(-1, 1).astype(float), is_in_blocks=True)
        if is_balanced:
            return


def _images(group: Group, v: int) -> Int[np.ndarray, "elements v"]:
    """What each element makes of each label. The last label stays."""
    order = math.prod(group.orders)
    orbits, places = np.divmod(np.arange(v - 1), order)
    moved = orbits * order + group.add(places, np.arange(order)[:, None])
    return np.pad(moved, ((0, 0), (0, 1)), constant_values=v - 1)


def _first_replicate(
    images: Int[np.ndarray, "elements v"], size: int, brief: Brief, rng: np.random.Generator
) -> tuple[Int[np.ndarray, " v"], bool]:
    """Its labels, block by block, and whether all pairs then meet equally often. By a tabu search on swaps."""
    v, places = images.shape[1], np.arange(images.shape[1])
    codes = (images[:, :, None] * v + images[:, None]).min(axis=0)
    kinds = np.unique(np.minimum(codes, codes.T), return_inverse=True)[1].reshape(v, v)  # of each pair of labels
    members = np.maximum(np.bincount(np.triu(kinds + 1, 1).ravel(), minlength=kinds.max() + 2)[1:], 1)
    is_together = places[:, None] // size == places // size
    together, apart = np.argwhere(np.triu(is_together, 1)), np.argwhere(np.triu(~is_together))
    swaps, each = np.tile(places, (len(apart), 1)), np.arange(len(apart))[:, None]
    swaps[each, apart] = apart[:, ::-1]

    floor, labels, barred_until = len(together) ** 2 / math.comb(v, 2), rng.permutation(v), np.zeros(v)
    best, least = labels, np.inf
    for step in range(1, 2 + int(brief.effort * WORK / (len(apart) * len(together) + 5000))):
        options = labels[swaps]
        met = kinds[options[:, together[:, 0]], options[:, together[:, 1]]] + each * len(members)
        counts = np.bincount(met.ravel(), minlength=len(apart) * len(members)).reshape(len(apart), -1)
        losses = counts**2 @ (1 / members)  # as the sum over all pairs of their squared meetings
        is_barred = (barred_until[labels[apart]] >= step).any(axis=1) & (losses > least - 1e-9)
        move = np.argmin(losses + is_barred + 1e-9 * rng.random(len(losses)))
        barred_until[labels[apart[move]]], labels = step + rng.integers(1, 4, 2), options[move]
        if losses[move] < least - 1e-9:
            best, least = labels, losses[move]
        if least < floor + 1e-9 or not brief.goes_on():
            break
    return best, bool(least < floor + 1e-9)
