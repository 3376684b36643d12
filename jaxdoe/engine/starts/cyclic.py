"""Tabu search for a design that a commutative group develops from a few first rows.

Such a design's matrix is made of circulant blocks, and a Fourier transform turns each block into one number. So each
frequency has a small matrix F, and the design's eigenvalues are those of all the FF*. A first row is a sum of *slots*,
such as its signs or the treatments of a block. Each slot makes a choice, which adds a wave to one entry of F.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxdoe.support.finite_fields import prime_of

CHAIN_NUMBERS, MOST_CHAINS = 40_000, 64  # in one step, so that it stays in the cache
STEP_OVERHEAD = 10_000  # in numbers
ROUNDING = 1e-4  # of a loss, in 32 bits

Grams = Complex[np.ndarray, "rows rows *moves frequencies"]


class Group(NamedTuple):
    """A product of cyclic groups. An element is a number, whose digits in these bases are its parts."""

    orders: tuple[int, ...]

    def add(self, first: Int[np.ndarray, "..."], second: Int[np.ndarray, "..."]) -> Int[np.ndarray, "..."]:
        parts = zip(np.unravel_index(first, self.orders), np.unravel_index(second, self.orders), strict=True)
        return np.ravel_multi_index([one + other for one, other in parts], self.orders, mode="wrap")

    def waves(self) -> tuple[Complex[np.ndarray, "elements frequencies"], Int[np.ndarray, " frequencies"]]:
        """Frequency 0 is first. Two that are conjugate have the same eigenvalues, so one of them counts twice."""
        waves: Any = np.ones((1, 1))
        for order in self.orders:
            waves = np.kron(waves, np.fft.fft(np.eye(order)))
        everyone = np.arange(len(waves))
        opposite = self.add(everyone[:, None], everyone).argmin(axis=1)
        is_kept = everyone <= opposite
        return waves[:, is_kept], np.where(everyone == opposite, 1, 2)[is_kept]


def groups_of(order: int) -> Iterator[Group]:
    """The cyclic one, and for a prime power that of the field."""
    yield Group((order,))
    if (prime := prime_of(order)) and prime < order:
        yield Group((prime,) * round(math.log(order, prime)))


class Slots(NamedTuple):
    rows: Int[np.ndarray, " slots"]  # of F
    columns: Int[np.ndarray, " slots"]
    waves: Complex[np.ndarray, "slots choices frequencies"]


def best_choices(
    slots: Slots,
    loss: Callable[[Grams], Float[np.ndarray, "*moves"]],
    floor: float,
    work: float,
    rng: np.random.Generator,
    goes_on: Callable[[], bool],
    enough: int = 1,
) -> tuple[Int[np.ndarray, "chains slots"], Float[np.ndarray, " chains"]]:
    """Each chain's best and its loss, from the least. It stops once `enough` are at the least possible, `floor`."""
    (count, n_choices, frequencies), size = slots.waves.shape, slots.rows.max() + 1
    numbers = size**3 * count * (n_choices - 1) * frequencies
    chains = np.arange(np.clip(CHAIN_NUMBERS // numbers, 1, MOST_CHAINS))
    waves, everyone = slots.waves.astype(np.complex64), np.arange(count)
    choices, barred_until = rng.integers(n_choices, size=(len(chains), count)), np.zeros((len(chains), count))
    best, least = choices.copy(), np.full(len(chains), np.inf)

    transforms = np.zeros((size, slots.columns.max() + 1, len(chains), frequencies), np.complex64)
    np.add.at(transforms, (slots.rows, slots.columns), waves[everyone, choices].swapaxes(0, 1))
    for step in range(1, 2 + int(work / (STEP_OVERHEAD + len(chains) * numbers))):
        options = (choices[..., None] + np.arange(1, n_choices)) % n_choices
        changes = waves[everyone[:, None], options] - waves[everyone, choices][:, :, None]
        with np.errstate(all="ignore"):
            losses = np.nan_to_num(loss(_grams_after(slots, transforms, changes)), nan=1e30, posinf=1e30)
        is_barred = (barred_until >= step)[..., None] & (losses > least[:, None, None] - ROUNDING)
        losses = np.where(is_barred, np.inf, losses).reshape(len(chains), -1)
        move = (losses + ROUNDING * rng.random(losses.shape)).argmin(axis=1)
        (slot, option), reached = np.divmod(move, n_choices - 1), losses[chains, move]

        transforms[slots.rows[slot], slots.columns[slot], chains] += changes[chains, slot, option]
        choices[chains, slot] = options[chains, slot, option]
        barred_until[chains, slot] = step + rng.integers(1, count // 5 + 3, len(chains))
        is_best = reached < least - ROUNDING
        best[is_best], least[is_best] = choices[is_best], reached[is_best]
        if np.sum(least < floor + ROUNDING) >= min(enough, len(chains)) or not goes_on():
            break
    order = np.argsort(least, stable=True)
    return best[order], least[order]


def _grams_after(
    slots: Slots,
    transforms: Complex[np.ndarray, "rows columns chains frequencies"],
    changes: Complex[np.ndarray, "chains slots options frequencies"],
) -> Grams:
    """FF*, once each slot has made each of its other choices. With one row, that is real."""
    before = transforms[:, slots.columns].swapaxes(1, 2)[:, :, :, None]
    if len(transforms) == 1:
        after = before + changes
        rest = _power(transforms).sum(axis=1)[:, :, None, None] - _power(before)
        return (rest + _power(after))[None]
    is_own = np.arange(len(transforms))[:, None] == slots.rows
    after = before + is_own[:, None, :, None, None] * changes
    grams = np.einsum("ajcf,bjcf->abcf", transforms, transforms.conj())[:, :, :, None, None]
    return grams - before[:, None] * before.conj() + after[:, None] * after.conj()


def _power(numbers: Complex[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    return numbers.real**2 + numbers.imag**2
