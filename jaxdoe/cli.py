"""The command line. JAX is imported only inside a command, so that --help answers at once."""

import atexit
import gc
import inspect
import re
import sys
import tempfile
import uuid
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option
from typer.core import TyperCommand

import jaxdoe as jd
from jaxdoe.errors import DesignError, probability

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


def main() -> None:
    # Importing and tracing make millions of objects that last. Looking for garbage among them wastes seconds.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a console may lack a name's letters
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    try:
        app(prog_name="jaxdoe")
    except DesignError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)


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


@searching_command
def search(
    options: dict[str, Any],
    spec: SpecPath,
    output: Outputs = None,
    start: Annotated[Path | None, Option(help="A run sheet or a saved design to start from as well.")] = None,
    distributed: Annotated[bool, Option("--distributed", help="Share the starts among a cluster's hosts.")] = False,
    as_json: Json = False,
) -> None:
    """Find the best design. Ctrl-C keeps the best so far."""
    from jaxdoe.designs.design import SUFFIXES
    from jaxdoe.support.runtime.devices import join_cluster
    from jaxdoe.support.tables.writing import check_writable

    is_first_host = not distributed or join_cluster() == 0
    read = _read(spec)
    for path in output or []:
        check_writable(path, SUFFIXES, [spec, *read.table_paths, *filter(None, [options["checkpoint"], start])])
    design = jd.search(
        read.problem, _criterion(read, spec), start=start and _runs(start), at_most=read.at_most, **options
    )
    if is_first_host:
        try:
            _save_all([(design.save, path) for path in output or []])
        finally:
            _print(design, design.to_dict(), as_json)


@app.command(cls=Command)
def evaluate(spec: SpecPath, runs: RunsPath, as_json: Json = False) -> None:
    """Score a table of runs under every criterion."""
    from jaxdoe.criteria.scoring import plainest_criterion

    read = _read(spec)
    design = jd.Design.from_table(read.problem, _runs(runs), read.criterion or plainest_criterion(read.problem))
    _print(design, {"value": read.criterion and design.value, "criteria": design.criteria}, as_json)


@app.command(cls=Command)
def approximate(spec: SpecPath, as_json: Json = False) -> None:
    """Find the best share of the runs for each setting."""
    read = _read(spec)
    weights = jd.approximate(read.problem, _criterion(read, spec))
    record = {"value": weights.value, "guaranteed_efficiency": weights.guaranteed_efficiency()}
    _print(weights, {"table": weights.table.to_dict("records"), **record}, as_json)


@searching_command
def sweep(
    options: dict[str, Any],
    spec: SpecPath,
    output: Folder = None,
    tau2: Annotated[list[str] | None, Option(help="A value of tau2, or 1/q. Repeatable.")] = None,
    as_json: Json = False,
) -> None:
    """Search for each row of weights in [sweep], or else for [criterion] and each of its parts."""

    read = _read(spec, output)
    criteria = read.sweep_criteria
    if not criteria:
        compound = _criterion(read, spec)
        criteria = [compound, *(compound.criteria if len(compound.criteria) > 1 else ())]
    priors = list(map(_number_or_text, tau2)) if tau2 else read.sweep_tau2
    result = jd.sweep(read.problem, criteria, priors, at_most=read.at_most, **options)
    _finish_table(result, output, as_json, "efficiencies", (8, 1.6 + 0.28 * len(result.table)))


@searching_command
def pareto(
    options: dict[str, Any],
    spec: SpecPath,
    output: Folder = None,
    searches: Annotated[int, Option(help="The most searches to make.")] = 48,
    as_json: Json = False,
) -> None:
    """Find the non-dominated designs for the criteria in [criterion]."""
    read = _read(spec, output)
    result = jd.pareto(
        read.problem, _criterion(read, spec).criteria, searches=searches, at_most=read.at_most, **options
    )
    _finish_table(result, output, as_json, "pareto", (7, 4.8))


