"""The commands that plan runs, and that judge a plan."""

import re
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import jaxdoe as jd
from jaxdoe.cli.commands import (
    Alpha,
    Command,
    Dispersion,
    Effect,
    Error,
    Folder,
    Json,
    Outputs,
    RunsPath,
    SpecPath,
    Trials,
    app,
    searching_command,
)
from jaxdoe.cli.files import number_or_text, read_problem, runs_in, save_all, show, stated_criterion
from jaxdoe.errors import DesignError, probability, unknown

CLASSICAL = ("fractional-factorial", "foldover", "central-composite", "box-behnken", "definitive-screening")


@app.command(cls=Command)
def new(path: Annotated[Path, Argument(metavar="SPEC", help="The TOML file to write.")] = Path("problem.toml")) -> None:
    """Write a commented problem file to start from."""
    from jaxdoe.designs.problem_file import write_template

    write_template(path)
    print(f"Wrote {path}. Put your factors and responses in it, and then: jaxdoe search {path} -o runs.xlsx")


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
    read = read_problem(spec)
    for path in output or []:
        check_writable(path, SUFFIXES, [spec, *read.table_paths, *filter(None, [options["checkpoint"], start])])
    design = jd.search(read.problem, read.criterion, start=start and runs_in(start), at_most=read.at_most, **options)
    if is_first_host:
        try:
            save_all([(design.save, path) for path in output or []])
        finally:
            show(design, design.to_dict(), as_json)


@app.command(cls=Command)
def classical(
    spec: SpecPath,
    kind: Annotated[str, Argument(metavar="KIND", help=f"One of: {', '.join(CLASSICAL)}.")],
    output: Outputs = None,
    axial: Annotated[
        float | None, Option(help="For central-composite: the coded distance of the axial points.")
    ] = None,
    runs: Annotated[Path | None, Option(help="For foldover: the sheet of the runs that are made.")] = None,
    factor: Annotated[list[str] | None, Option(help="For foldover: mirror only this factor. Repeatable.")] = None,
    seed: Annotated[int, Option(help="Of the random order of the run sheet.")] = 0,
    as_json: Json = False,
) -> None:
    """Lay out a classical design for the problem's factors, runs and blocks."""
    from jaxdoe.criteria.scoring import plainest_criterion
    from jaxdoe.designs.design import SUFFIXES
    from jaxdoe.designs.fractions.confounding import confounding_of
    from jaxdoe.support.tables.writing import check_writable

    read, name = read_problem(spec), kind.lower().replace("_", "-")
    if name not in CLASSICAL:
        raise unknown("kind of design", kind, CLASSICAL)
    if (
        (axial is not None and name != "central-composite")
        or (runs is None) == (name == "foldover")
        or (factor and not runs)
    ):
        raise DesignError("--axial is for central-composite. --runs and --factor are for foldover, which needs --runs.")
    for path in output or []:
        check_writable(path, SUFFIXES, [spec, *read.table_paths, *filter(None, [runs])])

    problem, criterion = read.problem, read.criterion or plainest_criterion(read.problem)
    if runs is not None:
        design = _folded(problem, jd.foldover(problem, runs_in(runs), factor or None), criterion)
    else:
        options = {"fit_runs": True} if name in ("central-composite", "box-behnken") else {}
        table = getattr(jd, name.replace("-", "_"))(problem, **options, **({} if axial is None else {"axial": axial}))
        design = jd.Design.from_table(problem, table, criterion)
    if confounding := confounding_of(design.problem, design.problem.code_quietly(design.table)):
        lines = [*confounding.verdict(), *filter(None, [confounding.generators_text, confounding.chains_text("; ")])]
        design = replace(design, notes=(*lines, *design.notes))
    try:
        save_all([(partial(design.save, seed=seed), path) for path in output or []])
    finally:
        show(design, design.to_dict(), as_json)


def _folded(problem: Any, table: Any, criterion: Any) -> Any:
    """The earlier runs stay at the top of the sheet, with their responses."""
    made, sizes = len(table) // 2, table["block"].value_counts().sort_index().tolist()
    larger = problem.replace(runs=len(table), blocks=sizes, center_points=0, fixed=table[:made])
    note = f"To analyse all the runs, set runs = {len(table)} and blocks = {sizes} in the problem file."
    return replace(jd.Design.from_table(larger, table, criterion), runs_made=made, notes=(note,))


