"""The least-squares fits behind a design's summary, built from scratch.

fit        columns                                gives
primary    N, Xp                                  log det M, M⁻¹, the alias matrix, the bias
full       N, Xp, τ Xq with a unit ridge on Xq    log det S, S⁻¹
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int

from jaxdoe.core.replicates import Repeats
from jaxdoe.core.summary import Scalar, Summary, weigh
from jaxdoe.exchange.inverse import Inverse, Rows, RunsInverse
from jaxdoe.exchange.kernels import ridge_runs
from jaxdoe.exchange.objective import UNUSABLE, Objective, Trace


class Totals(NamedTuple):
    """The running numbers of a design. A dictionary has an entry for each trace that a criterion reads."""

    logdet_primary: Scalar
    logdet_full: Scalar | None
    variance: dict[Trace, Scalar]
    posterior_variance: dict[Trace, Scalar]
    squared_bias: dict[Trace, Scalar]
    largest_variance: dict[Trace, Scalar]
    bias: Float[Array, " draws"]  # β'Bβ for each contamination
    repeats: Repeats | None


class Fits(NamedTuple):
    rows: Rows | None  # kept only for a criterion that reads the matrices, since they are slow to keep up
    block_sums: Float[Array, "u draws"]  # of each contamination's response
    primary: Inverse
    full: Inverse | RunsInverse | None
    alias: Float[Array, "P q"] | None  # the coefficients of the scaled potential columns in the primary fit
    shifts: Float[Array, "draws P"]  # the coefficients of each contamination's response
    totals: Totals


def build_fits(objective: Objective, rows: Rows, treatments: Int[Array, " n"]) -> Fits:
    b, primary_end, potential_end = objective.n_nuisance, objective.primary_end, objective.potential_end
    rows = (rows * objective.is_run[:, None]).at[:, :b].set(objective.nuisance.columns)
    ridge = block_diag(jnp.diag(objective.nuisance.ridge), ridge_runs(rows.dtype) * objective.region_information)
    primary, logdet_primary = Inverse.of(rows, ridge)
    full, logdet_full = _full_fit(objective, rows, ridge) if objective.needs_posterior else (None, None)

    columns, responses = rows[:, :primary_end], rows[:, potential_end:]
    alias = None
    if objective.readers("squared_bias"):
        alias = primary.matrix @ (columns.T @ rows[:, primary_end:potential_end])
    products = responses.T @ columns
    shifts = products @ primary.matrix
    explained_by_blocks = jnp.sum(products[:, :b] ** 2 / objective.nuisance.sizes, axis=1)

    totals = Totals(
        logdet_primary=logdet_primary,
        logdet_full=logdet_full,
        variance={
            i: primary.trailing_trace(objective.primary_weight(i)) + _intercept_rest(objective, i)
            for i in objective.traces("variance")
        },
        posterior_variance={
            i: full.trailing_trace(objective.potential_weight(i))
            for i in objective.traces("posterior_variance")
            if full is not None
        },
        squared_bias={
            i: jnp.sum(alias.T * weigh(objective.primary_weight(i), alias.T))
            for i in objective.traces("squared_bias")
            if alias is not None
        },
        largest_variance={
            i: jnp.max(region_variances(objective, i, primary)[1]) for i in objective.traces("largest_variance")
        },
        bias=jnp.sum(shifts * products, axis=1) - explained_by_blocks,
        repeats=objective.replication.repeats(treatments) if objective.needs_pure_error else None,
    )
    kept_rows = rows if objective.readers("matrices") else None
    return Fits(kept_rows, products[:, :b].T, primary, full, alias, shifts, totals)


def _intercept_rest(objective: Objective, trace: Trace) -> Scalar | float:
    """The part of tr(W H) that comes from the random effects' mean, which N leaves out."""
    weight = objective.term_weights[trace[0]].primary
    if objective.frame.is_plain or len(trace) > 1 or weight is None or weight.ndim < 2:
        return 0.0
    return weight[0, 0] * objective.nuisance.intercept()[1]


