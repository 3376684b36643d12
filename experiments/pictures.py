"""Run the manual's examples, and keep their pictures and what they print: python -m experiments.pictures [PAGE ...]"""

import contextlib
import re
import shutil
import sys
import tempfile
import textwrap
from pathlib import Path
from typing import Any

from playwright.sync_api import sync_playwright

from experiments.common import DOCS, HERE, PICTURES
from experiments.manual import BLOCK, Example

WIDTH = 88  # which the site shows without scrolling


def wrapped(printed: str) -> str:
    """Sentences are wrapped, and the rows of a table are left whole."""
    lines, printed = (
        [],
        re.sub(r"^(?!.*  )(.{90,}[^.\n])\n(?=\S)", r"\1 ", printed, flags=re.MULTILINE),
    )  # already wrapped
    for line in printed.splitlines():
        lines += [line.rstrip()] if "  " in line or not line else textwrap.wrap(line, WIDTH, break_on_hyphens=False)
    return "\n".join(lines) + "\n"


def photograph_profiler(page: Path) -> None:
    with sync_playwright() as playwright:
        tab = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page(offline=True)
        tab.set_viewport_size({"width": 860, "height": 1000})
        tab.goto(page.resolve().as_uri())
        tab.locator("#profiler").screenshot(path="profiler.png")


def refresh(page: Path) -> None:
    names: dict[str, Any] = {}

    def with_output(found: re.Match[str]) -> str:
        example = Example(*found.groups(""))
        printed = example.run(names)
        if printed.split() == example.shown.split():
            return found[0]
        output = f"\n```text\n{wrapped(printed)}```\n" if printed else ""
        return f"```{example.language}\n{example.code}```\n{output}"

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(HERE, "experiments")
        page.write_text(BLOCK.sub(with_output, page.read_text("utf-8")), "utf-8")
        if Path("tablet.html").exists():
            photograph_profiler(Path("tablet.html"))
        for picture in Path().glob("*.png"):
            shutil.copy(picture, PICTURES)


if __name__ == "__main__":
    for page in [DOCS / f"{name}.md" for name in sys.argv[1:]] or sorted(DOCS.glob("*.md")):
        refresh(page)
