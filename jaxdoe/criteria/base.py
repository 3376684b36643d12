"""What every criterion is: a pure function of a summary, with options."""

import copy
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Float

from jaxdoe.criteria.matrices import DesignMatrices
from jaxdoe.criteria.summary import Scalar, Summary, TermWeights, summarize_each
from jaxdoe.errors import DesignError, by_name, finite_number, listing, probability, unknown
from jaxdoe.problem.models.terms import Column, columns_named
from jaxdoe.problem.problem import Problem
from jaxdoe.support.arrays import AnyArray

CORRECTIONS = ("sidak", "bonferroni", "none")


@dataclass(frozen=True, repr=False)
class Criterion:
    """What every criterion is: a function of a `Summary`, for which less is better. It can be a key of a mapping.

    Args:
        name: its label in results, in place of the automatic one.
    """

    name: str | None = field(default=None, kw_only=True)  # its label in results, in place of the automatic one

    needs_model: ClassVar[bool] = True
    needs_primary: ClassVar[bool] = True  # terms besides the intercept
    needs_potential: ClassVar[bool] = False
    needs_pure_error: ClassVar[bool] = False
    is_custom: ClassVar[bool] = False
    shuns_singular: ClassVar[bool] = True  # it grows without limit as the primary model nears singularity
    allows_singular: ClassVar[bool] = False  # it may be finite for a design that cannot fit the whole model

    def __init_subclass__(cls) -> None:
        """A user's class may keep its options in any attributes, and not only in a dataclass's fields."""
        if not cls.__module__.startswith("jaxdoe."):
            cls.is_custom = True
            if "__eq__" not in vars(cls):
                cls.__eq__, cls.__hash__ = _has_same_attributes, lambda self: hash(type(self))  # type: ignore[assignment, method-assign]

    def named(self, name: str) -> "Criterion":
        """A copy with this label."""
        renamed = copy.copy(self)
        object.__setattr__(renamed, "name", name)
        return renamed

    @property
    def kind(self) -> "type[Criterion] | None":
        """The class whose proofs and bounds hold for it."""
        return type(self)

    @property
    def holds_a_function(self) -> bool:
        """A user's, which no file can keep."""
        return self.is_custom

    @property
    def reads_only_matrices(self) -> bool:
        return False

    def log_value(self, summary: Summary) -> Scalar:
        raise NotImplementedError

    def __call__(self, summary: Summary) -> Scalar:
        return summary.xp.exp(self.log_value(summary))

    def term_weights(self, problem: Problem) -> TermWeights:
        """The weights with which this criterion's summary is made."""
        return TermWeights()

    def rounded(self, value: float) -> float:
        """As it is reported."""
        return value

    def __post_init__(self) -> None:
        for option, value in list(self.__dict__.items()):
            if option in _OPTION_CHECKS:
                self.__dict__[option] = _OPTION_CHECKS[option](option, value)

    @property
    def options(self) -> dict[str, Any]:
        """The options that differ from their defaults."""
        values = {each: getattr(self, each.name, each.default) for each in fields(self)}
        given = {each.name: value for each, value in values.items() if not _is_same(value, each.default)}
        return {option: dict(value) if isinstance(value, ByTerm) else value for option, value in given.items()}

    @property
    def label(self) -> str:
        """The bare name for the default options, and otherwise the like of "DP(alpha=0.1)"."""
        shown = [f"{key}={_in_a_label(value)}" for key, value in self.options.items()]
        return self.name or type(self).__name__ + (f"({', '.join(shown)})" if shown else "")

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{key}={value!r}' for key, value in self.options.items())})"


class OfPoints(Criterion):
    """A criterion that reads the coded runs, in their order, and nothing of a model."""

    needs_model = needs_primary = shuns_singular = False

    def log_of_points(self, points: Float[AnyArray, "n factors"], known: Any) -> Scalar:
        """`known` is the `of_points` of its own `term_weights`."""
        raise NotImplementedError

    def log_value(self, summary: Summary) -> Scalar:
        return self.log_of_points(summary.matrices.points, summary.of_points)

    @property
    def label(self) -> str:
        return self.name or type(self).__name__


