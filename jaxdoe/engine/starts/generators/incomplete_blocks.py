"""One factor in blocks that are too small for all its labels: lattices, planes, and cyclic and alpha designs."""

import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Int

from jaxdoe.engine.starts.brief import Brief, Core, IncompleteBlocks
from jaxdoe.engine.starts.cyclic import Grams, Group, Slots, best_choices, groups_of
from jaxdoe.engine.starts.orthogonal_arrays import largest_array
from jaxdoe.support.factoring import inverse_and_pivots
from jaxdoe.support.finite_fields import prime_of

FEWEST_LABELS = 10  # with fewer, the exchange finds the best design at once
NEAR = 2  # labels, by which a structure may miss their number
WORK, MOST_WORK = 2e4, 3e8  # at an effort of 1, times the labels and the runs
MOST_NUMBERS = 3e7  # in one step of the search

Blocks = Int[np.ndarray, "blocks size"]  # the labels in each


def propose(brief: Brief, rng: np.random.Generator) -> Iterator[Core]:
    if (wanted := brief.incomplete_blocks) is None or wanted.labels < FEWEST_LABELS:
        return
    sizes = [wanted.labels] if wanted.is_resolvable else range(wanted.labels - NEAR, wanted.labels + NEAR + 1)
    found = [("lattice", blocks) for v in sizes for blocks in _lattices(wanted._replace(labels=v), rng)]
    if not wanted.is_resolvable:
        found += [("finite geometry", blocks) for v in sizes for blocks in _hyperplanes(v, wanted.size)]
    for kind, blocks in found:
        yield _core(kind, wanted, blocks)
    for group in _groups(wanted):
        yield _core("cyclic design", wanted, _developed(group, wanted, brief, rng))


def _core(kind: str, wanted: IncompleteBlocks, blocks: Blocks) -> Core:
    labels = np.resize(blocks % wanted.labels, wanted.n_blocks * wanted.size)
    return Core(kind, labels[:, None].astype(float), is_in_blocks=True)


def _lattices(wanted: IncompleteBlocks, rng: np.random.Generator) -> Iterator[Blocks]:
    """Each label is a run of an orthogonal array, and each column cuts the labels into the blocks of one replicate.

    With more blocks in a replicate than runs in a block, one more column picks the runs of a square array to keep.
    """
    v, k = wanted.labels, wanted.size
    s, left_over = divmod(v, k)
    if left_over or s < 2:
        return
    replicates, is_rectangular = math.ceil(wanted.n_blocks / s), s > k
    cuts = replicates * (2 if wanted.is_crossed else 1)
    columns = largest_array(s * s if is_rectangular else v, (s,) * (cuts + is_rectangular)).build()
    if is_rectangular:
        columns = columns[columns[:, 0] < k, 1:]
    if (count := columns.shape[1]) < 2:
        return
    is_balanced = count * (s - 1) == v - 1  # then it is best repeated
    if not is_balanced:
        at_random = rng.permuted(np.tile(columns[:, :1], max(cuts - count, 0)), axis=0)
        columns = np.hstack([columns, at_random])
    # The order within the blocks is that of another cut, so that rows and columns form a lattice square.
    orders = [
        np.lexsort(np.roll(columns, -each, axis=1).T[[replicates % columns.shape[1], 0]]) for each in range(replicates)
    ]
    yield np.concatenate(orders).reshape(-1, k)


def _hyperplanes(v: int, k: int) -> Iterator[Blocks]:
    """Each label is a column of a saturated array. A block has those where a run is like the first, or the rest."""
    for size, agrees in ((k, True), (v - k, False)):
        if size < 2 or (v - 1) % size or not prime_of(s := (v - 1) // size):
            continue
        runs = v * (s - 1) + 1
        if (s == 2 or prime_of(runs) == prime_of(s)) and len((array := largest_array(runs, (s,) * v)).levels) == v:
            levels = array.build()
            members = np.unique((levels[1:] == levels[0]) == agrees, axis=0)
            yield np.nonzero(members)[1].reshape(-1, k)


def _groups(wanted: IncompleteBlocks) -> Iterator[Group]:
    """Those that can move both the labels and the blocks. One that moves a block round its replicate resolves."""
    v, orders = wanted.labels, []
    if wanted.n_blocks * wanted.size % v:
        return
    if not wanted.is_resolvable:
        orders.append(math.gcd(v, wanted.n_blocks))
    if v % wanted.size == 0:
        orders.append(v // wanted.size)
    for order in dict.fromkeys(orders):
        numbers = min(v, wanted.n_blocks) ** 3 / order**2 * wanted.n_blocks * wanted.size / 2
        if order >= 3 and numbers <= MOST_NUMBERS:
            yield from groups_of(order)


def _developed(group: Group, wanted: IncompleteBlocks, brief: Brief, rng: np.random.Generator) -> Blocks:
    """From the first blocks with the least mean variance of a difference."""
    m, k, runs = math.prod(group.orders), wanted.size, wanted.n_blocks * wanted.size
    blocks, orbits = np.arange(runs // m) // k, np.arange(runs // m) % (wanted.labels // m)
    rows, columns = sorted([blocks, orbits], key=np.max)  # FF* has the eigenvalues of F*F, so take the smaller
    (waves, times), size, scale = group.waves(), rows.max() + 1, runs // wanted.labels * k
    slots = Slots(rows, columns, np.broadcast_to(waves[:, 1:] / scale**0.5, (len(rows), m, len(times) - 1)))
    identity, weights = np.eye(size, dtype=np.float32), times[1:].astype(np.float32)

    def loss(grams: Grams) -> np.ndarray:
        """The sum of the reciprocals of the efficiency factors."""
        if size == 1:
            return 1 / np.maximum(1 - grams[0, 0], 1e-6) @ weights
        inverses, pivots = inverse_and_pivots(identity - np.moveaxis(grams, (0, 1), (-2, -1)))
        return np.where(pivots.real.min(axis=-1) > 1e-4, np.trace(inverses.real, axis1=-2, axis2=-1), 1e6) @ weights

    at_zero = np.sum(np.unique(np.column_stack([rows, columns]), axis=0, return_counts=True)[1] ** 2)
    floor = (m - 1) * size / (1 - (runs - at_zero) / scale / (m - 1) / size)
    work = brief.effort * min(WORK * wanted.labels * runs, MOST_WORK)
    elements = best_choices(slots, loss, floor, work, rng, brief.goes_on)[0][0]
    labels = (orbits * m).reshape(-1, 1, k) + group.add(elements.reshape(-1, 1, k), np.arange(m)[:, None])
    if wanted.is_crossed and orbits.any():  # or each column would have one orbit's labels in every replicate
        labels = rng.permuted(labels, axis=2)
    return labels.reshape(-1, k)
