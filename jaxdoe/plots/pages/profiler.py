"""The profiler of a page: the fitted models as data, and the script that computes from them as a slider moves."""

import html
from collections.abc import Mapping
from dataclasses import asdict
from importlib.resources import files
from typing import Any, cast

import numpy as np

from jaxdoe.analysis.fitting.fitted import Fitted
from jaxdoe.analysis.fitting.kenward_roger import KenwardRoger
from jaxdoe.analysis.fitting.likelihood_fit import LikelihoodFit
from jaxdoe.analysis.fitting.mixed import MixedFit
from jaxdoe.analysis.process.chances import DRAWS, Specification
from jaxdoe.analysis.process.variation import LEAST_SHARE
from jaxdoe.analysis.process.window import Window
from jaxdoe.analysis.surface.scope import Scope
from jaxdoe.designs.display import setting_digits
from jaxdoe.designs.saved_format import to_json
from jaxdoe.plots.surfaces import held_point
from jaxdoe.problem.models.builder import Polynomial
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.factors import Categorical, Component, Discrete, is_logarithmic
from jaxdoe.problem.region.points import Points
from jaxdoe.problem.region.projection import Projection

MOST_COEFFICIENTS, MOST_PANELS = 300, 400
ASSETS = ("profiler.css", "distributions.js", "predictions.js", "profiler.js")


def has_profiler(fitted: Fitted) -> bool:
    """A page can compute a polynomial, with any link or transformation. A curve or a function takes Python."""
    problem = fitted.problem
    is_polynomial = fitted.mean.curve is None and isinstance(problem.model.primary_columns, Polynomial)
    return (
        is_polynomial
        and problem.family != "choice"
        and problem.variance is None
        and len(fitted.estimates) <= MOST_COEFFICIENTS
    )


def profiler_html(
    fits: Mapping[str, Fitted], window: Window | None, buttons: Mapping[str, Points | None], scope: Scope
) -> str:
    """Hidden where scripts do not run. Each button sets the sliders to a point, and they start at the first."""
    problem = next(iter(fits.values())).problem
    if not all(map(has_profiler, fits.values())) or len(fits) * len(problem.factors) > MOST_PANELS:
        return ""
    points = {name: each[0] for name, each in buttons.items() if each is not None}
    specifications = {each.name: each for each in window.specifications} if window else {}
    region = problem.design_region
    data = {
        "factors": _factors(problem, scope),
        "scope": str(scope),
        "digits": setting_digits(problem),
        "constraints": region.constraints.expressions,
        "radius": region.grid.radius,
        "start": next(iter(points.values()), held_point(problem, None)),
        "buttons": list(points.items()),
        "responses": [_response(name, each, specifications.get(name)) for name, each in fits.items()],
        "window": window and _window(window),
    }
    levels = [f"{100 * (1 - each.error.alpha):g}%" for each in fits.values()]
    interval = f"{levels[0]} interval"
    if len(set(levels)) > 1:
        interval = f"interval ({', '.join(levels)}, in the table's order)"
    text = "Move a slider, or use the arrow keys. "
    text += f"Each curve shows a fitted response, with its {interval}, as that factor alone moves."
    text += " Dashed lines are the limits." * bool(window)
    text += " The other components keep their proportions." * bool(region.in_mixture.any())
    text += " This page cannot check constraints that are functions, or candidates." * bool(
        region.constraints.functions or region.table is not None
    )
    style, *scripts = (files(__package__).joinpath("assets", name).read_text("utf-8") for name in ASSETS)
    return (
        f'<style>{style}</style><section id="profiler" hidden data-models="{html.escape(to_json(_plain(data)))}">'
        f"<h2>Profiler</h2><p>{text}</p></section>\n<script>\n'use strict';\n{''.join(scripts)}</script>"
    )


def _plain(record: Any) -> Any:
    """With lists in place of arrays. An infinite number becomes null."""
    if isinstance(record, Mapping):
        return {key: _plain(each) for key, each in record.items()}
    if isinstance(record, list | tuple):
        return [_plain(each) for each in record]
    return record.tolist() if isinstance(record, np.ndarray) else record


def _factors(problem: Problem, scope: Scope) -> list[dict[str, Any]]:
    bounds, found = Projection.of(problem.design_region), []
    for j, (name, factor) in enumerate(problem.factors.items()):
        levels = (
            factor.labels
            if isinstance(factor, Categorical)
            else factor.levels
            if isinstance(factor, Discrete)
            else None
        )
        found.append(
            {
                "name": name,
                "levels": levels,
                "codes": levels and factor.code(factor.settings),
                "low": bounds.low[j],
                "high": bounds.high[j],
                "allowed": [max(scope.low[j], -1e300), min(scope.high[j], 1e300)],
                "atZero": factor.decode(0.0),
                "atOne": factor.decode(1.0),
                "isLog": is_logarithmic(factor),
                "isLabel": isinstance(factor, Categorical),
                "isComponent": isinstance(factor, Component),
            }
        )
    return found


def _response(name: str, fitted: Fitted, specification: Specification | None) -> dict[str, Any]:
    model, link, declared = fitted.problem.model, fitted.mean.link, (fitted.problem.responses or {}).get(name)
    record: dict[str, Any] = {
        "name": name,
        "unit": declared.unit if declared else "",
        "columns": asdict(cast(Polynomial, model.primary_columns)),
        "mixing": None if model.mixing is None else model.mixing[: 1 + model.n_primary, : model.n_primary],
        "estimates": fitted.estimates,
        "variance": fitted.error.variance,
        "alpha": fitted.error.alpha,
        "link": link._asdict(),
        "seen": [fitted.responses.min(), fitted.responses.max()],
        "limits": specification and [specification.lower, specification.upper],
    }
    if isinstance(fitted.inference, KenwardRoger):
        return record | fitted.inference.forms() | {"onScale": specification and _on_scale(specification)}
    fit = cast(LikelihoodFit, fitted.fit)
    return record | {
        "covariance": fitted.inference.covariance(np.eye(len(fitted.estimates))),
        "df": fitted.error.df,
        "family": fitted.problem.family,
        "trials": fitted.typical_size,
        "betweenUnits": fit.unit_variances if isinstance(fit, MixedFit) else np.zeros(len(fitted.estimates)),
        "rule": specification and specification.scores_and_weights,
    }


def _on_scale(specification: Specification) -> dict[str, Any]:
    limits, is_falling = specification.on_the_models_scale()
    return {"limits": limits.clip(-1e300, 1e300), "sign": -1 if is_falling else 1}


def _window(window: Window) -> dict[str, Any]:
    chances, names = window.chances, list(window.problem.factors)
    normals, uniform = chances.draws(DRAWS)
    return {
        "least": window.least_chance,
        "root": chances.root,
        "varying": [(names.index(name), deviation) for name, deviation in chances.variation.deviations.items()],
        "leastShare": LEAST_SHARE,
        "normals": normals.round(6),
        "uniform": uniform.round(6),
    }
