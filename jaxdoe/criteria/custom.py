"""Users' functions as criteria."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp

from jaxdoe.criteria.base import Criterion
from jaxdoe.criteria.summary import Scalar, Summary
from jaxdoe.errors import DesignError, shortened
from jaxdoe.support.runtime.users_code import hashable


@dataclass(frozen=True, repr=False)
class Custom(Criterion):
    """A pure JAX function of `DesignMatrices`, or of a `Summary`, that returns a positive number or 0."""

    needs_primary = False
    function: Callable[[Any], Any]
    of_summary: bool = False
    is_custom = True
    shuns_singular = False

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise DesignError(f"A criterion of your own is a function; you gave {shortened(self.function)}.")
        object.__setattr__(self, "function", hashable(self.function))

    @property
    def reads_only_matrices(self) -> bool:
        return not self.of_summary

    def raw_value(self, summary: Summary) -> Any:
        return self.function(summary if self.of_summary else summary.matrices)

    def log_value(self, summary: Summary) -> Scalar:
        return jnp.log(jnp.maximum(self.raw_value(summary), 0))

    def __call__(self, summary: Summary) -> Scalar:
        return jnp.asarray(self.raw_value(summary), float)

    @property
    def label(self) -> str:
        return self.name or getattr(self.function, "__name__", type(self.function).__name__)

    def __repr__(self) -> str:
        return self.label


def from_summary(function: Callable[[Summary], Any], name: str | None = None) -> Custom:
    """Make a criterion from a function of a `Summary`. It gets the fast updates. It also works as a decorator.

    Args:
        function: a pure JAX function that gives 0 or more, where less is better.
        name: its label. By default the function's own.

    Returns:
        The criterion.

    >>> import jaxdoe as jd
    >>> problem, runs = jd.Problem({"x": [0, 1]}, 4, "linear"), {"x": [0, 0, 1, 1]}
    >>> total = jd.criteria.from_summary(lambda summary: summary.variance, "total variance")
    >>> round(jd.evaluate(problem, runs, total)["total variance"], 6)
    0.25
    """
    return Custom(function, of_summary=True, name=name)


@dataclass(frozen=True, repr=False)
class Unavailable(Criterion):
    """What stands for a user's function in a loaded design. A file keeps only its name and its value."""

    is_custom = True

    def log_value(self, summary: Summary) -> Scalar:
        raise DesignError(
            f"The criterion {self.name!r} was a function, and a saved design keeps only its name and value. "
            "Pass the criterion again, with the function in it."
        )

    def __repr__(self) -> str:
        return self.label
