"""Kinds of factor, and their coding."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias, TypeGuard

import numpy as np
from jaxtyping import Float

from jaxdoe.errors import (
    DesignError,
    by_name,
    finite_number,
    is_number,
    positive_number,
    shortened,
    unknown,
    whole_number,
)
from jaxdoe.problem.region.grid import SAME_SETTING

RESERVED_NAMES = ("block", "run")
SCALES = ("linear", "log")
MAX_FACTORS = 500
MAX_LEVELS = 10_001
MAX_LABELS = 500
FEW_STEPS = 12  # in a range. The exchange then takes each of them
MOST_SPREADING = 1e-3  # of crowded levels, in coded units

Values: TypeAlias = Float[np.ndarray, " values"]


def tidy(values: Values, scale: float) -> Values:
    """Without the last bits of rounding error, so that 0.3 is not written as 0.30000000000000004, nor 0 as -0."""
    decimals = 13 - int(np.ceil(np.log10(scale)))
    return np.array([round(value, decimals) + 0.0 for value in np.asarray(values, float).tolist()])


class _Numeric:
    """A factor that is coded linearly to [-1, 1]."""

    low: float
    high: float
    coded_range = (-1.0, 1.0)

    @property
    def coded_zero(self) -> float:
        """Where a polynomial in natural units has its origin."""
        return self.code(0.0)

    def code(self, natural: Any) -> Any:
        return (natural - (self.low + self.high) / 2) / ((self.high - self.low) / 2)

    def decode(self, coded: Any) -> Any:
        return (self.low + self.high) / 2 + coded * ((self.high - self.low) / 2)


@dataclass(frozen=True)
class Continuous(_Numeric):
    """A factor that can take any value from `low` to `high`.

    Args:
        low: its least setting.
        high: its greatest setting.
        levels: how many evenly spaced settings the search tries. They also decide a preset's terms, and where G is
            measured.
        scale: "linear", or "log" for a dose. The levels, the coding and a polynomial's terms then follow the logarithm.
        step: lets the search leave the levels, for `low` plus any multiple of this, or `high`. It is in natural units,
            and 0 allows any value.
    """

    low: float
    high: float
    levels: int = 5
    _: KW_ONLY
    scale: str = "linear"
    step: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "low", finite_number("low", self.low))
        object.__setattr__(self, "high", finite_number("high", self.high))
        object.__setattr__(self, "levels", whole_number("levels", self.levels, 2, MAX_LEVELS))
        if self.low >= self.high:
            raise DesignError(f"low must be below high; you gave low={self.low:g} and high={self.high:g}.")
        if self.scale not in SCALES:
            raise unknown("scale", self.scale, SCALES)
        if self.scale == "log" and self.low <= 0:
            raise DesignError(
                f"On a log scale, low must be above 0; you gave {self.low:g}. Take the least dose instead."
            )
        if self.step is not None:
            object.__setattr__(self, "step", finite_number("step", self.step))
            if not 0 <= self.step <= (self.high - self.low) * (1 + 1e-12):
                raise DesignError(
                    f"step must be from 0, for any value, to the range of {self.high - self.low:g}; "
                    f"you gave {self.step:g}."
                )

    def steps_around(self, natural: Values) -> tuple[Values, Values]:
        """The settings that the step allows, next below and next above."""
        if not self.step:
            return natural, natural
        below = self.low + np.floor((np.clip(natural, self.low, self.high) - self.low) / self.step) * self.step
        return below, np.minimum(below + self.step, self.high)

    def allowed_levels(self, refinement: int) -> Values:
        """All that the step allows, if they are few. Otherwise those nearest to so many times as many levels."""
        count = refinement * (self.levels - 1) + 1
        if self.step and (self.high - self.low) / self.step < max(count, FEW_STEPS):
            wanted = np.append(np.arange(self.low, self.high, self.step), self.high)
        else:
            wanted = self.decode(np.linspace(-1, 1, count))
        below, above = self.steps_around(wanted)
        nearest = np.where(wanted - below > above - wanted, above, below)
        return np.unique(np.clip(tidy_settings(self, nearest), self.low, self.high))

    @property
    def settings(self) -> Values:
        inner = (np.geomspace if self.scale == "log" else np.linspace)(self.low, self.high, self.levels)[1:-1]
        return np.concatenate([[self.low], tidy_settings(self, inner), [self.high]])

    @property
    def coded_zero(self) -> float:
        return self.code(1.0 if self.scale == "log" else 0.0)

    def code(self, natural: Any) -> Any:
        if self.scale == "linear":
            return super().code(natural)
        return 2 * np.log(natural / self.low) / math.log(self.high / self.low) - 1

    def decode(self, coded: Any) -> Any:
        if self.scale == "linear":
            return super().decode(coded)
        return self.low * (self.high / self.low) ** ((coded + 1) / 2)


def has_step(factor: object) -> TypeGuard[Continuous]:
    return isinstance(factor, Continuous) and factor.step is not None


def is_logarithmic(factor: object) -> bool:
    return isinstance(factor, Continuous) and factor.scale == "log"


def tidy_settings(factor: Any, values: Values, scale: float | None = None) -> Values:
    if is_logarithmic(factor):
        return np.array([float(f"{value:.12g}") for value in values.tolist()])
    return tidy(values, scale or max(abs(factor.low), abs(factor.high)))


@dataclass(frozen=True)
class Discrete(_Numeric):
    """A numeric factor that takes only the listed levels. A plain list of numbers means the same."""

    levels: Sequence[float]

    def __post_init__(self) -> None:
        levels = sorted(finite_number("A level", level) for level in self.levels)
        if not 2 <= len(levels) <= MAX_LEVELS or levels[0] == levels[-1]:
            raise DesignError(
                f"A factor takes from 2 to {MAX_LEVELS:,} different levels; you gave {len(set(levels))}. "
                "Leave out a factor that is held constant."
            )
        object.__setattr__(self, "levels", tuple(levels))
        object.__setattr__(self, "low", levels[0])
        object.__setattr__(self, "high", levels[-1])
        for lower, upper in itertools.pairwise(levels):
            if math.isclose(lower, upper, rel_tol=1e-12):
                raise DesignError(f"The level {lower:g} is listed twice. List each level once.")
        if self._coded_gaps.sum() > 2 + MOST_SPREADING:
            raise DesignError("Hundreds of the levels are too close to tell apart. List their logarithms, or fewer.")

    @property
    def settings(self) -> Values:
        return np.array(self.levels)

    @cached_property
    def is_crowded(self) -> bool:
        """Whether linear coding would make two levels one setting, as it does in a dilution series."""
        return bool(np.diff(super().code(self.settings)).min() < SAME_SETTING)

    @cached_property
    def _coded_gaps(self) -> Values:
        gaps = np.diff(super().code(self.settings))
        return np.maximum(gaps, 2 * SAME_SETTING) if self.is_crowded else gaps

    @cached_property
    def _spread_levels(self) -> Values:
        """Crowded levels are coded just far enough apart to stay different treatments."""
        return np.append(0, np.cumsum(self._coded_gaps)) * 2 / self._coded_gaps.sum() - 1

    def code(self, natural: Any) -> Any:
        coded = super().code(natural)
        if not self.is_crowded:
            return coded
        return coded + np.interp(natural, self.settings, self._spread_levels - super().code(self.settings))

    def decode(self, coded: Any) -> Any:
        natural = super().decode(coded)
        if not self.is_crowded:
            return natural
        xp = coded.__array_namespace__() if hasattr(coded, "__array_namespace__") else np
        return xp.where(abs(coded) <= 1, xp.interp(coded, self._spread_levels, self.settings), natural)[()]


@dataclass(frozen=True)
class Categorical:
    """A factor whose levels are kinds, and not amounts. A list of text is one too.

    Args:
        labels (list): its levels. A label's coded value is its position.
    """

    labels: Sequence[str]

    def __post_init__(self) -> None:
        if isinstance(self.labels, str) or not isinstance(self.labels, Iterable):
            raise DesignError(f"Labels come as a list, such as ['A', 'B']; you gave {shortened(self.labels)}.")
        labels = tuple(str(label) for label in self.labels)
        object.__setattr__(self, "labels", labels)
        if not 2 <= len(labels) <= MAX_LABELS:
            raise DesignError(f"A factor takes from 2 to {MAX_LABELS} labels; you gave {len(labels)}.")
        trimmed = [label.strip() for label in labels]
        if not all(trimmed) or len(set(trimmed)) < len(labels):
            raise DesignError(f"Labels must differ by more than spaces, and none can be empty; you gave {labels}.")

    @property
    def settings(self) -> Values:
        return np.arange(len(self.labels), dtype=float)

    @property
    def coded_range(self) -> tuple[float, float]:
        return 0.0, len(self.labels) - 1.0

    def code(self, positions: Any) -> Any:
        return positions

    def decode(self, coded: Any) -> Any:
        return coded


@dataclass(frozen=True)
class Component:
    """One component of a mixture, as `mixture` makes it. Its coded value is its proportion of the total."""

    low: float
    high: float
    total: float
    step: float
    n_components: int  # of its mixture

    @property
    def settings(self) -> Values:
        """Whole steps up from the lower bound, and the upper bound."""
        steps = np.arange(np.ceil((self.high - self.low) / self.step - 1e-4))
        return tidy(np.append(self.low + steps * self.step, self.high), self.total)

    @property
    def coded_range(self) -> tuple[float, float]:
        return self.code(self.low), self.code(self.high)

    def code(self, natural: Any) -> Any:
        return natural / self.total

    def decode(self, coded: Any) -> Any:
        return coded * self.total


def is_lattice(components: Sequence[Component], parts: int = 1) -> bool:
    """Whether the components share a step, and their ranges and the spare amount are multiples of `parts` steps."""
    spare = components[0].total - sum(each.low for each in components)
    counts = np.array([spare, *(each.high - each.low for each in components)]) / (parts * components[0].step)
    return len({each.step for each in components}) == 1 and bool(np.abs(counts - counts.round()).max() < 1e-7)


Factor: TypeAlias = Continuous | Discrete | Categorical | Component


def cube(k: int, levels: int = 3, *, step: float | None = None) -> dict[str, Continuous]:
    """Factors x1 to xk, each from -1 to 1.

    Args:
        k: how many.
        levels: of each.
        step: lets a search leave the levels, as for `Continuous`.

    Returns:
        The factors by name, for `Problem`.

    >>> import jaxdoe as jd
    >>> jd.cube(2, levels=5)["x2"].settings.tolist()
    [-1.0, -0.5, 0.0, 0.5, 1.0]
    """
    return {f"x{j + 1}": Continuous(-1, 1, levels, step=step) for j in range(whole_number("k", k, 1, MAX_FACTORS))}


def mixture(
    names: Sequence[str], total: float = 1, step: float | None = None, lower: Any = None, upper: Any = None
) -> dict[str, Component]:
    """Factors that are the components of a blend, and so sum to a total.

    Args:
        names: of the components.
        total: of every blend.
        step: by which each rises from its lower bound. By default a round number that cuts its range into about ten.
            Where whole steps cannot reach every bound, one or two components of a blend make up the total.
        lower (float, list or mapping): one bound for all, or one for each, in the order of the names or by name.
        upper (float, list or mapping): likewise.

    Returns:
        The components by name. Merge them with any other factors by `|`.

    >>> import jaxdoe as jd
    >>> blend = jd.mixture(["flour", "water"], total=100, step=10, lower=[50, 30])
    >>> blend["flour"].settings.tolist()
    [50.0, 60.0, 70.0]
    """
    is_list = isinstance(names, Iterable) and not isinstance(names, str)
    if not is_list or not 2 <= len(names := list(names)) == len({each for each in names if isinstance(each, str)}):
        raise DesignError(f"A mixture takes a list of at least two different names; you gave {shortened(names)}.")
    total = positive_number("total", total)
    if step is not None:
        parts = total / positive_number("step", step)
        if not 0.5 < parts < MAX_LEVELS - 0.5 or abs(parts - round(parts)) > 1e-6:
            raise DesignError(
                f"The step must divide the total into at most {MAX_LEVELS - 1:,} parts; "
                f"you gave step={step:g} and total={total:g}."
            )
        step = total / round(parts)
    low, high = _bounds("lower", lower, names, 0.0), _bounds("upper", upper, names, total)
    if low.sum() > total * (1 + 1e-9) or high.sum() < total * (1 - 1e-9) or (low > high).any():
        raise DesignError(
            f"The mixture's region is empty: its components must sum to {total:g}, but the lower bounds sum to "
            f"{low.sum():g} and the upper bounds to {high.sum():g}. Widen the bounds, each lower below its upper."
        )
    # What the others need or can take also bounds a component.
    low, high = np.maximum(low, total - (high.sum() - high)), np.minimum(high, total - (low.sum() - low))
    bounds = zip(names, tidy(low, total).tolist(), tidy(high, total).tolist(), strict=True)
    made = {
        name: Component(least, most, total, step or _round_step(most - least, total), len(names))
        for name, least, most in bounds
    }
    if step is None and is_lattice(list(made.values())) and not is_lattice(list(made.values()), parts=2):
        return {name: replace(each, step=each.step / 2) for name, each in made.items()}  # for the edges' middles
    return made


def _round_step(width: float, total: float) -> float:
    """1, 2 or 5 times a power of ten, that gives from 6 to 15 steps."""
    most = max(width / 6, 10 * SAME_SETTING * total) * (1 + 1e-9)
    steps = (float(f"{digit}e{int(np.floor(np.log10(most)))}") for digit in (5, 2, 1))
    return next(each for each in steps if each <= most)


def _bounds(kind: str, given: Any, names: Sequence[str], default: float) -> Values:
    given = by_name(given)
    if given is None or is_number(given):
        given = [default if given is None else given] * len(names)
    if isinstance(given, Mapping):
        for name in set(given) - set(names):
            raise unknown("mixture component", name, names)
        given = [given.get(name, default) for name in names]
    if not isinstance(given, Iterable) or len(given := list(given)) != len(names):
        raise DesignError(f"{kind} takes one number, one for each of the {len(names)} components, or a mapping.")
    bounds = np.array([finite_number(f"A {kind} bound", bound) for bound in given])
    if (bounds < 0).any():
        raise DesignError(f"A mixture's {kind} bounds cannot be negative; you gave {shortened(given)}.")
    return bounds


def checked_factors(factors: Any) -> dict[str, Factor]:
    if not isinstance(factors, Mapping) or not factors:
        raise DesignError("factors must map each name to its levels, such as {'temp': [150, 175, 200]}.")
    whole_number("The number of factors", len(factors), 1, MAX_FACTORS)
    checked = {}
    for name, factor in factors.items():
        if not isinstance(name, str) or not name.strip() or name in RESERVED_NAMES:
            raise DesignError(
                f"{name!r} cannot name a factor. Use any text but 'block' and 'run', which are a run sheet's columns."
            )
        try:
            checked[name] = _as_factor(factor)
        except DesignError as error:
            raise DesignError(f"Factor {name!r}: {error}") from None
    _check_mixture({name: factor for name, factor in checked.items() if isinstance(factor, Component)})
    return checked


def _as_factor(given: Any) -> Factor:
    if isinstance(given, Factor):
        return given
    if isinstance(given, Iterable) and not isinstance(given, str | Mapping):
        levels = list(given)
        if all(is_number(level) for level in levels):
            return Discrete(levels)
        if all(isinstance(level, str) for level in levels):
            return Categorical(levels)
    raise DesignError(
        f"Give a list of numbers, a list of labels, or jd.Continuous(low, high); you gave {shortened(given)}."
    )


def _check_mixture(components: dict[str, Component]) -> None:
    if not components:
        return
    mixtures = {(each.n_components, each.total) for each in components.values()}
    if len(mixtures) > 1 or min(mixtures)[0] != len(components):
        raise DesignError("A problem holds one mixture, with all its components. Make them in one call of mixture().")
    levels = [each.code(each.settings) for each in components.values()]
    if sum(each[0] for each in levels) > 1 + SAME_SETTING or sum(each[-1] for each in levels) < 1 - SAME_SETTING:
        raise DesignError("The mixture's region is empty: no blend lies within the bounds. Widen them.")