@searching_command
def run_sizes(
    options: dict[str, Any],
    spec: SpecPath,
    runs: Annotated[str, Option(help="The sizes: 16:32 with both ends, 16:48:4 in steps, or 16,20,24.")] = "16:32",
    output: Folder = None,
    power: Annotated[float, Option(help="The power that every term should have.")] = 0.8,
    effect: Effect = 1.0,
    alpha: Alpha = 0.05,
    error: Error = "auto",
    trials: Trials = None,
    dispersion: Dispersion = None,
    as_json: Json = False,
) -> None:
    """Find how many runs it takes: the best design at each size, and its power."""
    sizes, power, read = _sizes(runs), probability("--power", power), _read(spec, output)
    result = jd.run_sizes(
        read.problem,
        _criterion(read, spec),
        sizes,
        effect,
        alpha,
        error=error,
        trials=trials,
        dispersion=dispersion,
        at_most=read.at_most,
        **options,
    )
    reaching = result.table["runs"][result.table["power"] >= power].tolist()
    more = {"smallest": min(reaching, default=None), "skipped": result.skipped}
    _finish_table(replace(result, wanted_power=power), output, as_json, "run_sizes", (7, 4.4), **more)


@app.command(cls=Command)
def report(
    spec: SpecPath,
    runs: RunsPath,
    output: Annotated[Path, Option("--output", "-o", help="The HTML page to write.")] = Path("report.html"),
    effect: Effect = 1.0,
    alpha: Alpha = 0.05,
    trials: Trials = None,
    dispersion: Dispersion = None,
    as_json: Json = False,
) -> None:
    """Write one HTML page on what a design can do: precision, power, aliasing."""
    read = _read(spec)
    jd.report(
        read.problem,
        _runs(runs),
        output,
        read.criterion,
        effect=effect,
        alpha=alpha,
        trials=trials,
        dispersion=dispersion,
    )
    _print(f"Wrote {output}", {"output": str(output)}, as_json)


@app.command(cls=Command)
def analyze(
    spec: SpecPath,
    runs: Sheet,
    response: Response = "y",
    goal: Aim = None,
    output: Page = None,
    predict: Annotated[Path | None, Option(help="A table of settings at which to predict.")] = None,
    alpha: Alpha = 0.05,
    error: Error = "auto",
    trials: TrialsOfRuns = None,
    transform: Transform = None,
    as_json: Json = False,
) -> None:
    """Fit the model to a filled-in run sheet, and find the best settings."""
    from jaxdoe.designs.display import Section, rough
    from jaxdoe.support.tables.writing import check_writable

    read, aim = _read(spec), _number_or_text(goal)
    if output is not None:
        check_writable(output, (".html", ".htm"), [spec, runs, *read.table_paths, *filter(None, [predict])])
    analysis = jd.analyze(
        read.problem,
        runs,
        response,
        alpha=alpha,
        error=error,
        goal=aim,
        trials=_number_or_text(trials),
        transform=_number_or_text(transform),
    )
    text, record = str(analysis), analysis.to_dict()
    if predict is not None:
        predictions = analysis.predict(predict)
        text += (
            "\n\n"
            + Section(
                "Predictions", "Of the mean response. Units that are not given are average.", rough(predictions, 6)
            ).as_text()
        )
        record["predictions"] = predictions.to_dict("records")
    _print(text, record, as_json)
    _save_all([] if output is None else [(analysis.save, output)])


@app.command(cls=Command)
def select(
    spec: SpecPath,
    runs: Sheet,
    response: Response = "y",
    heredity: Heredity = "weak",
    by: Annotated[str, Option(help="A model is a set of: terms, or factors.")] = "terms",
    chance: Annotated[float, Option(help="That a main effect, or a factor, is active.")] = 0.25,
    tau2: Annotated[list[float] | None, Option(help="The variance of an active term. Repeatable.")] = None,
    transform: Transform = None,
    goal: Aim = None,
    output: Page = None,
    as_json: Json = False,
) -> None:
    """Find which of the primary and potential terms are active."""
    from jaxdoe.support.tables.writing import check_writable

    read = _read(spec)
    if output is not None:
        check_writable(output, (".html", ".htm"), [spec, runs, *read.table_paths])
    scale, aim = _number_or_text(transform), _number_or_text(goal)
    selection = jd.select(
        read.problem, runs, response, heredity, by=by, chance=chance, tau2=tau2, transform=scale, goal=aim
    )
    _print(selection, selection.to_dict(), as_json)
    _save_all([] if output is None else [(selection.save, output)])


