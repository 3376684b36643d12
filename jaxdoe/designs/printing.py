"""A design as text and as HTML."""

import html
import math
import textwrap
from contextlib import suppress

import pandas as pd

from jaxdoe.criteria.compound import is_count
from jaxdoe.criteria.filling import Filling, Maximin
from jaxdoe.criteria.matrices import DesignMatrices
from jaxdoe.criteria.paper import LoF_DP, LoF_LP
from jaxdoe.criteria.scoring import Scorer, matrices_of
from jaxdoe.designs.aliasing import complete_aliasing
from jaxdoe.designs.bounds.proofs import ideal_of
from jaxdoe.designs.display import (
    NO_MATHEMATICS,
    filled_cells,
    model_remarks,
    number,
    printable,
    setting_digits,
    table_html,
    table_text,
)
from jaxdoe.designs.scored import ScoredRuns, SearchReport
from jaxdoe.errors import DesignError, listing
from jaxdoe.problem.curves.stated import StatedCurve
from jaxdoe.problem.models.products import product_terms
from jaxdoe.problem.region.factors import Continuous
from jaxdoe.problem.units.order import field_shape

SINGULAR = "These runs cannot estimate every primary term."


def headline(design: ScoredRuns) -> str:
    kind = "sets" if design.problem.family == "choice" else "blocks"
    blocks = f" in {design.table['block'].nunique()} {kind}" if design.problem.is_blocked else ""
    return f"{len(design.table)} runs{blocks}: {design.criterion} = {number(design.value)} (smaller is better)"


def criteria_table(design: ScoredRuns) -> pd.DataFrame:
    """Those that have a weight come first."""
    weights = {label: f"{weight:.3g}" for label, weight in design.criterion.by_label.items()}
    rows = [(label, value, weights.get(label, "")) for label, value in design.criteria.items() if not is_count(label)]
    return pd.DataFrame(sorted(rows, key=lambda row: not row[2]), columns=["criterion", "value", "weight"])


def _parts_asked_for(design: ScoredRuns) -> list[pd.DataFrame]:
    """The table of a compound's parts. A lone criterion is in the headline, and `design.criteria` has the rest."""
    limited = design.search.at_most if design.search else {}
    asked = criteria_table(design).query("weight != ''")
    asked = asked[~(asked["criterion"].isin(limited) & (asked["weight"] == "0"))]
    return [asked] if len(asked) > 1 else []


def _block_remarks(design: ScoredRuns) -> list[str]:
    problem, m = design.problem, design.problem.n_outputs
    n, blocks = m * len(design.table), design.table["block"].nunique() if problem.is_blocked else 1
    pure_error, lack_of_fit = design.criteria["pure_error_df"], design.criteria["lack_of_fit_df"]
    parts = {"blocks" if blocks > 1 else "intercept": blocks}
    if isinstance(problem.primary, StatedCurve):  # it has no intercept
        parts = {"between blocks": m * (blocks - 1)} if blocks > 1 else {}
    model = n - sum(parts.values()) - pure_error - lack_of_fit
    parts |= {"curve" if isinstance(problem.primary, StatedCurve) else "model": model}
    parts |= {"lack of fit": lack_of_fit, "pure error": pure_error}
    split = f"Degrees of freedom: {' + '.join(f'{count} {name}' for name, count in parts.items())} = {n}"
    split += f", for {m} outputs of each run." if m > 1 else "."
    return [split, SINGULAR] if model < len(problem.primary_columns) else [split]


def _remarks_on_the_runs(design: ScoredRuns) -> list[str]:
    problem, singular = design.problem, [SINGULAR] if math.isinf(design.criteria.get("D", 0)) else []
    if problem.primary is None:
        return []
    if problem.family == "choice":
        opt_out = f" The run sheet adds {problem.opt_out!r} to each." if problem.opt_out else ""
        return [f"Each block is a set, from which one alternative is chosen.{opt_out}", *singular]
    if problem.likelihood is not None and problem.likelihood.population is not None:
        variances = listing(problem.likelihood.variance_names)
        return [
            f"The values are by the first-order approximation, and count as parameters too: {variances}.",
            *singular,
        ]
    return _block_remarks(design) if problem.unit_columns.units.is_plain else _unit_remarks(design)


