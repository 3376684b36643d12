"""What a problem's functions compute now. If that has changed, all that was built from them is out of date."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from jaxdoe.problem.curves.stated import StatedCurve
from jaxdoe.problem.missing import MissingFunction
from jaxdoe.problem.models.builder import FunctionColumns
from jaxdoe.problem.region.constraints import Constraints
from jaxdoe.problem.region.factors import Continuous
from jaxdoe.problem.region.points import first_of_each
from jaxdoe.problem.region.region import Region, Sphere

ON_THE_GRID, BETWEEN = 2000, 200  # points at which a constraint is asked, since plain Python has no trace


def functions_state(problem: Any, region: Region) -> tuple[Any, ...]:
    """Empty for a problem that has none."""
    looks: list[Callable[[], Any]] = [
        partial(_model_now, each, len(problem.factors))
        for each in (problem.primary, problem.potential)
        if _is_live(each)
    ]
    if isinstance(problem.primary, StatedCurve) and _is_live(problem.primary.function):
        looks.append(partial(problem.primary.curve, problem.factors, list(problem.prior)))
    if any(map(_is_live, problem.constraints)):
        looks.append(partial(_answers, region, problem.region))
    return tuple(map(_unless_it_fails, looks))


def _is_live(given: Any) -> bool:
    return callable(given) and not isinstance(given, MissingFunction)


def _unless_it_fails(look: Callable[[], Any]) -> Any:
    """The problem's own checks say why it does."""
    with suppress(Exception):
        return look()
    return None


def _model_now(function: Any, n_factors: int) -> Any:
    return FunctionColumns.of(function, n_factors).function


def _answers(region: Region, sphere: Sphere | None) -> bytes:
    """Of the constraints, at fixed points that a search could ask them about."""
    if region.table is not None:
        return region.constraints(region.table[:: 1 + len(region.table) // ON_THE_GRID]).tobytes()
    free, rng = (
        Region(region.factors, Constraints.of((), region.factors), sphere, None),
        np.random.default_rng(0),
    )
    points = rng.permutation(free.pool(ON_THE_GRID))[:ON_THE_GRID]
    first, second = points[rng.integers(len(points), size=(2, BETWEEN))]
    fills = region.in_mixture | [isinstance(each, Continuous) for each in region.factors.values()]
    points = np.vstack([points, first + fills * rng.random((BETWEEN, 1)) * (second - first)])
    return region.constraints(points[first_of_each(points)]).tobytes()
