"""The vertices and edges of a mixture's region, where linear constraints cut it."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdoe.problem.region.arithmetic import Node
from jaxdoe.problem.region.constraints import Constraints
from jaxdoe.problem.region.intervals import factors_in

MOST_VERTICES = 2_000
ROUNDING = 1e-10
SIGNS = {"<": [1], "<=": [1], ">": [-1], ">=": [-1], "==": [1, -1]}


def linear_cuts(constraints: Constraints, in_mixture: Bool[np.ndarray, " factors"]) -> Float[np.ndarray, "cuts m"]:
    """A row w for each linear constraint on the m components alone, which a blend x meets if w'x <= 0."""
    m, cuts = int(in_mixture.sum()), list[np.ndarray]()
    blends = np.vstack([np.eye(m), np.random.default_rng(0).dirichlet(np.ones(m), 32)])
    points = blends @ np.eye(len(in_mixture))[in_mixture]
    for node in _required(constraints.expressions):
        if node.operation in SIGNS and factors_in(node) and in_mixture[list(factors_in(node))].all():
            with np.errstate(all="ignore"):
                gaps = np.subtract(*(constraints.evaluate(each, points)[0] for each in node.arguments))
                gaps = gaps / np.abs(gaps).max()
                if np.abs(blends @ gaps[:m] - gaps).max() < ROUNDING:
                    cuts += [sign * gaps[:m] for sign in SIGNS[node.operation]]
    return np.reshape(cuts, (-1, m))


def _required(nodes: tuple[Node, ...]) -> Iterator[Node]:
    for node in nodes:
        yield from _required(node.arguments) if node.operation == "and" else [node]


def vertices_of(
    low: Float[np.ndarray, " m"], high: Float[np.ndarray, " m"], cuts: Float[np.ndarray, "cuts m"]
) -> Float[np.ndarray, "vertices m"]:
    """There are none if they would be too many."""
    return _sliced(low, high, cuts)[0]


def vertices_and_middles(
    low: Float[np.ndarray, " m"], high: Float[np.ndarray, " m"], cuts: Float[np.ndarray, "cuts m"]
) -> tuple[Float[np.ndarray, "vertices m"], Float[np.ndarray, "edges m"]]:
    vertices, on_face = _sliced(low, high, cuts)
    first, second = _edges(on_face, ~np.tri(len(vertices), dtype=bool), len(low))
    return vertices, (vertices[first] + vertices[second]) / 2


def _sliced(
    low: Float[np.ndarray, " m"], high: Float[np.ndarray, " m"], cuts: Float[np.ndarray, "cuts m"]
) -> tuple[Float[np.ndarray, "vertices m"], Bool[np.ndarray, "vertices faces"]]:
    """The simplex of the lower bounds, one cut at a time: its vertices, and the faces on which each lies."""
    unit = np.eye(len(low))
    vertices, on_face = low + unit * (1 - low.sum()), unit == 0
    for cut in np.vstack([cuts, unit - high[:, None]]):
        heights = vertices @ cut
        heights[np.abs(heights) < ROUNDING] = 0
        if (heights > 0).any():
            inner, outer = _edges(on_face, np.outer(heights < 0, heights > 0), len(low))
            shares = heights[inner] / (heights[inner] - heights[outer])
            crossings, kept = vertices[inner] + shares[:, None] * (vertices[outer] - vertices[inner]), heights <= 0
            vertices = np.vstack([vertices[kept], crossings])
            on_new_face = np.append(heights[kept] == 0, np.ones(len(crossings), bool))
            on_face = np.column_stack([np.vstack([on_face[kept], on_face[inner] & on_face[outer]]), on_new_face])
        if len(vertices) > MOST_VERTICES:
            return vertices[:0], on_face[:0]
    return vertices, on_face


def _edges(
    on_face: Bool[np.ndarray, "vertices faces"], pairs: Bool[np.ndarray, "vertices vertices"], m: int
) -> Int[np.ndarray, "2 edges"]:
    """Of these pairs, those for which no third vertex lies on all the faces that the two share."""
    near = np.argwhere(pairs & (on_face.astype(float) @ on_face.T >= m - 2))
    off_face = (~on_face).astype(float)
    is_edge = [np.count_nonzero(off_face @ (on_face[a] & on_face[b]) == 0) == 2 for a, b in near]
    return near[np.array(is_edge, bool)].T
