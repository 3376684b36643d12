"""Scoring designs from scratch in float64: the only source of reported values."""

import math
from collections.abc import Iterable
from dataclasses import fields
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdoe.core.matrices import DesignMatrices
from jaxdoe.core.summary import Summary, TermWeights, summarize_each
from jaxdoe.criteria.base import Criterion
from jaxdoe.criteria.compound import BUILT_IN
from jaxdoe.criteria.custom import Custom
from jaxdoe.criteria.paper import PAPER_CRITERIA
from jaxdoe.errors import DesignError, first_line
from jaxdoe.problem.evidence import first_dependent_column
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.runs import Runs
from jaxdoe.problem.units import RUN
from jaxdoe.runtime.compiling import run
from jaxdoe.runtime.settings import own_settings


def matrices_of(problem: Problem, runs: Runs) -> DesignMatrices:
    """As NumPy arrays, which keep their 64 bits whatever JAX is set to."""
    model, frame = problem.model, problem.frame(runs.units)
    pure_error = tuple(np.int32(runs.pure_error_of(name)) for name in (frame.terms.names if frame.terms else [RUN]))
    return frame.matrices(model.primary(runs.points), model.potential(runs.points), pure_error, problem.prior_variances)


def is_singular(design: DesignMatrices) -> bool:
    return first_dependent_column(np.hstack([design.blocks, design.primary])) is not None


def paper_criteria(problem: Problem) -> list[Criterion]:
    kinds = [kind for kind in PAPER_CRITERIA if problem.primary_columns or not kind.needs_primary]
    return [kind() for kind in kinds if problem.potential_columns or not kind.needs_potential]


def plainest_criterion(problem: Problem) -> str:
    """For a table that is scored without one."""
    return "D" if problem.primary_columns else "Bayes_D"


def criterion_values(
    criteria: tuple[Criterion, ...], weights: tuple[TermWeights, ...], design: DesignMatrices, xp: Any = jnp
) -> Float[Array, " criteria"]:
    summaries = summarize_each(design, weights, xp)
    return xp.stack([criterion(summary) for criterion, summary in zip(criteria, summaries, strict=True)])


class Scorer:
    """Some criteria, checked against a problem."""

    def __init__(self, problem: Problem, criteria: Iterable[Criterion]) -> None:
        # In the order of their labels, so that the order in which they were given compiles nothing.
        self.problem, self.criteria = problem, tuple(sorted(criteria, key=lambda criterion: criterion.label))
        for criterion in self.criteria:
            if criterion.needs_primary and not problem.primary_columns:
                raise DesignError(
                    f"{criterion.label} needs primary terms, and the model has only the intercept. "
                    "Use a criterion such as Bayes_D, or primary='linear'."
                )
            if criterion.needs_potential and not problem.potential_columns:
                why = "has none" if problem.potential is None else "has none beyond the primary terms at these levels"
                raise DesignError(
                    f"{criterion.label} needs potential terms, and the problem {why}. "
                    'Set potential= to a larger model, such as "cubic", or use a criterion such as DP.'
                )
        self.term_weights = tuple(criterion.term_weights(problem) for criterion in self.criteria)
        for criterion in self.criteria:
            if criterion.is_custom:
                fields_read(criterion, problem)

    @classmethod
    def for_report(cls, problem: Problem, criteria: Iterable[Criterion] = ()) -> "Scorer":
        """Those of the paper's criteria that apply, and these."""
        return cls(problem, dict.fromkeys([*paper_criteria(problem), *criteria]))

    def _of_kind(self, is_traced: bool) -> tuple[tuple[Criterion, ...], tuple[TermWeights, ...]]:
        """The built-in criteria run on NumPy arrays as well, and so compile nothing. A user's is traced."""
        own = [
            i
            for i, each in enumerate(self.criteria)
            if is_traced == (each.is_custom or type(each) not in BUILT_IN.values())
        ]
        return tuple(self.criteria[i] for i in own), tuple(self.term_weights[i] for i in own)

    def values(self, design: DesignMatrices) -> dict[str, float]:
        """Each criterion by its label. All are infinite for a design that cannot fit the model."""
        if is_singular(design):
            return {criterion.label: math.inf for criterion in self.criteria}
        with np.errstate(all="ignore"):
            criteria, weights = self._of_kind(is_traced=False)
            found = (
                dict(zip(criteria, criterion_values(criteria, weights, design, np).tolist(), strict=True))
                if criteria
                else {}
            )
        criteria, weights = self._of_kind(is_traced=True)
        if criteria:
            found.update(
                zip(criteria, run(criterion_values, (criteria,), (weights, design), quick=True).tolist(), strict=True)
            )
        values = [found[each] for each in self.criteria]
        if min(design.pure_error) == 0:  # a user's formula may well come to 0/0 there
            values = [math.inf if math.isnan(value) else value for value in values]
        for criterion, value in zip(self.criteria, values, strict=True):
            if not value > 0:
                raise DesignError(
                    f"The criterion {criterion.label} gave {value:g}, but a criterion must be positive, and smaller "
                    "for a better design. Return a determinant or a variance itself, and not its log or its negative."
                )
        return {criterion.label: value for criterion, value in zip(self.criteria, values, strict=True)}


class _Recorder:
    """A summary that notes which of its fields are read."""

    def __init__(self, summary: Summary) -> None:
        self._summary, self._reads = summary, set[str]()

    def __getattr__(self, name: str) -> Any:
        self._reads.add("pure_error_df" if name in ("log_f_quantile", "pure_error") else name)
        return getattr(self._summary, name)


def fields_read(criterion: Criterion, problem: Problem) -> frozenset[str]:
    """Trace a criterion without computing it, to learn what the search must keep up to date."""
    n, model, frame = problem.runs, problem.model, problem.frame(problem.layout.searched)
    counts = (np.int32(0),) * (len(frame.terms.names) if frame.terms else 1)
    design = frame.matrices(
        np.empty((n, model.n_primary)), np.empty((n, model.n_potential)), counts, problem.prior_variances
    )
    leaves, structure = jax.tree.flatten(design)
    return _fields_read(criterion, structure, tuple(jax.ShapeDtypeStruct(each.shape, each.dtype) for each in leaves))


@lru_cache(maxsize=256)
def _fields_read(criterion: Criterion, structure: Any, shapes: tuple[jax.ShapeDtypeStruct, ...]) -> frozenset[str]:
    reads: set[str] = set()

    def traced(scalar: Array, design: DesignMatrices) -> Any:
        (n, p), terms, parts = design.primary.shape, design.frame.terms, {(0, 0): scalar}
        known: dict[str, Any] = {"n_runs": n, "n_primary": p, "n_potential": len(design.tau2), "matrices": design}
        known |= {"terms": terms, "pure_error_df": design.pure_error_df, "pure_error": design.pure_error}
        known |= {"variance_parts": parts, "posterior_variance_parts": parts}
        recorder: Any = _Recorder(Summary(**{field.name: known.get(field.name, scalar) for field in fields(Summary)}))
        value = criterion.raw_value(recorder) if isinstance(criterion, Custom) else criterion.log_value(recorder)
        reads.update(recorder._reads)
        return value

    try:
        with own_settings():
            value = jax.eval_shape(traced, jax.ShapeDtypeStruct((), np.float64), jax.tree.unflatten(structure, shapes))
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
    if "largest_variance" in reads and isinstance(criterion, Custom):
        raise DesignError(f"{criterion.label} reads largest_variance, which only G can. Put G in a compound with it.")
    return frozenset(reads)
