"""The commands that take a run sheet with its responses."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any, cast

from typer import Option

import jaxdoe as jd
from jaxdoe.cli.commands import (
    Aim,
    Alpha,
    Command,
    Error,
    Exposure,
    Heredity,
    Json,
    Outputs,
    Page,
    Response,
    Sheet,
    SpecPath,
    Transform,
    TrialsOfRuns,
    app,
    searching_command,
)
from jaxdoe.cli.files import number_or_text, read_problem, save_all, show
from jaxdoe.errors import DesignError, unknown


@app.command(cls=Command)
def analyze(
    spec: SpecPath,
    runs: Sheet,
    response: Annotated[
        str | None,
        Option(help="The column of responses. By default all that SPEC declares, or y, or the only extra one."),
    ] = None,
    goal: Aim = None,
    output: Page = None,
    predict: Annotated[Path | None, Option(help="A table of settings at which to predict.")] = None,
    alpha: Alpha = 0.05,
    error: Error = "auto",
    trials: TrialsOfRuns = None,
    transform: Transform = None,
    exposure: Exposure = None,
    hold: Annotated[list[str] | None, Option(help="Keep a factor at one setting, as in time=40. Repeatable.")] = None,
    limits: Annotated[
        list[str] | None, Option(help="Keep a factor within time=30:40, or time=:40. Repeatable.")
    ] = None,
    variation: Annotated[
        list[str] | None, Option(help="A factor's standard deviation in use, as in temp=2. Repeatable.")
    ] = None,
    chance: Annotated[
        float | None, Option(help="With which a run in the window meets all the responses' limits. By default 0.9.")
    ] = None,
    confirm: Annotated[
        Path | None, Option(help="A sheet of confirmation runs, to set against the predictions.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Fit the model to a filled-in run sheet, and find the best settings and where the limits hold."""
    from jaxdoe.analysis.process.window import declared_window
    from jaxdoe.designs.display import Section, rough
    from jaxdoe.support.tables.writing import check_writable

    read, aim = read_problem(spec), number_or_text(goal)
    problem, declared = read.problem, read.problem.responses or {}
    if output is not None:
        check_writable(output, (".html", ".htm"), [spec, runs, *read.table_paths, *filter(None, [predict, confirm])])
    options: dict[str, Any] = {
        "alpha": alpha,
        "error": error,
        "exposure": exposure,
        "trials": number_or_text(trials),
        "transform": number_or_text(transform),
    }
    options |= {"hold": _by_factor("--hold", hold, problem), "limits": _by_factor("--limits", limits, problem)}
    deviations, result = _by_factor("--variation", variation, problem), cast(Any, None)
    scope = {"hold": options["hold"], "limits": options["limits"], "variation": deviations}
    wanted: dict[str, Any] = {} if chance is None else {"chance": chance}
    if declared and response is None and aim is None:
        result = jd.analyze_all(problem, runs, variation=deviations, **wanted, **options)
        analyses, window, save = dict(result), result.window, result.save
    elif len(declared) > 1 and response is None:
        raise DesignError("--goal is for one response. Name it in --response, or give each its goal in [responses].")
    else:
        result = jd.analyze(problem, runs, response or "y", goal=aim, **options)
        analyses, window = {result.response: result}, declared_window(result, **wanted, **scope)
        save = partial(_save_analysis, result, window)
    if chance is not None and window is None:
        raise DesignError("--chance is that of meeting limits, and there are none. Give some in [responses].")

    sections, record = [], result.to_dict()
    if isinstance(result, jd.Analysis) and any(scope.values()) and result.goal is None and window is None:
        raise DesignError("--hold, --limits and --variation are for the best settings. Give a --goal as well.")
    if isinstance(result, jd.Analysis) and window is not None:
        sections, record["window"] = window.sections(), window.to_dict()
    if isinstance(result, jd.Analysis) and deviations and result.goal is not None:
        robust = result.optimum(result.goal, **scope)
        sections.append(Section("Robust settings", "The best ones when the factors vary in use.", rough(robust, 6)))
        record["robust_optimum"] = robust.iloc[0].to_dict()
    if predict is not None:
        text = "Of the mean response. Units that are not given are average."
        for name, analysis in analyses.items():
            predictions, is_alone = analysis.predict(predict), result is analysis
            sections.append(
                Section("Predictions" if is_alone else f"Predictions of {name}", text, rough(predictions, 6))
            )
            (record if is_alone else record["responses"][name])["predictions"] = predictions.to_dict("records")
    if confirm is not None:
        table = result.confirm(confirm)
        sections.append(Section("Confirmation", _of_confirmation(table["agrees"].tolist(), alpha), rough(table, 5)))
        record["confirmation"] = table.to_dict("records")
    show("\n\n".join([str(result), *(each.as_text() for each in sections)]), record, as_json)
    save_all([] if output is None else [(save, output)])


