"""The checks of a curve, a family and a prior."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from jaxdoe.errors import DesignError, RunCountError, listing, unknown
from jaxdoe.problem.models.estimability import first_dependent_column
from jaxdoe.problem.models.likelihood import Likelihood
from jaxdoe.problem.models.models import Models
from jaxdoe.problem.models.poles import poles_of
from jaxdoe.problem.models.prior import Draws
from jaxdoe.problem.region.factors import Categorical
from jaxdoe.problem.region.points import Points, first_of_each
from jaxdoe.problem.region.sampling import spread_points

DRAWS, POINTS = 256, 256


def check_names(likelihood: Likelihood, in_prior: Iterable[str]) -> None:
    for name in in_prior:
        if name not in likelihood.names:
            raise DesignError(
                f"The prior is for no parameter of the model. {unknown('parameter', name, likelihood.names)}"
            )
    if likelihood.mean.curve is not None and (missing := [each for each in likelihood.names if each not in in_prior]):
        raise DesignError(
            f"These parameters of the curve have no prior: {listing(missing)}. Give a guess of each in prior=. "
            "Every word that is no factor counts as a parameter, so check the spelling too."
        )


def check_no_products(models: Models) -> None:
    if models.products:
        raise DesignError("Products with covariates are only for normal responses and linear models. Leave them out.")


def check_in_region(likelihood: Likelihood, models: Models) -> None:
    """That the mean exists throughout, and that some design can tell the parameters apart."""
    points = np.vstack([spread_points(models.pinning.region, POINTS), models.pinning.pinned.points])
    draws, family = _with_extremes(likelihood, points), likelihood.family
    predictors, slopes = likelihood.mean.in_numpy(points, draws)
    is_finite = np.isfinite(predictors) & np.isfinite(slopes).all(axis=2)
    for draw, point in np.argwhere(~is_finite | ~family.allows(predictors))[:1]:
        fault = f"is not positive, as a {family.name} mean must be,"
        if family.link.is_chance:
            fault = "is not between 0 and 1, as a chance must be,"
        fault = fault if is_finite[draw, point] else "is not finite"
        raise _refusal(likelihood, f"{fault} at {described(models, points[point])}", draws[draw])
    if family.link.name == "inverse" and models.pinning.region.fills_ranges:
        for draw in np.flatnonzero(np.ptp(np.sign(predictors), axis=1))[:1]:
            near = described(models, points[np.abs(predictors[draw]).argmin()])
            raise _refusal(likelihood, f"is not finite near {near}", draws[draw])
    if likelihood.mean.curve is None:
        return
    has_pole, poles = poles_of(likelihood.mean.curve, models.pinning.region, draws)
    for draw in np.flatnonzero(has_pole)[:1]:
        raise _refusal(likelihood, f"is not finite at {described(models, poles[draw])}", draws[draw])
    lengths = np.linalg.norm(slopes, axis=1, keepdims=True)
    dependent = [first_dependent_column(each) for each in (slopes / np.where(lengths > 0, lengths, 1))[:8]]
    if None not in dependent:
        own = dependent[0] or 0
        cause = (
            f"cannot be told from {listing(likelihood.names[:own])}" if lengths[0, 0, own] else "changes no response"
        )
        raise DesignError(
            f"In this region and at this prior, the parameter {likelihood.names[own]!r} {cause}, whatever the design. "
            "Remove it from the curve, guess other values, or allow more settings."
        )


def _with_extremes(likelihood: Likelihood, points: Points) -> Draws:
    """Some draws, and the most extreme of all those that a search or a report will use."""
    if len(draws := likelihood.draws(DRAWS)) < DRAWS:
        return draws
    used = np.vstack([likelihood.search_draws(1), likelihood.report_draws])
    values = used
    if likelihood.mean.curve is None:  # a linear predictor's own extremes are what count
        values = likelihood.mean.in_numpy(points[:POINTS], used)[0]
    extremes = used[np.unique([values.argmin(axis=0), values.argmax(axis=0)])][: DRAWS // 2]
    return np.vstack([draws[: DRAWS - len(extremes)], extremes])


def _refusal(likelihood: Likelihood, fault: str, draw: Float[np.ndarray, " p"]) -> DesignError:
    parameters = listing(f"{name} = {value:.4g}" for name, value in zip(likelihood.names, draw, strict=True))
    return DesignError(
        f"The model's mean {fault}, with {parameters}. Narrow the ranges or the prior, or change the model."
    )


def described(models: Models, point: Points) -> str:
    return listing(
        f"{name} = {factor.labels[int(coded)] if isinstance(factor, Categorical) else f'{factor.decode(coded):.4g}'}"
        for (name, factor), coded in zip(models.factors.items(), point, strict=True)
    )


def check_runs_for_curve(likelihood: Likelihood, models: Models, needs_pure_error: str | None = None) -> None:
    pinned, (runs, b) = models.pinning.pinned.points, models.pinning.searched.fixed.shape
    parameters, copies = (
        len(likelihood.parameters) + b - 1,
        len(pinned) - len(first_of_each(pinned)) if len(pinned) else 0,
    )
    needed = parameters + max(copies - (b - 1), int(needs_pure_error is not None))
    if runs < needed:
        replicate = f", and {needs_pure_error} needs a replicate as well" if needs_pure_error else ""
        raise RunCountError(
            f"The curve and the blocks have {parameters} parameters{replicate}, so it takes at least {needed} runs; "
            f"you asked for {runs}. Add runs."
        )
