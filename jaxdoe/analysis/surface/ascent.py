"""The best settings on spheres about the center: the path of steepest ascent, or Hoerl's (1959) ridge path."""

import itertools
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxdoe.analysis.fitting.fitted import Fitted
from jaxdoe.analysis.surface.slsqp import least_by_slsqp
from jaxdoe.errors import DesignError, finite_number, listing, shortened, whole_number
from jaxdoe.problem.region.comparisons import comparisons_at
from jaxdoe.problem.region.factors import Continuous, Discrete, is_logarithmic
from jaxdoe.problem.region.points import Points
from jaxdoe.problem.region.region import Region
from jaxdoe.problem.region.sampling import spread_points
from jaxdoe.problem.units.pinning import middle_of

DISTANCES = np.arange(0, 3.1, 0.5)
MOST_DISTANCES, FARTHEST = 200, 100
DIRECTIONS, POLISHED = 4096, 4
PROBE = 1e-6

Offsets = Float[np.ndarray, "points moving"]  # from the center, in coded units


def ascent_of(fitted: Fitted, goal: Any, distances: Iterable[float] | None) -> pd.DataFrame:
    if not isinstance(goal, str) or goal not in ("max", "min"):
        raise DesignError(
            f'The goal of a path is "max" or "min"; you gave {shortened(goal)}. For a target, use optimum.'
        )
    radii, spheres = _checked(distances), _Spheres(fitted, 1 if goal == "max" else -1)
    if held := spheres.held_in_constraints():
        warnings.warn(
            f"These factors are not in the model, so they stay at their middle: {listing(held)}. The constraints may "
            "then hold the path back, or turn it downhill. Add them to the model, or use optimum.",
            stacklevel=3,
        )
    found = [spheres.best_at(radius) for radius in radii]
    is_reached = np.array([each is not None for each in found])
    if not is_reached.any():
        raise DesignError("At these distances the path breaks a constraint, or takes an amount below 0. Try others.")
    if not is_reached.all():
        missed = listing(f"{each:g}" for each in radii[~is_reached])
        warnings.warn(
            f"These distances have no row, since the path finds no feasible settings there, or would "
            f"take an amount below 0: {missed}.",
            stacklevel=3,
        )
    points = np.array([each for each in found if each is not None])
    region = spheres.region
    is_at_zero = ((points < spheres.floors + 1e-9) & region.is_process).any(axis=0)
    if is_at_zero.any():
        names = listing(itertools.compress(region.factors, is_at_zero))
        warnings.warn(
            f"The path stops these at 0, since their ranges have no negative settings: {names}.", stacklevel=3
        )
    table = fitted.beside(fitted.problem.decode(points), pd.DataFrame(fitted.intervals(points)).drop(columns="df"))
    return table.set_axis(pd.Index(radii[is_reached], name=None if "distance" in table else "distance"))


def _checked(distances: Any) -> Float[np.ndarray, " distances"]:
    if distances is None:
        return DISTANCES
    listed = list(distances) if isinstance(distances, Iterable) and not isinstance(distances, str) else [distances]
    whole_number("The number of distances", len(listed), 1, MOST_DISTANCES)
    radii = np.array([finite_number("A distance", each) for each in listed])
    if radii.min() < 0 or radii.max() > FARTHEST:
        raise DesignError(
            f"Distances lie between 0 and {FARTHEST}, where a factor's range reaches to 1. Try [1, 2, 3]."
        )
    return radii


def _floors(region: Region) -> Float[np.ndarray, " factors"]:
    """In coded units. No component is negative, and nor is any factor whose range is not: it may be an amount."""
    floors = np.where(region.in_mixture, 0.0, -np.inf)
    for j, factor in enumerate(region.factors.values()):
        if isinstance(factor, Continuous | Discrete) and not is_logarithmic(factor) and factor.low >= 0:
            floors[j] = factor.coded_zero
    return floors


