"""Strata as the user states them, and the unit of each run that follows from that."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxdoe.errors import (
    DesignError,
    RunCountError,
    by_name,
    is_number,
    listing,
    positive_number,
    shortened,
    true_or_false,
    unknown,
    whole_number,
)
from jaxdoe.problem.region.factors import Component, Factor
from jaxdoe.problem.units.units import RUN, Grouping, Labels
from jaxdoe.support.frozen import FrozenMapping
from jaxdoe.support.tables.cells import unit_key
from jaxdoe.support.tables.reading import loose

MAX_UNITS = 500
MAX_STRATA = 20
LARGEST_RATIO = 1e8  # beyond it, the runs' own variance is lost to rounding


@dataclass(frozen=True)
class Stratum:
    """A grouping of the runs into units, such as whole plots or days. Give one of `count`, `sizes` and `labels`.

    Args:
        count: this many units of consecutive runs, as equal as can be.
        sizes: of units of consecutive runs.
        labels: the unit of each run.
        crossed_with: another stratum, or "block". Each of its units is cut into the same `count` parts.
        within: with `crossed_with`, a stratum or "block" in each unit of which the parts are new ones, as the columns
            of a strip plot are in each replicate. `count` is then their number in all.
        factors: those that are set once for each unit.
        variance_ratio: the units' variance over the runs'. `math.inf` makes them fixed effects, like blocks.
        complete: each unit holds every treatment equally often, as a replicate of a field trial does.
        random (mapping): the parameters that vary between its units, each with its variance. That is the variance of
            the logarithm for a curve's parameter, and of the coefficient itself for a linear predictor's.

    >>> import jaxdoe as jd
    >>> problem = jd.Problem(jd.cube(2), 8, "linear", strata={"day": jd.Stratum(4, factors=["x1"])})
    >>> table = {"day": [1, 1, 2, 2, 3, 3, 4, 4], "x1": [-1] * 4 + [1] * 4, "x2": [-1, 1] * 4}
    >>> values = jd.evaluate(problem, table)
    >>> values["pure_error_df[day]"], values["pure_error_df"]
    (2, 2)
    """

    count: int | None = None
    _: KW_ONLY
    sizes: Any = None
    labels: Any = None
    crossed_with: str | None = None
    within: str | None = None
    factors: Any = ()
    variance_ratio: float = 1.0
    complete: bool = False
    random: Any = None

    def __post_init__(self) -> None:
        if sum(each is not None for each in (self.count, self.sizes, self.labels)) != 1:
            raise DesignError("A stratum takes exactly one of count, sizes and labels, as in jd.Stratum(12).")
        if self.crossed_with is not None and (self.count is None or not isinstance(self.crossed_with, str)):
            raise DesignError("crossed_with takes the name of another stratum, and a count of the parts to cut it in.")
        if self.within is not None and (self.crossed_with is None or not isinstance(self.within, str)):
            raise DesignError("within takes the name of another stratum, and goes with crossed_with.")
        ratio = (
            math.inf if isinstance(self.variance_ratio, str) and self.variance_ratio == "inf" else self.variance_ratio
        )
        if not is_number(ratio) or not (0 <= ratio <= LARGEST_RATIO or ratio == math.inf):
            raise DesignError(
                f"variance_ratio must lie between 0 and {LARGEST_RATIO:g}, or be math.inf for fixed effects; "
                f"you gave {shortened(ratio)}."
            )
        checked = {
            "count": None if self.count is None else whole_number("A stratum's count", self.count, 2, MAX_UNITS),
            "sizes": self.sizes is None
            or tuple(whole_number("A unit's size", each, 1) for each in self._list("sizes")),
            "labels": self.labels is None or _checked_labels(self._list("labels")),
            "factors": (self.factors,) if isinstance(self.factors, str) else self._list("factors"),
            "variance_ratio": float(ratio),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, None if value is True else value)
        object.__setattr__(self, "complete", true_or_false("complete", self.complete))
        if self.random is not None:
            object.__setattr__(self, "random", self._checked_random())

    def _checked_random(self) -> FrozenMapping:
        if not isinstance(given := by_name(self.random), Mapping) or not given:
            raise DesignError(
                f"random= maps parameters to their variances, as in {{'CL': 0.1}}; you gave {shortened(given)}."
            )
        if self.variance_ratio != 1:
            raise DesignError("A stratum with random= has no other random effect. Leave out its variance_ratio.")
        return FrozenMapping(
            {str(name): positive_number(f"In random=, the variance of {name!r}", each) for name, each in given.items()}
        )

    def _list(self, name: str) -> tuple[Any, ...]:
        given = getattr(self, name)
        if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
            raise DesignError(f"A stratum's {name} come as a list; you gave {shortened(given)}.")
        return tuple(each.item() if isinstance(each, np.generic) else each for each in given)


def _checked_labels(labels: tuple[Any, ...]) -> tuple[Any, ...]:
    for run, label in enumerate(labels, 1):
        if not (label.strip() if isinstance(label, str) else is_number(label) and math.isfinite(label)):
            raise DesignError(f"A stratum's labels are numbers or text; run {run} has {shortened(label)}.")
    first: dict[Any, Any] = {}
    for label in labels:
        if first.setdefault(unit_key(label), label) != label:
            raise DesignError(
                f"A run sheet cannot tell the labels {first[unit_key(label)]!r} and {label!r} apart. Rename one."
            )
    return labels


def even_sizes(runs: int, count: int) -> tuple[int, ...]:
    return tuple(runs // count + (unit < runs % count) for unit in range(count))


def consecutive(sizes: Iterable[int]) -> Labels:
    sizes = list(sizes)
    return np.repeat(np.arange(len(sizes)), sizes)


def checked_strata(given: Any) -> dict[str, Stratum]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(each, Stratum) for each in given.values()):
        raise DesignError(
            "strata maps each name to a jd.Stratum, as in {'plot': jd.Stratum(12, factors=['temp'])}; "
            f"you gave {shortened(given)}."
        )
    whole_number("The number of strata", len(given), 0, MAX_STRATA)
    for name in given:
        if not isinstance(name, str) or loose(name) in ("", RUN):
            raise DesignError(f"{shortened(name)} cannot name a stratum. Use any text but 'run'.")
    return dict(given)


def groupings_of(
    strata: Mapping[str, Stratum], blocks: Grouping, factors: Mapping[str, Factor]
) -> tuple[Grouping, ...]:
    """Each stratum's units, numbered in the order in which they first come."""
    known, positions = {"block": blocks.labels} if "block" not in strata else {}, _factor_positions(strata, factors)
    waiting = sorted(strata, key=lambda name: strata[name].count or 0)
    while waiting:
        name = next((each for each in waiting if _needs(strata[each]) <= set(known)), waiting[0])
        try:
            known[name] = _labels(strata[name], len(blocks.labels), known, strata)
        except DesignError as error:
            raise type(error)(f"Stratum {name!r}: {error}") from None
        waiting.remove(name)
    groupings = [
        Grouping(name, known[name], each.variance_ratio, positions[name], each.complete)
        for name, each in strata.items()
    ]
    for index, each in enumerate(groupings):
        if not 2 <= each.count <= min(len(each.labels) - 1, MAX_UNITS):
            raise RunCountError(
                f"The stratum {each.name!r} has {each.count} units for {len(each.labels)} runs. It takes from 2 to "
                f"{MAX_UNITS}, and fewer than the runs. Factors that change at every run need no stratum."
            )
        for other in (blocks, *groupings[:index]):
            if each.is_within(other) and other.is_within(each):
                raise DesignError(
                    f"The stratum {each.name!r} has the same units as {other.name!r}. Keep one, or use crossed_with=."
                )
    return tuple(groupings)


