"""The summary of a neighbouring design by low-rank updates; `kernels.py` has the notation.

All that a change Δ does to the totals follows from a few quadratic forms Φ, through Δ'ΦΔ, Δ'Φs and s'Φs.
Below, ρ(v) = vq - A'vp is what the primary fit leaves of a row's potential columns.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdoe.core.replicates import Repeats
from jaxdoe.core.summary import Scalar, weigh
from jaxdoe.exchange.fits import Fits, Totals, region_variances
from jaxdoe.exchange.inverse import Rows, Runs, Vector
from jaxdoe.exchange.kernels import Symmetric, Symmetric2, SymmetricBlocks, each_row, inner, outer
from jaxdoe.exchange.objective import Objective, Trace


class Forms(NamedTuple):
    """Something about each quadratic form that the objective needs: a vector Φv, or a number u'Φv."""

    primary: Any  # H of the primary fit
    full: Any  # H of the full fit
    variance: dict[Trace, Any]  # H W H
    posterior_variance: dict[Trace, Any]  # H PP' H, in the full fit
    residual: Any  # ρ(u)'ρ(v)
    alias: dict[Trace, Any]  # ρ(u)'A'W H v, made symmetric


def forms_times(objective: Objective, fits: Fits, vector: Vector, full_solved: Vector | None = None) -> Forms:
    """Φv for each form. `full_solved` is Hv in the full fit, where the caller has a more accurate one."""
    if vector.ndim > 1:
        return jax.vmap(lambda *own: forms_times(objective, fits, *own))(vector, full_solved)
    primary, full, alias = fits.primary, fits.full, fits.alias
    solved = primary.times(vector)
    weighted = {i: weigh(objective.primary_weight(i), solved) for i in objective.traces("variance", "squared_bias")}
    forms = Forms(solved, None, {i: primary.times(each) for i, each in weighted.items()}, {}, None, {})

    if full is not None:
        full_solved = full.times(vector) if full_solved is None else full_solved
        start = objective.primary_end
        posterior = {
            i: full.times(jnp.pad(weigh(objective.potential_weight(i), full_solved[start:]), (start, 0)))
            for i in objective.traces("posterior_variance")
        }
        forms = forms._replace(full=full_solved, posterior_variance=posterior)

    if alias is not None:

        def transposed_residual(potential: Vector) -> Vector:
            return jnp.concatenate([-potential @ alias.T, potential])

        residual = _alias_residual(objective, alias, vector)
        mixed = {}
        for i in objective.traces("squared_bias"):
            back = primary.times(weigh(objective.primary_weight(i), residual @ alias.T))
            mixed[i] = (transposed_residual(weighted[i] @ alias) + jnp.pad(back, (0, len(residual)))) / 2
        forms = forms._replace(residual=transposed_residual(residual), alias=mixed)
    return forms


def _alias_residual(objective: Objective, alias: Float[Array, "P q"], vector: Vector) -> Vector:
    return vector[..., objective.primary_end : objective.potential_end] - vector[..., : objective.primary_end] @ alias


def forms_dot(vector: Vector, products: Forms) -> Forms:
    """u'Φv for each form, from u and the vectors Φv."""
    return jax.tree.map(lambda product: (product @ vector[..., : product.shape[-1]].T).T, products)


def forms_square(objective: Objective, fits: Fits, vector: Vector) -> Forms:
    """v'Φv for each form."""
    squares = forms_dot(vector, forms_times(objective, fits, vector))
    return squares if fits.full is None else squares._replace(full=fits.full.square(vector))


class Leaving(NamedTuple):
    """All that depends on which runs change, and not on what they change to."""

    runs: Runs  # w
    total: Vector  # s
    products: Forms  # Φs
    squares: Forms  # s'Φs; the slack in place of it for the two fits
    block_slack: Scalar  # the slack of the fit of the units alone
    block_residuals: Float[Array, " draws"]  # w' times each contamination's residuals in that fit
    residuals: Float[Array, " draws"]  # and in the primary fit


