"""The few columns of a polynomial that a change of one factor touches.

Such a column is a *part* in that factor alone, such as x₁², times a *cofactor* in the others, such as x₂x₃. A step
changes the part by a *gain*, which is looked up by the run's level, and leaves the cofactor as it is.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from jaxdoe.engine.updates.changes import Sparse
from jaxdoe.problem.models.builder import Polynomial
from jaxdoe.problem.region.grid import Grid
from jaxdoe.support.arrays import AnyArray, dot, take, times
from jaxdoe.support.pytree import pytree

Gains = Float[AnyArray, "... bundles steps parts runs"]
Cofactors = Float[AnyArray, "... cofactors runs"]


@pytree
class Touched:
    """The steps come in bundles of one size, each of which changes one factor, and so shares its columns.

    The runs lie along the last axis, so that the long one is the innermost.
    """

    cofactors: Polynomial
    gains: Float[AnyArray, "bundles steps parts levels"]
    factors: Int[AnyArray, " bundles"]
    # For each touched column. A bundle that touches fewer is filled up with columns of scale 0.
    columns: Int[AnyArray, "bundles few"]  # of a row
    scales: Float[AnyArray, "bundles few"]
    gain_of: Int[AnyArray, "bundles steps few"]  # among the parts of all steps
    cofactor_of: Int[AnyArray, "bundles few"]
    column_of: Int[AnyArray, "bundles parts cofactors"]  # -1 where the model has no such product

    def factored(self, grid: Grid, settings: Int[AnyArray, "... runs factors"]) -> tuple[Gains, Cofactors]:
        starts = np.arange(0, self.gains.size, self.gains.shape[-1], dtype=np.int32).reshape(*self.gains.shape[:-1], 1)
        gains = take(self.gains.ravel(), starts + take(settings.mT, self.factors[:, None, None], axis=-2))
        cofactors = self.cofactors(grid.points(settings.reshape(-1, settings.shape[-1])).astype(gains.dtype))
        return gains, cofactors.reshape(*settings.shape[:-1], -1).mT

    def changes(self, gains: Gains, cofactors: Cofactors) -> Sparse:
        gains = take(gains.reshape(*gains.shape[:-4], -1, gains.shape[-1]), self.gain_of, axis=-2)
        scaled = take(cofactors, self.cofactor_of, axis=-2) * self.scales[..., None]
        return Sparse(gains * scaled[..., None, :, :], self.columns)

    def along(self, vectors: Float[AnyArray, "... r c"], gains: Gains, cofactors: Cofactors) -> AnyArray:
        """Δ'v as r x options x runs. One product gives the slope of v'f(x) in every part at every run."""
        slopes = times(take(vectors, self.column_of, axis=-1) * (self.column_of >= 0), cofactors)
        products = dot(slopes[..., None, :, :], gains[..., None, :, :, :, :], axis=-2)
        return products.reshape(*vectors.shape[:-1], -1, products.shape[-1])


def touched_by(
    steps: Int[np.ndarray, "steps factors"], grid: Grid, polynomial: Polynomial, first: int, scales: np.ndarray
) -> Touched:
    """Each step changes one factor. The polynomial's columns begin at `first` in a row, and have these scales."""
    k, degree = steps.shape[1], len(polynomial.products)
    in_basis, depends = polynomial.basis_depends_on(k), polynomial.depends_on(k)
    factors, sizes = steps.argmax(axis=1), steps.max(axis=1)

    # A product of basis columns is a sorted row of their numbers, with 0 for the constant.
    columns = np.argsort(~depends, axis=1, stable=True)[:, : max(depends.sum(axis=1).max(), 1)]
    is_touched, products = np.take_along_axis(depends, columns, axis=1), polynomial.products.T[columns]
    products = products * is_touched[..., None]
    is_own = in_basis[np.arange(k)[:, None, None], products]
    cofactors, cofactor_of = np.unique(np.sort(products * ~is_own).reshape(-1, degree), axis=0, return_inverse=True)
    cofactor_of, part_of, own_parts = cofactor_of.reshape(columns.shape), np.zeros_like(columns), []
    for j, own in enumerate(np.sort(products * is_own)):
        parts, part_of[j, is_touched[j]] = np.unique(own[is_touched[j]], axis=0, return_inverse=True)
        own_parts.append(parts)

    levels, count = np.arange(grid.levels.shape[1]), max(max(map(len, own_parts)), 1)
    bases = polynomial.basis(grid.levels.T)  # at each level, for every factor
    gains = np.zeros((len(steps), count, len(levels)))
    column_of = np.full((len(steps), count, len(cofactors)), -1, np.int32)
    for step, (j, size) in enumerate(zip(factors, sizes, strict=True)):
        values, own = bases[:, own_parts[j]].prod(axis=-1).T, is_touched[j]
        gains[step, : len(values)] = values[:, (levels + size) % grid.counts[j]] - values
        column_of[step, part_of[j, own], cofactor_of[j, own]] = first + columns[j, own]
    size = np.gcd.reduce(np.bincount(factors))
    factors, gain_of = factors[::size], part_of[factors] + count * np.arange(len(steps))[:, None]
    return Touched(
        cofactors=replace(polynomial, products=cofactors.T[-max(degree - 1, 1) :].astype(np.int32)),
        gains=gains.reshape(len(factors), size, count, -1),
        factors=factors.astype(np.int32),
        columns=(first + columns[factors]).astype(np.int32),
        scales=(scales[columns] * is_touched)[factors],
        gain_of=gain_of.reshape(len(factors), size, -1).astype(np.int32),
        cofactor_of=cofactor_of[factors].astype(np.int32),
        column_of=column_of[::size],
    )
