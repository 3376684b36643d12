"""A costly curve, solved once on a grid of settings. A search reads it from there, between the nodes by cubics."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdoe.problem.curves.curve import Curve, Draws
from jaxdoe.problem.region.points import Points
from jaxdoe.support.arrays import AnyArray, namespace
from jaxdoe.support.pytree import pytree, static

WINDOW = 4  # the nodes through which a cubic goes
FIRST_NODES, MOST_HALVINGS, MOST_LISTED = 5, 12, 64
TOLERANCES = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2)  # of the cubics. The first whose table is affordable holds
SMALL = 1e-2  # of a column's largest entry. Below it, an error is no longer set against the entry itself
MOST_NODES, MOST_NUMBERS, MOST_SOLVES = 512, 2e7, 5e4
LINES, LINE_DRAWS = 3, 6  # along which the nodes of a factor are chosen


class Axes(NamedTuple):
    nodes: tuple[Float[np.ndarray, " nodes"], ...]  # of each factor, in coded units
    is_smooth: tuple[bool, ...]  # or else the factor takes only those values


@pytree
class CurveTable:
    nodes: tuple[Float[AnyArray, " nodes"], ...]
    is_smooth: tuple[bool, ...] = static()
    solved: Float[AnyArray, "grid outputs 1+p draws"]

    @classmethod
    def of(cls, curve: Curve, axes: Axes, draws: Draws) -> "CurveTable | None":
        """None if the curve fails somewhere on the grid, as it may beyond a constraint."""
        grid = np.stack(np.meshgrid(*axes.nodes, indexing="ij"), axis=-1).reshape(-1, len(axes.nodes))
        solved = _solved(curve, grid, draws)
        return cls(*axes, solved) if np.isfinite(solved).all() else None

    def with_slopes(
        self, points: Float[Array, "points factors"]
    ) -> tuple[Float[Array, "rows draws"], Float[Array, "rows p draws"]]:
        places, shares = jnp.zeros((len(points), 1), int), jnp.ones((len(points), 1))
        for nodes, is_smooth, settings in zip(self.nodes, self.is_smooth, points.T, strict=True):
            if is_smooth:
                own_places, own_shares = _cubic(nodes, settings)
            else:
                own_places, own_shares = jnp.abs(settings[:, None] - nodes).argmin(axis=1)[:, None], shares[:, :1] ** 0
            places = (len(nodes) * places[:, :, None] + own_places[:, None]).reshape(len(points), -1)
            shares = (shares[:, :, None] * own_shares[:, None]).reshape(len(points), -1)
        both = (shares[..., None, None, None] * jnp.asarray(self.solved)[places]).sum(axis=1)
        both = both.reshape(-1, *both.shape[2:])
        return both[:, 0], both[:, 1:]


def _cubic(
    nodes: Float[AnyArray, " nodes"], settings: Float[AnyArray, " points"]
) -> tuple[Int[AnyArray, "points 4"], Float[AnyArray, "points 4"]]:
    """The nodes around each setting, and Lagrange's weights on them."""
    xp, is_own = namespace(settings), np.eye(WINDOW, dtype=bool)
    places = ((nodes <= settings[:, None]).sum(axis=1) - WINDOW // 2).clip(0, len(nodes) - WINDOW)[:, None] + np.arange(
        WINDOW
    )
    near = xp.asarray(nodes)[places]
    ratios = (settings[:, None] - near)[:, None] / xp.where(is_own, 1, near[:, :, None] - near[:, None])
    ratios = xp.where(is_own, 1, ratios)
    return places, math.prod(ratios[..., each] for each in range(WINDOW))


def _solved(curve: Curve, points: Points, draws: Draws) -> Float[np.ndarray, "points outputs 1+p draws"]:
    pairs = np.divmod(np.arange(len(points) * len(draws)), len(draws))
    found = curve.at_pairs(points, draws, pairs)
    return np.ascontiguousarray(np.moveaxis(found.reshape(len(points), len(draws), *found.shape[1:]), 1, -1))


def axes_for(
    curve: Curve, points: Points, moves: Bool[np.ndarray, " factors"], draws: Draws, count: int
) -> Axes | None:
    """For a table of `count` draws like these, which spans the `points`. None if none is affordable."""
    listed = [np.unique(each) for each in points.T]
    is_smooth = tuple(len(own) > (1 if moving else MOST_LISTED) for own, moving in zip(listed, moves, strict=True))
    lines, extremes = np.random.default_rng(0).permutation(points)[:LINES], [draws.argmin(axis=0), draws.argmax(axis=0)]
    some = draws[np.unique(np.column_stack(extremes).ravel()[:LINE_DRAWS])]
    by_tolerance = [
        _nodes_along(curve, j, own, lines, some) if is_smooth[j] else [own] * len(TOLERANCES)
        for j, own in enumerate(listed)
    ]
    for nodes in zip(*by_tolerance, strict=True):
        if any(each is None for each in nodes):
            continue
        pairs, width = count * math.prod(map(len, nodes)), len(curve.outputs) * (1 + draws.shape[1])
        if pairs * width <= MOST_NUMBERS and pairs <= MOST_SOLVES * curve.points_in_a_solve:
            return Axes(nodes, is_smooth)
    return None


def _nodes_along(curve: Curve, j: int, listed: np.ndarray, lines: Points, draws: Draws) -> list[np.ndarray | None]:
    """For each tolerance. A gap between nodes is halved while the cubic misses the curve in its middle."""
    known: dict[float, np.ndarray] = {}

    def at(settings: np.ndarray) -> Float[np.ndarray, "settings lines columns"]:
        if new := [each for each in settings.tolist() if each not in known]:
            points = np.where(np.arange(lines.shape[1]) == j, np.array(new)[:, None, None], lines)
            found = _solved(curve, points.reshape(-1, lines.shape[1]), draws)
            known.update(zip(new, found.reshape(len(new), len(lines), -1), strict=True))
        return np.array([known[each] for each in settings.tolist()])

    nodes, found = np.linspace(listed[0], listed[-1], FIRST_NODES), dict[float, np.ndarray]()
    for tolerance in reversed(TOLERANCES):
        while len(nodes) <= MOST_NODES:
            middles = (nodes[1:] + nodes[:-1]) / 2
            (places, shares), exact = _cubic(nodes, middles), at(middles)
            errors = np.abs((shares[..., None, None] * at(nodes)[places]).sum(axis=1) - exact)
            is_off = (errors > tolerance * (np.abs(exact) + SMALL * np.abs(at(nodes)).max(axis=(0, 1)))).any(
                axis=(1, 2)
            )
            is_off &= np.diff(nodes) > np.ptp(nodes) / FIRST_NODES / 2**MOST_HALVINGS  # as at a kink
            if not is_off.any():
                found[tolerance] = nodes
                break
            nodes = np.union1d(nodes, middles[is_off])
    return [found.get(each) for each in TOLERANCES]