def leaving(objective: Objective, fits: Fits, runs: Runs, total: Vector) -> Leaving:
    """`total` is s, but for the columns of the units."""
    in_blocks = runs @ objective.nuisance.columns
    total = jnp.concatenate([in_blocks, total[..., objective.n_nuisance :]], axis=-1)
    full_solved, full_slack = (None, None) if fits.full is None else fits.full.on_runs(runs, total)
    products = forms_times(objective, fits, total, full_solved)
    squares = forms_dot(total, products)
    squares = squares._replace(primary=inner(runs, runs) - squares.primary, full=full_slack)
    shares = in_blocks / objective.nuisance.sizes
    return Leaving(
        runs=runs,
        total=total,
        products=products,
        squares=squares,
        block_slack=inner(runs, runs) - shares @ in_blocks.T,
        block_residuals=total[..., objective.potential_end :] - shares @ fits.block_sums,
        residuals=_response_residuals(objective, fits, total),
    )


def _response_residuals(objective: Objective, fits: Fits, vector: Vector) -> Float[Array, " draws"]:
    return each_row(lambda one: one[objective.potential_end :] - fits.shifts @ one[: objective.primary_end], vector)


class Change(NamedTuple):
    """Δ = new - old. The two stay apart, so that a batch of candidates is one matrix product with their table."""

    old: Vector
    new: Vector
    squares: Forms  # Δ'ΦΔ
    repeats: Repeats | None  # after the change


class Preview(NamedTuple):
    totals: Totals
    rank_ratio: Scalar  # of the primary fit
    grams: Forms  # each form over (Δ, s)
    kernel: Symmetric  # K of the primary fit
    full_kernel: Symmetric | None


def preview(objective: Objective, fits: Fits, left: Leaving, change: Change) -> Preview:
    """The totals after a change, in time linear in the number of columns."""
    old, new, totals = change.old, change.new, fits.totals
    crosses = jax.tree.map(jnp.subtract, forms_dot(new, left.products), forms_dot(old, left.products))
    symmetric = Symmetric2 if new.ndim == 1 else SymmetricBlocks
    grams = jax.tree.map(symmetric, change.squares, crosses, left.squares)
    kernel, log_ratio, rank_ratio = grams.primary.kernel()

    logdet_full, full_kernel, posterior_variance = None, None, {}
    if totals.logdet_full is not None:
        full_kernel, log_full_ratio, _ = grams.full.kernel()
        logdet_full = totals.logdet_full + log_full_ratio
        for i, trace in totals.posterior_variance.items():
            posterior_variance[i] = trace - full_kernel.trace_with(grams.posterior_variance[i])

    # β'Bβ is the residual sum of squares of the units' fit less that of the primary fit.
    response = new[..., objective.potential_end :] - old[..., objective.potential_end :]
    residuals = _response_residuals(objective, fits, new) - _response_residuals(objective, fits, old)
    gains = response * (jnp.dot(left.block_slack, response) + 2 * left.block_residuals)
    bias = totals.bias + (gains if new.ndim == 1 else gains.sum(axis=0))
    bias -= kernel.quadratic(residuals, left.residuals)

    def largest_variance(index: Trace) -> Scalar:
        solved, variances = region_variances(objective, index, fits.primary)
        along_new, along_old, along_total = (
            (solved @ each[..., : solved.shape[1]].T).T for each in (new, old, left.total)
        )
        return jnp.max(variances - kernel.quadratic(along_new - along_old, along_total))

    def squared_bias(index: Trace) -> Scalar:
        second_order = kernel.around(grams.variance[index]).trace_with(grams.residual)
        return totals.squared_bias[index] + 2 * kernel.trace_with(grams.alias[index]) + second_order

    after = Totals(
        logdet_primary=totals.logdet_primary + log_ratio,
        logdet_full=logdet_full,
        variance={i: trace - kernel.trace_with(grams.variance[i]) for i, trace in totals.variance.items()},
        posterior_variance=posterior_variance,
        squared_bias={i: squared_bias(i) for i in totals.squared_bias},
        largest_variance={i: largest_variance(i) for i in totals.largest_variance},
        bias=bias,
        repeats=change.repeats,
    )
    return Preview(after, rank_ratio, grams, kernel, full_kernel)


