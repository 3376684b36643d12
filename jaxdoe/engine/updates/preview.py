"""The totals of every neighbour of a design, by low-rank updates. `kernels.py` has the notation.

Most totals change by a trace of K with one form, which costs a few operations for each move. Three are costly, since
they take a step for each draw, each point of the region or each pair of columns. To rank the moves, those are
replaced by their first-order change, which is such a trace again.
"""

from typing import Literal, TypeAlias

import numpy as np

from jaxdoe.engine.updates.changes import Changes, DenseChanges
from jaxdoe.engine.updates.current import Current, Totals, bias_total
from jaxdoe.engine.updates.forms import Matrix, sum_of_squares
from jaxdoe.engine.updates.kernels import Each, Kernel
from jaxdoe.engine.updates.objective import Trace
from jaxdoe.problem.units.pure_error import Repeats
from jaxdoe.support.arrays import namespace

# "exact" takes DenseChanges. "primary" follows only log det M, the traces of M⁻¹ and the pure error.
Detail: TypeAlias = Literal["exact", "ranking", "primary"]

PEAK_POWER = 16  # a point's weight in the stand-in for the largest variance is its variance to this power


def preview(current: Current, changes: Changes, repeats: Repeats | None, detail: Detail) -> tuple[Totals, Kernel]:
    """The totals after each move, and K of the primary fit."""
    now, full = current.totals, current.fits.full
    of_inverse, variance_grams = changes.primary_grams(current)
    kernel = of_inverse.kernel(changes.overlap)
    after = now._replace(
        logdet_primary=now.logdet_primary + kernel.log_ratio,
        variance={i: each - kernel.matrix.trace_with(variance_grams[i]) for i, each in now.variance.items()},
        repeats=repeats,
    )
    if detail == "primary":
        return after._replace(logdet_full=None if full is None else full.logdet + kernel.log_ratio), kernel

    if full is not None:
        full_kernel = changes.gram(full.form).kernel(changes.overlap)
        posterior_variance = {
            i: each - full_kernel.matrix.trace_with(changes.gram(current.posterior_form(i)))
            for i, each in now.posterior_variance.items()
        }
        after = after._replace(logdet_full=full.logdet + full_kernel.log_ratio, posterior_variance=posterior_variance)

    squared_bias = {}
    for i, each in now.squared_bias.items():
        first_order = 2 * kernel.matrix.trace_with(changes.gram(current.alias_form(i)))
        variance_gram = variance_grams[current.objective.variance_trace(i[0])]
        second_order = kernel.matrix.around(variance_gram).trace_with(changes.gram(current.residual_form()))
        squared_bias[i] = each + first_order + second_order
    bias = {name: _bias(current, changes, kernel, name, detail) for name in now.bias}
    aliasing = {i: _aliasing(current, changes, i, detail) for i in now.aliasing}
    largest = {i: _largest_variance(current, changes, kernel, i, detail) for i in now.largest_variance}
    return after._replace(squared_bias=squared_bias, bias=bias, aliasing=aliasing, largest_variance=largest), kernel


def _aliasing(current: Current, changes: Changes, trace: Trace, detail: Detail) -> Each:
    """A move adds sΔ' + Δs' + w'w ΔΔ' to the Gram matrix."""
    pairs, gram = current.objective.pairs[trace], current.grams[trace]
    if detail == "exact":
        assert isinstance(changes, DenseChanges)
        change = pairs.recoded(changes.changes)
        midway = pairs.recoded(changes.totals)[..., None, :] + changes.overlap[..., None] / 2 * change
        added = midway[..., None] * change[..., None, :] + change[..., None] * midway[..., None, :]
        return pairs.total(gram[..., None, None, :, :] + added)
    gradient, curvature = pairs.derivatives(gram)
    gradient = pairs.transposed(pairs.transposed(gradient).mT)
    curvature = np.eye(gram.shape[-1], dtype=gram.dtype) * (curvature * pairs.scales**2)[..., None, :]
    square, cross, _ = changes.gram(Matrix(gradient))
    second_order = changes.overlap**2 * changes.square(Matrix(curvature))
    now = current.totals.aliasing[trace]
    return current.xp.maximum(now + 2 * cross + changes.overlap * square + second_order, now / 10)


def _bias(current: Current, changes: Changes, kernel: Kernel, name: str, detail: Detail) -> Each:
    bias, after_units, after_primary = current.contaminations[name]
    xp, own = namespace(bias), current.units_form().on_runs(changes.runs, changes.totals, changes.inner)[1]
    growth = changes.symmetric(None, None, own).growth(changes.overlap)
    if detail == "exact":
        assert isinstance(changes, DenseChanges)
        gained = growth.quadratic(*changes.along(after_units)) - kernel.matrix.quadratic(*changes.along(after_primary))
        return bias_total(name, bias[..., None, None, :] + gained)

    # For the one draw of the point prior, this is exact.
    shares = 1 / (bias.shape[-1] * (1 + xp.maximum(bias, 0))) if name == "expected_log_bias" else xp.ones_like(bias)
    gained = growth.trace_with(changes.gram(sum_of_squares(after_units, shares)))
    gained = gained - kernel.matrix.trace_with(changes.gram(sum_of_squares(after_primary, shares)))
    if name == "point_bias":
        return xp.abs(current.totals.bias[name] + gained)  # rounding can take it below 0
    return current.totals.bias[name] + xp.log(1 + gained)


def _largest_variance(current: Current, changes: Changes, kernel: Kernel, trace: Trace, detail: Detail) -> Each:
    solved, variances = current.predictions[trace]
    if detail == "exact":
        assert isinstance(changes, DenseChanges)
        return (variances[..., None, None, :] - kernel.matrix.quadratic(*changes.along(solved))).max(axis=-1)
    largest = current.totals.largest_variance[trace]
    shares = (variances / largest[..., 0]) ** PEAK_POWER
    form = sum_of_squares(solved, shares / shares.sum(axis=-1, keepdims=True))
    return largest - kernel.matrix.trace_with(changes.gram(form))
