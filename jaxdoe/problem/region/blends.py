"""The blends of a mixture, as indices into its components' levels.

Where all bounds are multiples of one step, the levels sum to the total by themselves. Otherwise each component has one
more level, "the rest", at which it makes up the total. `problem/region/grid.py` says how several share that.
"""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdoe.problem.region.enumeration import Indices, grown
from jaxdoe.problem.region.factors import Component, is_lattice

MOST_LISTED = 100_000  # of blends that are not a lattice
ROUNDING = 1e-9


class Blends:
    def __init__(self, components: Sequence[Component]) -> None:
        self.has_rest = bool(components) and not is_lattice(components)
        self.levels = [each.code(each.settings) for each in components]
        self.counts = np.array([len(each) + self.has_rest for each in self.levels], np.int32)
        self.low, self.high = (np.array([each[end] for each in self.levels]) for end in (0, -1))
        self._spare = round((1 - self.low.sum()) * components[0].total / components[0].step) if components else 0

    @cached_property
    def size(self) -> int:
        if not self.has_rest:
            return int(self._ways[0, -1])
        return len(self._listing[0]) if self._listing[1] else 10 * math.prod(self.counts.tolist())

    @property
    def listed(self) -> Indices:
        return self._listing[0]

    @cached_property
    def _listing(self) -> tuple[Indices, bool]:
        return grown(self.counts.tolist(), self.may_hold, MOST_LISTED if self.has_rest else self.size)

    def may_hold(self, indices: Int[np.ndarray, "blends first"]) -> Bool[np.ndarray, " blends"]:
        """Listed are: one component as the rest, which gives every vertex, and two between bounds, an edge's middle."""
        first, counts = indices.shape[1], self.counts[: indices.shape[1]]
        least, most = (np.full(len(indices), each[first:].sum()) for each in (self.low, self.high))
        is_rest = (indices == counts - 1) & self.has_rest
        for levels, own, rests in zip(self.levels, indices.T, is_rest.T, strict=False):
            amounts = levels[np.minimum(own, len(levels) - 1)]
            least, most = least + np.where(rests, levels[0], amounts), most + amounts
        holds = (least < 1 + ROUNDING) & (most > 1 - ROUNDING)
        n_rests, at_bounds = is_rest.sum(axis=1), ((indices == 0) | (indices >= counts - 2)).all(axis=1)
        return holds & ((n_rests <= 1) | ((n_rests == 2) & at_bounds))

    @cached_property
    def _ways(self) -> Float[np.ndarray, "components+1 spare+1"]:
        """In how many ways the components of a lattice, from each one on, can share a number of spare steps."""
        ways = [np.eye(1, self._spare + 1)[0]]
        for count in self.counts[::-1]:
            ways.insert(0, np.convolve(ways[0], np.ones(count))[: self._spare + 1])
        return np.array(ways)

    def draw(self, count: int, rng: np.random.Generator) -> Indices:
        """Evenly, from a lattice."""
        if self.has_rest:
            return self.draw_towards_bounds(count, rng)
        indices, spare = np.zeros((count, len(self.counts)), np.int32), np.full(count, self._spare)
        for component, n_levels in enumerate(self.counts):
            left = spare[:, None] - np.arange(n_levels)
            ways = np.cumsum(np.where(left >= 0, self._ways[component + 1, np.maximum(left, 0)], 0), axis=1)
            indices[:, component] = np.argmax(ways > rng.random((count, 1)) * ways[:, -1:], axis=1)
            spare -= indices[:, component]
        return indices

    def draw_towards_bounds(self, count: int, rng: np.random.Generator) -> Indices:
        """The components take their amounts in random order, and often the least that they can."""
        amounts, rows, sparseness = np.tile(self.low, (count, 1)), np.arange(count), rng.random(count)
        room = np.full(count, (self.high - self.low).sum())
        for turn in rng.permuted(np.tile(np.arange(len(self.low)), (count, 1)), axis=1).T:
            left, own = 1 - amounts.sum(axis=1), (self.high - self.low)[turn]
            room -= own
            least, share = np.maximum(left - room, 0), rng.random(count) * (rng.random(count) > sparseness)
            amounts[rows, turn] += least + share * (np.minimum(own, left) - least)
        return self.nearest(amounts)

    def nearest(self, amounts: Float[np.ndarray, "blends components"]) -> Indices:
        """Each at its nearest level, but for the one with the most room, which makes up the total."""
        indices = np.zeros(amounts.shape, np.int32)
        for component, levels in enumerate(self.levels):
            indices[:, component] = np.searchsorted((levels[1:] + levels[:-1]) / 2, amounts[:, component])
        if len(self.levels):
            rows, roomiest = np.arange(len(amounts)), np.minimum(amounts - self.low, self.high - amounts).argmax(axis=1)
            own = indices[rows, roomiest] + self._spare - indices.sum(axis=1)
            last = self.counts[roomiest] - 1
            indices[rows, roomiest] = last if self.has_rest else np.clip(own, 0, last)
        return indices

    @property
    def steps(self) -> Int[np.ndarray, "steps components"]:
        """One component gives to another. With a rest to make up the total, one may also change alone."""
        unit, steps = np.eye(len(self.counts), dtype=np.int32), []
        for taker, giver in itertools.permutations(range(len(unit)), 2):
            most = int(min(self.counts[taker], self.counts[giver])) - 1
            sizes = {1} if self.has_rest else {most, *(2**power for power in range(most.bit_length()))} - {0}
            steps += [size * (unit[taker] - unit[giver]) for size in sorted(sizes)]
        for own, count in zip(unit, self.counts.tolist(), strict=True) if self.has_rest else ():
            powers = {2**power for power in range((count - 1).bit_length())}
            sizes = set(range(1, count)) if count <= 32 else powers | {count - each for each in powers}
            steps += [size * own for size in sorted(sizes)]
        return np.array(steps, np.int32).reshape(len(steps), len(unit))
