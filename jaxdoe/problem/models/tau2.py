"""The prior variances τ² of the potential terms."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxdoe.errors import DesignError, by_name, listing, positive_number, shortened
from jaxdoe.problem.models.terms import Column, columns_named
from jaxdoe.problem.region.factors import Factor

SMALLEST, LARGEST = 1e-10, 1e10  # beyond these, the prior or the data is lost to rounding


def checked_tau2(tau2: Any) -> Any:
    """τ² as plain numbers, in the form in which it was given."""
    if isinstance(tau2 := by_name(tau2), Mapping):
        return {str(group): _variance(variance) for group, variance in tau2.items()}
    if isinstance(tau2, Iterable) and not isinstance(tau2, str) and np.ndim(tau2) > 0:  # type: ignore[arg-type]
        return tuple(_variance(variance) for variance in tau2)
    return _variance(tau2)


def _variance(value: Any) -> float | str:
    if isinstance(value, str):
        if value.replace(" ", "") != "1/q":
            raise DesignError(f'tau2 must be a positive number or "1/q"; you gave {shortened(value)}.')
        return "1/q"
    variance = positive_number("tau2", value.item() if hasattr(value, "item") else value)
    if not SMALLEST <= variance <= LARGEST:
        raise DesignError(
            f"tau2 must lie between {SMALLEST:g} and {LARGEST:g}; you gave {shortened(value)}. Try 1, or '1/q'."
        )
    return variance


def prior_variances(tau2: Any, columns: list[Column], factors: Mapping[str, Factor]) -> Float[np.ndarray, " q"]:
    q = len(columns)
    if isinstance(tau2, Mapping):
        variances: list[Any] = [None] * q
        for group, variance in tau2.items():  # a later group overrides an earlier one
            for index in columns_named(group, columns, factors, "potential"):
                variances[index] = variance
        if missing := [column.name for column, variance in zip(columns, variances, strict=True) if variance is None]:
            raise DesignError(
                f"tau2 gives no variance for: {listing(missing)}. Begin it with the whole potential model."
            )
    else:
        variances = list(tau2) if isinstance(tau2, tuple) else [tau2] * q
    if len(variances) != q:
        raise DesignError(
            f"tau2 lists {len(variances)} variances, but there are {q} potential terms: "
            f"{listing(column.name for column in columns)}."
        )
    return np.array([1 / q if variance == "1/q" else variance for variance in variances], float)
