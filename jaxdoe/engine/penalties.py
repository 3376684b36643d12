"""How criteria add up to a score, which a search minimises: Σ weight · log value, plus a penalty above each cap."""

import numpy as np
from jaxtyping import Float

from jaxdoe.support.arrays import AnyArray, namespace

CAP_PENALTY = 10.0  # for exceeding a cap, and as much again for each unit of log value above it
UNUSABLE = 1e4  # the score of an infinite value: finite, so that a chain can still leave it
LOG_OF_ZERO = -690.0  # a user's criterion may reach 0, and scores must stay finite


def finite_log(values: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    with np.errstate(divide="ignore"):
        return np.maximum(np.log(values), LOG_OF_ZERO)


def weighted_and_capped(log_value: AnyArray, weight: AnyArray, log_cap: AnyArray | None) -> AnyArray:
    """One criterion's part of a score. A zero weight drops it, even if it is infinite."""
    xp = namespace(log_value)
    weighted = (
        weight * xp.where(weight > 0, log_value, 0) if xp is not np or weight.ndim or not weight else weight * log_value
    )
    if log_cap is None:
        return weighted
    is_over = ~(log_value <= log_cap) & (log_cap < np.inf)  # a singular design may give NaN
    return weighted + xp.where(is_over, CAP_PENALTY * (1 + log_value - log_cap), 0)
