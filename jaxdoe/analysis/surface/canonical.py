"""The stationary point of a quadratic, y = b₀ + x'b + x'Bx, and the eigenvalues of B."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.linalg import null_space

from jaxdoe.analysis.fitting.fitted import Fitted
from jaxdoe.designs.display import printable, setting_digits, settings_text
from jaxdoe.errors import DesignError, listing, shortened, unknown
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.factors import Categorical
from jaxdoe.problem.region.grid import SAME_SETTING
from jaxdoe.problem.region.points import Points
from jaxdoe.problem.units.pinning import middle_of

RIDGE = 0.1  # of the largest eigenvalue, below which the surface counts as flat along a direction


@dataclass(frozen=True, eq=False, repr=False)
class StationaryPoint:
    """Where the fitted surface is level.

    Attributes:
        settings: by numeric factor, in natural units.
        eigenvalues: of B, in coded units, from the greatest.
        eigenvectors: a column for each, by factor.
        kind: "maximum", "minimum" or "saddle".
        is_inside: whether it lies within the ranges and the constraints.
        is_on_ridge: whether an eigenvalue is under a tenth of the largest in size.
    """

    settings: dict[str, float]
    eigenvalues: Float[np.ndarray, " directions"]
    eigenvectors: pd.DataFrame
    kind: str
    is_inside: bool
    is_on_ridge: bool
    _digits: int = 4

    def __repr__(self) -> str:
        text = f"The stationary point is a {self.kind}, at {settings_text(self.settings, self._digits)}."
        if not self.is_inside:
            text += " It lies outside the region, where the model may not hold."
        if self.is_on_ridge:
            text += (
                " It lies on a ridge: the surface hardly bends in one direction, along which its place is uncertain."
            )
        eigenvalues = listing(f"{each:.3g}" for each in self.eigenvalues)
        return printable(f"{text} The eigenvalues are {eigenvalues}: how it bends along its axes, in coded units.")


def stationary_point_of(fitted: Fitted, labels: Mapping[str, Any] | None) -> StationaryPoint:
    problem, region = fitted.problem, fitted.problem.design_region
    if fitted.mean.curve is not None:
        raise DesignError("A stationary point takes a quadratic model, and this is a curve. Use optimum.")
    names, used = np.array(list(problem.factors)), _quadratic_in(problem)
    center = _center(problem, labels or {})
    widths, corners = np.ones(len(names)), problem.models.coding.corners
    if corners is not None:  # a component's coded unit is its range
        widths[region.in_mixture] = np.maximum(np.ptp(corners, axis=0), SAME_SETTING)
    blend = (region.in_mixture * widths)[used]
    axes = np.diag(widths)[:, used] @ (null_space(blend[None]) if blend.any() else np.eye(len(used)))

    def height(steps: Float[np.ndarray, "points directions"]) -> Float[np.ndarray, " points"]:
        return problem.model.primary(center + steps @ axes.T) @ fitted.primary_estimates

    # For a quadratic, these differences are exact.
    unit = np.eye(axes.shape[1])
    pairs = np.array([first + second for first, second in itertools.product(unit, repeat=2)])
    slope, ahead = (height(unit) - height(-unit)) / 2, height(unit)
    curvature = (height(pairs).reshape(unit.shape) - ahead[:, None] - ahead + height(0 * unit[:1])) / 2
    eigenvalues, directions = (each[..., ::-1] for each in np.linalg.eigh(curvature))
    rounding = 1e-9 * np.abs(fitted.primary_estimates).max()
    is_curved = np.abs(eigenvalues) > rounding
    if not is_curved.any():
        raise DesignError("The fitted surface is a plane, so it has no stationary point. Use optimum.")
    straight = directions[:, ~is_curved]
    if (rises := np.abs(axes @ straight @ (slope @ straight)) > 100 * rounding).any():
        raise DesignError(
            f"The fitted surface is a ridge that rises in a straight line with {listing(names[rises])}, "
            "so it has no stationary point. Use optimum."
        )
    bent = directions[:, is_curved]
    point = center - axes @ bent @ (slope @ bent / eigenvalues[is_curved]) / 2
    signs = set(
        np.sign(eigenvalues[is_curved] * fitted.mean.link.slope(fitted.mean.link.predictor(fitted.responses.mean())))
    )
    return StationaryPoint(
        settings={str(names[j]): float(problem.factors[names[j]].decode(point[j])) for j in used},
        eigenvalues=eigenvalues,
        eigenvectors=pd.DataFrame((axes @ directions / widths[:, None])[used], names[used]),
        kind="saddle" if len(signs) > 1 else "maximum" if -1 in signs else "minimum",
        is_inside=_is_inside(problem, point[None]),
        is_on_ridge=bool(np.abs(eigenvalues).min() < RIDGE * np.abs(eigenvalues).max()),
        _digits=setting_digits(problem),
    )


def _quadratic_in(problem: Problem) -> list[int]:
    """The positions of the numeric factors that the model has."""
    region, position = problem.design_region, {name: j for j, name in enumerate(problem.factors)}
    terms = [
        [position[part.factors[0]] for part in column.parts if not region.is_categorical[position[part.factors[0]]]]
        for column in problem.primary_columns
    ]
    if not any(terms):
        raise DesignError("The model has no numeric factor, so no stationary point. Use optimum for the best labels.")
    bends = any(len(term) == 2 and (term[0] == term[1] or region.in_mixture[term].all()) for term in terms)
    if not bends or max(map(len, terms)) > 2:
        raise DesignError(
            f"A stationary point takes a quadratic model, and {shortened(problem.primary)} is not quadratic in these "
            "factors. Use optimum, or primary='quadratic' with three levels."
        )
    used = np.isin(np.arange(len(position)), list(itertools.chain(*terms)))
    return np.flatnonzero(used | (region.in_mixture & used[region.in_mixture].any())).tolist()


def has_every_square(problem: Problem) -> bool:
    """Of the numbers in the model. Along one that has none, noise alone may settle where the surface is level."""
    columns, region = problem.primary_columns, problem.design_region
    numbers = {name for name, is_process in zip(problem.factors, region.is_process, strict=True) if is_process}
    squared = {name for column in columns if column.is_pure_square for name in column.factors}
    return numbers & {name for column in columns for name in column.factors} <= squared


def _center(problem: Problem, labels: Mapping[str, Any]) -> Float[np.ndarray, " factors"]:
    labelled = {name: each.labels for name, each in problem.factors.items() if isinstance(each, Categorical)}
    for name in set(labels) - set(labelled):
        raise unknown("categorical factor", name, labelled)
    for column in problem.primary_columns:
        missing = [name for name in column.factors if name in labelled and name not in labels]
        if missing and not set(column.factors) <= set(labelled):
            raise DesignError(
                f"Each label of {missing[0]!r} has a stationary point of its own. "
                f"Choose one, as in at={{{missing[0]!r}: {labelled[missing[0]][0]!r}}}."
            )
    center = middle_of(problem.design_region)
    for name, label in labels.items():
        if str(label) not in labelled[name]:
            raise unknown(f"label of {name!r}", label, labelled[name])
        center[list(problem.factors).index(name)] = labelled[name].index(str(label))
    return center


def _is_inside(problem: Problem, point: Points) -> bool:
    region = problem.design_region
    return bool(region.is_within_bounds(point, SAME_SETTING)[0] and region.constraints(point)[0])