@searching_command
def follow_up(
    options: dict[str, Any],
    spec: SpecPath,
    sheet: Sheet,
    runs: Annotated[int, Option(help="How many new runs.")] = 8,
    response: Response = "y",
    goal: Aim = None,
    selected: Annotated[
        bool, Option("--select", help="With a goal: use the likeliest model, not the primary.")
    ] = False,
    move: Annotated[bool, Option("--move", help="With a goal: let a range move past its best edge.")] = False,
    covariates: Annotated[Path | None, Option(help="A table of the new runs' covariates, if there are any.")] = None,
    heredity: Heredity = "weak",
    transform: Transform = None,
    trials: TrialsOfRuns = None,
    output: Outputs = None,
    as_json: Json = False,
) -> None:
    """Plan the next runs: to settle the doubtful terms or a curve, or with --goal to find the best settings."""
    from jaxdoe.designs.design import SUFFIXES
    from jaxdoe.support.tables.writing import check_writable

    read, scale = _read(spec), _number_or_text(transform)
    for path in output or []:
        check_writable(path, SUFFIXES, [spec, sheet, *read.table_paths, *filter(None, [covariates])])
    if selected or (goal is None and read.problem.likelihood is None):
        selection = jd.select(read.problem, sheet, response, heredity, transform=scale)
        result = selection if goal is None else selection.best
    else:
        result = jd.analyze(read.problem, sheet, response, trials=_number_or_text(trials), transform=scale)
    design = jd.follow_up(result, runs, goal=_number_or_text(goal), move=move, covariates=covariates, **options)
    try:
        _save_all([(design.save, path) for path in output or []])
    finally:
        _print(design, design.to_dict(), as_json)


def _number_or_text(text: str | None) -> Any:
    from jaxdoe.support.tables.cells import as_number

    return text if as_number(text) is None else as_number(text)


def _read(spec: Path, folder: Path | None = None) -> Any:
    from jaxdoe.designs.problem_file import Spec
    from jaxdoe.support.tables.writing import check_writable, make_folder

    if spec.suffix.lower() == ".json":
        design = jd.load(spec)
        read, limits = (
            Spec(design.problem, design.criterion, [], None, []),
            design.search.at_most if design.search else {},
        )
        read.at_most = {each: limits[each.label] for each in design.criterion.criteria if each.label in limits}
    else:
        read = jd.read_spec(spec)
    if folder is not None:
        for path in [*make_folder(folder).glob("table.*"), *folder.glob("design_*")]:
            check_writable(path, inputs=[spec, *read.table_paths])
    return read


def _criterion(read: Any, spec: Path) -> Any:
    if read.criterion is None:
        raise DesignError(f"{str(spec)!r} has no criterion. Add a line [criterion], and below it the like of DP = 1.")
    return read.criterion


def _runs(path: Path) -> Any:
    return jd.load(path) if path.suffix.lower() == ".json" else path


def _sizes(text: str) -> list[int] | range:
    if re.fullmatch(r"\d+(,\d+)*", text := text.replace(" ", "")):
        return [int(each) for each in text.split(",")]
    if (found := re.fullmatch(r"(\d+):(\d+)(?::([1-9]\d*))?", text)) and int(found[1]) <= int(found[2]):
        return range(int(found[1]), int(found[2]) + 1, int(found[3] or 1))
    raise DesignError(f"--runs takes the like of 16:32, 16:48:4 or 16,20,24; you gave {text!r}.")


def _save_all(saves: list[tuple[Callable[[Path], None], Path]]) -> None:
    """A file may have been locked or a disk filled during the search. Its result then goes elsewhere."""
    failures = []
    for save, path in saves:
        try:
            save(path)
        except DesignError as error:
            name = f"{path.stem}-{uuid.uuid4().hex[:6]}{path.suffix}"
            failures.append(str(error))
            for folder in (path.parent, Path(), Path.home(), Path(tempfile.gettempdir())):
                with suppress(DesignError):
                    save(folder / name)
                    failures[-1] += f" The result is saved as {str(folder / name)!r} instead."
                    break
    if failures:
        raise DesignError("\n".join(failures))


def _finish_table(
    result: Any, folder: Path | None, as_json: bool, plot: str, size: tuple[float, float], **more: Any
) -> None:
    def save(folder: Path) -> None:
        from jaxdoe.plots.common import as_png
        from jaxdoe.support.tables.writing import write_atomically

        result.save(folder)
        write_atomically(folder / f"{plot}.png", as_png(getattr(jd.plots, plot), result, size))

    _print(result, {"table": result.table.to_dict("records"), **more}, as_json)
    _save_all([] if folder is None else [(save, folder)])


def _print(text: Any, record: dict[str, Any], as_json: bool) -> None:
    from jaxdoe.designs.saved_format import to_json

    print(to_json(record) if as_json else text)
