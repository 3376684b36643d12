"""The largest box of settings within a window.

It is found by cutting planes. SLSQP widens the box as far as a few of its points allow, a search within it then finds
worse points, and those join the few. A last shrinking makes sure that no point is found outside the window.
"""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float
from scipy import stats

from jaxdoe.analysis.surface.scope import Scope
from jaxdoe.analysis.surface.slsqp import least_by_slsqp
from jaxdoe.problem.region.factors import Discrete
from jaxdoe.problem.region.points import Points

Margin: TypeAlias = Callable[[Points], Float[np.ndarray, "points *limits"]]  # 0 or more in the window
Places: TypeAlias = Float[np.ndarray, "places factors"]  # within a box, from 0 to 1

MOST_CORNERS, INNER_PLACES = 4096, 256
SEARCHED, ALONG = 6, np.linspace(-1, 1, 5)  # the worst places that are searched from, and the steps along each factor
REACHES = (1, 1 / 2, 1 / 6)  # of those steps, in each pass over the factors
LAST_REACHES = (1, 1, 1, 1 / 3, 1 / 10, 1 / 30, 1 / 100, 1 / 300)
FIRST_ROUNDS, ROUNDS, STEPS = 2, 12, 8
MOST_KEPT = 6  # places for each factor
NEAR_ENOUGH = 0.01  # by which a margin may fall short before the last shrinking
FEASIBILITY_WEIGHT = 20.0  # of a constraint's excess, over its range in the region
AT_THE_EDGE, MOST_OF_IT = 1e-3, 0.98
NARROWEST = PROBE = 1e-6


class Box(NamedTuple):
    low: Float[np.ndarray, "*boxes factors"]
    high: Float[np.ndarray, "*boxes factors"]


