"""One self-contained HTML page about a design."""

import html
import os
from contextlib import suppress
from typing import Any

import pandas as pd

from jaxdoe import plots
from jaxdoe.criteria.custom import Unavailable
from jaxdoe.criteria.scoring import plainest_criterion
from jaxdoe.designs.design import Design
from jaxdoe.designs.display import Section, rough
from jaxdoe.designs.printing import criteria_table
from jaxdoe.errors import DesignError
from jaxdoe.planning.diagnosis.diagnose import diagnose
from jaxdoe.planning.diagnosis.diagnosis import Diagnosis
from jaxdoe.plots.pages.page import SUFFIXES, picture, write_page
from jaxdoe.problem.curves.ode import ODE
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.units.order import field_shape
from jaxdoe.support.tables.writing import check_writable

MOST_ALIAS_COLUMNS = 60  # in a table. Beyond that, only the picture is of use


def report(
    problem: Problem,
    table: Any,
    path: str | os.PathLike[str],
    criterion: Any = None,
    *,
    effect: float = 1.0,
    alpha: float = 0.05,
    trials: int | str | None = None,
    dispersion: float | None = None,
) -> None:
    """Write what `evaluate` and `diagnose` find for a table of runs, with plots, to one HTML file.

    Args:
        problem: the experiment.
        table (DataFrame, Design, mapping or path): the runs, in natural units.
        path: of the file.
        criterion (str, Criterion, function or mapping): by default a design's own.
        effect: the size of a term that matters: its coefficient in coded units, over σ.
        alpha: the level of each test.
        trials: as in `diagnose`.
        dispersion: as in `diagnose`.

    >>> import jaxdoe as jd
    >>> import pathlib, tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> problem, runs = jd.Problem({"x": [0, 1]}, 4, "linear"), {"x": [0, 0, 1, 1]}
    >>> jd.report(problem, runs, path := pathlib.Path(folder.name, "report.html"))
    >>> "Verdict" in path.read_text("utf-8")
    True
    >>> folder.cleanup()
    """
    check_writable(path, SUFFIXES)
    diagnosis = diagnose(problem, table, effect=effect, alpha=alpha, trials=trials, dispersion=dispersion)
    problem = problem.for_runs(problem.code(table))
    values = _criteria(problem, table, criterion)
    design = Design.from_table(problem, table, plainest_criterion(problem))
    p, q = len(problem.primary_columns), problem.model.n_potential
    about = f"Runs: {len(design.table)}. Factors: {len(problem.factors)}."
    about += "" if problem.primary is None else f" Coefficients: {p} fitted, {q} potential."
    parts = [section.as_html() for section in diagnosis.sections()]
    if p and q:
        parts.append(_alias_section(diagnosis))
    pictures = {
        "Correlation map": ("Terms that are strongly correlated are hard to tell apart.", plots.correlations),
        "Fraction of design space": (
            "How much of the region has a prediction variance below each value.",
            plots.design_space,
        ),
    }
    parts += [
        Section(title, text, None).as_html(picture(plot, diagnosis, (8, 6.5 if plot is plots.correlations else 4.8)))
        for title, (text, plot) in pictures.items()
        if problem.primary is not None
    ]
    if diagnosis.spacing.fills_space:
        text = "Each factor's range counts as 1. The runs should lie far from each other, and the points near a run."
        parts.append(Section("Spacing", text, None).as_html(picture(plots.spacing, diagnosis, (8, 3.8))))
    if field_shape(problem.covariance):
        text = f"Each plot's {next(iter(problem.factors))}."
        parts.append(Section("The field", text, None).as_html(picture(plots.field, design, (8, 5))))
    if isinstance(problem.primary, ODE):
        text = "Each output at the prior's median, with a dot at each sampling time."
        size = (8, 0.4 + 3.6 * -(-problem.n_outputs // 3))
        parts.append(Section("Time courses", text, None).as_html(picture(plots.time_courses, design, size)))
    if problem.network is not None:
        text = f"Each unit's {next(iter(problem.factors))}, and the edges to its neighbours."
        parts.append(Section("The network", text, None).as_html(picture(plots.network, design, (8, 6))))
    parts.append(Section("Criteria", "Smaller is better.", rough(values, 4)).as_html())
    parts.append(Section("Runs", "In the order given, in natural units.", design.table).as_html())
    write_page(path, "Design report", f"<p>{html.escape(about)}</p>\n" + "\n".join(parts))


def _alias_section(diagnosis: Diagnosis) -> str:
    """Its table has only the terms that are aliased."""
    alias = diagnosis.alias.round(3) + 0.0
    alias = alias.loc[alias.any(axis=1), alias.any(axis=0)]
    if alias.empty:
        return Section("Alias matrix", "No potential term biases any estimate.", None).as_html()

    text = "If a potential term (a column) is real, each estimate (a row) is off by so many times its coefficient."
    shown = alias if alias.shape[1] <= MOST_ALIAS_COLUMNS else None
    if shown is not None and alias.shape != diagnosis.alias.shape:
        text += " The table leaves out the terms that have only zeros."
    return Section("Alias matrix", text, shown).as_html(picture(plots.alias, diagnosis, (8, 4.8)))


def _criteria(problem: Problem, table: Any, criterion: Any) -> pd.DataFrame:
    """With weights only where a criterion is known."""
    if criterion is None and isinstance(table, Design):
        if any(isinstance(each, Unavailable) for each in table.criterion.criteria):  # so its saved values must do
            return criteria_table(table)
        with suppress(DesignError):  # this problem may have no potential terms for it
            return criteria_table(Design.from_table(problem, table, table.criterion))
    values = criteria_table(Design.from_table(problem, table, criterion or plainest_criterion(problem)))
    return values if criterion else values.drop(columns="weight")
