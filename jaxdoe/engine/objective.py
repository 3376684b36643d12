"""A criterion as a function of the runs, for the user's own JAX code."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxdoe.criteria.compound import as_compound
from jaxdoe.criteria.for_gradients import OfLinearModel
from jaxdoe.criteria.over_prior import OverPrior
from jaxdoe.criteria.scoring import Scorer
from jaxdoe.criteria.summary import Scalar
from jaxdoe.criteria.tracing import needs_of
from jaxdoe.errors import DesignError
from jaxdoe.problem.models.estimability import DEPENDENT
from jaxdoe.problem.problem import Problem, checked_problem
from jaxdoe.problem.region.grid import SAME_SETTING
from jaxdoe.support.factoring import orthonormalize


def objective(problem: Problem, criterion: Any) -> Callable[[Float[Array, "n k"]], Scalar]:
    """A pure JAX function from coded runs to the criterion's value, for `jit`, `vmap` and `grad`.

    The runs are the rows of a design's table, in the problem's blocks and units. A label is coded by its position.
    It has the caller's precision, so call it within `jax.enable_x64(True)` to match `evaluate`.
    A singular design has an infinite value.

    Args:
        problem: the experiment.
        criterion (str, Criterion, function or mapping): as in `search`.

    Returns:
        A function of an n × k array.

    >>> import jax
    >>> import jaxdoe as jd
    >>> value = jd.objective(jd.Problem(jd.cube(1), 2, "linear"), "D")
    >>> jax.jit(jax.grad(value))(jax.numpy.array([[-1.0], [1.0]])).round(3).tolist()
    [[0.5], [-0.5]]
    """
    compound, units = as_compound(criterion), checked_problem(problem).unit_columns.units
    scorer, effects = Scorer(problem, compound.active), problem.effects_of(units)
    replication = units.replication(effects.terms.names[1:] if effects.terms else ())
    counts_replicates = any("pure_error_df" in needs_of(each, problem).reads for each in scorer.criteria)
    weights = np.array([compound.weight_of(each) for each in scorer.criteria])
    criteria: OfLinearModel | OverPrior
    if problem.likelihood is None:
        criteria = OfLinearModel.of(scorer, units, np.arange(problem.runs))
    else:
        criteria = OverPrior.of(problem, units, scorer.criteria, scorer.term_weights, problem.likelihood.report_draws)

    def value(runs: Float[Array, "n k"]) -> Scalar:
        points = jnp.asarray(runs, float)
        if points.shape != (problem.runs, len(problem.factors)):
            raise DesignError(
                f"The objective takes {problem.runs} runs by {len(problem.factors)} factors, and not the shape "
                f"{points.shape}. For several designs, use jax.vmap."
            )

        treatments = jax.lax.stop_gradient(points)
        is_singular: Any = False
        if isinstance(criteria, OfLinearModel):
            columns = criteria.columns(treatments)
            is_singular = _is_singular(jnp.hstack([effects.blocks, columns[:, : problem.model.n_primary]]))
            if criteria.spreading is not None:  # replicates also receive the same from their neighbours
                treatments = jnp.hstack([treatments, columns[:, criteria.spreading.positions]])

        repeats = tuple(_repeats(treatments, each) if counts_replicates else jnp.int32(0) for each in replication.spans)
        found = jnp.exp(criteria.log_values(points, replication.pure_error(repeats)) @ weights)
        return jnp.where(is_singular | (jnp.isnan(found) & ~jnp.isnan(points).any()), jnp.inf, found)

    return value


def _is_singular(columns: Float[Array, "n c"]) -> Bool[Array, ""]:
    """Rounding may leave such a design a huge value, or a NaN."""
    unit = columns / jnp.linalg.norm(columns, axis=0)
    outside = 1 / jnp.diagonal(orthonormalize(unit)[1])
    return ~jnp.all(outside > max(DEPENDENT, 30 * float(jnp.finfo(columns.dtype).eps)))


def _repeats(points: Float[Array, "n k"], span: Any) -> Int[Array, ""]:
    """n - rank[T : span]. The search's own count takes 64 bits, which the caller may not have."""
    same = jnp.abs(points[:, None] - points).max(axis=2) < SAME_SETTING
    copies = jnp.tril(same, -1).any(axis=1).sum(dtype=jnp.int32)
    if not span.shape[1]:
        return copies
    deviations = jax.lax.stop_gradient(span - same / same.sum(axis=1, keepdims=True) @ span)
    return copies - jnp.sum(jnp.linalg.svd(deviations, compute_uv=False) > 1e-4, dtype=jnp.int32)
