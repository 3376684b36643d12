"""Computing what a user wrote: parsed text, or a function that takes mappings."""

import operator
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxdoe.errors import DesignError, first_line, shortened, unknown
from jaxdoe.problem.region.arithmetic import ARITHMETIC, FUNCTIONS, Node
from jaxdoe.problem.region.factors import Categorical, Factor
from jaxdoe.support.arrays import AnyArray
from jaxdoe.support.tables.reading import matching

COMPARE = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
MOST_CHARACTERS = 10_000


class Values(NamedTuple):
    """What the words of a text stand for."""

    xp: Any  # NumPy or jax.numpy
    natural: Sequence[AnyArray]  # of each factor
    words: Mapping[str, AnyArray]  # the parameters, and any states
    nudged: Sequence[AnyArray] | None = None  # the factors, with a tiny number in place of each 0

    def of(self, node: Node) -> Any:
        xp, name, first = self.xp, node.operation, node.arguments[0]
        if name == "constant":
            return xp.asarray(first, float)
        if name == "factor":
            return (self.nudged or self.natural)[first]
        if name == "parameter":
            return self.words[first]
        if name in COMPARE:
            return COMPARE[name](*map(self._replace(nudged=None).of, node.arguments))

        parts = [self.of(each) for each in node.arguments]
        if name in ("and", "or", "not"):
            return getattr(xp, f"logical_{name}")(*parts)
        if name == "**" and self.nudged:
            return self._power(*parts)
        if name == "count":
            return xp.where(parts[0], 1.0, 0.0)
        return getattr(xp, name)(*parts) if name in FUNCTIONS else ARITHMETIC[name](*parts)

    def _power(self, base: AnyArray, exponent: AnyArray) -> AnyArray:
        """At a setting of 0, (K / dose)^h would overflow and spoil every slope, though the curve has a limit there."""
        xp = self.xp
        most = float(np.log(xp.finfo(base.dtype).max)) * 0.45  # its square is finite too
        overflows = (xp.stack(self.natural) == 0).any() & (exponent * xp.log(xp.abs(base)) > most)
        return xp.where(overflows, np.exp(most), xp.where(overflows, 1, base) ** exponent)


def parts_of(node: Node) -> Iterator[Node]:
    """The node, and all those within it."""
    yield node
    for each in node.arguments:
        if isinstance(each, Node):
            yield from parts_of(each)


def degree_of(node: Node) -> float:
    """As a polynomial in the parameters. It is infinite if it is none."""
    degrees = [degree_of(each) for each in node.arguments if isinstance(each, Node)]
    if not any(degrees):
        return float(node.operation == "parameter")
    if node.operation in ("+", "-") or (node.operation == "/" and not degrees[1]):
        return max(degrees)
    return sum(degrees) if node.operation == "*" else np.inf


def checked_text(what: str, text: Any) -> str:
    if not isinstance(text, str):
        raise DesignError(f"{what} must be text; you gave {shortened(text)}.")
    if len(text) > MOST_CHARACTERS:
        raise DesignError(
            f"{what} has {len(text):,} characters, and the limit is {MOST_CHARACTERS:,}. "
            "Write it more briefly, or as a JAX function."
        )
    return text


@contextmanager
def calling(what: str, how: str) -> Iterator[None]:
    """Around a user's function. `how` says what it gets and returns."""
    try:
        yield
    except DesignError:
        raise
    except Exception as error:
        raise DesignError(
            f"{what} failed: {first_line(error)}\n{how} Write it with jax.numpy, without `if` on the values."
        ) from error


def run_mapping(factors: Mapping[str, Factor], settings: Float[Array, " factors"]) -> dict[str, Any]:
    """A run as a user's function gets it."""
    return {
        name: _Label(name, factor.labels, setting) if isinstance(factor, Categorical) else setting
        for (name, factor), setting in zip(factors.items(), settings, strict=True)
    }


class Parameters(dict):
    """As a user's function gets them."""

    def __missing__(self, name: str) -> Any:
        if (spelt := matching(name, list(self))) is not None:  # the prior's header may be in another case
            return self[spelt]
        raise DesignError(f"The curve's parameter {name!r} has no prior. Add a guess of it to prior=.")


@dataclass(frozen=True, eq=False)
class _Label:
    """A categorical factor's setting, as a curve's function gets it."""

    name: str
    labels: Sequence[str]
    position: Array

    def __eq__(self, label: object) -> Any:
        if str(label) not in self.labels:
            raise unknown(f"label of {self.name!r}", label, self.labels)
        return self.position == self.labels.index(str(label))

    def __ne__(self, label: object) -> Any:
        return ~self.__eq__(label)
