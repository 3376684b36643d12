"""Where runs may lie: the feasible points, listed when they are few and sampled when they are not."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdoe.errors import DesignError, GridError, positive_number
from jaxdoe.problem.region.blends import Blends
from jaxdoe.problem.region.constraints import Constraints
from jaxdoe.problem.region.enumeration import Indices, grown
from jaxdoe.problem.region.factors import Categorical, Component, Continuous, Factor, Values, has_step
from jaxdoe.problem.region.grid import SAME_SETTING, Grid
from jaxdoe.problem.region.intervals import factors_in, may_be_feasible
from jaxdoe.problem.region.points import Points, first_of_each, nearest_index
from jaxdoe.problem.region.polytope import linear_cuts, vertices_and_middles

MAX_CANDIDATES = 1_000_000  # a larger grid is never listed
ALWAYS_LISTED = 20_000  # checks and random starts use all of a grid up to this size, and a sample of a larger one
MAX_DRAWS = 400_000
FEWEST_SAMPLED = 20  # with fewer feasible points among the draws, they are searched for
PRUNING_WORK = 1e8  # settings that are looked at
PIECES = 64  # of a range, in the proof that a region is empty


@dataclass(frozen=True)
class Sphere:
    """A spherical region: grid points other than the center are moved out to this coded radius, √k by default."""

    radius: float | None = None

    def __post_init__(self) -> None:
        if self.radius is not None:
            object.__setattr__(self, "radius", positive_number("radius", self.radius))


class Region:
    def __init__(
        self,
        factors: Mapping[str, Factor],
        constraints: Constraints,
        sphere: Sphere | None,
        table: Points | None,
        keeps_to_grid: bool = False,
        settings: list[Values] | None = None,
    ) -> None:
        """`settings` stand in for the factors' own levels."""
        self.factors, self.constraints, self._pools = factors, constraints, dict[int, Indices]()
        self._given_table, self._keeps_to_grid = table, keeps_to_grid or table is not None
        self.in_mixture = np.array([isinstance(factor, Component) for factor in factors.values()])
        self.is_categorical = np.array([isinstance(factor, Categorical) for factor in factors.values()])
        self.is_process = ~self.in_mixture & ~self.is_categorical
        if sphere is not None and (table is not None or not self.is_process.any()):
            raise DesignError("A spherical region moves the grid of numeric factors. Drop region=, or candidates=.")
        self.blends = Blends([factor for factor in factors.values() if isinstance(factor, Component)])
        settings = settings or [factor.settings for factor in factors.values()]
        self.levels = [factor.code(own) for factor, own in zip(factors.values(), settings, strict=True)]
        self.leaves_levels = table is None and any(map(has_step, factors.values()))
        self.coded_ranges = np.array([factor.coded_range for factor in factors.values()])
        with_rest = self.in_mixture & self.blends.has_rest
        self._grid_levels = [np.append(own, own[:rest]) for own, rest in zip(self.levels, with_rest * 1, strict=True)]
        self.grid = Grid(
            levels=_padded(self._grid_levels),
            counts=np.array([len(each) for each in self._grid_levels], np.int32),
            in_mixture=self.in_mixture if self.in_mixture.any() else None,
            on_sphere=None if sphere is None else self.is_process,
            radius=None if sphere is None else np.array(sphere.radius or math.sqrt(self.is_process.sum())),
            widths=np.ptp(self.coded_ranges, axis=1) * with_rest if with_rest.any() else None,
        )

    @cached_property
    def table(self) -> Points | None:
        """The feasible ones of the user's candidates."""
        if self._given_table is None:
            return None
        points = self._given_table[first_of_each(self._given_table)]
        points = points[self.constraints(points)]
        if len(points) == 0:
            raise DesignError("The region is empty: no candidate satisfies the constraints. Loosen them.")
        return points

    @cached_property
    def grid_size(self) -> int:
        """Before the constraints."""
        return math.prod(self.grid.counts[~self.in_mixture].tolist()) * self.blends.size

    @cached_property
    def size(self) -> int:
        """How many points a listing has to go through."""
        if self.table is not None:
            return len(self.table)
        return self.grid_size if self._thin_listing is None else len(self._thin_listing)

    @cached_property
    def _thin_listing(self) -> Indices | None:
        """The feasible points of a grid that is too large to go through, if constraints leave only a few."""
        if self.grid_size <= MAX_CANDIDATES or not self.constraints.expressions:
            return None
        if len(self._sampled(FEWEST_SAMPLED)) >= FEWEST_SAMPLED:
            return None
        found, is_whole = self._searched
        return found if is_whole else None

    @cached_property
    def _searched(self) -> tuple[Indices, bool]:
        """Feasible points by branching and pruning, and whether they are all."""
        ends = [[each, each] for each in self._grid_levels]
        for factor in np.flatnonzero(self.in_mixture & self.blends.has_rest):
            ends[factor][1] = np.append(self.levels[factor], self.levels[factor][-1])
        found, is_whole = self._pruned(ends, self.blends.may_hold)
        return found[self.feasible(found)], is_whole

    def _pruned(self, ends: list[list[Values]], may_blend: Callable[[Indices], Any] | None) -> tuple[Indices, bool]:
        """Of the boxes that take one piece of each factor's range, those that may hold a feasible point."""

        def may_hold(indices: Indices) -> Bool[np.ndarray, " points"]:
            low, high = (np.tile(each, (len(indices), 1)) for each in self.coded_ranges.T)
            for factor, own in enumerate(indices.T):
                low[:, factor], high[:, factor] = (end[own] for end in ends[factor])
            if self.grid.radius is not None:
                low[:, self.is_process], high[:, self.is_process] = -self.grid.radius, self.grid.radius
            possible = np.ones(len(indices), bool)
            if may_blend is not None and self.in_mixture.any():
                possible = may_blend(indices[:, np.flatnonzero(self.in_mixture[: indices.shape[1]])])
            elif self.in_mixture.any():
                possible = (low @ self.in_mixture < 1 + SAME_SETTING) & (high @ self.in_mixture > 1 - SAME_SETTING)
            possible[possible] = may_be_feasible(self.constraints, low[possible], high[possible])
            return possible

        most = int(np.clip(PRUNING_WORK / (len(ends) * sum(len(low) for low, _ in ends)), 200, 100_000))
        return grown([len(low) for low, _ in ends], may_hold, most)

    @cached_property
    def listed_indices(self) -> Indices:
        """Every feasible point of the grid."""
        if len(self._listing) == 0:
            raise self._no_point()
        return self._listing

    @cached_property
    def _listing(self) -> Indices:
        if self.size > MAX_CANDIDATES:
            raise DesignError(
                f"The grid has about 10^{math.log10(self.size):.0f} points, and at most {MAX_CANDIDATES:,} are listed. "
                'Use method="coordinate", which needs no list, or fewer levels.'
            )
        indices = self._thin_listing
        if indices is None:
            indices = self._crossed(self.blends.listed)[0]
            indices = indices[np.lexsort(indices.T[::-1])] if self.in_mixture.any() else indices
            indices = indices[self.feasible(indices)]
        return indices if self.grid.is_plain or not len(indices) else indices[first_of_each(self.grid.points(indices))]

    @cached_property
    def cut_blends(self) -> Float[np.ndarray, "blends components"]:
        """The vertices and the edges' middles, if linear constraints on a mixture put a vertex off the grid."""
        none, (low, high) = np.zeros((0, self.in_mixture.sum())), self.coded_ranges[self.in_mixture].T
        if self._keeps_to_grid or not len(low) or not len(cuts := linear_cuts(self.constraints, self.in_mixture)):
            return none
        vertices, middles = vertices_and_middles(low, high, cuts)
        points = vertices @ np.eye(len(self.levels))[self.in_mixture]
        gaps = (self.grid.points(self.nearest(points)) - points)[:, self.in_mixture]
        return np.vstack([vertices, middles]) if (np.abs(gaps) > SAME_SETTING).any() else none

    @cached_property
    def corners(self) -> Points:
        """Those blends at each feasible level of the other factors, where all can be listed."""
        blends, counts = self.cut_blends, self.grid.counts[~self.in_mixture].tolist()
        if not len(blends) or self.size + len(blends) * math.prod(counts) > MAX_CANDIDATES:
            return np.zeros((0, len(self.levels)))
        indices, which = self._crossed(np.zeros(blends.shape, np.int32))
        points = self.grid.points(indices)
        points[:, self.in_mixture] = blends[which]
        return points[self.constraints(points)]

    def _crossed(self, blends: Indices) -> tuple[Indices, Int[np.ndarray, " points"]]:
        """Each blend at every level of the other factors, and which blend that is."""
        counts = self.grid.counts[~self.in_mixture].tolist()
        every = np.indices([len(blends), *counts], np.int32).reshape(1 + len(counts), -1).T
        indices = np.zeros((len(every), len(self.levels)), np.int32)
        indices[:, self.in_mixture], indices[:, ~self.in_mixture] = blends[every[:, 0]], every[:, 1:]
        return indices, every[:, 0]

    def _no_point(self) -> DesignError:
        """The grid has none, which for a factor with a range does not yet make the region empty."""
        bound = set[int]().union(*map(factors_in, self.constraints.expressions))
        ends = []
        for index, (factor, levels) in enumerate(zip(self.factors.values(), self.levels, strict=True)):
            if index not in bound:
                ends.append([levels[:1], levels[-1:]])
            elif isinstance(factor, Continuous | Component):
                cuts = np.linspace(levels[0], levels[-1], PIECES + 1)
                ends.append([cuts[:-1], cuts[1:]])
            else:
                ends.append([levels, levels])
        boxes, is_whole = self._pruned(ends, None)
        if (is_whole and not len(boxes)) or not self.fills_ranges:
            return DesignError("The region is empty: no setting satisfies the constraints. Loosen them.")
        return GridError(f"No point of the grid satisfies the constraints. {self.grid_advice}")

    @property
    def fills_ranges(self) -> bool:
        """Whether there are settings between the levels."""
        return self.table is None and any(isinstance(each, Continuous | Component) for each in self.factors.values())

    @property
    def grid_advice(self) -> str:
        advice = "The search keeps to the grid, so settings between its levels do not count. "
        advice += "Give the factors more levels, a step= or a smaller one, or list feasible runs in candidates=."
        if self.constraints.has_equality:
            advice += " Few grid points meet an equality. For factors with a fixed sum, use jd.mixture with bounds."
        return advice

    @property
    def candidates(self) -> Points:
        if len(self.corners):
            return self._grid_and_corners
        return self.grid.points(self.listed_indices) if self.table is None else self.table

    @cached_property
    def _grid_and_corners(self) -> Points:
        points = np.vstack([self.grid.points(self._listing), self.corners])
        return points[first_of_each(points)]

    def feasible(self, indices: Indices) -> Bool[np.ndarray, " points"]:
        feasible = self.grid.holds(indices)
        feasible[feasible] = self.constraints(self.grid.points(indices[feasible]))
        return feasible

    def is_within_bounds(self, points: Points, slack: float) -> Bool[np.ndarray, " points"]:
        """Within the ranges or the sphere, and on the mixture's total, whatever the levels and the constraints."""
        (low, high), is_round = self.coded_ranges.T, self.is_process & (self.grid.radius is not None)
        within = (((points >= low - slack) & (points <= high + slack)) | is_round).all(axis=1)
        within &= np.abs(points @ self.in_mixture - self.in_mixture.any()) <= slack
        return within & (points**2 @ is_round <= (self.grid.radius or 0) ** 2 + slack)

    def pool(self, count: int) -> Points:
        """Points that stand for the candidates: all of them, or a fixed sample of about `count`."""
        if len(self.corners):
            if len(points := self.candidates) <= max(ALWAYS_LISTED, count):
                return points
            rng = np.random.default_rng(0)
            return np.vstack([rng.permutation(each)[: count // 2] for each in (points, self.corners)])
        return self.grid.points(self.pool_indices(count)) if self.table is None else self.table

    def pool_indices(self, count: int) -> Indices:
        if self.size <= max(ALWAYS_LISTED, count) or self._thin_listing is not None:
            return self.listed_indices
        if count not in self._pools:
            self._pools[count] = self._sampled_pool(count)
        return self._pools[count]

    def _sampled_pool(self, count: int) -> Indices:
        rng = np.random.default_rng(0)
        found = self._sampled(count, rng)
        if len(found) < FEWEST_SAMPLED and self.size <= MAX_CANDIDATES:
            return self.listed_indices
        if is_thin := len(found) < FEWEST_SAMPLED:
            searched = [self._searched[0]] if self.constraints.expressions else []
            found = rng.permutation(np.vstack([found, *searched, self._sampled(count, rng, to_bounds=True)]))
        if len(found) == 0:
            raise DesignError(
                "A search of the grid found no point that satisfies the constraints, and it is too large to list. "
                "If the region is not empty, write the constraints as text, or list feasible runs in candidates=."
            )
        if len(found) < count:
            spread = self._spread(found[rng.integers(len(found), size=count)], rng)
            found = np.vstack([found, spread]) if is_thin else spread
        return found[first_of_each(self.grid.points(found[: None if is_thin else count]))]

    def _sampled(self, count: int, rng: np.random.Generator | None = None, to_bounds: bool = False) -> Indices:
        """At least `count` feasible points, if random draws find as many."""
        rng, found, batch = rng or np.random.default_rng(0), np.zeros((0, len(self.levels)), np.int32), max(count, 2000)
        for attempt in range(max(MAX_DRAWS // batch, 2)):
            # Later attempts lean towards the corners, where a narrow region such as a budget often lies.
            drawn = self._draw(batch, rng, 6.0 if to_bounds else attempt % 2 * 3.0, to_bounds)
            found = np.vstack([found, drawn[self.feasible(drawn)]])
            if len(found) >= count:
                break
        return found

    def _draw(self, count: int, rng: np.random.Generator, lean: float, to_bounds: bool = False) -> Indices:
        shares = rng.random((count, len(self.levels))) ** np.exp(lean * rng.uniform(-1, 1, (count, 1)))
        indices = np.minimum(shares * self.grid.counts, self.grid.counts - 1).astype(np.int32)
        indices[:, self.in_mixture] = (self.blends.draw_towards_bounds if to_bounds else self.blends.draw)(count, rng)
        return indices

    def _spread(self, indices: Indices, rng: np.random.Generator) -> Indices:
        """Random walks within the region, from the few feasible points that were found."""
        for _ in range(10 * len(self.levels)):
            moved = (indices + self.steps[rng.integers(len(self.steps), size=len(indices))]) % self.grid.counts
            indices = np.where(self.feasible(moved)[:, None], moved, indices)
        return indices

    @cached_property
    def steps(self) -> Int[np.ndarray, "steps factors"]:
        """Changes of one coordinate, modulo its number of levels. In a mixture, one component gives to another."""
        unit, counts = np.eye(len(self.levels), dtype=np.int32), self.grid.counts.tolist()
        steps = [size * unit[j] for j in np.flatnonzero(~self.in_mixture) for size in range(1, counts[j])]
        blending = np.zeros((len(self.blends.steps), len(unit)), np.int32)
        blending[:, self.in_mixture] = self.blends.steps
        return np.array([*steps, *blending], np.int32).reshape(-1, len(unit))

    def nearest(self, points: Points) -> Indices:
        """The nearest levels, which may not be feasible."""
        indices = np.column_stack([nearest_index(*each) for each in zip(self.levels, points.T, strict=True)])
        indices[:, self.in_mixture] = self.blends.nearest(points[:, self.in_mixture])
        return indices.astype(np.int32)

    def grid_holding(self, points: Points) -> tuple[Grid, Indices]:
        """The grid with extra levels for these points, and their indices in it."""
        # On a sphere, a point of the grid comes from the indices of its image on the cube's surface.
        reach = np.abs(points[:, self.is_process]).max(axis=1, keepdims=True, initial=SAME_SETTING)
        sources = points if self.grid.on_sphere is None else np.where(self.is_process, points / reach, points)
        indices = self.nearest(sources)
        off_grid = (np.abs(self.grid.points(indices) - points) >= SAME_SETTING).any(axis=1)
        levels = []
        for factor, (own, settings) in enumerate(zip(self._grid_levels, points[off_grid].T, strict=True)):
            extra, positions = np.unique(settings.round(9), return_inverse=True)
            levels.append(np.concatenate([own, extra]))
            indices[off_grid, factor] = len(own) + positions
        return replace(self.grid, levels=_padded(levels)), indices


def _padded(levels: list[Float[np.ndarray, " levels"]]) -> Float[np.ndarray, "factors most_levels"]:
    most = max(map(len, levels))
    return np.array([np.pad(each, (0, most - len(each)), mode="edge") for each in levels])