def _save_analysis(analysis: Any, window: Any, path: Path) -> None:
    from jaxdoe.plots.pages.analysis import save_analysis

    save_analysis(path, analysis, window)


def _of_confirmation(agrees: list[bool], alpha: float) -> str:
    if all(agrees):
        return "Each mean lies within its prediction interval."
    share = f"{agrees.count(False)} of {len(agrees)}"
    return f"Means outside their prediction intervals: {share}. By chance alone, {100 * alpha:g}% would be."


def _by_factor(flag: str, given: list[str] | None, problem: Any) -> dict[str, Any] | None:
    """From the like of time=40. A name may itself hold an equals sign, and a label may look like a number."""
    found: dict[str, Any] = {}
    for text in given or ():
        name = max((each for each in problem.factors if text.startswith(f"{each}=")), key=len, default=None)
        if name is None and "=" in text:
            raise unknown(f"factor in {flag}", text.partition("=")[0], problem.factors)
        if name is None or name in found or (flag == "--limits" and text[len(name) :].count(":") != 1):
            example = "time=30:40, or time=:40" if flag == "--limits" else "time=40"
            raise DesignError(f"{flag} takes the like of {example}, once for each factor; you gave {text!r}.")
        value = text[len(name) + 1 :]
        if flag == "--limits":
            found[name] = tuple(number_or_text(each.strip() or None) for each in value.split(":"))
        else:
            found[name] = value if isinstance(problem.factors[name], jd.Categorical) else number_or_text(value)
    return found or None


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

    read = read_problem(spec)
    if output is not None:
        check_writable(output, (".html", ".htm"), [spec, runs, *read.table_paths])
    scale, aim = number_or_text(transform), number_or_text(goal)
    selection = jd.select(
        read.problem, runs, response, heredity, by=by, chance=chance, tau2=tau2, transform=scale, goal=aim
    )
    show(selection, selection.to_dict(), as_json)
    save_all([] if output is None else [(selection.save, output)])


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
    exposure: Exposure = None,
    output: Outputs = None,
    as_json: Json = False,
) -> None:
    """Plan the next runs: to settle the doubtful terms or a curve, or with --goal to find the best settings."""
    from jaxdoe.analysis.fitting.observed import exposure_or_trials
    from jaxdoe.designs.design import SUFFIXES
    from jaxdoe.support.tables.writing import check_writable

    read, scale = read_problem(spec), number_or_text(transform)
    for path in output or []:
        check_writable(path, SUFFIXES, [spec, sheet, *read.table_paths, *filter(None, [covariates])])
    exposure_or_trials(read.problem, exposure, trials)  # a selection would not refuse it
    if selected or (goal is None and read.problem.likelihood is None):
        selection = jd.select(read.problem, sheet, response, heredity, transform=scale)
        result = selection if goal is None else selection.best
    else:
        result = jd.analyze(
            read.problem, sheet, response, trials=number_or_text(trials), transform=scale, exposure=exposure
        )
    design = jd.follow_up(result, runs, goal=number_or_text(goal), move=move, covariates=covariates, **options)
    try:
        save_all([(design.save, path) for path in output or []])
    finally:
        show(design, design.to_dict(), as_json)
