"""A curve as the user states it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxdoe.errors import DesignError, shortened
from jaxdoe.problem.curves.curve import UNNAMED, Curve, differentiation_of
from jaxdoe.problem.curves.expressions import Parameters, calling, checked_text, run_mapping
from jaxdoe.problem.missing import MissingFunction
from jaxdoe.problem.region.arithmetic import Parser
from jaxdoe.problem.region.factors import Factor
from jaxdoe.support.frozen import FrozenMapping
from jaxdoe.support.runtime.users_code import Snapshot


@dataclass(frozen=True)
class Nonlinear:
    """A primary model that is a curve. No intercept is added, and its parameters take a `prior`.

    Args:
        mean: text, such as "V * s / (K + s)", or a JAX function `mean(run, parameters)` of two mappings.
            Factors are in natural units, and a categorical one is compared with a label, as in `(salt == 'A') * k`.
            For several outputs, give a mapping from their names to text, or a function that returns such a mapping.

    >>> import jaxdoe as jd
    >>> problem = jd.Problem({"s": jd.Continuous(0, 10)}, 2, jd.Nonlinear("V * s / (K + s)"), prior={"V": 1, "K": 2})
    >>> problem.primary_terms
    ['V', 'K']
    """

    mean: str | Mapping[str, str] | Callable[..., Any]

    def __post_init__(self) -> None:
        if isinstance(self.mean, Mapping) and self.mean:
            texts = {str(name): checked_text(f"The output {name!r}", text) for name, text in self.mean.items()}
            if list(texts) == ["function"] or "" in texts:  # as a saved design marks a function, and a lone output
                raise DesignError("'function' and '' cannot name an output. Rename it.")
            object.__setattr__(self, "mean", FrozenMapping(texts))
        elif isinstance(self.mean, str):
            checked_text("The curve's text", self.mean)
        elif not callable(self.mean):
            raise DesignError(
                "Nonlinear takes text, a mapping from outputs to text, or a function of a run and the parameters, "
                f"not {shortened(self.mean)}."
            )

    @property
    def function(self) -> Callable[..., Any] | None:
        """The user's, if it is no text."""
        return self.mean if callable(self.mean) else None

    def equations(self, response: str) -> list[str]:
        """As lines of text. A function has none."""
        if callable(self.mean):
            return []
        texts = {response: self.mean} if isinstance(self.mean, str) else self.mean
        return [f"{name} = {text}" for name, text in texts.items()]

    def curve(self, factors: Mapping[str, Factor], in_prior: Sequence[str]) -> Curve:
        """A function's parameters are those of the prior. The curve keeps it as it is now."""
        if isinstance(self.mean, MissingFunction):
            return Curve(tuple(factors.items()), tuple(in_prior), self.mean.outputs or UNNAMED, self.mean)
        if callable(self.mean):
            return _of_function(self.mean, factors, in_prior)

        texts = self.mean if isinstance(self.mean, Mapping) else dict.fromkeys(UNNAMED, self.mean)
        parsers = [Parser("curve", text, factors) for text in texts.values()]
        expressions = tuple(parser.parse("number") for parser in parsers)
        parameters = tuple(dict.fromkeys(name for parser in parsers for name in parser.parameters))
        if not parameters:
            raise DesignError(f"The curve {shortened(self.mean)} has no parameters, so there is nothing to estimate.")
        return Curve(tuple(factors.items()), parameters, tuple(texts), expressions)


def _of_function(function: Callable[..., Any], factors: Mapping[str, Factor], names: Sequence[str]) -> Curve:
    outputs = list[str]()

    def of_vectors(settings: Float[Array, " factors"], draw: Float[Array, " p"]) -> Float[Array, " outputs"]:
        how = (
            "It gets a run and the parameters as mappings, and returns one number, or a mapping to one for each output."
        )
        with calling("The curve's function", how):
            found = function(run_mapping(factors, settings), Parameters(zip(names, draw, strict=True)))
            found = found if isinstance(found, Mapping) else dict.fromkeys(UNNAMED, found)
            outputs.extend(map(str, found))
            return jnp.stack([jnp.asarray(each, float).reshape(()) for each in found.values()])

    snapshot = Snapshot(of_vectors, len(factors), len(names))
    return Curve(tuple(factors.items()), tuple(names), tuple(outputs), snapshot, differentiation_of(snapshot))
