"""What the commands share: the program, and their common arguments and options."""

import inspect
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option
from typer.core import TyperCommand

import jaxdoe as jd
from jaxdoe.errors import DesignError

app = typer.Typer(
    help="Plan response surface experiments that stay good when the fitted model is wrong.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

SpecPath = Annotated[Path, Argument(metavar="SPEC", help="The problem, as a TOML file or a saved .json design.")]
RunsPath = Annotated[Path, Argument(metavar="RUNS", help="The runs, as .csv, .xlsx or a saved .json design.")]
Folder = Annotated[Path | None, Option("--output", "-o", help="A folder for the table, the designs and the plot.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object in place of the text.")]
Alpha = Annotated[float, Option(help="The level of the tests and intervals.")]
Effect = Annotated[float, Option(help="The coded coefficient, over sigma, at which power is given.")]
Error = Annotated[str, Option(help="The source of the error variance: auto, 'pure error' or residual.")]
Trials = Annotated[int | None, Option(help="The trials in each run of a binomial response.")]
Exposure = Annotated[str | None, Option(help="For counts: the column by which each run's mean is multiplied.")]
TrialsOfRuns = Annotated[str | None, Option(help="For a binomial response: the column of trials, or their number.")]
Sheet = Annotated[Path, Argument(metavar="RUNS", help="The run sheet with its responses, as .csv or .xlsx.")]
Response = Annotated[str, Option(help="The column of responses: y, or else the only extra one.")]
Aim = Annotated[str | None, Option(help="Find the best settings for: max, min, or a number to hit.")]
Page = Annotated[Path | None, Option("--output", "-o", help="An HTML page to write, with plots.")]
Outputs = Annotated[
    list[Path] | None, Option("--output", "-o", help="A run sheet (.csv, .xlsx) or the result (.json). Repeatable.")
]
Transform = Annotated[str | None, Option(help="Fit log, sqrt, logit, a power or box-cox of the response.")]
Heredity = Annotated[str, Option(help="How far a term needs its factors' main effects: weak, strong or none.")]
Dispersion = Annotated[
    float | None, Option(help="With a prior: the variance of the noise, or the family's dispersion.")
]

SEARCH_OPTIONS: dict[str, tuple[Any, Any, Any]] = {
    "seed": (int, 0, Option(help="The same seed and effort give the same result.")),
    "seconds": (float | None, None, Option(help="Spend this much time, compiling included.")),
    "starts": (int | None, None, Option(help="How many random starts.")),
    "sweeps": (int | None, None, Option(help="How long each start explores, in passes over the runs.")),
    "method": (str, "auto", Option(help="auto, point or coordinate.")),
    "anneal": (bool, True, Option(help="Whether a start may climb out of a local optimum.")),
    "draws": (int | None, None, Option(help="How many prior draws score MSE_D during the search.")),
    "precision": (str, "auto", Option(help="Of the proposals: auto, float32 or float64.")),
    "variance_cap": (float | None, None, Option(help="The largest L that is allowed.")),
    "progress": (bool | None, None, Option("--progress/--no-progress", help="By default, a terminal gets a bar.")),
    "checkpoint": (Path | None, None, Option(help="Save the search here as it goes, and resume from it.")),
}


class Command(TyperCommand):
    """Of an option that is given twice, the last value counts. Unlike the usual command, this one says so."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given = self.make_parser(ctx).parse_args(args=list(args))[2]
        for option in dict.fromkeys(each for each in given if given.count(each) > 1 and not each.multiple):
            if option.name == "response":
                raise DesignError("--response takes one column. Give the command once for each response.")
            warnings.warn(f"{option.opts[0]} is given more than once, and only the last counts.", stacklevel=1)
        return super().parse_args(ctx, args)


def searching_command(function: Callable[..., None]) -> Callable[..., None]:
    """A command with the options of a search as flags. The function gets them as its first argument."""

    def command(**given: Any) -> None:
        function({name: given.pop(name) for name in SEARCH_OPTIONS}, **given)

    flags = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, option])
        for name, (kind, default, option) in SEARCH_OPTIONS.items()
    ]
    _, *own = inspect.signature(function).parameters.values()
    command.__signature__ = inspect.Signature([*own, *flags])  # type: ignore[attr-defined]
    command.__annotations__ = {each.name: each.annotation for each in (*own, *flags)}
    return app.command(function.__name__.replace("_", "-"), cls=Command, help=function.__doc__)(command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"jaxdoe {jd.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None: ...
