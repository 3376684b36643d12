"""The written constraints as smooth comparisons near a point, for an optimiser that takes each by itself."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdoe.problem.region.arithmetic import Node
from jaxdoe.problem.region.constraints import ROUNDING
from jaxdoe.problem.region.points import Points
from jaxdoe.problem.region.region import Region

STRICT = 3 * ROUNDING  # how far to keep within < and >


class Comparison(NamedTuple):
    small: Node
    large: Node
    kind: str  # "<", "<=" or "=="
    size: float  # of the numbers that it compares

    def gaps(self, region: Region, points: Points) -> Float[np.ndarray, " points"]:
        """0 where an equation holds, and 0 or more where an inequality does."""
        small, large = (region.constraints.evaluate(side, points)[0] for side in (self.small, self.large))
        return np.broadcast_to(large - small, len(points)) / self.size - (STRICT if self.kind == "<" else 0)


def comparisons_at(region: Region, point: Points) -> list[Comparison]:
    comparisons = []
    for node in region.constraints.expressions:
        for small, large, kind in _holding(region, node, point, True):
            size = sum(np.max(region.constraints.evaluate(side, point)[1]) for side in (small, large))
            comparisons.append(Comparison(small, large, kind, size or 1))
    return comparisons


def _holding(region: Region, node: Node, point: Points, wanted: bool) -> list[tuple[Node, Node, str]]:
    """The comparisons by which a constraint holds at this point: the smaller side, the larger, and the sign."""
    name, arguments = node.operation, node.arguments
    if name == "not":
        return _holding(region, arguments[0], point, not wanted)
    if name in ("and", "or"):
        holding = [each for each in arguments if np.all(region.constraints.evaluate(each, point)[0] == wanted)]
        needed = holding if (name == "and") == wanted else holding[:1]
        return [each for argument in needed for each in _holding(region, argument, point, wanted)]
    if arguments[0].kind == "categorical" or name == ("!=" if wanted else "=="):
        return []
    small, large = arguments if (name[0] == "<") == wanted else arguments[::-1]
    # A count of comparisons stays as it is if each of those does.
    counted = [each for side in arguments for each in _counted(side)]
    if counted:
        return [
            each
            for own in counted
            for each in _holding(region, own, point, bool(np.all(region.constraints.evaluate(own, point)[0])))
        ]
    return [(small, large, "==" if name in ("==", "!=") else "<" if (name in ("<", ">")) == wanted else "<=")]


def _counted(node: Node) -> list[Node]:
    if node.operation in ("constant", "factor"):
        return []
    return (
        [node.arguments[0]] if node.operation == "count" else [each for own in node.arguments for each in _counted(own)]
    )
