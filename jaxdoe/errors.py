"""The error that bad input raises, and checks that several layers share."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any

MOST_MATRIX_BYTES = 5e8  # work on a matrix takes several copies of it


class DesignError(ValueError):
    """Input that jaxdoe cannot work with. The message names the cause and the way out."""


class RunCountError(DesignError):
    """Another number of runs may mend it."""


class GridError(DesignError):
    """The settings that a search may choose from cannot fit the model, although others could."""


def unknown(kind: str, name: object, known: Iterable[object]) -> DesignError:
    """An error for a misspelt name, which suggests the nearest one."""
    choices = {str(choice).casefold(): str(choice) for choice in known}
    nearest = difflib.get_close_matches(str(name)[:200].casefold(), choices, n=1, cutoff=0.5)
    hint = f" Did you mean {choices[nearest[0]]!r}?" if nearest else ""
    return DesignError(f"Unknown {kind} {shortened(name)}.{hint} Choose from: {listing(choices.values())}.")


def shortened(given: object, most: int = 120) -> str:
    """As an error quotes it."""
    if isinstance(given, int) and abs(given) > 10**300:
        return "a number of over 300 digits"
    text = repr(given)
    return text if len(text) <= most else f"{text[: most * 2 // 3]} ... {text[-most // 4 :]}"


def listing(names: Iterable[object], most: int = 24) -> str:
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def first_line(error: Exception) -> str:
    """Of an error in a user's function. JAX's own messages run to a page."""
    return f"{type(error).__name__}: " + str(error).partition("\n")[0]


def is_number(value: object) -> bool:
    """An array of NumPy or JAX with no axes is one too."""
    if getattr(value, "shape", None) == () and hasattr(value, "dtype"):
        return getattr(value.dtype, "kind", "O") in "fiu"
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def as_float(number: Any) -> float:
    """Infinite for a whole number that is too large."""
    try:
        return float(number)
    except OverflowError:
        return math.inf if number > 0 else -math.inf


def by_name(given: Any) -> Any:
    """A pandas Series with named entries as a mapping, so that it is not read by position."""
    is_series = getattr(given, "ndim", None) == 1 and hasattr(given, "keys")
    return dict(given) if is_series and all(isinstance(key, str) for key in dict(given)) else given


def finite_number(name: str, value: Any) -> float:
    if not is_number(value) or not math.isfinite(as_float(value)):
        raise DesignError(f"{name} must be a finite number; you gave {shortened(value)}.")
    return float(value)


def positive_number(name: str, value: Any) -> float:
    if finite_number(name, value) <= 0:
        raise DesignError(f"{name} must be greater than 0; you gave {shortened(value)}.")
    return float(value)


def probability(name: str, value: Any, example: float = 0.05) -> float:
    if not 0 < finite_number(name, value) < 1:
        raise DesignError(f"{name} must lie between 0 and 1, such as {example}; you gave {shortened(value)}.")
    return float(value)


def whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    is_whole = is_number(value) and (isinstance(value, int) or (math.isfinite(value) and value == int(value)))
    if not is_whole or value < least:
        raise DesignError(f"{name} must be a whole number, at least {least}; you gave {shortened(value)}.")
    if int(value) > min(most, 10**300):
        given = f"{int(value):,}" if int(value) < 10**30 else shortened(value, 24)
        limit = f"can be at most {most:,}" if math.isfinite(most) else "is too large"
        raise DesignError(f"{name} {limit}; you gave {given}. Ask for fewer.")
    return int(value)


def check_matrix_fits(purpose: str, rows: int, columns: int, advice: str) -> None:
    if 8 * rows * columns > MOST_MATRIX_BYTES:
        raise DesignError(f"{purpose} takes a matrix of {rows:,} by {columns:,}, which is too large. {advice}")


def true_or_false(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise DesignError(f"{name} must be true or false; you gave {shortened(value)}.")
    return bool(value)
