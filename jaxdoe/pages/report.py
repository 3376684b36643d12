"""One self-contained HTML page about a design."""

import base64
import html
import os
from collections.abc import Callable
from typing import Any

from jaxdoe import plots
from jaxdoe.analysis.diagnosis import diagnose
from jaxdoe.criteria.scoring import plainest_criterion
from jaxdoe.plots.common import as_png
from jaxdoe.problem.problem import Problem
from jaxdoe.results.describing import criteria_table
from jaxdoe.results.design import Design
from jaxdoe.results.display import Section
from jaxdoe.tables.writing import check_writable, write_atomically

MOST_ALIAS_COLUMNS = 60  # in a table. Beyond that, only the picture is of use
STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2530; max-width: 62em; margin: 2em auto; padding: 0 1em; }
h2 { margin: 1.6em 0 0.3em; font-size: 1.2em; border-bottom: 1px solid #ccd3da; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 0.15em 0.8em; text-align: right; white-space: nowrap; }
tbody tr:nth-child(odd) { background: #f2f5f8; }
section > div { overflow-x: auto; }
img { max-width: 100%; }
"""


def report(
    problem: Problem,
    table: Any,
    path: str | os.PathLike[str],
    criterion: Any = None,
    *,
    effect: float = 1.0,
    alpha: float = 0.05,
) -> None:
    """Write what `evaluate` and `diagnose` find for a table of runs, with plots, to one HTML file."""
    check_writable(path, (".html", ".htm"))
    diagnosis = diagnose(problem, table, effect=effect, alpha=alpha)
    problem = problem.for_runs(problem.code(table))
    design = Design.from_table(problem, table, criterion or plainest_criterion(problem))
    p, q = problem.model.n_primary, problem.model.n_potential
    about = f"{len(design.table)} runs, {len(problem.factors)} factors, {p} primary terms and {q} potential terms."
    parts = [section.as_html() for section in diagnosis.sections()]
    if p and q:
        text = "How much of each potential term's coefficient leaks into each primary estimate."
        shown = diagnosis.alias.round(3) + 0.0 if q <= MOST_ALIAS_COLUMNS else None
        parts.append(Section("Alias matrix", text, shown).as_html(_picture(plots.alias, diagnosis)))
    pictures = {
        "Correlation map": ("Between the model's columns, within blocks.", plots.correlations),
        "Fraction of design space": (
            "How much of the region has a prediction variance below each value.",
            plots.design_space,
        ),
    }
    parts += [Section(title, text, None).as_html(_picture(plot, diagnosis)) for title, (text, plot) in pictures.items()]
    parts.append(Section("Criteria", "Smaller is better.", criteria_table(design)).as_html())
    parts.append(Section("Runs", "In the order given, in natural units.", design.table).as_html())
    write_atomically(
        path,
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<link rel="icon" href="data:,"><title>Design report</title><style>{STYLE}</style></head>\n'
        f"<body><h1>Design report</h1><p>{html.escape(about)}</p>\n" + "\n".join(parts) + "</body></html>\n",
    )


def _picture(plot: Callable[..., Any], subject: Any) -> str:
    data = base64.b64encode(as_png(plot, subject, size=(8, 6.5 if plot is plots.correlations else 4.8))).decode()
    return f'<img alt="{plot.__name__.replace("_", " ")}" width="800" src="data:image/png;base64,{data}">'