def _labels(stratum: Stratum, runs: int, known: Mapping[str, Labels], strata: Mapping[str, Stratum]) -> Labels:
    if stratum.labels is not None:
        if len(stratum.labels) != runs:
            raise DesignError(f"it has {len(stratum.labels)} labels for {runs} runs. Give one label for each run.")
        return pd.factorize(np.array(stratum.labels, object))[0]
    if stratum.count is None:
        if sum(stratum.sizes) != runs:
            raise DesignError(
                f"its sizes add up to {sum(stratum.sizes)}, but there are {runs} runs. Change one or the other."
            )
        return consecutive(stratum.sizes)
    if stratum.crossed_with is not None:
        for name in sorted(_needs(stratum) - set(known)):
            if name in strata:
                raise DesignError("crossed_with goes round in a circle. Leave it off one of the strata.")
            raise unknown(
                f"stratum in {'within' if name == stratum.within else 'crossed_with'}", name, {**known, **strata}
            )
        return _crossing(stratum.count, known[stratum.crossed_with], stratum.within, known)
    if stratum.count > runs:
        raise RunCountError(f"it has {stratum.count} units for {runs} runs. Ask for fewer units, or add runs.")
    # Even units whose number divides this one's are its parents, and where runs are left over it stays nested in them.
    evenly = [each for each in known.values() if np.ptp(np.bincount(each)) <= 1 and (np.diff(each) >= 0).all()]
    parents = max(
        (each for each in evenly if stratum.count % (each.max() + 1) == 0), key=np.max, default=np.zeros(runs, int)
    )
    each_has = stratum.count // (parents.max() + 1)
    return parents * each_has + _parts(parents, each_has)


