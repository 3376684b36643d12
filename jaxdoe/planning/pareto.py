"""The Pareto front: the designs that no other design beats on every criterion."""

import itertools
import math
import time
import zlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxdoe.criteria.compound import Compound, as_criterion, beside_pure_error, counts_in, distinctly_labelled
from jaxdoe.designs.design import Design
from jaxdoe.engine.goal import Goal, with_limits
from jaxdoe.engine.judge import SAME_VALUE
from jaxdoe.engine.options import Options
from jaxdoe.engine.outcome import Outcome
from jaxdoe.engine.penalties import finite_log
from jaxdoe.engine.search import search_goals
from jaxdoe.engine.task import Task
from jaxdoe.errors import DesignError, finite_number, listing, shortened, unknown, whole_number
from jaxdoe.planning.design_table import DesignTable, efficiency, efficiency_column
from jaxdoe.planning.enumeration import Designs, affordable, bulk_scorer, every_design, neighbours
from jaxdoe.problem.problem import Problem, checked_problem
from jaxdoe.support.runtime.devices import on_any_host

EFFORT = 0.15  # of one search's default, for each of the many searches
SAME_OFF_GRID = 1e-3  # relative. Descents to one design end a little apart
BOXES_IN_A_ROUND = 8
MARGIN = {"float32": 1e-3, "float64": 1e-7}  # by which a new design must beat the front, for the search to see it

SINGULAR = 1e14  # a value of L that only rounding keeps finite

Logs: TypeAlias = Float[np.ndarray, "designs criteria"]


@dataclass(frozen=True, eq=False, repr=False)
class Front(DesignTable):
    """The non-dominated designs, from the best under the first criterion. Each design's `value` weighs them equally.

    Attributes:
        designs: one for each row of the table.
        table: each design's degrees of freedom, values and efficiencies.
        interrupted: whether Ctrl-C cut the searches short.
    """

    def pick(self, weights: Any = None, *, floors: Mapping[str, float] | None = None) -> Design:
        """One design: the best under a criterion's label or a mapping of weights, or else the best worst efficiency.

        `floors` are least efficiencies in percent. `front.pick("LoF_DP", floors={"DP": 90})` is the best LoF_DP
        with DP at least 90%.
        """
        if not isinstance(floors, Mapping | None):
            raise DesignError(
                f"floors maps criteria to percentages, such as {{'DP': 90}}; you gave {shortened(floors)}."
            )
        allowed = np.ones(len(self.designs), bool)
        for label, floor in (floors or {}).items():
            if not 1 < finite_number(f"The floor of {label}", floor) <= 100:
                raise DesignError(f"A floor is an efficiency in percent, above 1 and up to 100; you gave {floor}.")
            allowed &= self._efficiencies(label) >= floor - SAME_VALUE
        if not allowed.any():
            raise DesignError(f"No design on the front reaches all of the floors {floors}. Lower one of them.")
        if weights is None:
            merit = np.min([self._efficiencies(label) for label in self.labels], axis=0)
        else:
            given = weights if isinstance(weights, Mapping) else {weights: 1}
            if min(finite_number("A weight", weight) for weight in given.values()) < 0 or not any(given.values()):
                raise DesignError(f"Weights cannot be negative, or all 0; you gave {weights}.")
            merit = np.prod([self._efficiencies(key) ** (w / sum(given.values())) for key, w in given.items()], axis=0)
        merit = np.where(allowed, merit, -math.inf)
        return self.designs[np.argmax(merit >= merit.max() - SAME_VALUE)]  # so that rounding breaks no tie

    def _efficiencies(self, key: Any) -> Float[np.ndarray, " designs"]:
        label = key if isinstance(key, str) else as_criterion(key).label
        if label not in self.labels:
            raise unknown("criterion of this front", label, self.labels)
        return self.table[efficiency_column(label)].to_numpy()


