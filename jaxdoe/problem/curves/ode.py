"""A system of differential equations as the user states it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdoe.errors import DesignError, finite_number, is_number, listing, shortened, unknown
from jaxdoe.problem.curves.curve import Curve
from jaxdoe.problem.curves.expressions import (
    COMPARE,
    Parameters,
    calling,
    checked_text,
    parts_of,
    run_mapping,
)
from jaxdoe.problem.curves.solution import Solution, System
from jaxdoe.problem.missing import MissingFunction
from jaxdoe.problem.region.arithmetic import Node, Parser
from jaxdoe.problem.region.factors import Categorical, Component, Factor
from jaxdoe.support.frozen import FrozenMapping
from jaxdoe.support.runtime.users_code import Snapshot


@dataclass(frozen=True)
class ODE:
    """A primary model that is the solution of differential equations. Its parameters take a `prior`.

    Text may name the factors and the states, and any other word is a parameter. A number will do in place of text.

    Args:
        rates (mapping or function): how fast each state changes, as text. Or a JAX function
            `(t, state, run, parameters)` of a time and three mappings, which returns a mapping.
        start (mapping): each state at time 0, as text.
        outputs (mapping): what is measured in each run, as text. By default the states.
        time: the factor that says when a run is measured. In the rates, it is the time as it runs.

    >>> import jaxdoe as jd
    >>> decay = jd.ODE(rates={"A": "-k * A"}, start={"A": "A0"})
    >>> jd.Problem({"t": jd.Continuous(0, 10)}, 2, decay, prior={"k": 0.5, "A0": 1}).primary_terms
    ['k', 'A0']
    """

    rates: Mapping[str, Any] | Callable[..., Any]
    start: Mapping[str, Any]
    outputs: Mapping[str, Any] | None = None
    time: str = "t"

    def __post_init__(self) -> None:
        checked_text("An ODE's time", self.time)
        object.__setattr__(self, "start", _checked_part("start", self.start))
        if self.outputs is not None:
            object.__setattr__(self, "outputs", _checked_part("outputs", self.outputs))
        if not callable(self.rates):
            object.__setattr__(self, "rates", _checked_part("rates", self.rates))
            _check_states(self.rates, self.start)
        for name in (name for name in self.start if not name.isidentifier() or name == "function"):
            raise DesignError(f"The state {name!r} cannot be written in a rate. Name it with one word, as in 'gut'.")

    @property
    def function(self) -> Callable[..., Any] | None:
        """The user's, if the rates are no text."""
        return self.rates if callable(self.rates) else None

    def equations(self, response: str) -> list[str]:
        """As lines of text. A function has none."""
        if callable(self.rates):
            return []
        start = {name: each if isinstance(each, str) else f"{each:.12g}" for name, each in self.start.items()}
        rates = [f"d {name} / d {self.time} = {rate}, from {start[name]}" for name, rate in self.rates.items()]
        return rates + [f"{name} = {text}" for name, text in (self.outputs or {}).items() if name != text]

    def curve(self, factors: Mapping[str, Factor], in_prior: Sequence[str]) -> Curve:
        """With a function for the rates, the parameters are those of the prior."""
        self._check_factors(factors)
        states, time, words = tuple(self.start), list(factors).index(self.time), list[str]()

        def parsed(text: Any) -> Node:
            parser = Parser("ODE", text if isinstance(text, str) else repr(text), factors)
            node = parser.parse("number")
            words.extend(parser.parameters)
            return node

        rates: Any = self.rates if callable(self.rates) else tuple(parsed(self.rates[name]) for name in states)
        start, outputs = tuple(map(parsed, self.start.values())), self.outputs or {name: name for name in states}
        measured = tuple(map(parsed, outputs.values()))
        for name, node in zip(states, start, strict=True):
            if _names_any(node, states) or _names_factor(node, time):
                raise DesignError(f"The start of {name!r} names a state or the time. Use only parameters and factors.")

        parameters = tuple(
            dict.fromkeys([*(each for each in words if each not in states), *(in_prior if callable(rates) else ())])
        )
        if not parameters:
            raise DesignError("The ODE has no parameters, so there is nothing to estimate.")
        if isinstance(rates, MissingFunction):
            return Curve(tuple(factors.items()), parameters, tuple(outputs), rates)
        switches = () if callable(rates) else _switches(dict(zip(states, rates, strict=True)), time)
        rates = self._snapshot(rates, factors, parameters) if callable(rates) else rates
        system = System(states, parameters, time, rates, start, measured, switches)
        return Solution(tuple(factors.items()), parameters, tuple(outputs), system, solver_mode="forward")

    def _check_factors(self, factors: Mapping[str, Factor]) -> None:
        if self.time not in factors:
            raise DesignError(
                f"An ODE needs a factor for its time, named in time=. {unknown('factor', self.time, factors)}"
            )
        if isinstance(time := factors[self.time], Categorical | Component):
            raise DesignError(
                f"The ODE's time {self.time!r} must be a number of its own, such as jd.Continuous(0, 24)."
            )
        if time.low < 0:
            raise DesignError(
                f"The time {self.time!r} goes down to {time.low:g}, but an ODE starts at 0. Allow no negative time."
            )
        for name in (name for name in self.start if name in factors):
            raise DesignError(
                f"{name!r} is both a state and a factor. Rename one, as in start={{'{name}': '{name}0'}}."
            )

    def _snapshot(self, function: Any, factors: Mapping[str, Factor], names: Sequence[str]) -> Snapshot:
        def of_vectors(states: Array, settings: Array, draw: Array) -> Float[Array, " states"]:
            how = "It gets the time, and the states, the run and the parameters as mappings. It returns a mapping."
            with calling("The function of the ODE's rates", how):
                run, state = run_mapping(factors, settings), dict(zip(self.start, states, strict=True))
                rates = function(run[self.time], state, run, Parameters(zip(names, draw, strict=True)))
                if not isinstance(rates, Mapping):
                    rates = dict(zip(self.start, rates, strict=True))
                _check_states(rates, self.start)
                return jnp.stack([jnp.asarray(rates[name], float).reshape(()) for name in self.start])

        return Snapshot(of_vectors, len(self.start), len(factors), len(names))


