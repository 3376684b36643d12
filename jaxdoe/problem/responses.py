"""What will be measured in each run, and what is wanted of it."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

from jaxdoe.errors import DesignError, as_float, is_number, shortened, unknown
from jaxdoe.problem.models.transforms import checked_transform
from jaxdoe.support.tables.reading import loose

MOST_RESPONSES = 50


def checked_goal(goal: Any) -> str | float:
    if is_number(goal) and math.isfinite(goal):
        return float(goal)
    if not isinstance(goal, str) or goal not in ("max", "min"):
        raise DesignError(f'Unknown goal {shortened(goal)}. Use "max", "min", or a number to hit.')
    return goal


def checked_limits(whose: str, lower: Any, upper: Any) -> tuple[float, float]:
    """A missing one is infinite."""
    limits = [-math.inf if lower is None else lower, math.inf if upper is None else upper]
    for limit in (each for each in limits if not is_number(each) or math.isnan(as_float(each))):
        raise DesignError(f"A limit of {whose} is a number, or None for no limit; you gave {shortened(limit)}.")
    if limits[0] >= limits[1]:
        raise DesignError(
            f"The limits of {whose} are in the wrong order: the lower, {shortened(limits[0])}, must be below the "
            f"upper, {shortened(limits[1])}. Swap them."
        )
    return as_float(limits[0]), as_float(limits[1])


@dataclass(frozen=True)
class Response:
    """Something that is measured in each run. It gets a column of the run sheet, and `analyze_all` fits it.

    Args:
        goal: "max", "min", or a number to hit.
        lower: the least that meets its specification.
        upper: the most.
        unit: as text, for the workbook and the page.
        transform (str or float): as in `analyze`.

    >>> import jaxdoe as jd
    >>> problem = jd.Problem({"x": [0, 1]}, 4, "linear", responses={"assay": jd.Response(100, lower=95, upper=105)})
    >>> jd.search(problem, "D").run_sheet().columns.tolist()
    ['run', 'x', 'assay']
    """

    goal: str | float | None = None
    _: KW_ONLY
    lower: float | None = None
    upper: float | None = None
    unit: str = ""
    transform: Any = None

    def __post_init__(self) -> None:
        lower, upper = checked_limits("a response", self.lower, self.upper)
        object.__setattr__(self, "lower", None if math.isinf(lower) else lower)
        object.__setattr__(self, "upper", None if math.isinf(upper) else upper)
        object.__setattr__(self, "goal", None if self.goal is None else checked_goal(self.goal))
        if isinstance(self.goal, float) and not lower <= self.goal <= upper:
            raise DesignError(f"The goal {self.goal:g} lies outside the limits. Change one or the other.")
        if not isinstance(self.unit, str):
            raise DesignError(f'unit is text, such as "mg"; you gave {shortened(self.unit)}.')
        object.__setattr__(self, "transform", checked_transform(self.transform))

    @property
    def has_limits(self) -> bool:
        """Whether it has a lower or an upper one."""
        return self.lower is not None or self.upper is not None

    def __str__(self) -> str:
        goal = {"max": "as high as can be", "min": "as low as can be"}.get(str(self.goal), "")
        goal = f"target {self.goal:.12g}" if isinstance(self.goal, float) else goal
        limits = [
            f"at {word} {each:.12g}" for word, each in (("least", self.lower), ("most", self.upper)) if each is not None
        ]
        return ", ".join(filter(None, [self.unit and f"in {self.unit}", goal, *limits]))


def checked_responses(given: Any, taken: list[str]) -> dict[str, Response] | None:
    """From names, or from a mapping of names to a `Response`, its arguments or its goal. `taken` are other columns."""
    if given is None or (isinstance(given, Mapping | list | tuple) and not given):
        return None
    if isinstance(given, list | tuple) and all(isinstance(each, str) for each in given):
        given = dict.fromkeys(given)
    if not isinstance(given, Mapping) or len(given) > MOST_RESPONSES:
        raise DesignError(
            f"responses maps up to {MOST_RESPONSES} names to a jd.Response or a goal; you gave {shortened(given)}."
        )
    checked, names = {}, {loose(name) for name in (*taken, "run", "block", "all", "fixed", "reset", "change")}
    for name, each in given.items():
        if not isinstance(name, str) or not name.strip() or loose(name) in names:
            raise DesignError(
                f"{name!r} cannot name a response, since another column has that name, or it is no text. Rename it."
            )
        names.add(loose(name))
        try:
            checked[name] = _as_response(each)
        except DesignError as error:
            raise DesignError(f"Response {name!r}: {error}") from None
    return checked


def _as_response(given: Any) -> Response:
    if not isinstance(given, Mapping):
        return given if isinstance(given, Response) else Response(given)
    known = [field.name for field in fields(Response)]
    for key in given:
        if key not in known:
            raise unknown("key", key, known)
    return Response(**given)
