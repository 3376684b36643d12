"""The options of a search, checked."""

import os
from dataclasses import dataclass, fields
from typing import Any

from jaxdoe.engine.goal import checked_limits
from jaxdoe.errors import positive_number, true_or_false, unknown, whole_number
from jaxdoe.problem.region.points import Points

CHOICES = {"method": ("auto", "point", "coordinate"), "precision": ("auto", "float32", "float64")}
MOST = {"starts": 1_000_000, "sweeps": 100_000_000, "draws": 100_000}


@dataclass(frozen=True)
class Options:
    """`search` says what each one means."""

    seed: int = 0
    starts: int | None = None
    sweeps: int | None = None
    seconds: float | None = None
    method: str = "auto"
    anneal: bool = True
    draws: int | None = None
    precision: str = "auto"
    variance_cap: float | None = None
    progress: bool | None = None
    checkpoint: str | os.PathLike[str] | None = None
    at_most: Any = None
    start: Points | None = None  # coded, in the order of a search. Only `search` takes it

    @classmethod
    def of(cls, given: dict[str, Any]) -> "Options":
        known = [field.name for field in fields(cls) if field.name != "start"]
        for name in set(given) - set(known):
            raise unknown("option", name, known)
        return cls(**given)

    def __post_init__(self) -> None:
        values = self.__dict__
        values["seed"] = whole_number("seed", self.seed, 0)
        values["at_most"] = checked_limits(self.at_most)
        values["anneal"] = true_or_false("anneal", self.anneal)
        for name, most in MOST.items():
            if values[name] is not None:
                values[name] = whole_number(name, values[name], 1, most)
        if self.seconds is not None:
            values["seconds"] = positive_number("seconds", self.seconds)
        if self.variance_cap not in (None, float("inf")):
            values["variance_cap"] = positive_number("variance_cap", self.variance_cap)
        for name, choices in CHOICES.items():
            if values[name] not in choices:
                raise unknown(name, values[name], choices)
