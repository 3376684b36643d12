"""The best feasible point for a merit: a sample, a batched climb from its best and from anywhere, and a polish."""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Float

from jaxdoe.analysis.surface.climbing import Merit, climbed
from jaxdoe.analysis.surface.scope import MOST_JUMPS, Scope
from jaxdoe.analysis.surface.slsqp import TOLERANCE, least_by_slsqp
from jaxdoe.problem.region.comparisons import comparisons_at
from jaxdoe.problem.region.points import Points

STARTS = 64
POLISHED = 3
SAME_END = 0.02  # in coded units
NUMPY_STARTS, APART, MOST_TURNS = 4, 0.7, 3  # the turns are between the levels and the ranges


def local_optima(scope: Scope, merit: Merit) -> Points:
    """The points at which the starts end, from the best."""
    sample = scope.sample
    ranked = sample[np.argsort(-np.nan_to_num(merit(sample), nan=-np.inf), stable=True)]
    if scope.is_enumerated:
        return ranked[:STARTS]
    spread = sample[:: max(len(sample) // STARTS * 2, 1)]
    starts = np.resize(np.vstack([ranked[: STARTS // 2], spread]), (STARTS, sample.shape[1]))
    ends, merits = climbed(merit, scope.projection, scope.jumps, starts)
    ends = ends[np.argsort(-merits, stable=True)]
    leaders = (np.abs(ends[:, None] - ends).max(axis=2) < SAME_END).argmax(axis=1)
    for index in np.unique(leaders)[:POLISHED]:
        ends[index] = polished(scope, merit, _on_better_levels(scope, merit, ends[index]))
    return ends[np.argsort(-merit(ends), stable=True)]


class _Smooth(NamedTuple):
    """A function of the points as a merit of one piece."""

    function: Callable[[Points], Float[np.ndarray, " points"]]

    def __call__(self, points: Points) -> Float[np.ndarray, " points"]:
        return np.nan_to_num(self.function(points), nan=-1e100, neginf=-1e100)

    def pieces(self, points: Points) -> Float[np.ndarray, "points 1 1"]:
        return self(points)[:, None, None]

    def combined(self, scores: Float[np.ndarray, "points 1"]) -> Float[np.ndarray, " points"]:
        return scores[:, 0]


def best_by(
    scope: Scope,
    function: Callable[[Points], Float[np.ndarray, " points"]],
    sample: Points,
    tolerance: float = TOLERANCE,
) -> Points:
    """The best point for a smooth function in NumPy, which JAX cannot climb. It starts from a sample's best."""
    merit = cast(Merit, _Smooth(function))
    sample = scope.sample if scope.is_enumerated else sample
    ranked = sample[np.argsort(-merit(sample), stable=True)]
    if scope.is_enumerated:
        return ranked[:1]
    ends = list[np.ndarray]()
    while len(ranked) and len(ends) < NUMPY_STARTS:
        point, before = ranked[0], None
        ranked = ranked[np.abs(ranked - point).max(axis=1) > APART]
        for _ in range(MOST_TURNS):
            for j in np.flatnonzero(~scope.projection.movable & ~scope.region.in_mixture).tolist():
                point = _best_of(
                    scope, merit, point, np.where(np.arange(len(point)) == j, scope.levels(j)[:, None], point)
                )
            if before is not None and np.array_equal(point, before):
                break
            before = point = polished(scope, merit, point, tolerance)
        ends.append(point)
    return np.array(ends)[[merit(np.array(ends)).argmax()]]


def _on_better_levels(
    scope: Scope, merit: Merit, point: Float[np.ndarray, " factors"]
) -> Float[np.ndarray, " factors"]:
    """A factor may list more levels than the climb tries."""
    if scope.region.grid.on_sphere is not None:
        return point
    for j in np.flatnonzero(scope.region.is_process).tolist():
        if len(levels := scope.levels(j)) > MOST_JUMPS:
            point = _best_of(scope, merit, point, np.where(np.arange(len(point)) == j, levels[:, None], point))
    return point


def _best_of(
    scope: Scope, merit: Merit, point: Float[np.ndarray, " factors"], others: Points
) -> Float[np.ndarray, " factors"]:
    points = np.vstack([point, others[scope.allows(others)]])
    return points[np.nanargmax(merit(points))]


def polished(
    scope: Scope, merit: Merit, point: Float[np.ndarray, " factors"], tolerance: float = TOLERANCE
) -> Float[np.ndarray, " factors"]:
    """By SLSQP, which is given each piece of the merit by itself."""
    region, projection = scope.region, scope.projection
    moves, blend = projection.movable, region.in_mixture
    if not (k := int(moves.sum())):
        return point
    comparisons = comparisons_at(region, point[None])
    is_equation = [each.kind == "==" for each in comparisons]
    if blend.any():
        is_equation.append(True)

    def placed(unknowns: Float[np.ndarray, "tries k+responses"]) -> Points:
        points = np.tile(point, (len(unknowns), 1))
        points[:, moves] = unknowns[:, :k]
        return points

    def values(unknowns: Float[np.ndarray, "tries k+responses"]) -> Float[np.ndarray, "tries values"]:
        """The objective, and then what must be 0 or positive. No piece may be below its response's score."""
        points, scores = placed(unknowns), unknowns[:, k:]
        gaps = [each.gaps(region, points) for each in comparisons]
        if blend.any():
            gaps.append(points @ blend - 1)
        if region.grid.radius is not None:
            gaps.append(region.grid.radius**2 - points**2 @ region.is_process)
        return np.column_stack(
            [-merit.combined(scores), *gaps, (merit.pieces(points) - scores[:, :, None]).reshape(len(points), -1)]
        )

    with np.errstate(all="ignore"):
        start = np.concatenate([point[moves], merit.pieces(point[None])[0].min(axis=1)])
        bounds = [*zip(projection.low[moves], projection.high[moves], strict=True), *[(None, None)] * (len(start) - k)]
        end = placed(least_by_slsqp(values, start, is_equation, bounds, tolerance=tolerance)[None])[0].clip(
            projection.low, projection.high
        )
        point = _best_of(scope, merit, point, end + np.array([0, 1e-6, 1e-3, 0.1, 0.5])[:, None] * (point - end))
    point = _best_of(
        scope, merit, point, np.array([np.where(moves, point.round(places), point) for places in (9, 7, 5)])
    )
    return _shaken(scope, merit, point) if region.constraints.functions else point


def _shaken(scope: Scope, merit: Merit, point: Float[np.ndarray, " factors"]) -> Float[np.ndarray, " factors"]:
    """A Python function has no slope, so its edge is followed by ever smaller random steps."""
    rng, projection = np.random.default_rng(0), scope.projection
    blend = scope.region.in_mixture & projection.movable
    for spread in np.geomspace(0.3, 1e-6, 150):
        steps = spread * rng.normal(size=(128, len(point))) * projection.movable
        steps -= blend * (steps @ blend)[:, None] / max(blend.sum(), 1)
        point = _best_of(scope, merit, point, np.clip(point + steps, projection.low, projection.high))
    return point
