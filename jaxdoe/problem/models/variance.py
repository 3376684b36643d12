"""A run's error variance over the dispersion, as a known function of its factors and its mean."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from jaxtyping import Float

from jaxdoe.errors import DesignError, by_name, is_number, listing, positive_number, shortened, unknown
from jaxdoe.problem.curves.expressions import Values, checked_text, parts_of
from jaxdoe.problem.region.arithmetic import Node, Parser
from jaxdoe.problem.region.factors import Factor
from jaxdoe.support.arrays import AnyArray, namespace

MEAN = "mean"


def checked_variance(given: Any) -> float | str | dict[str, Any] | None:
    def one(what: str, each: Any) -> float | str:
        if not isinstance(each, str) and not is_number(each):
            raise DesignError(f'{what} is a number, or text such as "0.01 * mean**2"; you gave {shortened(each)}.')
        return checked_text(what, each) if isinstance(each, str) else positive_number(what, each)

    if isinstance(given := by_name(given), Mapping):
        return {str(name): one(f"The variance of {name!r}", each) for name, each in given.items()}
    return None if given is None else one("variance", given)


@dataclass(frozen=True)
class Variance:
    factors: tuple[Factor, ...]
    expressions: tuple[Node, ...]  # of each output

    @classmethod
    def of(cls, given: Any, factors: Mapping[str, Factor], outputs: Sequence[str]) -> "Variance":
        if not isinstance(given, Mapping):
            given = dict.fromkeys(outputs, given)
        elif not all(outputs):
            raise DesignError(
                "variance= names outputs, and the model has only one, with no name. Give a number or text."
            )
        for name in (name for name in given if name not in outputs):
            raise unknown("output in variance=", name, outputs)
        if lacking := [name for name in outputs if name not in given]:
            raise DesignError(f"These outputs have no variance: {listing(lacking)}. Add each to variance=.")

        parsers = [Parser("variance", str(given[name]), factors) for name in outputs]
        expressions = tuple(parser.parse("number") for parser in parsers)
        for word in (word for parser in parsers for word in parser.parameters if word != MEAN):
            raise DesignError(
                f"A variance is text in the factors and `mean`. {unknown('word', word, [*factors, MEAN])}"
            )
        return cls(tuple(factors.values()), expressions)

    @property
    def follows_the_mean(self) -> bool:
        return any(each.operation == "parameter" for node in self.expressions for each in parts_of(node))

    def only(self, output: int) -> "Variance":
        return Variance(self.factors, self.expressions[output : output + 1])

    def __call__(
        self, points: Float[AnyArray, "points factors"], means: Float[AnyArray, "rows draws"]
    ) -> Float[AnyArray, "rows draws"]:
        xp, by_output = namespace(means), means.reshape(len(points), len(self.expressions), -1)
        natural = [factor.decode(points[:, j, None]) for j, factor in enumerate(self.factors)]
        found = [
            Values(xp, natural, {MEAN: by_output[:, index]}).of(each) + xp.zeros_like(by_output[:, index])
            for index, each in enumerate(self.expressions)
        ]
        return xp.stack(found, axis=1).reshape(means.shape)
