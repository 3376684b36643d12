"""Scales on which a linear model may suit a response better than on its own. In NumPy or in JAX."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxdoe.errors import finite_number, is_number, unknown
from jaxdoe.problem.models.families import LIMITS, Link, Numbers
from jaxdoe.support.arrays import namespace

TINY = 1e-30
NAMED = ("log", "sqrt", "logit", "box-cox")


def checked_transform(given: Any) -> str | float | None:
    if is_number(given):
        return finite_number("transform", given)
    if given is not None and (not isinstance(given, str) or given not in NAMED):
        raise unknown("transform", given, [*NAMED, "a power such as -1"])
    return given


class Transform(NamedTuple):
    """It serves where a `Link` does. What comes back from it is a median."""

    name: str = "identity"  # or "log", "logit", "power" for y^λ, or "box-cox" for (y^λ - 1) / λ
    power: float = 1.0

    def predictor(self, responses: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        if self.name == "box-cox":
            return np.expm1(self.power * np.log(responses)) / self.power
        return responses**self.power if self.name == "power" else Link(self.name).predictor(responses)

    def mean(self, predictor: Numbers) -> Numbers:
        if self.name not in ("power", "box-cox"):
            return Link(self.name).mean(predictor)
        xp = namespace(predictor)
        return xp.exp(xp.clip(xp.log(self._base(predictor)) / self.power, *LIMITS["log"]))

    def _base(self, predictor: Numbers) -> Numbers:
        return namespace(predictor).maximum(predictor if self.name == "power" else 1 + self.power * predictor, TINY)

    def slope(self, predictor: Numbers) -> Numbers:
        if self.name not in ("power", "box-cox"):
            return Link(self.name).slope(predictor)
        return self.mean(predictor) / self._base(predictor) / (self.power if self.name == "power" else 1)

    def reported(self, predictor: np.ndarray) -> np.ndarray:
        """Where a power has fallen to 0, the response is 0 or infinite. `mean` stops short of those, for searches."""
        is_beyond = (self.name in ("power", "box-cox")) & (self._base(predictor) <= TINY)
        return np.where(is_beyond, np.inf if self.power < 0 else 0, self.mean(predictor))

    def interval(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ends = self.reported(lower), self.reported(upper)
        return np.minimum(*ends), np.maximum(*ends)

    def of(self, response: str) -> str:
        """As in a formula."""
        if self.name == "box-cox":
            return f"({response}^{self.power:.6g} - 1) / {self.power:.6g}"
        if self.name == "power":
            return f"sqrt({response})" if self.power == 0.5 else f"{response}^{self.power:g}"
        return response if self.name == "identity" else f"{self.name}({response})"