def _needs(stratum: Stratum) -> set[str]:
    return {name for name in (stratum.crossed_with, stratum.within) if name is not None}


def _crossing(count: int, crossed: Labels, within: str | None, known: Mapping[str, Labels]) -> Labels:
    """Units that run across the `crossed` ones. More than those have runs can only be meant within a parent."""
    parents = {
        name: labels
        for name, labels in known.items()
        if 0 < labels.max() < crossed.max() and Grouping("", crossed).is_within(Grouping(name, labels))
    }
    if within is None and count > np.bincount(crossed).max() and len(parents) == 1:
        (within,) = parents
    if within is None:
        return _parts(crossed, count)
    if within not in parents:
        raise DesignError(f"each unit of {within!r} must hold several whole units of the stratum in crossed_with.")
    each_has, left_over = divmod(count, parents[within].max() + 1)
    if left_over:
        raise DesignError(
            f"its {count} units cannot be shared among the {parents[within].max() + 1} of {within!r}. "
            "Give their number in all."
        )
    return parents[within] * each_has + _parts(crossed, each_has)


def _parts(units: Labels, count: int) -> Labels:
    """Each unit's runs in `count` consecutive parts."""
    if np.bincount(units).max() < count:
        raise RunCountError(
            f"units of at most {np.bincount(units).max()} runs cannot be cut in {count} parts. Ask for fewer."
        )
    parts = np.zeros(len(units), int)
    parts[np.argsort(units, stable=True)] = np.concatenate(
        [consecutive(even_sizes(size, count)) for size in np.bincount(units)]
    )
    return parts


def _factor_positions(strata: Mapping[str, Stratum], factors: Mapping[str, Factor]) -> dict[str, tuple[int, ...]]:
    names, components = list(factors), {name for name, factor in factors.items() if isinstance(factor, Component)}
    set_on: dict[str, list[str]] = {}
    for stratum, each in strata.items():
        for name in each.factors:
            if name not in names:
                raise DesignError(f"Stratum {stratum!r}: {unknown('factor', name, names)}")
        own = set(each.factors)
        for name in own | components if len(components - own) == 1 else own:  # the last component makes up the total
            set_on.setdefault(name, []).append(stratum)
    for name, several in set_on.items():
        if len(several) > 1:
            raise DesignError(
                f"The factor {name!r} is set in more than one stratum: {listing(several)}. "
                "List it only in the one whose units it is set for."
            )
    return {stratum: tuple(j for j, name in enumerate(names) if set_on.get(name) == [stratum]) for stratum in strata}
