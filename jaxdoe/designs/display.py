"""Tables and sections as text and as HTML."""

import html
import math
import re
import sys
import textwrap
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdoe.errors import listing
from jaxdoe.problem.cautions import redundancy_remark
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.factors import Categorical

NO_MATHEMATICS = "tex2jax_ignore mathjax_ignore"  # or a notebook would typeset the text between two dollar signs


def number(value: Any, digits: int = 6) -> str:
    return f"{value:.{digits}g}"


def with_error(value: float, error: float) -> str:
    """To the second digit of its error, since no more mean anything."""
    if not 1e-12 * abs(value) < error < math.inf or not math.isfinite(value):
        return number(value)
    places = 1 - math.floor(math.log10(error))
    if places < 0 and value and not 0 < abs(round(value, places)) < 1e9:  # it would be a bare 0, or a row of them
        return significant(value, max(math.floor(math.log10(abs(value))) + places + 1, 2))
    return f"{round(value, places) + 0.0:.{max(places, 0)}f}" if places < 9 else f"{value:.3g}"


def p_value(p: float, equals: str = "") -> str:
    return "< 0.001" if p < 0.001 else f"{equals}{p:.3f}" if p < 0.1 else f"{equals}{p:.2f}"


def significant(value: float, digits: int) -> str:
    """Without an exponent, unless the number is huge or tiny."""
    rounded = float(f"{value:.{digits}g}") + 0.0
    return f"{rounded:.12g}" if 1e-4 <= abs(rounded) < 1e9 else f"{rounded:.{digits}g}"


def rough(table: pd.DataFrame, digits: int = 3) -> pd.DataFrame:
    """As text, with the digits that mean something. Where it has standard errors, they say which those are."""

    def text(name: Any, value: Any, error: float) -> str:
        if not isinstance(value, float) or math.isnan(value):
            return "" if isinstance(value, float) else str(value)
        if name in ("estimate", "standard error", "lower", "upper") and not math.isnan(error):
            return with_error(value, error)
        return p_value(value) if name == "p" else significant(value, digits)

    def column_text(name: Any, column: pd.Series) -> list[str]:
        if column.dtype == float and digits < 6:  # what is 0 but for rounding
            column = column.mask(column.abs() < 1e-12 * column[np.isfinite(column)].abs().max(), 0.0)
        return [text(name, *each) for each in zip(column, errors, strict=True)]

    errors = table.get("standard error", [math.nan] * len(table))
    names = sorted(table, key=lambda name: name == "p")  # last, where a narrow page keeps it in view
    return pd.DataFrame({name: column_text(name, table[name]) for name in names}, table.index)


def setting_digits(problem: Problem) -> int:
    """Four, and more where a range is narrow beside its distance from 0."""
    numeric = [each.settings for each in problem.factors.values() if not isinstance(each, Categorical)]
    ratios = [np.abs(each).max() / np.ptp(each) for each in numeric if np.ptp(each)]
    return 4 + int(min(np.log10(max([*ratios, 1])), 8))


def settings_text(settings: Mapping[str, Any], digits: int = 4) -> str:
    def text(value: Any) -> str:
        return value if isinstance(value, str) else significant(value, digits)

    return listing((f"{name} = {text(value)}" for name, value in settings.items()), len(settings))


def printable(text: str) -> str:
    """Our own words are ASCII. A name that the console cannot show is escaped, and does not stop the printing."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def model_remarks(problem: Problem) -> str:
    sentences = [*problem.assumed_scale, redundancy_remark(problem.models)]
    if terms := problem.left_out_terms:
        sentences.append(
            f"These terms are left out, since the factors have too few levels to show them: {listing(terms, 12)}."
        )
    return " ".join(filter(None, sentences))


def filled_cells(problem: Problem) -> str:
    names = [name for name, each in zip(problem.factors, problem.pinning.is_open.T, strict=True) if each.any()]
    runs = listing(problem.pinning.open_runs + 1, 12)
    return f"The search filled the empty cells of these fixed runs: {runs}. It chose their {listing(names, 12)}."


def table_text(table: pd.DataFrame, digits: int = 6) -> str:
    return table.to_string(index=False, float_format=partial(number, digits=digits), na_rep="")


def table_html(table: pd.DataFrame, digits: int = 6) -> str:
    shown = partial(number, digits=digits)
    if table.columns[-1] != "p":
        return table.to_html(index=False, float_format=shown, na_rep="", border=0, escape=True, classes=NO_MATHEMATICS)
    # A table of tests is text already. On a phone its rows wrap, and each cell then shows its column's name.
    names = [html.escape(str(name)) for name in table.columns]
    rows = (
        "".join(f'<td data-name="{name}">{html.escape(str(cell))}</td>' for name, cell in zip(names, row, strict=True))
        for row in table.to_numpy()
    )
    head, body = "".join(f"<th>{name}</th>" for name in names), "".join(f"<tr>{row}</tr>" for row in rows)
    return (
        f'<table class="dataframe {NO_MATHEMATICS} tests"><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>'
    )


def _equation_html(text: str) -> str:
    """A line breaks between the terms, and never within a number or after its sign."""
    terms = re.split(r" (?=[-+] )", text)
    pieces = (
        re.sub(r"^([-+] )?[\d.]+(e[-+]\d+)?|(?<== )-?[\d.]+(e[-+]\d+)?", _unbroken, html.escape(each)) for each in terms
    )
    return " ".join(f'<span style="display:inline-block">{each}</span>' for each in pieces)


def _unbroken(number: re.Match[str]) -> str:
    return f'<span style="white-space:nowrap">{number[0]}</span>'


class Section(NamedTuple):
    title: str
    text: str
    table: pd.DataFrame | None
    is_equation: bool = False  # its first line is

    def _flat(self) -> pd.DataFrame | None:
        if self.table is None or isinstance(self.table.index, pd.RangeIndex):
            return self.table
        return self.table.reset_index(names=self.table.index.name or "term", allow_duplicates=True)

    def as_text(self) -> str:
        table = "" if self.table is None else table_text(self._flat())
        return "\n".join(
            filter(
                None,
                [
                    self.title,
                    *(textwrap.fill(each, 110, break_long_words=False) for each in self.text.split("\n")),
                    table,
                ],
            )
        )

    def as_html(self, figure: str = "") -> str:
        table = "" if self.table is None else f"<div>{table_html(self._flat())}</div>"
        first, *others = self.text.split("\n")
        lines = [_equation_html(first) if self.is_equation else html.escape(first), *map(html.escape, others)]
        text = "".join(f"<p>{each}</p>" for each in lines if each)
        return f'<section class="{NO_MATHEMATICS}"><h2>{html.escape(self.title)}</h2>{text}{figure}{table}</section>'


class Sections:
    """A result that prints as its sections, in a terminal and in a notebook."""

    def all_sections(self) -> list[Section]:
        raise NotImplementedError

    def sections(self) -> list[Section]:
        """Without those whose table is empty."""
        return [each for each in self.all_sections() if each.table is None or each.table.size]

    def __repr__(self) -> str:
        return printable("\n\n".join(section.as_text() for section in self.sections()))

    def _repr_html_(self) -> str:
        return "".join(section.as_html() for section in self.sections())
