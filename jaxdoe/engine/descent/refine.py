"""Moving a design's continuous factors off the grid."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, overload

from jaxdoe.criteria.compound import Compound, as_compound
from jaxdoe.designs.design import Design, up_to_date
from jaxdoe.designs.evaluation import evaluate
from jaxdoe.engine.descent.off_grid import STEPS, DescentEffort, goal_of, improved
from jaxdoe.engine.descent.rounding import Rounding
from jaxdoe.engine.goal import Goal, with_limits
from jaxdoe.errors import DesignError, whole_number
from jaxdoe.problem.region.projection import Projection


@overload
def refine(design: Design, criterion: Any = ..., **options: Any) -> Design: ...
@overload
def refine(design: Iterable[Design], criterion: Any = ..., **options: Any) -> list[Design]: ...
def refine(  # type: ignore[misc]
    design: Design | Iterable[Design],
    criterion: Any = None,
    *,
    restarts: int | None = None,
    steps: int = STEPS,
    step: float | Mapping[str, float] | None = None,
    seed: int = 0,
) -> Design | list[Design]:
    """Improve a design, or each of several, by gradient descent on its Continuous factors and its mixture.

    Replicates move together, as do the hard factors of a unit, and fixed runs and center points stay.
    The result is never worse than the input.

    Args:
        design: one, or several.
        criterion (str, Criterion, function or mapping): by default each design's own.
        restarts: other starts, near the design and anywhere. The best grid design is often a stationary point, or lies
            in the wrong valley. By default from 7 to 127, by the problem's size.
        steps: of the descent from each start.
        step: round the settings to multiples of this, in natural units: one number, or a mapping by factor. By default
            a factor keeps to its own step, if it has one.
        seed: of the random numbers.

    Returns:
        The refined design, or a list of them for a list.

    >>> import jaxdoe as jd
    >>> design = jd.Design.from_table(jd.Problem(jd.cube(1), 3), {"x1": [-1, 0.4, 0.9]}, "D")
    >>> jd.refine(design, step=0.1).table["x1"].tolist()
    [-1.0, 0.0, 1.0]
    """
    designs = list(design) if isinstance(design, Iterable) and not isinstance(design, str) else [design]
    if not all(isinstance(each, Design) for each in designs):
        raise DesignError("refine takes designs. Make one from a table with jd.Design.from_table(problem, table, 'D').")
    for each in designs:
        if each.problem.latin:
            raise DesignError("A Latin hypercube keeps to its levels. Refine it for problem.replace(latin=False).")
        if each.problem.spaces_its_runs:
            raise DesignError("Without replicates, a prior's best runs crowd together. Use search, with start=design.")
        if each.problem.unit_columns.units.complete is not None:
            raise DesignError("Complete units hold the listed treatments, so refine may not move them. List others.")
    restarts = None if restarts is None else whole_number("restarts", restarts, 0, 10_000)
    effort, seed = DescentEffort(restarts, whole_number("steps", steps, 1, 10**6)), whole_number("seed", seed, 0)
    if criterion is not None:
        compound = as_compound(criterion)
        designs = [_under(each, compound) for each in designs]
    refined = [_refined(up_to_date(each), step, seed, effort) for each in designs]
    return refined[0] if isinstance(design, Design) else refined


def _under(design: Design, compound: Compound) -> Design:
    """With another criterion. It keeps the limits of its search."""
    limits = goal_of(design).at_most
    limited = {each: limits[each.label] for each in design.criterion.criteria if each.label in limits}
    (goal,) = with_limits([Goal(design.problem, compound)], limited)
    report = design.search and replace(design.search, at_most=dict(goal.at_most))
    values = evaluate(design.problem, design.table, goal.compound)
    return replace(design, criterion=goal.compound, criteria=values, search=report)


def _refined(design: Design, step: Any, seed: int, effort: DescentEffort) -> Design:
    movable, rounding = Projection.of(design.problem.design_region).movable, Rounding(design.problem, step)
    if not movable.any():
        warnings.warn(
            "Nothing to refine: only Continuous factors and mixtures move, and not with candidates=.", stacklevel=4
        )
        return design
    if (better := improved(design, movable, rounding, seed, effort)) is not design:
        report = design.search and replace(design.search, kept_to_levels=False)
        return replace(better, search=report, refined_from=design.refined_from or design.value)
    if step is not None:
        warnings.warn(
            "Rounded to the step, no refined design was better, so the input comes back. A search on a grid with "
            "that step may still find one.",
            stacklevel=4,
        )
    return design
