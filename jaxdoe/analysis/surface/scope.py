"""Where the best settings are sought: the problem's region, within any further limits that the user gives."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxdoe.analysis.surface.climbing import Jumps
from jaxdoe.designs.display import settings_text, significant
from jaxdoe.errors import DesignError, finite_number, shortened, unknown
from jaxdoe.problem.region.constraints import Constraints
from jaxdoe.problem.region.factors import Categorical, Continuous, Factor, is_logarithmic
from jaxdoe.problem.region.points import Points, first_of_each
from jaxdoe.problem.region.projection import Projection
from jaxdoe.problem.region.region import Region, Sphere
from jaxdoe.problem.region.sampling import feasible_pool, region_sample
from jaxdoe.support.runtime.compiling import run

SAMPLE = 2048  # of the grid, and as many from between its levels
MOST_ENUMERATED = 100_000
MOST_JUMPS = 32  # to the levels of one factor
FEWEST_INSIDE = 200
SLACK = 1e-12


class Scope:
    """`limits` gives a factor its least and greatest setting, and `hold` its only one, in natural units."""

    def __init__(self, region: Region, limits: Any = None, hold: Any = None) -> None:
        self.region, whole = region, Projection.of(region)
        limits, hold = _by_factor("limits", limits, region), _by_factor("hold", hold, region)
        self._limits, self._hold = dict(limits), dict(hold)
        self.low, self.high = np.full(len(region.factors), -math.inf), np.full(len(region.factors), math.inf)
        for j, (name, factor) in enumerate(region.factors.items()):
            if name in limits:
                self.low[j], self.high[j] = _coded_limits(name, factor, limits[name])
            if name in hold:
                setting = _coded_setting(name, factor, hold[name])
                self.low[j], self.high[j] = max(self.low[j], setting), min(self.high[j], setting)
            if max(self.low[j], whole.low[j]) > min(self.high[j], whole.high[j]) + SLACK:
                raise DesignError(
                    f"limits= and hold= leave {name!r} no setting within its range, from "
                    f"{factor.decode(whole.low[j]):g} to {factor.decode(whole.high[j]):g}. Change them, or the factor."
                )
        self.is_limited = np.isfinite(self.low) | np.isfinite(self.high)
        self.is_held = self.low == self.high
        low, high = np.clip(whole.low, self.low, self.high), np.clip(whole.high, self.low, self.high)
        self.projection = replace(whole, movable=whole.movable & ~self.is_held, low=low, high=high)

    def __str__(self) -> str:
        """What the user gave, in natural units. It is empty for the whole region."""
        parts = [settings_text(self._hold, 12)] if self._hold else []
        for name, limits in self._limits.items():
            ends = zip(("at least", "at most"), limits, strict=True)
            if text := " and ".join(f"{words} {significant(end, 12)}" for words, end in ends if end is not None):
                parts.append(f"{name} {text}")
        return ", ".join(parts)

    @property
    def is_enumerated(self) -> bool:
        """Whether `sample` is all that there is."""
        return _is_enumerated(self.region) and (not self.is_limited.any() or _is_enumerated(self._unconstrained))

    def allows(self, points: Points) -> Bool[np.ndarray, " points"]:
        allowed = self.region.is_within_bounds(points, SLACK) & self.are_within_limits(points).all(axis=1)
        allowed[allowed] = self.region.constraints(points[allowed])
        return allowed

    def are_within_limits(self, points: Points) -> Bool[np.ndarray, "points factors"]:
        return (points >= self.low - SLACK) & (points <= self.high + SLACK)

    def levels(self, factor: int) -> Float[np.ndarray, " levels"]:
        """Those that the factor may take. For a range, its ends."""
        if self.is_held[factor] or isinstance(list(self.region.factors.values())[factor], Continuous):
            return np.unique([self.projection.low[factor], self.projection.high[factor]])
        levels = self.region.levels[factor]
        return levels[(levels >= self.low[factor] - SLACK) & (levels <= self.high[factor] + SLACK)]

    @cached_property
    def jumps(self) -> Jumps:
        region, factors, settings = self.region, [], []
        is_on_sphere = region.is_process & (region.grid.on_sphere is not None)
        for j in np.flatnonzero(~region.in_mixture & ~is_on_sphere).tolist():
            levels = self.levels(j)
            if len(levels) > MOST_JUMPS and not region.is_categorical[j]:
                levels = levels[np.linspace(0, len(levels) - 1, MOST_JUMPS).round().astype(int)]
            factors += [j] * len(levels)
            settings += levels.tolist()
        return Jumps(np.array(factors, np.int32), np.array(settings, float))

    @cached_property
    def sample(self) -> Points:
        """Allowed points, spread over the scope."""
        points = _sample_of(self.region)
        if not self.is_limited.any():
            return points
        if self.region.table is None:
            points = self._moved_inside(np.vstack([points, _sample_of(self._unconstrained)]))
        points = points[self.allows(points)]
        if not len(points):
            raise DesignError("No feasible settings were found within limits= and hold=. Loosen them.")
        return points[first_of_each(points)]

    def within_limits(self, points: Points) -> Points:
        """From an even sample of the region, one of the scope."""
        if not self.is_limited.any():
            return points
        moved = self._moved_inside(points) if self.is_held.any() else points
        return moved[self.allows(moved)] if self.allows(moved).sum() >= FEWEST_INSIDE else self.sample

    @cached_property
    def _unconstrained(self) -> Region:
        region = self.region
        if region.table is not None or not region.constraints:
            return region
        sphere = None if region.grid.radius is None else Sphere(float(region.grid.radius))
        return Region(region.factors, Constraints.of((), region.factors), sphere, None)

    def _moved_inside(self, points: Points) -> Points:
        rng, projection = np.random.default_rng(0), self.projection
        points, is_inside = points.copy(), self.are_within_limits(points)
        for j in np.flatnonzero(self.is_limited).tolist():
            if projection.movable[j]:
                others = rng.uniform(projection.low[j], projection.high[j], len(points))
            elif len(levels := self.levels(j)):
                others = rng.choice(levels, len(points))
            else:
                return points[:0]
            points[:, j] = np.where(is_inside[:, j], points[:, j], others)
        return run(Projection.__call__, (), (projection, points)) if projection.movable.any() else points


def _is_enumerated(region: Region) -> bool:
    return region.table is not None or (not region.fills_ranges and region.size <= MOST_ENUMERATED)


@lru_cache(maxsize=8)
def _sample_of(region: Region) -> Points:
    if _is_enumerated(region):
        return region.candidates
    pool = np.random.default_rng(0).permutation(feasible_pool(region, SAMPLE))[:SAMPLE]
    keeps_to_shell = region.grid.on_sphere is not None and not Projection.of(region).movable[region.is_process].all()
    if not region.fills_ranges or keeps_to_shell:
        return pool
    return np.vstack([pool, region_sample(region)[:SAMPLE]])


def _by_factor(argument: str, given: Any, region: Region) -> Mapping[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        example = "{'time': (30, 40)}" if argument == "limits" else "{'time': 40}"
        raise DesignError(f"{argument} is a mapping, such as {example}; you gave {shortened(given)}.")
    for name in given or {}:
        if name not in region.factors:
            raise unknown(f"factor in {argument}", name, region.factors)
    return given or {}


def _coded_limits(name: str, factor: Factor, given: Any) -> tuple[float, float]:
    if isinstance(factor, Categorical):
        raise DesignError(f"{name!r} has labels, and so no limits. Choose one label in hold=.")
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise DesignError(
            f"The limits of {name!r} are (low, high), with None for no limit; you gave {shortened(given)}."
        )
    low = -math.inf if given[0] is None else _coded_setting(name, factor, given[0])
    high = math.inf if given[1] is None else _coded_setting(name, factor, given[1])
    return low, high


def _coded_setting(name: str, factor: Factor, given: Any) -> float:
    if not isinstance(factor, Categorical):
        if is_logarithmic(factor) and finite_number(f"A setting of {name!r}", given) <= 0:
            return -math.inf
        return float(factor.code(finite_number(f"A setting of {name!r}", given)))
    if str(given) not in factor.labels:
        raise unknown(f"label of {name!r}", given, factor.labels)
    return float(factor.labels.index(str(given)))
