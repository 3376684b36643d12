"""Tracing a criterion without computing it, to learn what it reads and how much work it is."""

import math
from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import fields
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxprs_in_params

from jaxdoe.criteria.base import Criterion
from jaxdoe.criteria.clusters import clusters_of
from jaxdoe.criteria.custom import Custom
from jaxdoe.criteria.matrices import DesignMatrices, design_matrices_of
from jaxdoe.criteria.summary import Subset, Summary
from jaxdoe.errors import DesignError, first_line
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.units.effects import UnitEffects
from jaxdoe.support.runtime.settings import own_settings
from jaxdoe.support.runtime.users_code import equations_of, last_seen, remember

# Counted in operations on one number. A product's multiplications are quicker, and each step has its overhead.
STEP_WORK, PRODUCT_WORK = 30, 0.3
FACTORING_WORK = {"cholesky": 30, "triangular_solve": 30, "lu": 40, "qr": 80, "eigh": 150, "svd": 300, "eig": 300}
KINKED = frozenset({"reduce_max", "reduce_min", "sort", "top_k", "eigh", "svd"})

Shapes = tuple[jax.ShapeDtypeStruct, ...]


class Needs(NamedTuple):
    reads: frozenset[str]  # fields of the summary. "matrices.potential" says that Xq is among the matrices read
    work: float  # for one design
    has_kinks: bool  # it may take the largest or the least of some numbers


class _Recorder:
    """A summary that notes which of its fields are read."""

    def __init__(self, summary: Summary) -> None:
        self._summary, self._reads = summary, set[str]()

    def __getattr__(self, name: str) -> Any:
        self._reads.add("pure_error_df" if name in ("log_f_quantile", "pure_error") else name)
        return getattr(self._summary, name)


def trace_afresh(criterion: Criterion, problem: Problem) -> None:
    """Check a user's criterion, and note what it computes now."""
    remember(code_of(criterion), _traced(criterion, *_shapes(problem))[0])


def needs_of(criterion: Criterion, problem: Problem) -> Needs:
    if not criterion.needs_model:
        return Needs(frozenset({"matrices", "matrices.points"}), problem.runs**2 * len(problem.factors), False)
    return _needs(criterion, *_shapes(problem), last_seen(code_of(criterion)))


def code_of(criterion: Criterion) -> Any:
    """What a compiled program holds of it that is the user's."""
    return criterion.function if type(criterion) is Custom else criterion


def _shapes(problem: Problem) -> tuple[Any, Shapes]:
    """Of its design matrices, with their structure."""
    units, likelihood, m = problem.pinning.searched, problem.likelihood, problem.n_outputs
    rows, effects, parameters = problem.runs, problem.effects_of(units), None
    if likelihood is not None:
        clusters, parameters = clusters_of(likelihood, units), OrderedDict.fromkeys(likelihood.names, np.float64(0))
        rows = (m * rows if clusters is None else clusters.n_rows(m)) + len(likelihood.variance_names)
        effects = effects if rows == problem.runs else UnitEffects.of_blocks(np.ones((rows, 1)))
    design = design_matrices_of(
        effects,
        np.empty((rows, len(problem.judged_columns))),
        np.empty((rows, m * problem.model.n_potential)),
        (np.int32(0),) * (len(effects.terms.names) if effects.terms else 1),
        np.repeat(problem.prior_variances, m),
        np.empty((problem.runs, len(problem.factors))),
        parameters,
    )
    leaves, structure = jax.tree.flatten(design)
    return structure, tuple(jax.ShapeDtypeStruct(each.shape, each.dtype) for each in leaves)


