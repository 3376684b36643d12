"""SciPy's SLSQP, which settles on an edge or at a kink where gradient steps would zigzag."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize

TOLERANCE = 1e-13

ValuesAt = Callable[[Float[np.ndarray, "tries unknowns"]], Float[np.ndarray, "tries values"]]


def least_by_slsqp(
    values: ValuesAt,
    start: Float[np.ndarray, " unknowns"],
    is_equation: Sequence[bool],
    bounds: Sequence[tuple[float | None, float | None]] | None = None,
    probe: float = 1e-6,
    tolerance: float = TOLERANCE,
    steps: int = 100,
) -> Float[np.ndarray, " unknowns"]:
    """The unknowns at which the first of the values is least, while the others are 0 or more.

    `is_equation` says which of the first few of those others must be exactly 0. Slopes are by central differences.
    """

    @lru_cache(maxsize=2)
    def slopes(unknowns: tuple[float, ...]) -> np.ndarray:
        steps = probe * np.eye(len(unknowns))
        ahead, behind = np.split(values(unknowns + np.vstack([steps, -steps])), 2)
        return np.ascontiguousarray(np.nan_to_num((ahead - behind).T / (2 * probe)))  # SLSQP ignores strides

    @lru_cache(maxsize=2)
    def alone(unknowns: tuple[float, ...]) -> np.ndarray:
        return values(np.array([unknowns]))[0]

    def part(rows: np.ndarray | int) -> dict[str, Any]:
        return {"fun": lambda x: alone(tuple(x))[rows], "jac": lambda x: slopes(tuple(x))[rows]}

    with np.errstate(all="ignore"):
        equations, count = 1 + np.flatnonzero(is_equation), len(alone(tuple(start)))
        rows = {"eq": equations, "ineq": np.setdiff1d(np.arange(1, count), equations)}
        constraints = [{"type": kind, **part(own)} for kind, own in rows.items() if len(own)]
        options = {"ftol": tolerance, "maxiter": steps}
        found = minimize(**part(0), x0=start, method="SLSQP", bounds=bounds, constraints=constraints, options=options)
    return found.x if np.isfinite(found.x).all() else start