def _unit_remarks(design: ScoredRuns) -> list[str]:
    problem, criteria = design.problem, design.criteria
    strata = [f"{criteria[f'pure_error_df[{name}]']} for {name!r}" for name in problem.strata or ()]
    pure_error = listing([*strata, f"{criteria['pure_error_df']} for the runs"])
    lines = [f"Degrees of freedom of pure error: {pure_error}. Lack of fit has {criteria['lack_of_fit_df']}."]
    if names := [name for name in problem.unit_columns.name_columns if name in problem.unit_columns.covariates]:
        lines.append(f"Not fitted, since text that never repeats only names the units: {listing(names)}.")
    return [*lines, SINGULAR] if math.isinf(criteria.get("D", 0)) else lines


def _matrices(design: ScoredRuns) -> DesignMatrices | None:
    """None for a saved design that keeps only the name of a model that was a function."""
    with suppress(DesignError):
        return matrices_of(design.problem, design.problem.code_quietly(design.table))
    return None


def _aliasing_remarks(design: ScoredRuns) -> list[str]:
    if not design.problem.potential_columns or design.problem.likelihood or math.isinf(design.criteria.get("D", 0)):
        return []
    matrices = _matrices(design)
    return [] if matrices is None else complete_aliasing(design.problem, matrices)


def _proof_remark(design: ScoredRuns) -> str:
    with suppress(DesignError):
        ideal = ideal_of(design.problem, design.criterion)
        if reason := ideal and ideal.reason_for(design.problem.code_quietly(design.table)):
            return f"Proven optimal: {reason}."
    return "Proven optimal."


def _disagreement(search: SearchReport) -> str:
    """How far a better design might be cannot be told from the starts, so nothing is said of that."""
    second = ""
    if search.runner_up is not None and search.runner_up < 100:
        second = f", and the next best is {math.floor(100 * search.runner_up) / 100:.2f}% efficient"
    if search.start == "random" or second:
        return f"The starts disagree{second}. A better design may exist, so try a longer search, with seconds=."
    return "No two random starts confirm this value. A better design may exist, so try a longer search, with seconds=."


def _kept_to_levels(design: ScoredRuns) -> list[str]:
    """The factors that could have left them."""
    problem, search = design.problem, design.search
    if search is None or not search.kept_to_levels or search.proven_optimal:
        return []
    return [name for name, each in problem.factors.items() if isinstance(each, Continuous) and each.step is None]


def has_values_in_proportions(design: ScoredRuns) -> bool:
    """Saved designs of format 1 and 2 hold the values of a bounded mixture in plain proportions."""
    problem = design.problem
    if problem.likelihood is not None or problem.models.coding.is_in_proportions or _matrices(design) is None:
        return False
    values = Scorer.for_report(problem, []).values(problem.code_quietly(design.table))
    return any(
        not math.isclose(design.criteria.get(label, value), value, rel_tol=1e-4) for label, value in values.items()
    )


def against_limit(label: str, value: float, limit: float, is_within: bool = True) -> str:
    return f"{label} is {number(value)}, {'within' if is_within else 'which breaks'} its limit of {limit:g}."


def _of_limits(design: ScoredRuns) -> list[str]:
    limits = design.search.at_most if design.search else {}
    return [against_limit(label, design.criteria[label], limit) for label, limit in limits.items()]


def _of_filling(design: ScoredRuns) -> list[str]:
    lines, active = [], [each for each in design.criterion.active if isinstance(each, Filling)]
    for each in (each for each in active if isinstance(each, Maximin) and len(design.table) > 1):
        distance = 1 / design.criteria[each.label]
        lines.append(
            f"The nearest {'different ' * each.distinct}runs are {distance:.4g} apart, where each factor's range is 1."
        )
    if names := [each.label for each in active if each.distinct]:
        lines.append(f"Replicates count once in {listing(names)}.")
    return lines


def _of_order(design: ScoredRuns) -> list[str]:
    if shape := field_shape(design.problem.covariance):
        return [f"The runs fill a field of {shape[0]} rows and {shape[1]} columns, row by row. design.map shows it."]
    return ["The order of the runs is part of the design, so make them as they stand."] * design.problem.ordered