def log_values_of(
    criteria: tuple[Criterion, ...], weights: tuple[TermWeights, ...], design: DesignMatrices, xp: Any
) -> Float[AnyArray, " criteria"]:
    """Of one design, from scratch. `xp` is NumPy or jax.numpy."""
    if all(criterion.reads_only_matrices for criterion in criteria):  # so that no summary is traced in vain
        summaries = [Summary.of(matrices=design)] * len(criteria)
    else:
        summaries = summarize_each(design, weights, xp)
    return xp.stack([criterion.log_value(summary) for criterion, summary in zip(criteria, summaries, strict=True)])


def _in_a_label(option: Any) -> str:
    if isinstance(option, tuple) and all(isinstance(each, str) for each in option):
        return f"[{listing(option, 4)}]"
    return str(option) if isinstance(option, str | float) else "..."


def _has_same_attributes(first: Criterion, second: object) -> bool:
    return type(first) is type(second) and _is_same(first.__getstate__(), second.__getstate__())


def _is_same(first: Any, second: Any) -> bool:
    if first is second:
        return True
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(_is_same(first[key], second[key]) for key in first)
    if hasattr(first, "shape") or hasattr(second, "shape"):
        return np.array_equal(first, second)
    try:
        return bool(first == second)
    except (ValueError, TypeError):  # as for lists of arrays
        return False


def per_interval_alpha(alpha: float, correction: str, intervals: int) -> float:
    """The level of each of several intervals that are to hold together."""
    if correction == "sidak":
        return float(-np.expm1(np.log1p(-alpha) / intervals))
    return alpha / intervals if correction == "bonferroni" else alpha


def weight_array(
    option: str, given: Any, columns: list[Column], problem: Problem
) -> Float[np.ndarray, " c"] | Float[np.ndarray, "c c"]:
    """A user's W or PP' as a diagonal or a matrix. A mapping gives 0 to the terms that it leaves out."""
    if isinstance(given, ByTerm):
        weights = np.zeros(len(columns))
        for text, weight in given:
            weights[columns_named(text, columns, problem.factors, "primary" if option == "W" else "potential")] = weight
        return weights
    if len(given) != len(columns):
        raise DesignError(
            f"{option} is for {len(given)} terms, but the model has {len(columns)}: "
            f"{listing(column.name for column in columns)}."
        )
    return np.array(given)


class ByTerm(tuple):
    """Pairs of a term and its weight: a mapping that can be hashed."""


def _checked_weights(option: str, given: Any) -> Any:
    if given is None or isinstance(given, ByTerm):
        return given
    if isinstance(given := by_name(given), Mapping):
        _checked_weights(option, list(given.values()))
        return ByTerm((str(term), finite_number(f"A weight in {option}", weight)) for term, weight in given.items())
    try:
        array = np.array(given if isinstance(given, Iterable) else None, float)
        matrix = np.diag(array) if array.ndim == 1 else array
        valid = matrix.ndim == 2 and np.isfinite(matrix).all() and np.allclose(matrix, matrix.T) and matrix.any()
    except (ValueError, TypeError):
        valid = False
    if not valid or (array.min() if array.ndim == 1 else np.linalg.eigvalsh(array)[0]) < -1e-12 * array.max():
        raise DesignError(
            f"{option} must be weights that are not negative and not all 0: a list with one for each term, "
            "a mapping from terms, or a symmetric positive semi-definite matrix."
        )
    return tuple(array.tolist()) if array.ndim == 1 else tuple(map(tuple, array.tolist()))


def _checked_correction(option: str, given: Any) -> str:
    correction = str(given).casefold().replace("š", "s").replace("á", "a")
    if correction not in CORRECTIONS:
        raise unknown(option, given, CORRECTIONS)
    return correction


_OPTION_CHECKS: dict[str, Callable[[str, Any], Any]] = {
    "alpha": probability,
    "correction": _checked_correction,
    "W": _checked_weights,
    "PP": _checked_weights,
}
