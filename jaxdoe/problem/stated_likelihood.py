"""From a problem's arguments to its `Likelihood`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxdoe.errors import DesignError, listing, unknown
from jaxdoe.problem.curves.curve import UNNAMED, Curve
from jaxdoe.problem.curves.stated import StatedCurve
from jaxdoe.problem.models.families import Family
from jaxdoe.problem.models.likelihood import Errors, Likelihood, MeanFunction, Population
from jaxdoe.problem.models.prior import Prior, checked_prior, draws_of
from jaxdoe.problem.models.terms import Column
from jaxdoe.problem.models.variance import Variance
from jaxdoe.problem.region.sampling import spread_points
from jaxdoe.problem.units.strata import Stratum

TYPICAL_POINTS, TYPICAL_DRAWS = 16, 1024  # at which, or at whose extremes, a solver is tried


def prior_of(problem: Any) -> Prior:
    """The model's parameters, where they are known beforehand, pick a table's columns."""
    if not isinstance(problem.primary, StatedCurve):
        return checked_prior(problem.prior, [each.name for each in _linear_parameters(problem)], True)
    if problem.primary.function is None:
        return checked_prior(problem.prior, _curve(problem, []).parameters)
    return checked_prior(problem.prior)


def likelihood_of(problem: Any) -> Likelihood | None:
    family, prior, curve = Family.of(problem.family, problem.link), {} if problem.prior is None else problem.prior, None
    population = _population(problem.strata or {})
    if isinstance(problem.primary, StatedCurve):
        curve = _suited(problem, _curve(problem, list(prior)), prior)
        parameters = [Column(name, name) for name in curve.parameters]
    elif family.is_plain and problem.variance is None and population is None:
        return None
    else:
        parameters = _linear_parameters(problem)

    names = [each.name for each in parameters]
    for name in (name for name in (population.variances if population else ()) if name not in names):
        raise DesignError(f"random= is for no parameter of the model. {unknown('parameter', name, names)}")
    outputs = UNNAMED if curve is None else curve.outputs
    variance = None if problem.variance is None else Variance.of(problem.variance, problem.factors, outputs)
    mean = MeanFunction(problem.model, curve, family.link, family.name != "choice", problem.opt_out is not None)
    return Likelihood(
        mean, Errors(family, variance), parameters, prior, problem.prior_draws, population, problem.over_prior
    )


def _linear_parameters(problem: Any) -> list[Column]:
    """A utility has no intercept, and may have an opt-out."""
    columns = problem.models.primary_columns
    if problem.family != "choice":
        return [Column(problem.intercept_name, problem.intercept_name), *columns]
    return columns if problem.opt_out is None else [*columns, Column(problem.opt_out, problem.opt_out)]


def _curve(problem: Any, in_prior: list[str]) -> Curve:
    """The parameter of an opt-out comes last."""
    if problem.opt_out is None:
        return problem.primary.curve(problem.factors, in_prior)
    curve = problem.primary.curve(
        problem.factors, [*(name for name in in_prior if name != problem.opt_out), problem.opt_out]
    )
    if problem.primary.function is not None:
        return curve
    return replace(curve, parameters=(*curve.parameters, problem.opt_out))


def _suited(problem: Any, curve: Curve, prior: Prior) -> Curve:
    if not curve.is_costly or not set(curve.parameters) <= set(prior):  # which is refused later
        return curve
    draws = draws_of(prior, curve.parameters, TYPICAL_DRAWS, 0)
    extremes = draws[np.unique([draws.argmin(axis=0), draws.argmax(axis=0)])]
    return curve.suited_to(spread_points(problem.design_region, TYPICAL_POINTS), extremes)


def _population(strata: Mapping[str, Stratum]) -> Population | None:
    names = [name for name, each in strata.items() if each.random]
    if not names:
        return None
    if others := [name for name, each in strata.items() if name != names[0] and np.isfinite(each.variance_ratio)]:
        raise DesignError(
            f"With random= in the stratum {names[0]!r}, no other can be random: {listing(others)}. "
            "Leave those out, or make them fixed effects with variance_ratio=math.inf."
        )
    return Population(names[0], strata[names[0]].random)