def remarks(design: ScoredRuns) -> list[str]:
    """The split of the degrees of freedom, how the search went, and anything that calls for care."""
    criteria, search = design.criteria, design.search
    lines = [*_of_limits(design), *_of_filling(design), *_remarks_on_the_runs(design), *_of_order(design)]
    if design.problem.over_prior == "worst":
        lines.append(
            "Each value that rests on the model is the largest ratio, over the prior, to that of the best design for "
            "the same parameters."
        )
    if criteria["lack_of_fit_df"] == 0 and design.problem.potential_columns:
        lines.append("These runs cannot test for lack of fit.")
        if search is not None and any(isinstance(each, LoF_DP | LoF_LP) for each in design.criterion.active):
            lines[-1] += (
                " At this tau2, the criterion gains more from another replicate than from another treatment. "
                "For a test, give weight to LoF_D as well, raise tau2, or add runs."
            )
    lines = [*design.notes, *lines, *_aliasing_remarks(design)]
    lines += filter(None, [model_remarks(design.problem)])
    if search is not None and len(design.problem.pinning.open_runs):
        lines.append(filled_cells(design.problem))
    if products := product_terms(design.problem.models.products):
        lines.append(f"The search and these values ignore {listing(products)}. diagnose and analyze allow for them.")
    if has_values_in_proportions(design):
        lines.append(
            "These values are in plain proportions, and a mixture is now coded over its region. "
            "To set this design beside another, give both to jd.compare."
        )
    if design.refined_from is not None:
        lines.append(f"Refined off the grid from {number(design.refined_from)}.")
    if search is None:
        return lines
    if search.proven_optimal and design.value == 0:
        lines.append("Proven optimal: a criterion cannot fall below 0.")
    elif search.proven_optimal:
        lines.append(_proof_remark(design))
    if search.start == "random":
        origin = f"{search.starts_at_best} of {search.starts} starts reached the best value"
    else:
        source = "The given start" if search.start == "given design" else f"A structured start ({search.start})"
        origin = f"{source} gave the best value"
        if search.starts:
            origin += f", and {search.starts_at_best} of {search.starts} random starts reached it"
    lines.append(
        f"{origin}, by {search.method} exchange with seed {search.seed}, "
        f"in {search.seconds:.1f} s after {search.compile_seconds:.1f} s of compiling."
    )
    if search.reason == "starts agree":
        lines[-1] += " It stopped early, since so many starts agree."
    elif not search.proven_optimal and search.starts_at_best < 2 <= search.starts:
        lines.append(_disagreement(search))
    if names := _kept_to_levels(design):
        lines.append(
            f"The search kept to the levels of {listing(names)}. Settings between them may do better: "
            "give jd.Continuous or jd.cube a step=, which may be 0, or call jd.refine."
        )
    if search.status == "interrupted":
        lines.append("The search was interrupted, and this is its best design so far.")
    cap = search.variance_cap or math.inf
    if criteria.get("L", 0) > cap * (1 + 1e-9):
        lines.append(f"No start met the cap on L: L is {criteria['L']:.3g}, and variance_cap is {cap:.3g}. Raise it.")
    elif criteria.get("L", 0) > cap / 2:
        lines.append(
            f"The cap on L binds: L is {criteria['L']:.3g}, and variance_cap is {cap:.3g}. "
            "The primary terms are poorly estimated, so give weight to a criterion such as DP."
        )
    return lines


def _digits(design: ScoredRuns) -> int:
    return max(6, setting_digits(design.problem))


def as_text(design: ScoredRuns) -> str:
    closing = "\n".join(textwrap.fill(line, 110) for line in remarks(design))
    parts = [headline(design), *map(table_text, _parts_asked_for(design)), table_text(design.table, _digits(design))]
    return printable("\n\n".join([*parts, closing]))


def as_html(design: ScoredRuns) -> str:
    lines = "<br>".join(html.escape(line) for line in remarks(design))
    tables = [*map(table_html, _parts_asked_for(design)), table_html(design.table, _digits(design))]
    side_by_side = "".join(f"<div>{each}</div>" for each in tables)
    return (
        f'<div class="{NO_MATHEMATICS}"><p><strong>{html.escape(headline(design))}</strong></p><p>{lines}</p>'
        f'<div style="display:flex;flex-wrap:wrap;gap:3em;align-items:flex-start">{side_by_side}</div></div>'
    )
