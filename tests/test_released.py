"""Programs keep working, stored data keeps opening, and every public name is in the reference with an example."""

import importlib
import inspect
import re
from functools import reduce

import pytest
import typer

import jaxdoe as jd
from jaxdoe import cli
from jaxdoe.engine.driver import checkpoint
from tests.helpers import ROOT, SAMPLES, in_proportions

RELEASED = (SAMPLES / "released.txt").read_text("utf-8").splitlines()[1:]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (jd, jd.criteria, jd.plots)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}


def test_released_names_keep_their_paths_and_arguments():
    for line in (each for each in RELEASED if not each.startswith("jaxdoe ")):
        path, _, arguments = line.rstrip(")").partition("(")
        *owners, name = path.split(".")
        owner = reduce(getattr, owners, jd)
        assert hasattr(owner, name) or name in owner.__dataclass_fields__, path
        if "(" not in line:
            continue
        now = {key: each for key, each in inspect.signature(getattr(owner, name)).parameters.items() if key != "self"}
        then = {each.strip("*="): each for each in filter(None, arguments.split(", "))}
        positional = [key for key, each in then.items() if not each.startswith("*")]
        assert [key for key, each in now.items() if each.kind == each.POSITIONAL_OR_KEYWORD][
            : len(positional)
        ] == positional
        assert set(then) <= set(now), path
        required = {key for key, each in now.items() if each.default is each.empty and each.kind != each.VAR_KEYWORD}
        assert required <= {key for key, each in then.items() if not each.endswith("=")}, path


@pytest.mark.parametrize(
    "path",
    [
        "analysis.posterior.Posterior",
        "diagnosis.over_prior.PriorDiagnosis",
        "fitting.box_cox.BoxCox",
        "surface.canonical.StationaryPoint",
        "surface.spread.Spread",
        "tradeoffs.approximate.Approximate",
    ],
)
def test_a_result_class_keeps_the_path_that_the_reference_gave(path):
    module, _, name = path.rpartition(".")
    now = getattr(jd, name)
    assert reduce(getattr, path.split("."), jd) is now
    assert getattr(importlib.import_module(f"jaxdoe.{module}"), name) is now
    with pytest.raises(ImportError):
        importlib.import_module(f"jaxdoe.{module}_missing")


def test_released_commands_keep_their_flags():
    commands = typer.main.get_command(cli.app).commands
    lines = [each.split()[1:] for each in RELEASED if each.startswith("jaxdoe ")]
    assert len(lines) == 7
    for name, *flags in lines:
        assert set(flags) <= {flag for each in commands[name].params for flag in each.opts + each.secondary_opts}


def test_a_sample_of_each_released_format_opens():
    spec, design = jd.read_spec(SAMPLES / "problem_v1.toml"), jd.load(SAMPLES / "design_v1.json")
    values = jd.evaluate(in_proportions(spec.problem), SAMPLES / "run_sheet_v1.csv", design.criterion)
    assert values == pytest.approx(design.criteria)
    assert checkpoint.from_bytes((SAMPLES / "checkpoint_v1.ckpt").read_bytes()).jobs


def test_the_reference_lists_every_public_name():
    pages = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/reference/*.md"))
    assert set(PUBLIC) <= set(re.findall(r"^\.\. auto\w+:: ([\w.]+)", pages, re.MULTILINE))


@pytest.mark.parametrize("name", [name for name, each in PUBLIC.items() if inspect.isfunction(each)])
def test_a_public_function_explains_its_arguments_and_its_result_with_an_example(name):
    text, signature = inspect.getdoc(PUBLIC[name]), inspect.signature(PUBLIC[name])
    assert re.findall(r"^    (\w+)(?: \(.*?\))?: ", text.split("Returns:")[0], re.MULTILINE) == list(
        signature.parameters
    )
    assert ("Returns:" in text) == (signature.return_annotation is not None)
    assert ">>>" in text
