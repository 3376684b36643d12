"""Sphinx's settings for `make docs`."""

import os
import re
import shutil
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.addnodes import pending_xref

import jaxdoe

HERE = Path(__file__).parent

project = html_title = "jaxdoe"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_show_copyright, html_math_renderer = "furo", False, "mathml"
html_static_path, html_css_files = ["style.css"], ["style.css"]
myst_heading_anchors, myst_fence_as_directive, smartquotes = 3, ["math"], False

default_role, napoleon_use_ivar, napoleon_use_rtype = "literal", True, False
autodoc_typehints, autodoc_typehints_description_target = "description", "documented"
python_use_unqualified_type_names, toc_object_entries_show_parents = True, "hide"

# The notebooks are kept without outputs, and run here. An error in one fails the build.
shutil.copytree(HERE.parent / "experiments" / "examples" / "notebooks", HERE / "notebooks", dirs_exist_ok=True)
nb_execution_mode, nb_execution_in_temp, nb_execution_raise_on_error = "force", True, True
nb_execution_timeout, nb_output_stderr = 600, "remove"
os.environ.pop("MPLBACKEND", None)

NAME = re.compile(
    r"(?:jd\.(?P<path>[\w.]+)|(?P<owner>analysis|design|problem|selection)\.(?P<member>\w+)|(?P<bare>\w+))(\(.*\))?"
)
ALSO_ARGUMENTS = {"mixture", "criteria", "plots", "optimum", "objective"}  # bare, these often mean something else


def link_public_names(app: Any, tree: nodes.document) -> None:
    """Code such as `jd.search`, `Problem` or `analysis.optimum(goal)` links to the reference, if it is there."""
    for code in list(tree.findall(nodes.literal)):
        found = NAME.fullmatch(code.astext())
        if not found or isinstance(code.parent, nodes.reference | nodes.title | pending_xref):
            continue
        if found["bare"] and (found["bare"] not in jaxdoe.__all__ or found["bare"] in ALSO_ARGUMENTS):
            continue
        path = found["path"] or found["bare"] or f"{found['owner'].title()}.{found['member']}"
        link = pending_xref(refdomain="py", reftype="obj", reftarget=f"jaxdoe.{path}", refdoc=app.env.docname)
        code.replace_self(link)
        link += code


def as_mathml(writer: Any, node: nodes.Element) -> None:
    """Browsers typeset it themselves, so the site needs no script and no network."""
    formulas = re.split(r"\n\n|\\qquad", node.astext())  # each may go to a line of its own on a narrow screen
    style = "display:flex;flex-wrap:wrap;justify-content:center;gap:0.7em 2.5em;padding:0.5em 0;overflow-x:auto"
    style += ";font-size:min(1em,3.4vw)"
    writer.body.append(f'<div style="{style}">{"".join(convert(each, display="block") for each in formulas)}</div>')
    raise nodes.SkipNode


def setup(app: Any) -> None:
    app.connect("doctree-read", link_public_names)
    app.add_html_math_renderer("mathml", (as_mathml, None), (as_mathml, None))