def pareto(problem: Problem, criteria: Iterable[Any], *, searches: int = 48, **options: Any) -> Front:
    """Find the designs that no other beats on all of two or more criteria.

    Weighted searches find the front's convex hull. Further searches then look into each gap, under caps on every
    criterion, and so reach the designs that no weighting favours. Last, the front's neighbours are scored. Where a
    problem has few enough designs, all are scored instead, and the front is whole.

    Args:
        problem: the experiment.
        criteria: a list of names, criterion objects or functions.
        searches: the most to make, beyond one for each criterion. It stops sooner if no gap is left.
        options: those of `search`. `starts` and `sweeps` are for each search, and `seconds` is for the whole.

    Returns:
        Those designs, with a table of their efficiencies.

    >>> import jaxdoe as jd
    >>> problem = jd.Problem(jd.cube(1), 5, "linear", "quadratic")
    >>> front = jd.pareto(problem, ["D", "LoF_D"])
    >>> front.pick("D").table["x1"].abs().tolist()
    [1.0, 1.0, 1.0, 1.0, 1.0]
    """
    began, checked = time.perf_counter(), Options.of(options)
    searches = whole_number("searches", searches, 1, 10**6)
    listed = list(criteria) if isinstance(criteria, Iterable) and not isinstance(criteria, str) else [criteria]
    given = list(map(as_criterion, listed))
    components = distinctly_labelled(beside_pure_error(given, [*given, *checked.at_most]))
    if len(components) < 2:
        raise DesignError(f"A Pareto front takes at least two different criteria; you gave: {listing(listed)}.")
    if checked_problem(problem).design_region.leaves_levels:
        raise DesignError(
            "A Pareto front keeps to the levels. Give the factors levels= in place of step=, or use jd.sweep."
        )
    labels, count = [each.label for each in components], len(components)
    evenly = Goal(checked_problem(problem), Compound(components, (1 / count,) * count))
    (evenly,) = with_limits([evenly], checked.at_most)
    no_caps = dict.fromkeys(labels, math.inf)  # so that one compiled program serves these and the capped searches
    goals = [Goal(problem, Compound(components, each), no_caps) for each in _weightings(count)][: count + searches]

    goals = with_limits(goals, checked.at_most)
    found: list[tuple[Outcome, int, Any]] = []
    logs, tried, left = np.zeros((0, count)), set[tuple[float, ...]](), count + searches
    everything = None
    path, deadline = checked.checkpoint, began + (checked.seconds or math.inf)
    try:
        while True:
            seconds = checked.seconds and max(deadline - time.perf_counter(), 1e-3) * len(goals) / left
            outcome = search_goals(goals, replace(checked, seconds=seconds, checkpoint=path), EFFORT)
            found, logs = _merged(found, logs, outcome, labels)
            left, interrupted = left - len(goals), outcome.interrupted
            if not interrupted and found and not outcome.task.holds_points:
                everything = every_design(outcome.task)
            if everything is not None and not interrupted:
                found, logs, is_whole = _completed(
                    found,
                    logs,
                    labels,
                    lambda _, designs=everything: designs,  # type: ignore[misc]
                    deadline,
                )
                if is_whole:
                    break
            boxes = [box for box in _open_boxes(logs) if box not in tried][: min(BOXES_IN_A_ROUND, left)]
            if on_any_host(not boxes or interrupted or time.perf_counter() > deadline):
                break
            tried.update(boxes)
            caps = np.exp(np.subtract(boxes, MARGIN[outcome.task.plan.precision]))
            goals = [evenly._replace(caps=dict(zip(labels, each, strict=True))) for each in caps]
            # Named by its caps, since a resumed call may find another front, and so look into other gaps.
            path = checked.checkpoint and f"{checked.checkpoint}.gaps-{zlib.crc32(caps.tobytes()):08x}"
        if found and not interrupted and everything is None and not outcome.task.holds_points:
            found, logs, _ = _completed(found, logs, labels, _unseen_neighbours(outcome.task), deadline)
    except KeyboardInterrupt:
        if not found:
            raise
        interrupted = True
    if not found:
        raise outcome.failure(evenly)

    designs = [
        Design.from_runs(
            problem, source.task.judge.runs(settings), evenly.compound, source.report(goal, settings, evenly)
        )
        for source, goal, settings in found
    ]
    table = pd.DataFrame(
        [counts_in(each.criteria) | {name: each.criteria[name] for name in labels} for each in designs]
    )
    table.insert(0, "design", np.arange(1, len(table) + 1))
    for label in labels:
        table[efficiency_column(label)] = efficiency(table[label].min(), table[label])
    return Front(designs, table, labels, interrupted)


def _weightings(count: int) -> list[tuple[float, ...]]:
    """Each criterion alone, then an even lattice of mixed weights."""
    parts = {2: 6, 3: 3}.get(count, 2)
    picks = sorted(itertools.combinations_with_replacement(range(count), parts), key=lambda pick: len(set(pick)))
    return [tuple(pick.count(index) / parts for index in range(count)) for pick in picks]


