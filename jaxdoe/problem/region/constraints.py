"""Constraints in natural units, as text that is parsed, or as Python functions."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxdoe.errors import DesignError, shortened
from jaxdoe.problem.region.arithmetic import ARITHMETIC, COMPARISONS, FUNCTIONS, Node, Parser
from jaxdoe.problem.region.factors import Factor, is_logarithmic
from jaxdoe.problem.region.grid import SAME_SETTING
from jaxdoe.problem.region.points import natural_values
from jaxdoe.support.arrays import AnyArray
from jaxdoe.support.runtime.users_code import hashable

ROUNDING = 1e-10  # relative. In floating point 0.1 + 0.2 exceeds 0.3, yet that run is feasible
LONG_SUM = 6  # terms

Terms: TypeAlias = tuple[tuple[int | None, float], ...]  # a factor's column and its weight, or None and a number


@dataclass(frozen=True)
class Constraints:
    """Whether coded points satisfy every constraint. It works on NumPy and on JAX arrays."""

    factors: tuple[tuple[str, Factor], ...]
    expressions: tuple[Node, ...]
    functions: tuple[Callable[..., Any], ...]
    rounding: float = ROUNDING

    @classmethod
    def of(cls, given: tuple[Any, ...], factors: Mapping[str, Factor]) -> "Constraints":
        for each in given:
            if not isinstance(each, str) and not callable(each):
                raise DesignError(
                    f"A constraint is text such as 'a + b <= 1', or a function; you gave {shortened(each)}."
                )
        expressions = tuple(
            Parser("constraint", each, factors).parse("truth") for each in given if isinstance(each, str)
        )
        return cls(tuple(factors.items()) if given else (), expressions, tuple(map(hashable, filter(callable, given))))

    def __bool__(self) -> bool:
        return bool(self.expressions or self.functions)

    @property
    def known(self) -> "Constraints":
        """Without the functions of which a saved design keeps only the name."""
        return replace(self, functions=tuple(each for each in self.functions if not hasattr(each, "is_missing")))

    @property
    def has_equality(self) -> bool:
        """Whether a constraint is, as a whole, an equation between numbers."""
        return any(each.operation == "==" and each.arguments[0].kind == "number" for each in self.expressions)

    def __call__(self, points: Float[AnyArray, "points factors"]) -> Bool[AnyArray, " points"]:
        xp = points.__array_namespace__()
        feasible = xp.ones(len(points), bool)
        with np.errstate(all="ignore"):
            for expression in self.expressions:
                feasible &= self.evaluate(expression, points)[0]
        if self.functions and xp is np:
            feasible[feasible] = self._call_functions(points[feasible])
        elif self.functions:
            # The points cross as integers, since the thread that runs a callback may not have 64 bits enabled.
            bits = jax.lax.bitcast_convert_type(points, np.uint32)
            shape = jax.ShapeDtypeStruct(feasible.shape, bool)
            feasible &= jax.pure_callback(self._call_on_bits, shape, bits, vmap_method="expand_dims")
        return feasible

    def hold_firmly(self, points: Float[AnyArray, "points factors"]) -> Bool[AnyArray, " points"]:
        """Also once the settings are rounded for a table. A descent would use up all that is allowed for rounding."""
        within_bounds = replace(self, rounding=ROUNDING / 10)(points)
        clear_of_strict_bounds = replace(self, functions=(), rounding=2 * ROUNDING)(points)
        return within_bounds & clear_of_strict_bounds

    def nearly_hold(self, points: Float[np.ndarray, "points factors"]) -> Bool[np.ndarray, " points"]:
        """For runs that were read from a table, where a setting very near a level has become that level."""
        return self(points) | replace(self, rounding=SAME_SETTING)(points)

    def excess(self, points: Float[AnyArray, "points factors"]) -> Float[AnyArray, " points"]:
        """By how much the written constraints are broken, as a function that has a slope. It is <= 0 if they hold."""
        excesses = [self._excess(expression, points, True) for expression in self.expressions]
        xp = points.__array_namespace__()
        return functools.reduce(xp.maximum, excesses, -xp.ones(len(points)))

    def _excess(
        self, node: Node, points: Float[AnyArray, "points factors"], wanted: bool
    ) -> Float[AnyArray, " points"]:
        xp, name, first = points.__array_namespace__(), node.operation, node.arguments[0]
        if name == "not":
            return self._excess(first, points, not wanted)
        if name in ("and", "or"):
            worst_counts = (name == "and") == wanted
            return (xp.maximum if worst_counts else xp.minimum)(
                *(self._excess(each, points, wanted) for each in node.arguments)
            )
        if first.kind == "categorical" or name == ("!=" if wanted else "=="):  # no small step changes these
            return xp.where(self.evaluate(node, points)[0] == wanted, -np.inf, np.inf)
        gap = self.evaluate(first, points)[0] - self.evaluate(node.arguments[1], points)[0]
        if name in ("==", "!="):
            return xp.abs(gap)
        strict = (name in "<>") == wanted
        margin = 100 * ROUNDING * sum(self.evaluate(each, points)[1] for each in node.arguments)
        return (gap if (name[0] == "<") == wanted else -gap) + strict * margin

    def _call_on_bits(self, bits: AnyArray) -> Bool[np.ndarray, "*chains points"]:
        """One call serves all the chains, and asks about each different point once."""
        points = np.ascontiguousarray(bits).view(np.float64)[..., 0]
        distinct, positions = np.unique(points.reshape(-1, points.shape[-1]), axis=0, return_inverse=True)
        return self._call_functions(distinct)[positions].reshape(points.shape[:-1])

    def _call_functions(self, points: Float[np.ndarray, "points factors"]) -> Bool[np.ndarray, " points"]:
        columns = [natural_values(factor, coded) for (_, factor), coded in zip(self.factors, points.T, strict=True)]
        names = [name for name, _ in self.factors]
        runs = (dict(zip(names, values, strict=True)) for values in zip(*columns, strict=True))
        return np.array([all(_call(function, run) for function in self.functions) for run in runs], bool)

    def evaluate(self, node: Node, points: Float[AnyArray, "points factors"]) -> tuple[Any, Any]:
        """The node's value, and the size of the numbers that went into it, which sets the rounding error."""
        xp, name = points.__array_namespace__(), node.operation
        if name == "constant":
            return xp.asarray(node.arguments[0], float), abs(node.arguments[0])
        if name == "factor":
            factor = self.factors[node.arguments[0]][1]
            value = factor.decode(points[:, node.arguments[0]])
            size = xp.abs(value) + _blur(factor)
            return _exact_zero(value, size), size
        terms = _linear_terms(node) or ()
        if len(terms) >= LONG_SUM and not any(is_logarithmic(factor) for _, factor in self.factors):
            return self._long_sum(terms, points)
        values, sizes = zip(*(self.evaluate(each, points) for each in node.arguments), strict=True)
        if name in ("and", "or", "not"):
            return getattr(xp, f"logical_{name}")(*values), 0
        if name == "count":
            return xp.where(values[0], 1.0, 0.0), 0
        if name in COMPARISONS:
            gap, slack = values[0] - values[1], self.rounding * (sizes[0] + sizes[1])
            below, above = gap < -slack, gap > slack
            equal = xp.abs(gap) <= slack
            outcomes = (below, below | equal, above, above | equal, equal, below | above)
            return outcomes[COMPARISONS.index(name)] & ~xp.isnan(gap), 0
        value = getattr(xp, name)(*values) if name in FUNCTIONS else ARITHMETIC[name](*values)
        if name == "*":
            size = sizes[0] * xp.abs(values[1]) + sizes[1] * xp.abs(values[0])
        elif name == "/":
            size = (sizes[0] + sizes[1] * xp.abs(value)) / xp.abs(values[1])
        else:
            size = sum(sizes) if name in ("+", "-", "abs") else xp.abs(value)
        size = xp.where(xp.isfinite(size), size, 0)
        return (_exact_zero(value, size) if name in ("+", "-") else value), size

    def _long_sum(self, terms: Terms, points: Float[AnyArray, "points factors"]) -> tuple[Any, Any]:
        """As one product, which is several times as quick as term by term."""
        columns = np.array([column for column, _ in terms if column is not None], int)
        weights = np.array([weight for column, weight in terms if column is not None])
        constants = np.array([weight for column, weight in terms if column is None])
        factors = [self.factors[column][1] for column in columns]
        origins, ends, blurs = np.reshape([(f.decode(0.0), f.decode(1.0), _blur(f)) for f in factors], (-1, 3)).T
        natural = origins + points[:, columns] * (ends - origins)
        size = (abs(natural) + blurs) @ np.abs(weights) + np.abs(constants).sum()
        return _exact_zero(natural @ weights + constants.sum(), size), size


