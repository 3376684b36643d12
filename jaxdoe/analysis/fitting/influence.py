"""How well the model fits as a whole, and each run by itself."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxdoe.analysis.fitting.least_squares import LinearFit


class Goodness(NamedTuple):
    """Shares of the variation about the mean, with blocks as part of the model. Random strata are whitened out."""

    r_squared: float
    adjusted: float
    predicted: float
    runs: pd.DataFrame


def goodness_of(fit: LinearFit, responses: Float[np.ndarray, " n"]) -> Goodness:
    n, centered = len(responses), responses - responses.mean()
    whitened, ones, residuals = fit.whitened(centered), fit.whitened(np.ones(n)), fit.residuals(centered)
    total, rest = np.sum((whitened - ones * (ones @ whitened) / (ones @ ones)) ** 2), residuals @ residuals
    mean_square = rest / fit.residual_df if fit.residual_df else np.nan

    # Leaving a run out is the same as giving it a parameter of its own, which holds for any V.
    spread = fit.whitened(fit.basis)
    leverages = np.sum(spread**2, axis=1) / fit.precisions
    free = np.where(leverages < 1 - 1e-9, 1 - leverages, np.nan)
    scaled = fit.whitened(residuals) / np.sqrt(fit.precisions)
    errors = centered - fit.columns @ np.linalg.solve(fit.triangle, fit.basis.T @ whitened)
    with np.errstate(all="ignore"):
        studentized = scaled / np.sqrt(mean_square * free)
    runs = {
        "observed": responses,
        "fitted": responses - errors,
        "residual": errors,
        "studentized": studentized,
        "leverage": leverages,
        "Cook's distance": studentized**2 * leverages / free / fit.basis.shape[1],
    }
    return Goodness(
        float(1 - rest / total),
        float(1 - mean_square * (n - 1) / total),
        float(1 - np.sum((scaled / free) ** 2) / total),
        pd.DataFrame(runs),
    )
