"""What the pages share. A page needs no other file, reads without scripts, and keeps users' text as text."""

import base64
import html
import os
from collections.abc import Callable
from typing import Any

from jaxdoe.plots.common import as_png
from jaxdoe.support.tables.writing import write_atomically

SUFFIXES = (".html", ".htm")
STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2530; max-width: 62em; margin: 2em auto; padding: 0 1em; }
h1, h2, p { overflow-wrap: break-word; }
p span { max-width: 100%; }
h1.response { margin-top: 2.5em; border-top: 3px solid #1c2530; }
h2 { margin: 1.6em 0 0.3em; font-size: 1.2em; border-bottom: 1px solid #ccd3da; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 0.15em 0.8em; text-align: right; white-space: nowrap; }
thead th { white-space: normal; vertical-align: bottom; }
tbody tr:nth-child(odd) { background: #f2f5f8; }
section > div { overflow-x: auto; }
tr { background: white; }
@media (max-width: 40em) {
  table { font-size: 12px; }
  th, td { padding: 0.15em 0.4em; }
  .tests, .tests tbody { display: block; }
  .tests thead, .tests td:empty { display: none; }
  .tests tr { display: flex; flex-wrap: wrap; padding: 0.3em 0; }
  .tests td:first-child { width: 100%; text-align: left; font-weight: 600; white-space: normal; }
  .tests td + td::before { content: attr(data-name); display: block; color: #566373; }
}
"""


def picture(plot: Callable[..., Any], subject: Any, size: tuple[float, float], name: str = "") -> str:
    data = base64.b64encode(as_png(plot, subject, size)).decode()
    name = html.escape(name or plot.__name__.replace("_", " "))
    return (
        f'<img alt="{name}" width="{round(100 * size[0])}" style="max-width:100%" src="data:image/png;base64,{data}">'
    )


def write_page(path: str | os.PathLike[str], title: str, body: str) -> None:
    write_atomically(
        path,
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<link rel="icon" href="data:,"><title>{html.escape(title)}</title><style>{STYLE}</style></head>\n'
        f"<body><h1>{html.escape(title)}</h1>\n{body}</body></html>\n",
    )
