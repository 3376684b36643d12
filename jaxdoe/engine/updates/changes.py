"""A table of moves, as the changes w Δ' that they make to a design's rows.

The moves lie along two axes: the places that change, such as runs or units, and what each may change to. Every class
here answers one question, `gram`: what are Δ'ΦΔ, Δ'Φs and s'Φs for all the moves? They differ in how they save work.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxdoe.engine.updates.current import Current
from jaxdoe.engine.updates.forms import Form, Matrix, Square, Vectors
from jaxdoe.engine.updates.inverse import Rows
from jaxdoe.engine.updates.kernels import Each, Symmetric, Symmetric2, SymmetricBlocks
from jaxdoe.engine.updates.objective import Trace
from jaxdoe.problem.units.pure_error import between_pairs
from jaxdoe.support.arrays import AnyArray, dot, namespace, take, times

MOST_PRODUCTS = 2**21  # numbers in a table


class Panel(NamedTuple):
    """The runs that are offered other settings in one step, each alone or with its replicates."""

    indices: Int[AnyArray, " places"]
    runs: Float[AnyArray, "... places n"]  # w
    sizes: Float[AnyArray, "... places"]  # w'w
    totals: Float[AnyArray, "... places columns"]  # s
    rows: Float[AnyArray, "... places columns"]  # each run's own, in the first run's units


class Changes:
    symmetric: Any = Symmetric2

    def __init__(self, runs: AnyArray, totals: Vectors, overlap: AnyArray) -> None:
        self.runs, self.totals, self.overlap = runs, totals, overlap  # w, s and w'w

    def inner(self, first: Vectors, second: Vectors) -> AnyArray:
        return dot(first, second)[..., None]

    def square(self, form: Form) -> AnyArray:
        """Δ'ΦΔ."""
        raise NotImplementedError

    def cross(self, solved: Vectors) -> AnyArray:
        """Δ'Φs, from Φs."""
        raise NotImplementedError

    def gram(self, form: Form) -> Symmetric:
        solved, own = form.on_runs(self.runs, self.totals, self.inner)
        return self.symmetric(self.square(form), self.cross(solved), own)

    def primary_grams(self, current: Current) -> tuple[Symmetric, dict[Trace, Symmetric]]:
        """In the primary fit's H, and in the H W H of each trace."""
        of_traces = {trace: self.gram(current.variance_form(trace)) for trace in current.objective.primary_weights}
        return self.gram(current.fits.primary.form), of_traces


