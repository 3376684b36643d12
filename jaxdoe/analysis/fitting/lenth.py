"""Lenth's (1989) estimate of the error from the effects themselves, for runs that leave no df.

It takes most effects to be noise. Each is divided by its own standard error first, and each stratum stands alone.
"""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import stats

from jaxdoe.analysis.fitting.least_squares import LinearFit, by_term
from jaxdoe.criteria.base import per_interval_alpha

SOURCE = "Lenth's method"


def pseudo_standard_error(estimates: Float[np.ndarray, " m"]) -> float:
    sizes = np.abs(estimates)
    first = 1.5 * np.median(sizes)
    return float(1.5 * np.median(sizes[sizes < 2.5 * first])) if first else 0.0


def lenth_table(fit: LinearFit, responses: Float[np.ndarray, " n"], alpha: float) -> pd.DataFrame:
    """For each primary column: its estimate, that over its standard error at σ = 1, and Lenth's margins."""
    estimates, unit_errors = fit.coefficients(responses)[1:], np.linalg.norm(fit.root[1:], axis=1)
    table = by_term(
        fit.names[1:], {"estimate": estimates, "standardized": estimates / unit_errors, "stratum": fit.carriers}
    )
    return with_margins(table, unit_errors, alpha)


def with_margins(table: pd.DataFrame, unit_errors: Any, alpha: float) -> pd.DataFrame:
    groups = table.groupby("stratum")["standardized"]
    counts, errors = groups.transform("size"), groups.transform(pseudo_standard_error) * unit_errors
    levels = {
        "margin": alpha,
        "simultaneous margin": counts.map(lambda count: per_interval_alpha(alpha, "sidak", count)),
    }
    margins = {name: stats.t.isf(level / 2, counts / 3) * errors for name, level in levels.items()}
    return table.assign(**{"pseudo standard error": errors}, **margins)