def _traced(criterion: Criterion, structure: Any, shapes: Shapes) -> tuple[ClosedJaxpr, set[str]]:
    """Its trace, and the fields of the summary that it reads."""
    reads: set[str] = set()

    def traced(scalar: Any, design: DesignMatrices) -> Any:
        (n, p), terms, parts = design.primary.shape, design.effects.terms, {(0, 0): scalar}
        known: dict[str, Any] = {"n_runs": n, "n_primary": p, "n_potential": len(design.tau2), "matrices": design}
        known |= {"terms": terms, "pure_error_df": design.pure_error_df, "pure_error": design.pure_error}
        known |= {"variance_parts": parts, "posterior_variance_parts": parts, "subset": Subset((0,))}
        recorder: Any = _Recorder(Summary(**{field.name: known.get(field.name, scalar) for field in fields(Summary)}))
        value = criterion.raw_value(recorder) if isinstance(criterion, Custom) else criterion.log_value(recorder)
        reads.update(recorder._reads)
        return value

    design = jax.tree.unflatten(structure, shapes)
    try:
        with own_settings():
            program, value = jax.make_jaxpr(traced, return_shape=True)(jax.ShapeDtypeStruct((), np.float64), design)
    except DesignError:
        raise
    except Exception as error:
        raise DesignError(
            f"JAX cannot trace the criterion {criterion.label}: {first_line(error)}\n"
            "Write it as a function of one argument with jax.numpy, and use jnp.where in place of `if`."
        ) from error
    if getattr(value, "shape", None) != () or not jnp.issubdtype(value.dtype, jnp.number):
        raise DesignError(
            f"The criterion {criterion.label} must return one positive number, but it returns "
            f"{f'an array of shape {value.shape}' if getattr(value, 'shape', ()) else 'something else'}. "
            "Reduce it with a mean, a maximum or a determinant."
        )
    for field, owner in {"largest_variance": "G", "aliasing": "QB", "logdet_of_subset": "D", "misfit": "T"}.items():
        if field in reads and isinstance(criterion, Custom):
            raise DesignError(
                f"{criterion.label} reads {field}, which only {owner} can. Put {owner} in a compound with it."
            )
    return program, reads


@lru_cache(maxsize=256)
def _needs(criterion: Criterion, structure: Any, shapes: Shapes, state: str | None) -> Needs:
    """`state` keeps the cache from answering for a function that has changed."""
    program, reads = _traced(criterion, structure, shapes)
    jaxpr = program.jaxpr
    used = {id(each) for equation in jaxpr.eqns for each in equation.invars} | set(map(id, jaxpr.outvars))
    is_used = jax.tree.unflatten(structure, [id(each) in used for each in jaxpr.invars[1:]])
    if is_used.potential:
        reads.add("matrices.potential")
    if is_used.points:
        reads.add("matrices.points")
    if any(is_used.parameters.values()):
        reads.add("matrices.parameters")
    if any(is_used.pure_error):
        reads.add("pure_error_df")
    return Needs(frozenset(reads), sum(_work(jaxpr)), not KINKED.isdisjoint(_operations(jaxpr)))


def _operations(jaxpr: Any) -> Iterator[str]:
    """Those on real numbers. Solving equations sorts too, but only its pivots."""
    for equation in equations_of(jaxpr):
        if any(jnp.issubdtype(each.aval.dtype, jnp.floating) for each in equation.invars):
            yield equation.primitive.name


def _work(jaxpr: Any) -> Iterator[float]:
    for equation in jaxpr.eqns:
        name, inner = equation.primitive.name, list(jaxprs_in_params(equation.params))
        shapes: list[Any] = [getattr(each.aval, "shape", ()) for each in (*equation.invars, *equation.outvars)]
        if inner:  # A loop of unknown length counts as ten passes.
            passes = equation.params.get("length", 10 if name == "while" else 1)
            yield passes * sum(sum(_work(each)) for each in inner)
        elif name == "dot_general":
            summed = math.prod(shapes[0][axis] for axis in equation.params["dimension_numbers"][0][0])
            yield STEP_WORK + PRODUCT_WORK * summed * math.prod(shapes[-1])
        elif name in FACTORING_WORK:
            yield STEP_WORK + FACTORING_WORK[name] * math.prod(shapes[0]) * (1 + shapes[0][-1] / 50)
        else:
            yield STEP_WORK + max(map(math.prod, shapes), default=0) / 2