class CandidateRows(NamedTuple):
    """The rows y that runs may take, laid out for products."""

    rows: Float[AnyArray, "... options columns"]
    columns: Float[AnyArray, "... 1+columns options"]  # below ones, which add what depends on the run alone
    products: Float[AnyArray, "pairs options"] | None  # of the leading columns. With these, y'Φy is one product

    @classmethod
    def of(cls, rows: Float[AnyArray, "... options columns"], with_products: bool = False) -> "CandidateRows":
        xp, products = namespace(rows), None
        if with_products:
            first, second = _pairs(min(rows.shape[1], math.isqrt(2 * MOST_PRODUCTS // len(rows))))
            products = np.ascontiguousarray((rows[:, first] * rows[:, second] * (1 + (first != second))).T)
        return cls(rows, xp.concatenate([xp.ones_like(rows[..., :1]).mT, rows.mT], axis=-2), products)

    def squares(self, form: Form) -> Float[AnyArray, "... 1 options"]:
        """y'Φy."""
        if form.width > self.rows.shape[-2]:
            return dot(form.times(self.rows), self.rows[..., : form.width])[..., None, :]
        matrix, (first, second) = form.as_matrix(self.rows), _pairs(form.width)
        if self.products is not None and len(first) <= len(self.products):
            entries = take(matrix.reshape(*matrix.shape[:-2], 1, -1), first * form.width + second, axis=-1)
            return times(entries, self.products[: len(first)])
        columns = self.columns[..., 1 : 1 + form.width, :]
        return dot(matrix @ columns, columns, axis=-2)[..., None, :]


@cache
def _pairs(width: int) -> tuple[Int[np.ndarray, " pairs"], Int[np.ndarray, " pairs"]]:
    """Those of any fewer columns come first."""
    return np.tril_indices(width)


class ListedChanges(Changes):
    """Each run may take any row y of a list. As Δ = y - x, every product is one of two matrices."""

    def __init__(self, panel: Panel, listed: CandidateRows, n_effects: int) -> None:
        super().__init__(panel.runs, panel.totals, panel.sizes[..., None])
        self.old, self.listed, self.has_one_unit = panel.rows, listed, n_effects == 1

    def _affine(self, constants: Float[AnyArray, "... places"], slopes: Vectors) -> Each:
        joined = namespace(slopes).concatenate([constants[..., None], slopes], axis=-1)
        return times(joined, self.listed.columns[..., : joined.shape[-1], :])

    def square(self, form: Form) -> Each:
        solved = form.times(self.old)
        return self._affine(dot(solved, self.old[..., : form.width]), -2 * solved) + self.listed.squares(form)

    def cross(self, solved: Vectors) -> Each:
        return self._affine(-dot(solved, self.old[..., : solved.shape[-1]]), solved)

    def gram(self, form: Form) -> Symmetric:
        if isinstance(form, Square):
            on_listed = times(form.vector, self.listed.columns[..., 1 : 1 + form.width, :])
            on_old, on_totals = (self.inner(each[..., : form.width], form.vector) for each in (self.old, self.totals))
            return Symmetric2((on_listed - on_old) ** 2, (on_listed - on_old) * on_totals, on_totals**2)
        if type(form) is not Matrix and form.width <= self.listed.rows.shape[-2]:
            form = Matrix(form.as_matrix(self.old))
        if not self.has_one_unit:
            return super().gram(form)
        # Now s is w'w times x, so one product serves for both.
        solved, own = form.on_runs(self.runs, self.totals, self.inner)
        cross, share = self.cross(solved), 1 / self.overlap
        return Symmetric2(self.listed.squares(form) - (2 * share * cross + share * share * own), cross, own)


class Sparse(NamedTuple):
    """The entries of each Δ that may not be 0. The options come in bundles, which share their columns."""

    entries: Float[AnyArray, "... bundles steps few places"]
    columns: Int[AnyArray, "bundles few"]


class SparseChanges(Changes):
    """Each option changes a few columns, so Δ'ΦΔ needs only a small block of Φ."""

    def __init__(self, panel: Panel, parts: list[Sparse], primary_end: int) -> None:
        """`parts` has the primary columns, and perhaps the potential ones."""
        super().__init__(panel.runs, panel.totals, panel.sizes[..., None])
        xp, (entries, columns) = namespace(panel.totals), zip(*parts, strict=True)
        self.primary_end, self.primary = primary_end, parts[0]
        self.whole = parts[0] if len(parts) == 1 else Sparse(xp.concatenate(entries, -2), xp.concatenate(columns, -1))

    def square(self, form: Form) -> Each:
        entries, columns = self.primary if form.width <= self.primary_end else self.whole
        matrix, positions = form.as_matrix(entries), columns[:, None, :, None] * form.width + columns[:, None, None]
        return self._times(take(matrix.reshape(*matrix.shape[:-2], -1), positions, axis=-1) @ entries, entries)

    def cross(self, solved: Vectors) -> Each:
        entries, columns = self.primary if solved.shape[-1] <= self.primary_end else self.whole
        return self._times(take(solved.mT, columns[:, None], axis=-2), entries)

    def _times(self, vectors: AnyArray, entries: AnyArray) -> Each:
        products = dot(vectors, entries, axis=-2)
        return products.reshape(*products.shape[:-3], -1, products.shape[-1]).mT


class SwapChanges(Changes):
    """Each run of a panel may swap its settings with any run. Then w is 1 at the one and -1 at the other."""

    def __init__(self, current: Current, indices: Int[AnyArray, " places"]) -> None:
        rows = current.fits.rows
        super().__init__(current.shared(np.eye(rows.shape[-2], dtype=rows.dtype)), rows, 2)
        self.indices, self.settings = indices, current.objective.in_units(rows)

    def inner(self, first: Vectors, second: Vectors) -> Each:
        return between_pairs(first, second, self.indices)

    def square(self, form: Form) -> Each:
        return self.inner(form.times(self.settings), self.settings[..., : form.width])

    def cross(self, solved: Vectors) -> Each:
        return -self.inner(solved, self.settings[..., : solved.shape[-1]])


class DenseChanges(Changes):
    """Each Δ is written out. That suits a shortlist, and options that change every column."""

    def __init__(self, rows: Rows, runs: Float[AnyArray, "... places n"], changes: AnyArray) -> None:
        """`changes` has the axes places x options x columns."""
        super().__init__(runs, times(runs, rows), self.inner(runs, runs))
        self.changes = changes

    def square(self, form: Form) -> AnyArray:
        return dot(form.times(self.changes), self.changes[..., : form.width])

    def cross(self, solved: Vectors) -> AnyArray:
        return dot(self.changes[..., : solved.shape[-1]], solved[..., None, :])

    def along(self, vectors: Float[AnyArray, "... r c"]) -> tuple[AnyArray, AnyArray]:
        """Δ'v and s'v, for each of r vectors."""
        on_changes, on_totals = (
            times(each[..., : vectors.shape[-1]], vectors.mT) for each in (self.changes, self.totals)
        )
        return on_changes, namespace(vectors).expand_dims(on_totals, vectors.ndim - 1)

    def added_rows(self) -> Float[AnyArray, "... places options n columns"]:
        """w Δ'."""
        return self.runs[..., None, :, None] * self.changes[..., None, :]


class UnitChanges(DenseChanges):
    """The m runs of a unit each change in their own way. So w, s and Δ have an axis of m before their last."""

    symmetric = SymmetricBlocks

    def inner(self, first: Vectors, second: Vectors) -> AnyArray:
        return (first @ second.mT)[..., None, :, :]

    def square(self, form: Form) -> AnyArray:
        return form.times(self.changes) @ self.changes[..., : form.width].mT

    def cross(self, solved: Vectors) -> AnyArray:
        *leading, options, m, _ = self.changes.shape
        products = self.changes[..., : solved.shape[-1]].reshape(*leading, options * m, -1) @ solved.mT
        return products.reshape(*products.shape[:-2], options, m, m)

    def added_rows(self) -> Float[AnyArray, "... places options n columns"]:
        return self.runs.mT[..., None, :, :] @ self.changes