def _checked_part(part: str, given: Any) -> FrozenMapping:
    if not isinstance(given, Mapping) or not given:
        raise DesignError(f"An ODE's {part} is a mapping from names to text or numbers; you gave {shortened(given)}.")
    return FrozenMapping(
        {
            str(name): (finite_number if is_number(each) else checked_text)(f"In the ODE's {part}, {name!r}", each)
            for name, each in given.items()
        }
    )


def _check_states(rates: Any, start: Mapping[str, Any]) -> None:
    if lacking := [name for name in start if name not in rates]:
        raise DesignError(f"These states have a start, but no rate: {listing(lacking)}. Add each to rates.")
    if lacking := [name for name in rates if name not in start]:
        raise DesignError(f"These states have a rate, but no start: {listing(lacking)}. Add each to start.")


def _names_any(node: Node, words: Sequence[str]) -> bool:
    return any(each.operation == "parameter" and each.arguments[0] in words for each in parts_of(node))


def _names_factor(node: Node, position: int) -> bool:
    return any(each.operation == "factor" and each.arguments[0] == position for each in parts_of(node))


def _switches(rates: Mapping[str, Node], time: int) -> tuple[Node, ...]:
    """The times at which a rate may jump. A solver that is not told of them can step over a brief pulse."""
    switches = []
    for state, rate in rates.items():
        for comparison in (each for each in parts_of(rate) if each.operation in COMPARE):
            others = [side for side in comparison.arguments if not _names_factor(side, time)]
            is_plain = len(others) == 2 or (
                len(others) == 1 and Node("number", "factor", (time,)) in comparison.arguments
            )
            if not is_plain or any(each.operation == "parameter" for each in parts_of(comparison)):
                raise DesignError(
                    f"The rate of {state!r} switches in a way whose slopes would be wrong. Compare the time itself "
                    "with numbers and factors, as in (t < 2), or switch smoothly, as by 1 / (1 + exp(20 * (lag - t)))."
                )
            switches += others if len(others) == 1 else []
    return tuple(dict.fromkeys(switches))
