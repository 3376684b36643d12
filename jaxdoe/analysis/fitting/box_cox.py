"""Box and Cox's (1964) choice of a power of the response."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import stats
from scipy.optimize import brentq, minimize_scalar

from jaxdoe.analysis.fitting.least_squares import LinearFit
from jaxdoe.analysis.fitting.observed import Observed
from jaxdoe.errors import DesignError
from jaxdoe.problem.models.transforms import Transform, checked_transform

POWERS = np.linspace(-5, 5, 201)
LEVEL = 0.95


@dataclass(frozen=True, eq=False, repr=False)
class BoxCox:
    """The likeliest power of the response, where 0 is its logarithm and 1 leaves it as it is.

    Attributes:
        power: from -5 to 5.
        lower: with `upper`, its 95% likelihood interval. An end beyond that range is infinite.
        profile: the `log likelihood` of each `power`, less its greatest.
    """

    power: float
    lower: float
    upper: float
    profile: pd.DataFrame

    def __repr__(self) -> str:
        return (
            f"The likeliest power is {self.power:.3g}, with a 95% interval from {self.lower:.3g} to {self.upper:.3g}."
        )


def box_cox_of(fit: LinearFit, responses: Float[np.ndarray, " n"], without: int | None = None) -> BoxCox:
    """From the primary model's residual sum of squares. Random strata are whitened at the fit's ratios.

    The run `without` is left out, by a parameter of its own.
    """
    if responses.min() <= 0:
        raise DesignError(
            f"Box and Cox's powers take responses above 0, and one is {responses.min():g}. Add a constant."
        )
    if not fit.residual_df:
        raise DesignError("The model uses up every run, so every power fits alike. Use a smaller model.")
    is_kept = np.arange(len(responses)) != without
    logs = is_kept * (np.log(responses) - np.log(responses[is_kept]).mean())  # so that the Jacobian is 1
    own = fit.unexplained(1.0 - is_kept)
    own /= np.linalg.norm(own) or 1

    def log_likelihood(powers: Any) -> Any:
        powers = np.where(np.abs(powers) < 1e-12, 1e-12, powers)
        with np.errstate(all="ignore"):
            residuals = fit.residuals(np.expm1(np.multiply.outer(logs, powers)) / powers)
            squares = np.sum((residuals - np.multiply.outer(own, own @ residuals)) ** 2, axis=0)
            return np.nan_to_num(-is_kept.sum() / 2 * np.log(squares + 1e-300), nan=-1e300, neginf=-1e300)

    heights = log_likelihood(POWERS)
    around = POWERS[np.clip(heights.argmax() + np.array([-1, 1]), 0, len(POWERS) - 1)]
    best = minimize_scalar(lambda each: -log_likelihood(each), bounds=around, options={"xatol": 1e-8})
    cut = -best.fun - stats.chi2.ppf(LEVEL, 1) / 2
    lower, upper = (
        brentq(lambda each: log_likelihood(each) - cut, best.x, end) if log_likelihood(end) < cut else end * np.inf
        for end in POWERS[[0, -1]]
    )
    profile = pd.DataFrame({"power": POWERS, "log likelihood": heights + best.fun})
    return BoxCox(float(best.x), float(lower), float(upper), profile)


def scale_for(given: Any, fit: LinearFit | None, observed: Observed) -> Transform:
    """Box and Cox's power takes a `fit`."""
    given = checked_transform(given)
    power = given if isinstance(given, float) else {None: 1.0, "log": 0.0, "sqrt": 0.5}.get(given)
    responses = observed.responses
    if power == 1:
        return Transform()
    if given == "logit":
        reason = 'a logit takes proportions between 0 and 1. For counts of successes, use family="binomial"'
        observed.refuse((responses <= 0) | (responses >= 1), reason)
        return Transform("logit")
    if power is not None and power > 0:
        observed.refuse(responses < 0, "a power takes responses of 0 or more. Add a constant, or leave out transform=")
    else:
        reason = "a logarithm, or a power like it, takes responses above 0. Add a constant, or use transform='sqrt'"
        observed.refuse(responses <= 0, reason)
    name = "power"
    if power is None:
        if fit is None:
            raise DesignError("Box and Cox's power takes one model. Give transform= a number, or a name such as 'log'.")
        name, power = "box-cox", round(box_cox_of(fit, responses).power, 6)
    with np.errstate(over="ignore"):
        scale = Transform(name, power) if power else Transform("log")
        observed.refuse(
            ~np.isfinite(scale.predictor(responses) ** 2), "that power of it is too large. Use a smaller one"
        )
    return scale
