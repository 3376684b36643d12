"""Tables and sections as text and as HTML."""

import html
import sys
import textwrap
from typing import Any, NamedTuple

import pandas as pd

from jaxdoe.errors import listing
from jaxdoe.problem.problem import Problem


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
