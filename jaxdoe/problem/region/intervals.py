"""Interval arithmetic on constraints: whether a box of settings may hold a feasible point. "No" is a proof."""

import numpy as np
from jaxtyping import Bool, Float

from jaxdoe.problem.region.arithmetic import COMPARISONS, Node
from jaxdoe.problem.region.constraints import Constraints
from jaxdoe.problem.region.points import Points

Range = tuple[Float[np.ndarray, " boxes"], Float[np.ndarray, " boxes"]]  # a truth lies between 0 and 1
SLACK = 1e-8  # relative; above what a comparison allows for rounding


def may_be_feasible(constraints: Constraints, low: Points, high: Points) -> Bool[np.ndarray, " boxes"]:
    """Python functions cannot be looked into, and so rule nothing out."""
    possible = np.ones(len(low), bool)
    with np.errstate(all="ignore"):
        for expression in constraints.expressions:
            possible[possible] = _range(constraints, expression, low[possible], high[possible])[1] > 0
    return possible


def factors_in(node: Node) -> set[int]:
    if node.operation in ("constant", "factor"):
        return {node.arguments[0]} if node.operation == "factor" else set()
    return set().union(*map(factors_in, node.arguments))


def _range(constraints: Constraints, node: Node, low: Points, high: Points) -> Range:
    name = node.operation
    if name in ("constant", "factor"):
        least, most = (np.broadcast_to(constraints.evaluate(node, end)[0], len(low)) for end in (low, high))
        return least, most
    ranges = [_range(constraints, each, low, high) for each in node.arguments]
    (a, b), (c, d) = ranges[0], ranges[-1]
    if name in COMPARISONS:
        slack = SLACK * np.max(np.abs([a, b, c, d]), axis=0)
        may_be_below, may_be_above = a - d <= slack, b - c >= -slack
        only_below, only_above = ~may_be_above, ~may_be_below
        sure, possible = {
            "<": (only_below, may_be_below),
            ">": (only_above, may_be_above),
            "=": (False, may_be_below & may_be_above),
            "!": (only_below | only_above, True),
        }[name[0]]
        is_settled = (low == high)[:, sorted(factors_in(node))].all(axis=1)
        exact = constraints.evaluate(node, low)[0]
        return np.where(is_settled, exact, sure) * 1.0, np.where(is_settled, exact, possible) * 1.0
    if name in ("and", "or"):
        extreme = np.minimum if name == "and" else np.maximum
        return extreme(a, c), extreme(b, d)
    if name in ("not", "count"):
        return (1 - b, 1 - a) if name == "not" else (a, b)
    if name in ("+", "-"):
        ends = [a + c, b + d] if name == "+" else [a - d, b - c]
    elif name in ("*", "/", "**"):
        operation = {"*": np.multiply, "/": np.divide, "**": np.power}[name]
        ends = [operation(left, right) for left in (a, b) for right in (c, d)]
        if name == "**":  # an even power is least at 0, and a changing power of a negative number is anything
            ends += [np.where(a * b < 0, 0.0**c, ends[0]), np.where((a <= 0) & ((c < d) | (c < 0)), np.nan, ends[0])]
        if name == "/":
            ends.append(np.where(c * d <= 0, np.nan, ends[0]))
    else:
        ends = [getattr(np, name)(each) for each in (a, b, np.clip(0, a, b))]
    least, most = np.min(ends, axis=0), np.max(ends, axis=0)
    return np.where(np.isnan(least), -np.inf, least), np.where(np.isnan(most), np.inf, most)
