"""From named columns to the arrays that compute them. A mixture is coded over its own region.

A component runs from 0 at its least to 1 at its greatest, and the linear contrasts vary over the region's corners as
they do over those of a whole simplex. With lower bounds alone, these are the usual pseudo-components.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdoe.problem.models.builder import Polynomial
from jaxdoe.problem.models.terms import BasisColumn, Column
from jaxdoe.problem.region.corners import Corners
from jaxdoe.problem.region.factors import Categorical, Component, Factor

ROUNDING = 1e-9
MOST_PAIRED = 200  # corners. Any more are points enough without the blends midway between them


class LinearForm(NamedTuple):
    """Of a basis column's features."""

    weights: Float[np.ndarray, " features"]
    offset: float


class Coding(NamedTuple):
    factors: Mapping[str, Factor]
    corners: Corners | None = None  # of the mixture, if there is one

    @property
    def components(self) -> list[str]:
        return [name for name, factor in self.factors.items() if isinstance(factor, Component)]

    @property
    def is_simplex(self) -> bool:
        """Whether each corner has all but one of the components at their least."""
        if self.corners is None:
            return True
        is_raised = self.corners > self.corners.min(axis=0) + ROUNDING
        return bool((is_raised.sum(axis=0) == 1).all() and (is_raised.sum(axis=1) == 1).all())

    @property
    def is_in_proportions(self) -> bool:
        """Whether the region, if it is a mixture's, has every pure component."""
        return self.corners is None or (self.is_simplex and self.corners.min(axis=0).max() < ROUNDING)

    def linear_form(self, part: BasisColumn) -> LinearForm:
        factor, weights = self.factors[part.factors[0]], np.array([weight for _, weight in part.combination])
        if not isinstance(factor, Component):
            if isinstance(factor, Categorical) or not part.is_from_zero:
                return LinearForm(weights, 0.0)
            return LinearForm(weights, -factor.coded_zero)
        if self.corners is None or self.is_in_proportions:
            return LinearForm(weights, 0.0)
        corners = self.corners[:, [self.components.index(name) for name in part.factors]]
        if part.is_blend_contrast:
            weights = weights @ _whitening(corners, len(self.components))
            origin = corners.mean(axis=0)
        else:
            widths = np.ptp(corners, axis=0)
            weights = weights / np.where(widths > ROUNDING, widths, 1)
            origin = corners.min(axis=0)
        return LinearForm(weights, 0.0 if part.is_from_zero else -float(weights @ origin))

    def polynomial(self, columns: list[Column]) -> Polynomial:
        """The arrays with which the model builder makes these columns."""
        basis = _positions(part for column in columns for part in column.parts)
        features = _positions(feature for part in basis for feature, _ in part.combination)
        combinations, offsets = np.zeros((len(features), len(basis))), np.zeros(len(basis))
        for part, index in basis.items():
            rows = [features[feature] for feature, _ in part.combination]
            combinations[rows, index], offsets[index] = self.linear_form(part)
        products = np.zeros((max([1, *(len(column.parts) for column in columns)]), len(columns)), np.int32)
        for index, column in enumerate(columns):
            products[: len(column.parts), index] = [1 + basis[part] for part in column.parts]
        position = _positions(self.factors)
        return Polynomial(
            feature_factor=np.array([position[name] for name, _ in features], np.int32),
            feature_label=np.array([-1 if label is None else label for _, label in features], np.int32),
            combinations=combinations,
            offsets=offsets,
            products=products,
        )

    def blending_adjustment(self, columns: list[Column]) -> Float[np.ndarray, "1+p p"] | None:
        """The mixing of [1, Xp] that takes from each blending term its least-squares fit by the lower terms.

        In a simplex, a:b is 0 at the corners, so the linear terms compare the corners; and a:b:c is 0 midway between
        them too. Any other region needs this to make that so, as nearly as it can be.
        """
        if self.corners is None or self.is_simplex:
            return None
        components = self.components
        by_rest = defaultdict[tuple[BasisColumn, ...], dict[int, Column]](dict)
        for index, column in enumerate([Column("", ""), *columns]):
            blending = tuple(part for part in column.parts if part.factors[0] in components)
            rest = tuple(part for part in column.parts if part not in blending)
            by_rest[rest][index] = column._replace(parts=blending)

        of_blends = Coding({name: self.factors[name] for name in components}, self.corners)
        mixing = np.eye(1 + len(columns))
        for family in by_rest.values():
            indices, degrees = np.array(list(family)), np.array([len(each.parts) for each in family.values()])
            for degree in np.unique(degrees)[1:]:
                blends = self.corners if degree < 3 else _with_middles(self.corners)
                values = of_blends.polynomial(list(family.values()))(blends)
                fit = np.linalg.lstsq(values[:, degrees < degree], values[:, degrees == degree], rcond=ROUNDING)[0]
                mixing[np.ix_(indices[degrees < degree], indices[degrees == degree])] = -fit
        return mixing[:, 1:]


def _whitening(corners: Corners, n_components: int) -> Float[np.ndarray, "components components"]:
    """It gives contrasts the covariance I / m over these corners. A direction in which they do not vary is kept."""
    differences = corners - corners.mean(axis=0)
    differences -= differences.mean(axis=1, keepdims=True)
    variances, directions = np.linalg.eigh(differences.T @ differences * n_components / len(corners))
    varies = variances > 1e-13 * variances[-1]
    return directions / np.sqrt(np.where(varies, variances, 1)) @ directions.T


def _with_middles(corners: Corners) -> Corners:
    if len(corners) > MOST_PAIRED:
        return corners
    first, second = np.triu_indices(len(corners))
    return (corners[first] + corners[second]) / 2


def _positions(items: Iterable) -> dict:
    return {item: index for index, item in enumerate(dict.fromkeys(items))}