@functools.lru_cache(maxsize=4096)
def _linear_terms(node: Node) -> Terms | None:
    """None unless the node is a sum of numbers and of multiples of factors."""
    name, arguments = node.operation, node.arguments
    if node.kind == "number" and name in ("constant", "factor"):
        return ((None, arguments[0]),) if name == "constant" else ((arguments[0], 1.0),)
    if name not in ("+", "-", "*"):
        return None
    left, right = map(_linear_terms, arguments)
    if left is None or right is None:
        return None
    if name != "*":
        return left + tuple((column, weight if name == "+" else -weight) for column, weight in right)
    for number, other in ((left, right), (right, left)):
        if all(column is None for column, _ in number) and len(number) <= 2:  # a sign makes a number two terms
            return tuple((column, weight * sum(each for _, each in number)) for column, weight in other)
    return None


@functools.lru_cache(maxsize=4096)
def _blur(factor: Factor) -> float:
    """Decoding blurs a 0 too."""
    return 1e-4 * float(np.abs(factor.settings).max())


def _exact_zero(value: AnyArray, size: AnyArray) -> AnyArray:
    """What is 0 but for rounding becomes 0, as a root or a divisor needs. Its slope stays."""
    xp = size.__array_namespace__()
    blur = xp.where(xp.abs(value) <= ROUNDING * size, value, 0)
    return value - (blur if xp is np else jax.lax.stop_gradient(blur))


def _call(function: Callable[..., Any], run: dict[str, Any]) -> bool:
    name = getattr(function, "__name__", repr(function))
    try:
        answer = function(run)
    except DesignError:
        raise
    except Exception as error:
        raise DesignError(
            f"The constraint {name} failed on the run {run}: {error!r}. "
            "It gets one run as a mapping, as in lambda run: run['a'] + run['b'] <= 1."
        ) from error
    if not isinstance(answer, bool | np.bool_):
        raise DesignError(f"The constraint {name} must return True or False, but gave {answer!r} for the run {run}.")
    return bool(answer)