class BoxSearch:
    """`rough` is a quicker form of the `exact` margin. `clearances` is quicker still, and is for each limit."""

    def __init__(self, scope: Scope, rough: Margin, exact: Margin, clearances: Margin) -> None:
        region = scope.region
        self.scope, self.rough, self.exact, self.blend = scope, rough, exact, region.in_mixture
        self.clearances, self.edges = clearances, np.array([scope.projection.low, scope.projection.high])
        self.is_listed = np.array([isinstance(each, Discrete) for each in region.factors.values()]) & ~scope.is_held
        self.is_free = ~region.is_categorical & (scope.projection.high - scope.projection.low > NARROWEST)
        # A listed factor counts by its levels, so even one level has some width.
        self.least_width = np.where(self.is_listed, 2 / region.grid.counts, NARROWEST)

        free, rng = int(self.is_free.sum()), np.random.default_rng(0)
        corners = rng.integers(2, size=(MOST_CORNERS, free))
        if 2**free <= MOST_CORNERS:
            corners = np.array(list(itertools.product([0, 1], repeat=free)))
        inner = (1.5 * stats.qmc.Sobol(max(free, 1), rng=0).random(INNER_PLACES)[:, :free] - 0.25).clip(0, 1)
        self.places = np.zeros((len(corners) + len(inner), len(self.is_free)))
        self.places[:, self.is_free] = np.vstack([corners, inner])
        with np.errstate(all="ignore"):
            excess = region.constraints.excess(scope.sample)
        self.excess_scale = float(np.abs(excess[np.isfinite(excess)]).max(initial=0)) or 1.0

    def points_in(self, box: Box, places: Places) -> Float[np.ndarray, "*boxes places factors"]:
        """A blend is moved within the box until it has its total."""
        low, high = box.low[..., None, :], box.high[..., None, :]
        points = low + places * (high - low)
        if not self.blend.any():
            return points
        over = (points @ self.blend - 1)[..., None]
        room = np.where(over > 0, points - low, high - points) * self.blend
        return points - over * room / np.maximum(room.sum(axis=-1, keepdims=True), 1e-12)

    def _margins(self, margin: Margin, points: Points) -> Float[np.ndarray, " points"]:
        """With the region's own edges, as far as they have slopes."""
        region, margins = self.scope.region, margin(points)
        if region.constraints.expressions:
            with np.errstate(all="ignore"):
                excess = np.nan_to_num(region.constraints.excess(points) / self.excess_scale, nan=1).clip(-1, 1)
            margins = np.minimum(margins, -FEASIBILITY_WEIGHT * excess)
        if region.grid.radius is not None:
            margins = np.minimum(
                margins, FEASIBILITY_WEIGHT * (1 - points**2 @ region.is_process / region.grid.radius**2)
            )
        return margins

    def _descended(self, box: Box, places: Places, score: Margin, reaches: Sequence[float]) -> Places:
        """Each moved along one factor after another. `score` gets the same number of points for each place."""
        for reach, j in itertools.product(reaches, np.flatnonzero(self.is_free)):
            tried = np.repeat(places[:, None], len(ALONG), axis=1)
            tried[..., j] = (places[:, j, None] + reach * ALONG).clip(0, 1)
            found = score(self.points_in(box, tried.reshape(-1, len(self.is_free))))
            places = tried[np.arange(len(places)), found.reshape(len(places), -1).argmin(axis=1)]
        return places

    def _worst(self, box: Box, known: Places, is_last: bool = False) -> tuple[Places, Float[np.ndarray, " places"]]:
        """The worst places that are found, from the worst, with their rough margins.

        Each limit comes nearest in places of its own, so each has its own search.
        """
        reaches, count = (LAST_REACHES, 4 * SEARCHED) if is_last else (REACHES, SEARCHED)
        nearest = np.argsort(self.clearances(self.points_in(box, self.places)), axis=0, stable=True)[:count].T

        def own_clearance(points: Points) -> Float[np.ndarray, " points"]:
            limits = np.arange(len(points)) * len(nearest) // len(points)
            return self.clearances(points)[np.arange(len(points)), limits]

        def ranked(places: Places) -> tuple[Places, np.ndarray]:
            places = np.unique(places, axis=0)
            margins = self._margins(self.rough, self.points_in(box, places))
            return places[np.argsort(margins, stable=True)], np.sort(margins)

        starts, spread = self.places[nearest.ravel()], self.places[:: 1 if is_last else 1 + len(self.places) // 64]
        places = ranked(np.vstack([known, starts, spread, self._descended(box, starts, own_clearance, reaches)]))[0]
        worst = self._descended(box, places[:count], partial(self._margins, self.rough), reaches[1:])
        return ranked(np.vstack([worst, places[: MOST_KEPT * len(self.is_free)]]))

    def _margins_nearby(self, points: Float[np.ndarray, "boxes places factors"]) -> Float[np.ndarray, "boxes places"]:
        """The boxes differ only by SLSQP's probes, so the slopes at one box's places serve them all."""
        if len(points) == 1:
            return self._margins(self.rough, points[0])[None]
        middle, steps = points.mean(axis=0), PROBE * np.eye(points.shape[2])[self.is_free]
        probed = np.vstack([middle[None], middle + steps[:, None]])
        here, *ahead = self._margins(self.rough, probed.reshape(-1, points.shape[2])).reshape(probed.shape[:2])
        return here + np.einsum("bpf,fp->bp", (points - middle)[..., self.is_free], (ahead - here) / PROBE)

    def log_volume(self, box: Box) -> Float[np.ndarray, "*boxes"]:
        return np.log((box.high - box.low + self.least_width).clip(NARROWEST / 10)) @ self.is_free

    def _widened(self, box: Box, places: Places, center: np.ndarray, moves: Bool[np.ndarray, " factors"]) -> Box:
        """As far as these places allow. It keeps the center's level of a listed factor."""
        projection, k = self.scope.projection, int(moves.sum())

        def boxes_of(unknowns: np.ndarray) -> Box:
            low, high = (np.tile(each, (len(unknowns), 1)) for each in box)
            low[:, moves], high[:, moves] = unknowns[:, :k], unknowns[:, k:]
            return Box(low, high)

        def values(unknowns: np.ndarray) -> np.ndarray:
            boxes = boxes_of(unknowns)
            points, widths = self.points_in(boxes, places), boxes.high - boxes.low
            margins = self._margins_nearby(points)
            # No component's range may be wider than the others leave room for.
            rooms = [
                room[:, None] - widths[:, self.blend]
                for room in (1 - boxes.low @ self.blend, boxes.high @ self.blend - 1)
            ]
            volumes = np.log(np.maximum(widths + self.least_width, 1e-3)) + np.minimum(
                (widths + self.least_width) / 1e-3 - 1, 0
            )
            return np.column_stack([-volumes @ self.is_free / k, margins, *rooms])

        inner = [np.where(self.is_listed, center, each)[moves] for each in (projection.high, projection.low)]
        bounds = [
            *zip(projection.low[moves], inner[0], strict=True),
            *zip(inner[1], projection.high[moves], strict=True),
        ]
        start = np.concatenate([box.low[moves], box.high[moves]])
        low, high = (each[0] for each in boxes_of(least_by_slsqp(values, start, (), bounds, PROBE, 1e-4, STEPS)[None]))
        return Box(np.minimum(low, high), high)

    def _grown(self, box: Box, kept: Places, center: np.ndarray, moves: np.ndarray, rounds: int) -> tuple[Box, Places]:
        free = int(self.is_free.sum())
        for turn in range(rounds if moves.any() else 0):
            places, margins = self._worst(box, kept)
            if turn > 1 and margins[0] > -NEAR_ENOUGH:
                break
            kept = np.unique(np.vstack([places[: 2 * free + 2], kept]), axis=0)
            kept = kept[
                np.argsort(self._margins(self.rough, self.points_in(box, kept)), stable=True)[: MOST_KEPT * free]
            ]
            box = self._widened(box, kept, center, moves)
        return box, kept

    def _holds(self, box: Box, places: Places) -> bool:
        points = self.points_in(box, places)
        return bool(self.scope.allows(points).all() and (self.exact(points) >= 0).all())

    def _part_that_holds(self, box: Box, anchor: np.ndarray, places: Places, moves: np.ndarray) -> tuple[float, Box]:
        """The share of their distance from the anchor that the ends which move may keep, and that box."""

        def part(share: float) -> Box:
            return Box(*np.where(moves, anchor + share * (np.array(box) - anchor), box))

        share = 0.0
        for step in 0.5 ** np.arange(1, 13):
            share += step * self._holds(part(share + step), places)
        return share, part(share)

    def _shrunk(self, box: Box, center: np.ndarray, kept: Places, moves: np.ndarray) -> Box:
        """Towards its middle, or else the center, until its worst places hold."""
        box = Box(*np.where(moves & (np.abs(box - self.edges) < AT_THE_EDGE), self.edges, box))
        middle = np.where(moves, self.points_in(box, np.full((1, len(moves)), 0.5))[0], center)
        anchor = middle if self._holds(Box(middle, middle), kept[:1]) else center
        for _ in range(ROUNDS):
            worst = self._worst(box, kept, is_last=True)[0]
            outside = worst[~self.scope.allows(self.points_in(box, worst))]
            if self._holds(box, places := np.vstack([worst[: 2 * SEARCHED], outside])):
                return box
            kept = np.vstack([places, kept])
            # An end at the region's edge stays there if it can, so that an inert factor keeps its whole range.
            share, smaller = self._part_that_holds(box, anchor, places, moves & (np.array(box) != self.edges))
            if share < MOST_OF_IT:
                share, smaller = self._part_that_holds(box, anchor, places, moves)
            box = smaller
            moves = moves if share else self.is_free
        return Box(center, center)

    def _on_levels(self, box: Box) -> Box:
        low, high = box.low.copy(), box.high.copy()
        for j in np.flatnonzero(self.is_listed).tolist():
            levels = self.scope.levels(j)
            inside = levels[(levels > low[j] - 1e-3) & (levels < high[j] + 1e-3)]
            low[j], high[j] = (
                (inside[0], inside[-1]) if len(inside) else (levels[np.abs(levels - low[j]).argmin()],) * 2
            )
        return Box(low, high)

    def largest(self, centers: Points) -> Box:
        """The best of the boxes that grow from these points of the window."""
        projection, ranges, begun = self.scope.projection, self.is_free & ~self.is_listed, []
        for center in centers:
            reach = 0.05 * (projection.high - projection.low) * self.is_free
            first = Box(
                np.where(self.is_free, np.maximum(center - reach, projection.low), center),
                np.where(self.is_free, np.minimum(center + reach, projection.high), center),
            )
            box, kept = self._grown(first, self.places[:1], center, self.is_free, FIRST_ROUNDS)
            judged, its_places = box, kept
            if self.is_listed.any():
                judged, its_places = self._grown(self._on_levels(box), kept, center, ranges, FIRST_ROUNDS)
            shortfall = min(self._worst(judged, its_places)[1][0], 0)
            begun.append((self.log_volume(judged) + self.is_free.sum() * shortfall / 4, box, kept, center))
        _, box, kept, center = max(begun, key=lambda each: each[0])

        box, kept = self._grown(box, kept, center, self.is_free, ROUNDS)
        if self.is_listed.any():
            box, kept = self._grown(self._on_levels(box), kept, center, ranges, ROUNDS)
        box = self._on_levels(self._shrunk(box, center, kept, ranges))
        for j, side in itertools.product(np.flatnonzero(self.is_listed).tolist(), (0, 1)):
            for level in sorted(self.scope.levels(j), key=lambda each: abs(each - box[side][j])):
                wider = Box(box.low.copy(), box.high.copy())
                wider[side][j] = (min, max)[side](level, box[side][j])
                if wider[side][j] != box[side][j] and not self._holds(
                    wider, self._worst(wider, kept, is_last=True)[0][: 2 * SEARCHED]
                ):
                    break
                box = wider
        return box
