"""Several designs with a table of how they do, and its exports."""

import html
import os
import re
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxdoe.designs.design import Design
from jaxdoe.designs.display import printable
from jaxdoe.support.tables.writing import csv_text, make_folder, write_atomically, write_table

INTERRUPTED = "The searches were interrupted, so 100% is only the best that was found by then."
LATEX_ESCAPES = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}


def efficiency_column(label: str) -> str:
    return f"{label} efficiency %"


def efficiency(best: Any, values: Any) -> Any:
    """In percent. An infinite value has efficiency 0, and a value of 0 has 100."""
    with np.errstate(invalid="ignore", divide="ignore"):
        ratios = np.where(np.equal(values, 0), 1, np.asarray(best) / values)
    return np.where(np.isfinite(values), 100 * ratios, 0.0)


@dataclass(frozen=True, eq=False, repr=False)
class DesignTable:
    designs: list[Design]
    table: pd.DataFrame  # a row for each design, in the same order
    labels: list[str]  # of the criteria
    interrupted: bool

    def _formatted(self) -> pd.DataFrame:
        def text(name: Any, value: Any) -> str:
            return (
                format(value, ".2f" if str(name).endswith("%") else ".4g") if isinstance(value, float) else str(value)
            )

        return pd.DataFrame({name: [text(name, value) for value in column] for name, column in self.table.items()})

    def _rows(self, escape: Any) -> list[list[str]]:
        table = self._formatted()
        return [[escape(" ".join(str(cell).split())) for cell in row] for row in [table.columns, *table.to_numpy()]]

    def to_csv(self) -> str:
        """The table as the text of a CSV file."""
        return csv_text(self.table)

    def to_markdown(self) -> str:
        """The table as the text of a Markdown file."""
        header, *body = self._rows(lambda text: re.sub(r"([\\`*|<>\[\]&])", r"\\\1", text))
        return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["--:"] * len(header), *body])

    def to_latex(self) -> str:
        """The table as the text of a LaTeX file."""

        def escape(text: str) -> str:
            return re.sub(r"[\\~^&%$#_{}]", lambda match: LATEX_ESCAPES.get(match[0], "\\" + match[0]), text)

        header, *body = (" & ".join(row) + r" \\" for row in self._rows(escape))
        opening = r"\begin{tabular}{" + "r" * self.table.shape[1] + "}"
        return "\n".join([opening, r"\hline", header, r"\hline", *body, r"\hline", r"\end{tabular}", ""])

    def save(self, folder: str | os.PathLike[str]) -> None:
        """The table as CSV, Markdown and LaTeX, and each design as a run sheet and as JSON, by its number."""
        folder = make_folder(folder)
        write_table(folder / "table.csv", self.table)
        write_atomically(folder / "table.md", self.to_markdown())
        write_atomically(folder / "table.tex", self.to_latex())
        for number, design in zip(self.table["design"], self.designs, strict=True):
            design.save(folder / f"design_{number}.csv")
            design.save(folder / f"design_{number}.json")

    def remarks(self) -> list[str]:
        return [INTERRUPTED] if self.interrupted else []

    def __repr__(self) -> str:
        lines = [textwrap.fill(each, 110) for each in self.remarks()]
        return printable("\n".join([self._formatted().to_string(index=False), *lines]))

    def _repr_html_(self) -> str:
        table = self._formatted().to_html(index=False, border=0, escape=True)
        return table + "".join(f"<p>{html.escape(each)}</p>" for each in self.remarks())
