"""Criteria that only JAX can run: users' functions, and those that read a design's matrices.

In a compiled search they are part of the program. A search that runs in NumPy compiles each by itself, which is quick.

A function of the matrices must be recomputed for each move. If it depends on the rows only through their Gram matrix
G, its gradient ranks the moves first: tr(W G⁻¹) with W = -G (∂f/∂G) G has the same gradient, and an exact update.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap
from jaxtyping import Float, Int

from jaxdoe.criteria.matrices import design_matrices_of
from jaxdoe.criteria.summary import Scalar, Subset, Summary, TermWeights, summarize
from jaxdoe.engine.penalties import LOG_OF_ZERO
from jaxdoe.engine.updates.forms import Form, Matrix
from jaxdoe.engine.updates.kernels import Each
from jaxdoe.engine.updates.objective import LogCriterion, Objective
from jaxdoe.problem.units.effects import UnitEffects
from jaxdoe.support.arrays import AnyArray, namespace
from jaxdoe.support.factoring import invert
from jaxdoe.support.runtime.compiling import run_on_cpu

BLOCK_NUMBERS = 2**16  # in one call from NumPy. Calls have one shape, so that a function is compiled once
GRAM_RIDGE = 1e-9
SAME_LOG_VALUE = 1e-7


class Inputs(NamedTuple):
    """What one criterion reads. Each array has the same leading axes, or broadcasts to them."""

    fields: dict[str, Any]  # of the summary
    pure_error: tuple[Int[AnyArray, "*each"], ...] | None
    rows: Float[AnyArray, "*each n columns"] | None


@dataclass(frozen=True)
class OfSubset:
    """A criterion of some of the terms. No update follows their block of M⁻¹, so it is read from the matrices."""

    criterion: LogCriterion
    subset: Subset
    is_custom: ClassVar[bool] = False

    def log_value(self, summary: Summary) -> Scalar:
        return self.criterion.log_value(summarize(summary.matrices, TermWeights(subset=self.subset)))


class _Setting(NamedTuple):
    effects: UnitEffects
    tau: Float[AnyArray, " q"]


def summary_of(objective: Objective, inputs: Inputs) -> Summary:
    return _summary(objective.model.n_primary, _Setting(objective.effects, objective.tau), inputs)


def _summary(p: int, setting: _Setting, inputs: Inputs) -> Summary:
    (effects, tau), (fields, pure_error, rows) = setting, inputs
    n, q, u = len(effects.blocks), len(tau), effects.columns.shape[1]
    counts = pure_error or (np.int32(0),) * (len(effects.terms.names) if effects.terms else 1)
    known: dict[str, Any] = {"logdet_information": effects.average_variance}  # even unread, it tells the kind of array
    known |= {"n_runs": n, "n_primary": p, "n_potential": q, "terms": effects.terms}
    known |= {"pure_error_df": counts[0], "pure_error": counts}
    if rows is not None:
        potential = rows[:, u + p :] / tau if rows.shape[1] > u + p else jnp.zeros((n, q), rows.dtype)
        known["matrices"] = design_matrices_of(effects, rows[:, u : u + p], potential, counts, tau**2)
    return Summary.of(**known | fields)


def _log_value(criterion: LogCriterion, p: int, setting: _Setting, inputs: Inputs) -> Scalar:
    log_value = criterion.log_value(_summary(p, setting, inputs))
    return jnp.maximum(log_value.astype(setting.tau.dtype), LOG_OF_ZERO)


def _with_gradient(criterion: LogCriterion, p: int, setting: _Setting, inputs: Inputs) -> tuple[Scalar, Any]:
    def log_value(fields: dict[str, Any], rows: AnyArray) -> Scalar:
        return _log_value(criterion, p, setting, Inputs(fields, inputs.pure_error, rows))

    return jax.value_and_grad(log_value, (0, 1))(inputs.fields, inputs.rows)


def _one(wanted: str, criterion: LogCriterion, p: int) -> Callable[[_Setting, Inputs], Any]:
    return partial(_with_gradient if wanted == "gradient" else _log_value, criterion, p)


def _at_once(function: Callable[[_Setting, Inputs], Any], setting: _Setting, inputs: Inputs) -> Any:
    return jax.vmap(function, (None, 0))(setting, inputs)


def _first_few(wanted: str, criterion: LogCriterion, p: int, setting: _Setting, inputs: Inputs, count: Any) -> Any:
    """For the first `count` designs of a batch, or for more. On a CPU."""
    if inputs.rows is None:
        return _at_once(_one(wanted, criterion, p), setting, inputs)

    def add(index: Any, results: Any) -> Any:
        own = jax.tree.map(lambda each: jax.lax.dynamic_index_in_dim(each, index, keepdims=False), inputs)
        result = _one(wanted, criterion, p)(setting, own)
        return jax.tree.map(lambda each, one: jax.lax.dynamic_update_index_in_dim(each, one, index, 0), results, result)

    values = jnp.zeros(len(inputs.rows), setting.tau.dtype)
    return jax.lax.fori_loop(0, count, add, (values, (inputs.fields, inputs.rows)) if wanted == "gradient" else values)


def _evaluated(wanted: str, objective: Objective, index: int, inputs: Inputs) -> Any:
    """A CPU takes a function of the matrices one design at a time, since batched LAPACK calls can deadlock XLA."""
    xp, static = namespace(objective.tau), (wanted, objective.parts[index].criterion, objective.model.n_primary)
    setting, numbers = _Setting(objective.effects, objective.tau), (inputs.fields, inputs.pure_error)
    shapes = [each.shape for each in jax.tree.leaves(numbers)]
    shape = np.broadcast_shapes((1, 1), *shapes, () if inputs.rows is None else inputs.rows.shape[:-2])

    def flattened(array: AnyArray, own_axes: tuple[int, ...] = ()) -> AnyArray:
        return xp.broadcast_to(array, (*shape, *own_axes)).reshape(math.prod(shape), *own_axes)

    fields, pure_error = jax.tree.map(flattened, numbers)
    flat = Inputs(fields, pure_error, None if inputs.rows is None else flattened(inputs.rows, inputs.rows.shape[-2:]))
    if not jax.tree.leaves(flat):  # a constant
        flat = flat._replace(fields={"logdet_information": xp.zeros(1, objective.tau.dtype)})
    if xp is np:
        results = _in_blocks(lambda block, count: run_on_cpu(_first_few, static, (_wide(setting), block, count)), flat)
    else:
        one = _one(*static)
        on_cpu = partial(_at_once, one if inputs.rows is None else sequential_vmap(one))
        results = jax.lax.platform_dependent(setting, flat, cpu=on_cpu, default=partial(_at_once, one))
    return jax.tree.map(lambda each: each.reshape(*shape, *each.shape[1:]).astype(objective.tau.dtype), results)


def _wide(tree: Any) -> Any:
    """In 64 bits, so that proposals in 32 compile no second program."""
    return jax.tree.map(lambda each: np.asarray(each, np.float64 if each.dtype.kind == "f" else np.int32), tree)


def _in_blocks(function: Callable[[Inputs, Any], Any], inputs: Inputs) -> Any:
    leaves, structure = jax.tree.flatten(_wide(inputs))
    size, results = max(BLOCK_NUMBERS // sum(each[0].size for each in leaves), 1), []
    for start in range(0, len(leaves[0]), size):
        count = min(size, len(leaves[0]) - start)
        block = [np.zeros((size, *each.shape[1:]), each.dtype) for each in leaves]
        for filled, each in zip(block, leaves, strict=True):
            filled[:count] = each[start : start + count]
        results.append(function(jax.tree.unflatten(structure, block), np.int32(count)))
    return jax.tree.map(lambda *blocks: np.concatenate(blocks)[: len(leaves[0])], *results)


def traced_log_values(objective: Objective, index: int, inputs: Inputs) -> Each:
    return _evaluated("value", objective, index, inputs)


def depends_on_gram(objective: Objective, index: int, inputs: Inputs) -> bool:
    """Whether a criterion stays as it is when these runs are turned into one another, and has a gradient. In NumPy."""
    assert inputs.rows is not None
    units = np.linalg.qr(objective.effects.columns)[0]
    direction = np.random.default_rng(0).normal(size=len(units))
    direction -= units @ (units.T @ direction)
    reflected = inputs.rows - 2 * np.outer(direction, direction) / (direction @ direction) @ inputs.rows
    before, after = (
        traced_log_values(objective, index, inputs._replace(rows=each)) for each in (inputs.rows, reflected)
    )
    if not np.abs(after - before).max() < SAME_LOG_VALUE:
        return False
    try:
        by_rows = _evaluated("gradient", objective, index, inputs)[1][1]
    except Exception:  # JAX cannot differentiate it
        return False
    return bool(np.isfinite(by_rows).all() and by_rows.any())


class StandIn:
    """A criterion that reads the matrices, to first order around a chain's design."""

    def __init__(self, objective: Objective, index: int, now: Inputs) -> None:
        xp, self.now = namespace(objective.tau), now
        usable = now._replace(pure_error=now.pure_error and tuple(xp.maximum(each, 1) for each in now.pure_error))
        self.nearby, gradient = _evaluated("gradient", objective, index, usable)
        if now.pure_error:  # with one degree of freedom less, as it is, and with one more
            nearby = (xp.maximum(now.pure_error[0] + np.arange(-1, 2, dtype=np.int32), 0), *now.pure_error[1:])
            self.nearby = traced_log_values(objective, index, now._replace(pure_error=nearby))
        self.slopes, by_rows = jax.tree.map(lambda each: xp.where(xp.isfinite(each), each, 0), gradient)
        self.form = _gram_gradient(objective, self.now.rows[..., 0, 0, :, :], by_rows[..., 0, 0, :, :])  # type: ignore[index]

    def log_values(self, after: Inputs, by_rows: Each) -> Each:
        """`by_rows` is the trace of K with `form`."""
        xp, total = namespace(by_rows), self.nearby
        if after.pure_error and self.now.pure_error:
            gained = after.pure_error[0] - self.now.pure_error[0]
            total = xp.where(gained < 0, total[..., :1], xp.where(gained > 0, total[..., 2:], total[..., 1:2]))
        changes = jax.tree.map(lambda slope, new, old: slope * (new - old), self.slopes, after.fields, self.now.fields)
        return sum(jax.tree.leaves(changes), total + by_rows)


def _gram_gradient(objective: Objective, rows: Float[AnyArray, "... n c"], by_rows: AnyArray) -> Form:
    """∂f/∂G, from ∂f/∂X = 2 X ∂f/∂G."""
    xp, u, dtype = namespace(rows), objective.n_effects, rows.dtype
    rows, by_rows = rows.astype(np.float64), by_rows[..., u:].astype(np.float64)
    gram = rows.mT @ rows
    known = invert(gram + GRAM_RIDGE * np.eye(gram.shape[-1]))[0] @ (rows.mT @ by_rows) / 2
    # The units' columns never change, so no derivative gives their corner. This one is right for a function of M.
    means = gram[..., :u, u:] / objective.effects.sizes[:, None]
    left = xp.concatenate([-known[..., :u, :] @ means.mT, known[..., :u, :].mT], axis=-2)
    whole = xp.concatenate([left, known], axis=-1)
    return Matrix(((whole + whole.mT) / 2).astype(dtype))
