"""Running the examples of the manual, for its tests and to refresh what it shows."""

import contextlib
import io
import re
import shlex
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

from jaxdoe import cli

BLOCK = re.compile(r"^```(python|toml|sh)\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.MULTILINE | re.DOTALL)


class Example(NamedTuple):
    """A `toml` block is saved under the name in its first line. `console` blocks, such as installs, do not run."""

    language: str
    code: str
    shown: str  # the output that the page shows below it

    def run(self, names: dict[str, Any]) -> str:
        """In the current folder, with the names of the page's earlier examples. It returns what was printed.

        Of a command's sections, that is only those whose titles the page shows.
        """
        if self.language == "python":
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(self.code, names)
            return printed.getvalue()

        if self.language == "toml":
            Path(self.code.split()[1]).write_text(self.code, "utf-8")
            return ""
        printed = "".join(_run_command(shlex.split(line, comments=True)) for line in self.code.splitlines())
        titles = {section.splitlines()[0] for section in self.shown.split("\n\n") if section}
        return "".join(f"{each}\n\n" for each in printed.split("\n\n") if each.partition("\n")[0] in titles).strip()


def examples_of(page: Path) -> list[Example]:
    return [Example(*parts) for parts in BLOCK.findall(page.read_text("utf-8"))]


def _run_command(words: list[str]) -> str:
    if words[0] == "python":
        subprocess.run([sys.executable, *words[1:]], check=True)
        return ""
    with mock.patch.object(sys, "argv", words), contextlib.redirect_stdout(io.StringIO()) as printed:
        try:
            cli.main()
        except SystemExit as end:
            if end.code:
                raise
    return printed.getvalue()
