"""Predictions that the runs do not support, or that no response could match."""

import numpy as np
from jaxtyping import Bool, Float

from jaxdoe.analysis.fitting.fit import Fit
from jaxdoe.problem.region.points import Points

FAR = 1.5  # times the largest variance of the fit at any run
BEYOND = 0.02  # of the range that the runs cover in a factor
RUNAWAY = 1000  # times the largest response


def variance_ratios(fit: Fit, points: Points) -> Float[np.ndarray, " points"]:
    """The variance of each prediction, over the largest at any run. Up to 1, a point lies in the runs' own region."""
    return fit.prediction_variances(points) / fit.largest_variance_at_a_run


def is_extrapolated(fit: Fit, points: Points) -> Bool[np.ndarray, " points"]:
    """Beyond a factor's range among the runs, or in a combination of settings that is far from all of them."""
    low, high = fit.runs.points.min(axis=0), fit.runs.points.max(axis=0)
    is_beyond = np.maximum(low - points, points - high) > BEYOND * (high - low)
    in_model = sorted(fit.factors_in_model)
    return is_beyond[:, in_model].any(axis=1) | (variance_ratios(fit, points) > FAR)


def runs_away(responses: Float[np.ndarray, " n"], amounts: Float[np.ndarray, "..."] | float) -> bool:
    """As where a fitted 1/y passes through 0."""
    return bool(np.abs(amounts).max() > RUNAWAY * np.abs(responses).max())


def impossible(responses: Float[np.ndarray, " n"], estimates: Float[np.ndarray, " points"]) -> str:
    """A caution if a prediction passes a limit that the responses seem to have, and else nothing."""
    rounding = 1e-9 * np.abs(responses).max()
    if set(responses.tolist()) == {0, 1} and (np.abs(estimates - 0.5) > 0.5 + rounding).any():
        return "Every response is 0 or 1, yet the model predicts beyond those. It does not suit such a response."
    if runs_away(responses, estimates):
        return f"The model predicts over {RUNAWAY:,} times the largest response, so it can hardly hold there."
    if responses.min() >= 0 and estimates.min() < -rounding:
        return (
            f"No response is negative, yet the model predicts {estimates.min():.3g}. If that cannot be, "
            "the model does not hold there: try transform='log' or transform='sqrt'."
        )
    for top, kind in ((1, "proportion"), (100, "percentage")):
        if responses.min() >= 0 and top / 2 < responses.max() <= top < estimates.max() - rounding:
            return (
                f"Every response lies between 0 and {top}, yet the model predicts {estimates.max():.4g}. "
                f"If it is a {kind}, the model does not hold there."
            )
    return ""