def _merged(found: list[Any], logs: Logs, outcome: Outcome, labels: list[str]) -> tuple[list[Any], Logs]:
    """The front so far, with every start of this round that adds to it."""
    task = outcome.task
    columns = [task.judge.labels.index(label) for label in labels]
    for goal, finalists in enumerate(outcome.finalists):
        if finalists is not None:
            variances = task.judge.variances(finalists.values)
            usable = task.judge.are_usable(finalists.values) & (variances <= task.judge.variance_cap(task.goals[0]))
            found = found + [(outcome, goal, design) for design in finalists.designs[usable]]
            logs = np.vstack([logs, finite_log(finalists.values[usable][:, columns])])
    kept = non_dominated(logs, SAME_OFF_GRID if task.holds_points else SAME_VALUE)
    return [found[index] for index in kept], logs[kept]


def _unseen_neighbours(task: Task) -> Callable[[list[Any]], Designs]:
    """Offers the neighbours of each design on the front once, for as long as they can be afforded."""
    seen, each_has = set[bytes](), (task.problem.runs - len(task.pinned)) * len(task.setup.pool)

    def offer(designs: list[Any]) -> Designs:
        unseen = [design for design in designs if design.tobytes() not in seen]
        unseen = unseen[: affordable(task) // 4 // max(each_has, 1) - len(seen)]
        seen.update(design.tobytes() for design in unseen)
        return np.vstack([neighbours(task, design) for design in unseen]) if unseen else np.zeros((0, 0), int)

    return offer


def _completed(
    found: list[Any], logs: Logs, labels: list[str], offer: Callable[[list[Any]], Designs], deadline: float
) -> tuple[list[Any], Logs, bool]:
    """The front with every offered design that adds to it, and whether there was time to score them all."""
    outcome, scored = found[0][0], None
    task, columns = outcome.task, [outcome.task.judge.labels.index(label) for label in labels]
    while len(offered := offer([design for _, _, design in found])) and offered is not scored:
        limited, caps = list(task.goals[0].at_most), [task.goals[0].all_caps()[each] for each in task.goals[0].at_most]
        scorer, scored = bulk_scorer(task, [*limited, *labels, *({"L"} & set(task.judge.labels))]), offered
        for designs in np.array_split(offered, 1 + len(offered) // 2**14):
            if time.perf_counter() > deadline:
                return found, logs, False
            of_limited, values = np.hsplit(scorer(designs), [len(limited)])
            variances = values[:, len(labels) :].sum(axis=1)
            with np.errstate(all="ignore"):
                rough = np.nan_to_num(finite_log(values[:, : len(labels)]), nan=math.inf, posinf=math.inf)
            is_new = (variances <= min(task.judge.variance_cap(task.goals[0]), SINGULAR)) & (variances >= 0)
            is_new &= (of_limited <= caps).all(axis=1)
            for row in logs:
                is_new &= ~(row <= rough + SAME_VALUE).all(axis=1)
            designs = designs[is_new][non_dominated(rough[is_new])]
            if len(designs):
                values = task.judge.values(task.problem, designs)
                usable = task.judge.are_usable(values)
                found = found + [(outcome, 0, design) for design in designs[usable]]
                logs = np.vstack([logs, finite_log(values[usable][:, columns])])
                kept = non_dominated(logs)
                found, logs = [found[index] for index in kept], logs[kept]
    return found, logs, True


def non_dominated(logs: Logs, tie: float = SAME_VALUE) -> list[int]:
    """The rows that no other is as good as on every criterion, and the first of any that tie, in sorted order."""
    kept: list[int] = []
    for index in np.lexsort(logs.T[::-1]).tolist():
        if not (logs[kept] <= logs[index] + tie).all(axis=1).any():
            kept = [other for other in kept if not (logs[index] <= logs[other] + tie).all()] + [index]
    return kept


def _open_boxes(front: Logs) -> list[tuple[float, ...]]:
    """The corners below which a design would be new to the front, from the largest gap to the smallest."""
    count = front.shape[1]
    corners = np.full((1, count), math.inf)
    for point in front:
        holds = (point < corners).all(axis=1)
        split = np.where(np.eye(count, dtype=bool), point, corners[holds, None]).reshape(-1, count)
        corners = np.vstack([corners[~holds], split])
        corners = corners[non_dominated(-corners)]  # a box within another adds nothing
    if len(front) == 0:
        return []
    finite = np.where(np.isfinite(front), front, -math.inf)
    best, worst = front.min(axis=0), finite.max(axis=0) + 1e-3
    corners = corners[(corners > best + SAME_VALUE).all(axis=1)]  # the single-criterion searches looked beyond the best

    def size(corner: Float[np.ndarray, " criteria"]) -> float:
        bordering = front[(front <= corner).all(axis=1)]
        return float(np.prod(np.minimum(corner, worst) - bordering.min(axis=0, initial=math.inf).clip(best, worst)))

    return [tuple(corner.tolist()) for corner in sorted(corners, key=size, reverse=True)]
