"""Factors with a step. The exchange runs on levels that the steps allow, and a descent then leaves those levels."""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from jaxdoe.criteria.filling import Filling
from jaxdoe.criteria.tracing import needs_of
from jaxdoe.designs.design import Design
from jaxdoe.engine.descent.off_grid import DescentEffort, goal_of, improved
from jaxdoe.engine.descent.rounding import Rounding
from jaxdoe.engine.setup.given_start import in_search_order
from jaxdoe.errors import DesignError
from jaxdoe.problem.checks import check_estimable
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.factors import has_step
from jaxdoe.problem.region.projection import Projection
from jaxdoe.problem.region.region import Region
from jaxdoe.problem.region.sampling import region_sample
from jaxdoe.problem.units.pinning import Pinning

REFINEMENTS = (1, 2, 4, 8, 16)  # of the levels, until constraints leave enough of them
POINTS_FOR_A_TERM = 3
MOST_SAMPLED = 1000
MOST_DESCENDED_TERMS = 1e6  # pairs of runs, times factors


def check_steps(problem: Problem) -> None:
    if not any(map(has_step, problem.factors.values())):
        return
    if problem.candidates is not None:
        warnings.warn("The search keeps to candidates=, so step= plays no part.", stacklevel=1)
    elif problem.unit_columns.units.complete is not None:
        raise DesignError("In complete units, runs keep to the levels. Drop step=, and set levels=.")


def on_allowed_levels(problem: Problem) -> Problem:
    """The problem that the exchange sees: the same models, on a grid that is fine enough for the constraints."""
    if not problem.design_region.leaves_levels or problem.likelihood is not None or problem.latin:
        return problem
    constraints = problem.design_region.constraints

    def within(region: Region) -> Problem:
        pinning = Pinning(problem.unit_columns, problem.fixed, problem.center_points, region)
        return Problem.unchecked(**problem.arguments, models=replace(problem.models, pinning=pinning))

    usable = None
    for times in REFINEMENTS:
        levels = [each.allowed_levels(times) if has_step(each) else each.settings for each in problem.factors.values()]
        trial = within(Region(problem.factors, constraints, problem.region, None, settings=levels))
        try:
            check_estimable(trial.models)
        except DesignError:
            continue
        usable = trial
        if not constraints or len(trial.pool) >= POINTS_FOR_A_TERM * (1 + problem.model.n_primary):
            break
    if usable is None and constraints and not Rounding(problem).rounds.any():  # such as along an equality
        return within(Region(problem.factors, constraints, None, region_sample(problem.design_region)[:MOST_SAMPLED]))
    return usable or trial


def off_the_levels(design: Design, seed: int, goes_on: Callable[[], bool], has_left_levels: bool) -> Design:
    """Every proof holds between the levels too. A search that has left them needs only rounding to the steps.

    One that fills the space ends with a descent, since annealing finds the pattern and not its last digits.
    """
    problem, report = design.problem, design.search
    if problem.latin or (report and report.proven_optimal):
        return design
    rounding, has_steps = Rounding(problem), np.array(list(map(has_step, problem.factors.values())))
    if not has_left_levels:
        return (
            _moved(design, has_steps, DescentEffort(goes_on=goes_on), seed)
            if problem.design_region.leaves_levels
            else design
        )
    if problem.design_region.leaves_levels and rounding.rounds.any() and not problem.spaces_its_runs:
        design = _moved(design, has_steps, DescentEffort(steps=0), seed)

    is_smooth = Projection.of(problem.design_region).movable & ~rounding.rounds
    fills = any(isinstance(each, Filling) for each in design.criterion.active) and problem.likelihood is None
    if fills and is_smooth.any() and problem.runs**2 * len(is_smooth) <= MOST_DESCENDED_TERMS:
        return replace(_moved(design, is_smooth, DescentEffort(restarts=0, goes_on=goes_on), seed), refined_from=None)
    return design


def _moved(design: Design, movable: Bool[np.ndarray, " factors"], effort: DescentEffort, seed: int) -> Design:
    problem, report = design.problem, design.search
    counts_replicates = any("pure_error_df" in needs_of(each, problem).reads for each in goal_of(design).binding)
    try:
        better = improved(design, movable, Rounding(problem), seed, effort, keeps_replicates=counts_replicates)
    except KeyboardInterrupt:
        if not effort.steps:  # its runs do not yet keep to the steps
            raise
        return replace(design, search=report and replace(report, status="interrupted", reason="interrupted"))
    if better is design:
        return design
    if math.isinf(better.value):
        raise DesignError(
            "Rounded to the factors' steps, the best runs cannot estimate the model. Use a smaller step=."
        )
    runs = problem.runs_at(in_search_order(better), problem.pinning.order, problem.pinning.searched)
    ordered = Design.from_runs(problem, runs, design.criterion, report)
    return replace(ordered, refined_from=design.value if effort.steps else None)
