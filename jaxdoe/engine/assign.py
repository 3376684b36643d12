"""Allotting runs that are already chosen to the blocks, units or covariate rows."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxdoe.criteria.compound import as_compound
from jaxdoe.designs.design import Design
from jaxdoe.designs.run_sheet import sheet_columns
from jaxdoe.engine.goal import Goal
from jaxdoe.engine.options import Options
from jaxdoe.engine.search import best_design
from jaxdoe.errors import DesignError
from jaxdoe.problem.cautions import warn_of_wrong_units
from jaxdoe.problem.models.estimability import first_dependent_column
from jaxdoe.problem.models.moments import with_intercept
from jaxdoe.problem.problem import Problem, checked_problem, refuse_network, refuse_prior
from jaxdoe.problem.region.points import code_table, natural_table, treatment_labels
from jaxdoe.support.tables.cells import typed_column
from jaxdoe.support.tables.reading import read_table


def assign(problem: Problem, table: Any, criterion: Any, **options: Any) -> Design:
    """Allot given runs to the blocks, units and covariate rows that suit them best, or find their best order.

    The problem's units replace any that the table has, and the table's other columns come along.

    Args:
        problem: the experiment.
        table (DataFrame, Design, mapping or path): the runs, in natural units.
        criterion (str, Criterion, function or mapping): as in `search`.
        options: those of `search`.

    Returns:
        The design with exactly those runs.

    >>> import jaxdoe as jd
    >>> problem = jd.Problem({"drug": ["old", "new"]}, 4, "linear", covariates={"age": [20, 30, 40, 50]})
    >>> drugs = jd.assign(problem, {"drug": ["old", "old", "new", "new"]}, "D").table["drug"]
    >>> drugs[0] == drugs[3] != drugs[1] == drugs[2]
    True
    """
    goal, checked = Goal(checked_problem(problem), as_compound(criterion)), Options.of(options)
    read = read_table(table, list(problem.factors), ["run", *problem.unit_columns.table])
    natural = natural_table(read, problem.factors)
    points = code_table(natural, problem.factors)
    warn_of_wrong_units(problem.design_region, points)
    if problem.latin:
        raise DesignError("assign keeps the runs as they are. Give it problem.replace(latin=False).")
    if len(points) != problem.runs:
        raise DesignError(f"The table has {len(points)} runs, and the problem {problem.runs}. Make them the same.")
    if len(problem.pinning.open_runs):
        raise DesignError("assign keeps the runs as they are, and some fixed runs have empty cells. Fill them in.")
    if not problem.unit_columns.cells.any():
        raise DesignError(
            "The problem has nothing to allot the runs to. Give it blocks=, strata=, covariates= or ordered=True."
        )
    if problem.unit_columns.units.hard:
        refuse_prior(problem, "way to allot runs with hard-to-change factors", "Use search.")
        refuse_network(problem, "way to allot runs with hard-to-change factors", "Use search.")
    if first_dependent_column(with_intercept(problem.models.own_rows(points))) is not None:
        raise DesignError("These runs cannot estimate the primary model in any units. Use a smaller model.")

    design = best_design(goal, checked, points)
    found, given = np.split(treatment_labels(np.vstack([code_table(design.table, problem.factors), points])), 2)
    rows = np.empty(len(points), int)
    rows[np.argsort(found, stable=True)] = np.argsort(given, stable=True)
    allotted = design.table.copy()
    allotted[natural.columns] = natural.iloc[rows].reset_index(drop=True)
    for name in read.cells.columns.difference([*allotted.columns, *sheet_columns(problem)], sort=False):
        allotted["earlier run" if name == "run" else name] = pd.Series(
            typed_column(read, name), dtype=object
        ).to_numpy()[rows]
    return replace(design, table=allotted)