def changed_rows(fits: Fits, left: Leaving, step: Vector) -> Rows | None:
    return None if fits.rows is None else fits.rows + outer(left.runs, step)


def apply_change(objective: Objective, fits: Fits, left: Leaving, step: Vector, after: Preview) -> Fits:
    """The fits after the change Δ = `step`."""
    along_step, along_total = after.kernel.times(fits.primary.times(step), left.products.primary)
    alias, full = fits.alias, fits.full
    if alias is not None:
        residual_step, residual_total = (_alias_residual(objective, alias, each) for each in (step, left.total))
        alias += outer(along_step, residual_step) + outer(along_total, residual_total)
    if full is not None and after.full_kernel is not None:
        full = full.updated(left.runs, left.total, step, after.full_kernel)
    residuals = _response_residuals(objective, fits, step)
    return Fits(
        rows=changed_rows(fits, left, step),
        block_sums=fits.block_sums
        + outer(left.total[..., : objective.n_nuisance], step[..., objective.potential_end :]),
        primary=fits.primary.updated(left.runs, left.total, step, after.kernel),
        full=full,
        alias=alias,
        shifts=fits.shifts + outer(residuals, along_step) + outer(left.residuals, along_total),
        totals=after.totals,
    )


def carry_squares(squares: Forms, row: Vector, step_products: Forms, left: Leaving, after: Preview) -> Forms:
    """y'Φy after a change, from its value before.

    In the new fit, a row y acts as y - [Δ, s] g acts in the old one, with g = K [Δ, s]'Hy.
    """
    crosses = jax.tree.map(lambda d, s: (d, s), forms_dot(row, step_products), forms_dot(row, left.products))
    grams = after.grams

    def shifted(square: Scalar, cross: tuple[Scalar, Scalar], gram: Symmetric, g: tuple[Scalar, Scalar]) -> Scalar:
        return square - 2 * (g[0] * cross[0] + g[1] * cross[1]) + gram.quadratic(*g)

    def shifted_cross(cross: tuple[Scalar, Scalar], gram: Symmetric) -> tuple[Scalar, Scalar]:
        d, s = gram.times(*g)
        return cross[0] - d, cross[1] - s

    g = after.kernel.times(*crosses.primary)
    carried = squares._replace(
        primary=squares.primary - after.kernel.quadratic(*crosses.primary),
        variance={i: shifted(each, crosses.variance[i], grams.variance[i], g) for i, each in squares.variance.items()},
    )
    if after.full_kernel is not None:
        full_g = after.full_kernel.times(*crosses.full)
        carried = carried._replace(
            full=squares.full - after.full_kernel.quadratic(*crosses.full),
            posterior_variance={
                i: shifted(each, crosses.posterior_variance[i], grams.posterior_variance[i], full_g)
                for i, each in squares.posterior_variance.items()
            },
        )
    if squares.residual is not None:
        # The alias forms hold A, which changes too.
        d, s = after.kernel.times(*shifted_cross(crosses.residual, grams.residual))
        alias = {}
        for i, each in squares.alias.items():
            variance_d, variance_s = shifted_cross(crosses.variance[i], grams.variance[i])
            alias[i] = shifted(each, crosses.alias[i], grams.alias[i], g) + d * variance_d + s * variance_s
        carried = carried._replace(residual=shifted(squares.residual, crosses.residual, grams.residual, g), alias=alias)
    return carried