def uses_runs_inverse(n: int, q: int) -> bool:
    return q > 1.5 * n


def _full_fit(objective: Objective, rows: Rows, ridge: Float[Array, "P P"]) -> tuple[Inverse | RunsInverse, Scalar]:
    q = objective.model.n_potential
    if uses_runs_inverse(len(rows), q):
        return RunsInverse.of(rows, ridge, q)
    return Inverse.of(rows, block_diag(ridge, jnp.eye(q, dtype=rows.dtype)))


def region_variances(
    objective: Objective, trace: Trace, primary: Inverse
) -> tuple[Float[Array, "points P"], Float[Array, " points"]]:
    """Hr and r'Hr for each point r of a criterion's region."""
    region = objective.at_average_unit(jnp.asarray(objective.term_weights[trace[0]].region))
    solved = region @ primary.matrix
    return solved, jnp.sum(solved * region, axis=1) + (
        0 if objective.frame.is_plain else objective.nuisance.intercept()[1]
    )


def missing_rank(objective: Objective, fits: Fits) -> Scalar:
    """How many directions the ridge alone holds up."""
    trace = fits.primary.trailing_trace(objective.region_information)
    return jnp.round(
        jnp.abs(ridge_runs(objective.tau.dtype) * trace)
    )  # rounding can outweigh the ridge, and turn its sign


def _mean_over_draws(values: Float[Array, " 1+draws"]) -> Scalar:
    # As a product, because XLA does not vectorise the logs inside a sum.
    return values @ jnp.full_like(values, 1 / (len(values) - 1)).at[0].set(0)


def score(objective: Objective, totals: Totals, rows: Rows | None) -> Scalar:
    """The objective at these totals."""
    b, primary_end = objective.n_nuisance, objective.primary_end
    logdet_posterior = None
    if totals.logdet_full is not None:
        logdet_posterior = totals.logdet_full - totals.logdet_primary - 2 * jnp.sum(jnp.log(objective.tau))
    bias, frame = jnp.maximum(totals.bias, 0), objective.frame
    pure_error = totals.repeats and objective.replication.pure_error(totals.repeats)
    shared: dict[str, Any] = {
        "n_runs": len(frame.blocks),
        "n_primary": objective.model.n_primary,
        "n_potential": objective.model.n_potential,
        "pure_error_df": pure_error and pure_error[0],
        "pure_error": pure_error,
        "terms": frame.terms,
        "logdet_information": totals.logdet_primary - objective.logdet_offset,
        "logdet_posterior": logdet_posterior,
        "point_bias": bias[0] if len(bias) else None,
        "expected_log_bias": _mean_over_draws(jnp.log(1 + bias)) if len(bias) > 1 else None,
    }
    if rows is not None and pure_error:
        potential = rows[:, primary_end : objective.potential_end] / objective.tau
        shared["matrices"] = frame.matrices(rows[:, b:primary_end], potential, pure_error, objective.tau**2)

    def own(index: int) -> dict[str, Any]:
        traces = ("variance", "posterior_variance", "squared_bias", "largest_variance")
        parts = {
            f"{name}_parts": {
                key[1:]: part for key, part in getattr(totals, name).items() if key[0] == index and key[1:]
            }
            for name in traces[:2]
        }
        return parts | {name: getattr(totals, name).get((index,)) for name in traces}

    total = objective.score([Summary.of(**shared, **own(index)) for index in range(len(objective.criteria))])
    if frame.is_plain or not pure_error or totals.repeats is None:
        return total
    # Pure error may be several replicates away here, so the designs without it need a slope towards it.
    lacking, unrepeated = sum(df == 0 for df in pure_error), 1 - totals.repeats[-1] / len(frame.blocks)
    distance = (lacking + unrepeated) / (len(pure_error) + 1)
    return jnp.where(total < UNUSABLE, total, UNUSABLE * (1 + distance.astype(total.dtype)))
