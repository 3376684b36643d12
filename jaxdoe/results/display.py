"""A design as text and as HTML."""

import html
import math
import sys
import textwrap
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from jaxdoe.criteria.compound import COUNTS
from jaxdoe.criteria.paper import LoF_DP, LoF_LP
from jaxdoe.errors import listing
from jaxdoe.problem.problem import Problem

if TYPE_CHECKING:
    from jaxdoe.results.design import Design


def number(value: Any) -> str:
    return f"{value:.6g}"


def printable(text: str) -> str:
    """Our own words are ASCII. A name that the console cannot show is escaped, and does not stop the printing."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def left_out_terms(problem: Problem) -> str:
    terms = problem.left_out_terms
    return f"Left out of the model, since the levels cannot show them: {listing(terms, 12)}." if terms else ""


def table_text(table: pd.DataFrame) -> str:
    return table.to_string(index=False, float_format=number, na_rep="")


def table_html(table: pd.DataFrame) -> str:
    return table.to_html(index=False, float_format=number, na_rep="", border=0, escape=True)


class Section(NamedTuple):
    title: str
    text: str
    table: pd.DataFrame | None

    def _flat(self) -> pd.DataFrame | None:
        if self.table is None or isinstance(self.table.index, pd.RangeIndex):
            return self.table
        return self.table.reset_index(names=self.table.index.name or "term", allow_duplicates=True)

    def as_text(self) -> str:
        table = "" if self.table is None else table_text(self._flat())
        return "\n".join(filter(None, [self.title, textwrap.fill(self.text, 110), table]))

    def as_html(self, figure: str = "") -> str:
        table = "" if self.table is None else f"<div>{table_html(self._flat())}</div>"
        return f"<section><h2>{html.escape(self.title)}</h2><p>{html.escape(self.text)}</p>{figure}{table}</section>"


class Sections:
    """A result that prints as its sections, in a terminal and in a notebook."""

    def sections(self) -> list[Section]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return printable("\n\n".join(section.as_text() for section in self.sections()))

    def _repr_html_(self) -> str:
        return "".join(section.as_html() for section in self.sections())


def headline(design: "Design") -> str:
    blocks = f" in {design.table['block'].nunique()} blocks" if design.problem.is_blocked else ""
    return f"{len(design.table)} runs{blocks}: {design.criterion} = {number(design.value)} (smaller is better)"


def criteria_table(design: "Design") -> pd.DataFrame:
    weights = {label: f"{weight:.3g}" for label, weight in design.criterion.by_label.items()}
    rows = [(label, value, weights.get(label, "")) for label, value in design.criteria.items() if label not in COUNTS]
    return pd.DataFrame(rows, columns=["criterion", "value", "weight"])


def remarks(design: "Design") -> list[str]:
    """The split of the degrees of freedom, how the search went, and anything that calls for care."""
    n, criteria, search = len(design.table), design.criteria, design.search
    blocks = design.table["block"].nunique() if design.problem.is_blocked else 1
    pure_error, lack_of_fit = criteria["pure_error_df"], criteria["lack_of_fit_df"]
    model = n - blocks - pure_error - lack_of_fit
    lines = [
        f"Degrees of freedom: {f'{blocks} blocks' if blocks > 1 else '1 intercept'} + {model} model + "
        f"{lack_of_fit} lack of fit + {pure_error} pure error = {n}."
    ]
    if model < len(design.problem.primary_columns):
        lines.append("These runs cannot estimate every primary term.")
    if lack_of_fit == 0 and design.problem.potential_columns:
        lines.append("These runs cannot test for lack of fit.")
        if search is not None and any(isinstance(each, LoF_DP | LoF_LP) for each in design.criterion.active):
            lines[-1] += (
                " At this tau2, the criterion gains more from another replicate than from another treatment. "
                "For a test, give weight to LoF_D as well, raise tau2, or add runs."
            )
    lines += filter(None, [left_out_terms(design.problem)])
    if design.refined_from is not None:
        lines.append(f"Refined off the grid from {number(design.refined_from)}.")
    if search is None:
        return lines
    if search.proven_optimal:
        lines.append("Proven optimal: the terms are orthogonal, and each has all the information that it can have.")
    if search.start == "random":
        origin = f"{search.starts_at_best} of {search.starts} starts reached the best value"
    else:
        origin = f"A structured start ({search.start}) gave the best value"
        origin += f", and {search.starts_at_best} of {search.starts} random starts reached it" * (search.starts > 0)
    lines.append(
        f"{origin}, by {search.method} exchange with seed {search.seed}, "
        f"in {search.seconds:.1f} s after {search.compile_seconds:.1f} s of compiling."
    )
    if search.status == "interrupted":
        lines.append("The search was interrupted, and this is its best design so far.")
    cap = search.variance_cap or math.inf
    if criteria.get("L", 0) > cap * (1 + 1e-9):
        lines.append(f"No start met the cap on L: L is {criteria['L']:.3g}, and variance_cap is {cap:.3g}. Raise it.")
    elif criteria.get("L", 0) > cap / 2:
        lines.append(
            f"The cap on L binds: L is {criteria['L']:.3g}, and variance_cap is {cap:.3g}. "
            "The primary terms are poorly estimated, so give weight to a criterion such as DP."
        )
    return lines


def as_text(design: "Design") -> str:
    closing = "\n".join(textwrap.fill(line, 110) for line in remarks(design))
    parts = [headline(design), table_text(design.table), table_text(criteria_table(design)), closing]
    return printable("\n\n".join(parts))


def as_html(design: "Design") -> str:
    lines = "<br>".join(html.escape(line) for line in remarks(design))
    tables = "".join(f"<div>{table_html(table)}</div>" for table in (design.table, criteria_table(design)))
    return (
        f"<div><p><strong>{html.escape(headline(design))}</strong></p><p>{lines}</p>"
        f'<div style="display:flex;flex-wrap:wrap;gap:3em;align-items:flex-start">{tables}</div></div>'
    )