@app.command(cls=Command)
def evaluate(spec: SpecPath, runs: RunsPath, as_json: Json = False) -> None:
    """Score a table of runs under every criterion."""
    from jaxdoe.criteria.compound import as_compound
    from jaxdoe.criteria.scoring import plainest_criterion
    from jaxdoe.designs.printing import against_limit
    from jaxdoe.engine.goal import Goal, checked_limits, with_limits

    read = read_problem(spec)
    goal = Goal(read.problem, as_compound(read.criterion or plainest_criterion(read.problem)))
    (goal,) = with_limits([goal], checked_limits(read.at_most))
    design = jd.Design.from_table(read.problem, runs_in(runs), goal.compound)
    values, exceeded = design.criteria, goal.exceeded(design.criteria)
    notes = [against_limit(label, values[label], limit, label not in exceeded) for label, limit in goal.at_most.items()]
    record = {"value": read.criterion and design.value, "criteria": values} | ({"exceeded": exceeded} if notes else {})
    show(replace(design, notes=tuple(notes)), record, as_json)


@app.command(cls=Command)
def approximate(spec: SpecPath, as_json: Json = False) -> None:
    """Find the best share of the runs for each setting."""
    read = read_problem(spec)
    weights = jd.approximate(read.problem, stated_criterion(read, spec))
    record = {"value": weights.value, "guaranteed_efficiency": weights.guaranteed_efficiency()}
    show(weights, {"table": weights.table.to_dict("records"), **record}, as_json)


@searching_command
def sweep(
    options: dict[str, Any],
    spec: SpecPath,
    output: Folder = None,
    tau2: Annotated[list[str] | None, Option(help="A value of tau2, or 1/q. Repeatable.")] = None,
    as_json: Json = False,
) -> None:
    """Search for each row of weights in [sweep], or else for [criterion] and each of its parts."""

    read = read_problem(spec, output)
    criteria = read.sweep_criteria
    if not criteria:
        compound = stated_criterion(read, spec)
        criteria = [compound, *(compound.criteria if len(compound.criteria) > 1 else ())]
    priors = list(map(number_or_text, tau2)) if tau2 else read.sweep_tau2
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
    read = read_problem(spec, output)
    result = jd.pareto(
        read.problem, stated_criterion(read, spec).criteria, searches=searches, at_most=read.at_most, **options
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
    from jaxdoe.criteria.compound import as_compound
    from jaxdoe.criteria.default import default_criterion

    sizes, power, read = _sizes(runs), probability("--power", power, 0.8), read_problem(spec, output)
    if (criterion := read.criterion) is None:
        criterion = as_compound(default_criterion(read.problem)[0])
        message = f"No criterion was given, so every size takes {criterion}, the default for {read.problem.runs} runs."
        warnings.warn(message, stacklevel=1)
    result = jd.run_sizes(
        read.problem,
        criterion,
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
    read = read_problem(spec)
    jd.report(
        read.problem,
        runs_in(runs),
        output,
        read.criterion,
        effect=effect,
        alpha=alpha,
        trials=trials,
        dispersion=dispersion,
    )
    show(f"Wrote {output}", {"output": str(output)}, as_json)


def _sizes(text: str) -> list[int] | range:
    if re.fullmatch(r"\d+(,\d+)*", text := text.replace(" ", "")):
        return [int(each) for each in text.split(",")]
    if (found := re.fullmatch(r"(\d+):(\d+)(?::([1-9]\d*))?", text)) and int(found[1]) <= int(found[2]):
        return range(int(found[1]), int(found[2]) + 1, int(found[3] or 1))
    raise DesignError(f"--runs takes the like of 16:32, 16:48:4 or 16,20,24; you gave {text!r}.")


def _finish_table(
    result: Any, folder: Path | None, as_json: bool, plot: str, size: tuple[float, float], **more: Any
) -> None:
    def save(folder: Path) -> None:
        from jaxdoe.plots.common import as_png
        from jaxdoe.support.tables.writing import write_atomically

        result.save(folder)
        write_atomically(folder / f"{plot}.png", as_png(getattr(jd.plots, plot), result, size))

    show(result, {"table": result.table.to_dict("records"), **more}, as_json)
    save_all([] if folder is None else [(save, folder)])
