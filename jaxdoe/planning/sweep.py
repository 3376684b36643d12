"""Many weights and values of τ² in one batch."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxdoe.criteria.compound import Compound, as_compound, counts_in, shared_criteria
from jaxdoe.criteria.scoring import Scorer
from jaxdoe.designs.design import Design
from jaxdoe.engine.goal import Goal, with_limits
from jaxdoe.engine.options import Options
from jaxdoe.engine.outcome import Outcome
from jaxdoe.engine.search import search_goals
from jaxdoe.errors import DesignError, is_number, shortened
from jaxdoe.planning.design_table import DesignTable, efficiency, efficiency_column
from jaxdoe.problem.problem import Problem, checked_problem


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(DesignTable):
    """A design for each τ² and each criterion that was asked for, in that order.

    Attributes:
        optima: for each τ², the best design under each single criterion. The efficiencies refer to these.
        designs: one for each row of the table.
        table: each design's degrees of freedom, values and efficiencies.
        interrupted: whether Ctrl-C cut the searches short.
    """

    optima: list[dict[str, Design]]


def sweep(problem: Problem, criteria: Iterable[Any], tau2: Any = None, **options: Any) -> Sweep:
    """Search for each criterion at each τ², in one batch.

    Each search's best designs are offered to every row, so no row is beaten on its own criterion by another row's
    design. A criterion with weight 0 still gets an efficiency column.

    Args:
        problem: the experiment.
        criteria: a list of anything that `search` takes as a criterion.
        tau2 (list): a list of values for the problem's `tau2`; by default the problem's own.
        options: those of `search`. `starts` and `sweeps` are for each row, and `seconds` is for the whole.

    Returns:
        The designs, with a table of their efficiencies.

    >>> import jaxdoe as jd
    >>> problem = jd.Problem(jd.cube(1), 5, "linear", "quadratic")
    >>> sweep = jd.sweep(problem, [{"D": 1, "LoF_D": 0}, {"D": 1, "LoF_D": 9}])
    >>> [design.table["x1"].tolist().count(0) for design in sweep.designs]
    [0, 2]
    """
    checked_problem(problem)
    if isinstance(criteria, str | Mapping) or not isinstance(criteria, Iterable) or not (criteria := list(criteria)):
        raise DesignError("A sweep takes a list of criteria, such as [{'DP': 1, 'MSE_D': 1}, {'DP': 3, 'MSE_D': 1}].")
    priors = [problem.tau2] if tau2 is None else [tau2] if is_number(tau2) or isinstance(tau2, str | Mapping) else tau2
    if not isinstance(priors, Iterable) or not (problems := [problem.replace(tau2=each) for each in priors]):
        raise DesignError(f'tau2 takes a list of values, such as [1, "1/q"]; you gave {shortened(tau2)}.')
    components, asked = shared_criteria(as_compound(each) for each in criteria)
    compounds = [*asked, *(Compound((each,), (1.0,)) for each in components)]

    rows = [Goal(each, compound) for each in problems for compound in compounds]
    checked = Options.of(options)
    rows = with_limits(rows, checked.at_most)
    if checked.at_most:  # which may have made those that fill the space count distinct runs
        components = tuple(dict.fromkeys(row.compound.criteria[0] for row in rows[len(asked) : len(compounds)]))
    distinct = {_essence(row): row for row in reversed(rows)}
    essences = list(dict.fromkeys(map(_essence, rows)))
    outcome = search_goals([distinct[each] for each in essences], checked)
    designs = _best_of_all(outcome, rows, [essences.index(_essence(row)) for row in rows])

    labels = [each.label for each in components]
    groups = [designs[start : start + len(compounds)] for start in range(0, len(designs), len(compounds))]
    records = [record for group in groups for record in _records(group, len(asked), labels)]
    return Sweep(
        designs=[design for group in groups for design, _ in group[: len(asked)]],
        table=pd.DataFrame([{"design": number, **record} for number, record in enumerate(records, 1)]),
        labels=labels,
        interrupted=outcome.interrupted,
        optima=[dict(zip(labels, (design for design, _ in group[len(asked) :]), strict=True)) for group in groups],
    )


def _essence(row: Goal) -> Any:
    """What is equal for rows that need only one search: DP alone, for one, is the same at any τ²."""
    active = row.compound.active
    uses_prior = any(each.needs_potential or each.is_custom for each in active) or bool(row.at_most)
    weights = frozenset((each, round(row.compound.weight_of(each), 12)) for each in active)
    return weights, tuple(row.problem.prior_variances) if uses_prior else None


def _best_of_all(outcome: Outcome, rows: Sequence[Goal], goals: Sequence[int]) -> list[tuple[Design, dict[str, float]]]:
    """For each row, the best design that any search found, with its value under every criterion."""
    task = outcome.task
    found = [(task.goals[goal], each) for goal, each in enumerate(outcome.finalists) if each is not None]
    if not found:
        raise outcome.failure(rows[0])
    # Each search offers its best start for every row that has its τ². Those are then scored at every τ².
    offers = [
        finalists.designs[task.judge.best_of(task.judge.scores(row, finalists.values), finalists.designs)]
        for row in rows
        for goal, finalists in found
        if np.array_equal(goal.problem.prior_variances, row.problem.prior_variances)
    ]
    pool = np.unique(offers, axis=0)
    values = {problem: task.judge.values(problem, pool) for problem in dict.fromkeys(row.problem for row in rows)}
    chosen, scorer = [], Scorer(rows[0].problem, task.judge.scorer.criteria)  # the task's may be on other levels
    for row, goal in zip(rows, goals, strict=True):
        best = task.judge.best_of(task.judge.scores(row, values[row.problem]), pool)
        design = outcome.design(row, pool[best], goal)
        chosen.append((design, scorer.values(row.problem.code_quietly(design.table), row.problem)))
    return chosen


def _records(group: list[tuple[Design, dict[str, float]]], n_asked: int, labels: list[str]) -> list[dict[str, Any]]:
    best = {label: min(values[label] for _, values in group) for label in labels}
    records = []
    for design, values in group[:n_asked]:
        variances = design.problem.prior_variances
        records.append(
            {
                "tau2": float(variances[0]) if len(set(variances)) == 1 else str(design.problem.tau2),
                **{f"{label} weight": design.criterion.by_label.get(label, 0.0) for label in labels},
                **counts_in(design.criteria),
                **{efficiency_column(label): float(efficiency(best[label], values[label])) for label in labels},
                "value": design.value,
            }
        )
    return records
