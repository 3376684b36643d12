"""A design that the user gives a search to start from."""

from typing import Any

import numpy as np
import pandas as pd

from jaxdoe.criteria.compound import Compound
from jaxdoe.designs.design import Design
from jaxdoe.errors import DesignError
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.factors import Continuous, Discrete
from jaxdoe.problem.region.grid import SAME_SETTING
from jaxdoe.problem.region.points import BLEND_TOLERANCE, Points, first_of_each, treatment_labels
from jaxdoe.problem.units.completeness import incomplete_units
from jaxdoe.problem.units.latin import is_latin
from jaxdoe.problem.units.units import combined
from jaxdoe.support.tables.cells import unit_key


def start_points(problem: Problem, start: Any, compound: Compound) -> Points:
    """Its coded runs, in the order of a search. It must be a design that the search could return."""
    design = Design.from_table(problem, start, compound)
    points, origins = problem.code_quietly(design.table).points, np.array(design.origins)
    if len(points) != problem.runs:
        raise DesignError(f"start has {len(points)} runs, and the problem {problem.runs}. Make them the same.")
    if (origins >= 0).sum() < len(problem.pinned.points):
        raise DesignError("start lacks some of the problem's fixed runs or center points. Add them, in their units.")
    _check_settings(problem, points, origins < 0)
    points, complete = in_search_order(design), problem.pinning.searched.complete
    if complete is not None and incomplete_units(complete, points, problem.treatments):
        raise DesignError("start has a complete unit that lacks a treatment. Give each unit every treatment.")
    if problem.latin and not is_latin(problem.pinning, points).all():
        name = list(problem.factors)[is_latin(problem.pinning, points).argmin()]
        raise DesignError(f"start is no Latin hypercube in {name!r}. Correct it, or drop latin=True.")
    if any(varies.any() for _, varies in problem.pinning.searched.varying(points)):
        raise DesignError("start varies a hard factor within a unit. Give each unit one setting of it.")
    return points


def in_search_order(design: Design) -> Points:
    """The pinned runs first, and each run in a place of its own units."""
    problem, origins, own = design.problem, np.array(design.origins), design.problem.unit_columns.table
    points = problem.code_quietly(design.table).points
    if problem.ordered:
        return points[problem.pinning.order]
    names = [name for name in own if name in design.table]
    both = pd.concat([design.table[names], own[names].iloc[problem.pinning.order]])
    keys = combined(
        [np.zeros(len(both), int), *(pd.factorize(both[name].map(unit_key).astype(object))[0] for name in names)]
    )
    given, wanted = np.split(keys, 2)
    if not np.array_equal(np.sort(given), np.sort(wanted)):
        raise DesignError("start has other blocks or units than the problem. Give it the problem's, as jd.assign does.")
    rows = np.empty(len(points), int)
    rows[np.argsort(wanted, stable=True)] = np.lexsort([np.where(origins < 0, len(points), origins), given])
    return points[rows]


def _check_settings(problem: Problem, points: Points, is_free: np.ndarray) -> None:
    region = problem.design_region
    faults = {"breaks a constraint": ~region.constraints.nearly_hold(points)}
    if region.table is not None:
        labels = treatment_labels(np.vstack([points, region.table]))
        faults["is not among the candidates"] = ~np.isin(labels[: len(points)], labels[len(points) :])
    else:
        slack = BLEND_TOLERANCE if region.in_mixture.any() else SAME_SETTING
        faults["lies outside the factors' ranges"] = ~region.is_within_bounds(points, slack)
        for (name, factor), coded in zip(problem.factors.items(), points.T, strict=True):
            allowed: Any = None
            if isinstance(factor, Discrete) and problem.region is None:
                allowed = factor.settings[:, None]
            elif isinstance(factor, Continuous) and factor.step:
                allowed = np.array(factor.steps_around(factor.decode(coded)))
            if allowed is not None:
                faults[f"has a setting that {name!r} does not take"] = (
                    np.abs(factor.code(allowed) - coded).min(axis=0) > SAME_SETTING
                )
    if not problem.replicates and not len(problem.twins):
        faults["repeats another, though replicates=False"] = ~np.isin(np.arange(len(points)), first_of_each(points))
    for fault, runs in faults.items():
        for run in np.flatnonzero(runs & is_free)[:1]:
            raise DesignError(f"Run {run + 1} of start {fault}. Correct it, or change the problem.")