class _Spheres:
    """A number that the model lacks stays at the center. A component's range, too, spans 2 coded units."""

    def __init__(self, fitted: Fitted, sign: int) -> None:
        typical = np.median(fitted.mean.predictor(fitted.fit.runs.points, fitted.estimates), keepdims=True)
        self.sign = -sign if fitted.mean.link.slope(typical)[0] < 0 else sign  # 1 / y falls as y rises
        self.fitted, self.region = fitted, fitted.problem.design_region
        region, rng = self.region, np.random.default_rng(0)
        in_model = np.isin(np.arange(len(region.factors)), list(fitted.fit.factors_in_model))
        halves = np.where(region.in_mixture, np.ptp(region.coded_ranges, axis=1) / 2, 1)
        self.moves = (region.is_process & in_model) | (region.in_mixture & in_model[region.in_mixture].any())
        self.moves &= halves > 0
        if not self.moves.any():
            raise DesignError("The model has no numeric factor, so there is no path. Use optimum for the best labels.")
        self.halves, self.blend = halves[self.moves], (halves * region.in_mixture)[self.moves]

        self.floors = _floors(region)
        self.centers = np.tile(middle_of(region), (DIRECTIONS, 1))  # one for each direction, with labels of its own
        for j in np.flatnonzero(region.is_categorical):
            self.centers[:, j] = rng.integers(region.grid.counts[j], size=DIRECTIONS)
        self.directions = rng.normal(size=(DIRECTIONS, len(self.halves)))

    def _on_sphere(self, offsets: Offsets, radius: float) -> Offsets:
        if self.blend.any():
            offsets = offsets - np.outer(offsets @ self.blend, self.blend) / (self.blend @ self.blend)
        return radius * offsets / np.maximum(np.linalg.norm(offsets, axis=1, keepdims=True), 1e-300)

    def _placed(self, centers: Points, offsets: Offsets) -> Points:
        points = np.array(np.broadcast_to(centers, (len(offsets), len(self.moves))))
        points[:, self.moves] += offsets * self.halves
        return points

    def _is_feasible(self, points: Points) -> Bool[np.ndarray, " points"]:
        return (points > self.floors - 1e-10).all(axis=1) & self.region.constraints(points)

    def _heights(self, points: Points) -> Float[np.ndarray, " points"]:
        """Signed, so that more is better. They are on the model's scale, since the response's may end at 0 or 1."""
        return self.sign * self.fitted.mean.predictor(points, self.fitted.estimates)

    def held_in_constraints(self) -> list[str]:
        """The numeric factors that stay at the center, though the constraints depend on them."""
        pool, names = spread_points(self.region, DIRECTIONS), []
        for j in np.flatnonzero(self.region.is_process & ~self.moves) if self.region.constraints else ():
            shuffled = pool.copy()
            shuffled[:, j] = np.random.default_rng(0).permutation(pool[:, j])
            if not self.region.constraints(shuffled).all():
                names.append(list(self.region.factors)[j])
        return names

    def _merits(self, points: Points) -> Float[np.ndarray, " points"]:
        with np.errstate(all="ignore"):
            merits = np.nan_to_num(self._heights(points), nan=-np.inf, neginf=-np.inf)
        return np.where(self._is_feasible(points), merits, -np.inf)

    def best_at(self, radius: float) -> Float[np.ndarray, " factors"] | None:
        offsets = self._on_sphere(self.directions, radius)
        points = self._placed(self.centers, offsets)
        starts = np.argsort(-self._merits(points), stable=True)[:POLISHED]
        if radius:
            points = np.array([self._polished(self.centers[each], offsets[each], radius) for each in starts])
        best = points[(merits := self._merits(points)).argmax()]
        return (
            np.maximum(best, self.floors)
            if merits.max() > -np.inf and not self._turns_back(radius, merits.max())
            else None
        )

    def _turns_back(self, radius: float, merit: float) -> bool:
        """Whether a path that stops at 0 does better. Going on to this distance would then only lead downhill."""
        points = self._placed(self.centers, self._on_sphere(self.directions, radius))
        stopped = np.where(self.region.in_mixture, points, np.maximum(points, self.floors))
        stopped = stopped[(stopped != points).any(axis=1)]
        return bool(len(stopped) and self._merits(stopped).max() > merit + 1e-9 * abs(merit))

    def _polished(self, center: np.ndarray, offset: np.ndarray, radius: float) -> Float[np.ndarray, " factors"]:
        """By SLSQP. Random steps then try other labels, and follow the edge of any constraint that it cannot see."""
        rng, labelled = np.random.default_rng(0), np.flatnonzero(self.region.is_categorical)
        spreads = np.geomspace(0.5, 1e-6, 120) if self.region.constraints.functions else np.zeros(2 * len(labelled))
        for turn, spread in enumerate([0, *spreads, 0]):
            steps = radius * spread * rng.normal(size=(128, len(offset)))
            steps[1] = 0 if spread else self._by_slsqp(center, offset, radius) - offset
            steps[0] = 0
            centers, offsets = np.tile(center, (128, 1)), self._on_sphere(offset + steps, radius)
            if len(labelled):
                j = labelled[turn % len(labelled)]
                centers[64:, j] = rng.integers(self.region.grid.counts[j], size=64)
            best = self._merits(self._placed(centers, offsets)).argmax()
            center, offset = centers[best], offsets[best]
        return self._placed(center, offset[None])[0]

    def _by_slsqp(self, center: np.ndarray, offset: np.ndarray, radius: float) -> Float[np.ndarray, " moving"]:
        comparisons = comparisons_at(self.region, self._placed(center, offset[None]))
        spread = np.std(self._heights(self.fitted.fit.runs.points)) or 1.0

        def values(offsets: Offsets) -> Float[np.ndarray, "points values"]:
            """What is to be least, and then what must be 0 or more."""
            points = self._placed(center, self._on_sphere(offsets, radius))
            gaps = [each.gaps(self.region, points) for each in comparisons]
            loss = -self._heights(points) / spread
            return np.column_stack([loss, *gaps, (points - self.floors)[:, np.isfinite(self.floors)]])

        return least_by_slsqp(values, offset, [each.kind == "==" for each in comparisons], probe=PROBE * radius)
