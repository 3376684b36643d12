"""How many runs: the best design at each size, with its power."""

import itertools
import os
import time
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxdoe.analysis.fitting.least_squares import ERROR_SOURCES, LinearFit
from jaxdoe.criteria.compound import as_compound, counts_in
from jaxdoe.designs.design import Design
from jaxdoe.engine.goal import Goal
from jaxdoe.engine.options import Options
from jaxdoe.engine.search import best_design
from jaxdoe.errors import (
    DesignError,
    RunCountError,
    listing,
    positive_number,
    probability,
    shortened,
    unknown,
    whole_number,
)
from jaxdoe.planning.design_table import DesignTable, efficiency
from jaxdoe.planning.diagnosis.diagnose import check_no_family_options
from jaxdoe.planning.diagnosis.information import Planned
from jaxdoe.planning.diagnosis.power import term_power
from jaxdoe.planning.diagnosis.simulation import Simulator
from jaxdoe.problem.arguments import MAX_RUNS
from jaxdoe.problem.problem import Problem, checked_problem
from jaxdoe.problem.units.order import AR1

MOST_SIZES = 200
EFFICIENCY = "efficiency per run %"


@dataclass(frozen=True, eq=False, repr=False)
class RunSizes(DesignTable):
    """The best design at each number of runs.

    Attributes:
        skipped: the sizes that no design can have, each with the reason.
        designs: one for each row of the table.
        table: a row for each size. Its `power` is the least among the primary terms.
        interrupted: whether Ctrl-C cut the searches short.
    """

    effect: float
    alpha: float
    skipped: dict[int, str]
    wanted_power: float = 0.8  # on which its printing and its plot give a verdict

    def smallest(self, power: float = 0.8) -> Design:
        """The design with the fewest runs that detects every primary term with this power."""
        reaches = np.flatnonzero(self.table["power"] >= probability("power", power))
        if len(reaches) == 0:
            raise DesignError(self.verdict(power))
        return self.designs[reaches[0]]

    @property
    def effect_text(self) -> str:
        has_prior = (likelihood := self.designs[0].problem.likelihood) is not None and not likelihood.is_linear
        return "the prior's effects" if has_prior else f"a term of {self.effect:g} times the noise"

    def verdict(self, power: float = 0.8) -> str:
        """A sentence on the fewest runs that reach this power.

        Args:
            power: that every primary term should have.
        """
        table, at = self.table, f"{self.effect_text} at alpha = {self.alpha:g}"
        if len(reaching := table[table["power"] >= power]):
            return (
                f"{reaching['runs'].iloc[0]} runs are the fewest that detect {at} with power {power:g} in every term."
            )
        best = table.loc[table["power"].idxmax()]
        advice = "Try more runs, a smaller model or a larger effect."
        if best["weakest term"] in self._hard_terms():
            advice = "A stratum's units carry that term, so give it more units: more runs in each help little."
        return (
            f"No size up to {table['runs'].max()} runs detects {at} with power {power:g}. The most is "
            f"{best['power']:.2f} at {best['runs']} runs, for {best['weakest term']}. {advice}"
        )

    def _hard_terms(self) -> list[str]:
        problem = self.designs[-1].problem
        strata = problem.models.term_strata
        return [each.term for j, each in enumerate(problem.primary_columns) if strata and strata.primary[j]]

    def remarks(self) -> list[str]:
        first = self.table["runs"].min()
        small, large = ([size for size in self.skipped if (size > first) == side] for side in (False, True))
        skipped = [f"No design has {listing(each)} runs. {self.skipped[each[-1]]}" for each in (small, large) if each]
        remarks = [self.verdict(self.wanted_power), *skipped]
        if (np.diff(self.table["power"]) < -0.02).any():
            remarks.append(
                "Power can fall as runs are added. Each size has its own best design, and the criterion may "
                "spend the runs on aims other than the weakest term."
            )
        if self.interrupted:
            remarks.append("The searches were interrupted, so sizes are missing.")
        return remarks


def run_sizes(
    problem: Problem,
    criterion: Any,
    runs: Iterable[int] = range(16, 33),
    effect: float = 1.0,
    alpha: float = 0.05,
    *,
    error: str = "auto",
    trials: int | None = None,
    dispersion: float | None = None,
    **options: Any,
) -> RunSizes:
    """Search at each number of runs, and find each design's power. Blocks and strata keep their number of units.

    Args:
        problem: the experiment.
        criterion (str, Criterion, function or mapping): as in `search`.
        runs: the sizes to try, in place of the problem's own.
        effect: the coefficient that matters, in coded units and over the runs' σ.
        alpha: the level of each test.
        error: that of the tests, as in `analyze`: "pure error", "residual", or "auto" for pure error if there is any.
        trials: as in `diagnose`.
        dispersion: as in `diagnose`. With a prior, that sets the effects, and `effect` is not used.
        options: those of `search`. `seconds` is for the whole.

    Returns:
        A design and a row of its powers for each size.

    >>> import jaxdoe as jd
    >>> sizes = jd.run_sizes(jd.Problem({"dose": [0, 1]}, 4, "linear"), "D", runs=[4, 8, 12, 16])
    >>> len(sizes.smallest(power=0.8).table)
    12
    """
    began, checked = time.perf_counter(), Options.of(options)
    effect, alpha, sizes = positive_number("effect", effect), probability("alpha", alpha), _checked_sizes(runs)
    _check_resizable(checked_problem(problem))
    if error not in ERROR_SOURCES:
        raise unknown("error", error, ERROR_SOURCES)
    _check_family_options(problem, trials, dispersion)
    compound, designs, skipped, interrupted = as_compound(criterion), list[Design](), {}, False
    for done, size in enumerate(sizes):
        seconds = checked.seconds and max(began + checked.seconds - time.perf_counter(), 1e-3) / (len(sizes) - done)
        path = checked.checkpoint and f"{os.fspath(checked.checkpoint)}.runs{size}"
        try:
            goal = Goal(problem.replace(runs=size), compound)
            designs.append(best_design(goal, replace(checked, seconds=seconds, checkpoint=path)))
        except RunCountError as refusal:
            skipped[size] = str(refusal)
        except KeyboardInterrupt:
            if not (interrupted := bool(designs)):
                raise
        if interrupted := interrupted or any(each.search and each.search.status == "interrupted" for each in designs):
            break
    if not designs:
        raise DesignError(f"No design has any of these sizes. {skipped[sizes[-1]]}")
    table = pd.DataFrame([_row(design, effect, alpha, error, trials, dispersion) for design in designs])
    table.insert(0, "design", np.arange(1, len(table) + 1))
    per_run = table["value"] * table["runs"]
    table[EFFICIENCY] = efficiency(per_run.min(), per_run)
    return RunSizes(designs, table, list(compound.by_label), interrupted, effect, alpha, skipped)


def _checked_sizes(runs: Any) -> list[int]:
    if (
        isinstance(runs, str)
        or not isinstance(runs, Iterable)
        or not (first := [*itertools.islice(runs, MOST_SIZES + 1)])
    ):
        raise DesignError(f"runs takes the sizes to try, such as range(16, 33); you gave {shortened(runs)}.")
    if len(first) > MOST_SIZES:
        raise DesignError(f"runs lists more than {MOST_SIZES} sizes. Take larger steps, as in range(20, 200, 10).")
    return sorted({whole_number("A number of runs", each, 1, MAX_RUNS) for each in first})


def _check_resizable(problem: Problem) -> None:
    listed = [repr(name) for name, each in (problem.strata or {}).items() if each.count is None]
    if not problem.primary_columns:
        raise DesignError("Power is that of the primary terms, and the model has none. Try primary='linear'.")
    if problem.family == "choice":
        raise DesignError("More runs would make each choice set larger. Diagnose a design for several trials= instead.")
    if problem.network is not None:
        raise DesignError("The network settles the number of runs. Search a network of each size.")
    if problem.covariance is not None and (not isinstance(problem.covariance, AR1) or problem.covariance.shape):
        raise DesignError("The covariance settles the number of runs. Only the like of jd.AR1(0.5) suits every size.")
    if problem.covariates is not None:
        raise DesignError("The covariates settle the number of runs. Leave them out to compare sizes.")
    if listed:
        raise DesignError(f"The sizes or labels of {listing(listed)} settle the number of runs. Give a count instead.")
    if problem.is_blocked and problem.fixed is not None:
        raise DesignError(
            "With fixed runs in blocks, it is not known which blocks may grow. "
            "Search each problem.replace(runs=..., blocks=[...]), and diagnose its design."
        )
    if not problem.has_even_blocks:
        raise DesignError("Uneven blocks settle the number of runs. Give blocks= a count.")


def _check_family_options(problem: Problem, trials: int | None, dispersion: float | None) -> None:
    if problem.likelihood is None:
        return check_no_family_options(trials, dispersion)
    if trials is not None:
        whole_number("trials", trials, 1)
    if dispersion is not None:
        positive_number("dispersion", dispersion)
    mean = problem.likelihood.mean
    if (
        not problem.likelihood.is_linear
        and not problem.likelihood.draws(8)[:, int(mean.has_intercept and not mean.curve) :].any()
    ):
        raise DesignError("The prior holds every term at 0, so none can be detected. Give it the effects that matter.")
    return None


def _row(design: Design, effect: float, alpha: float, error: str, trials: Any, dispersion: Any) -> dict[str, Any]:
    if design.problem.likelihood is None:
        fit = LinearFit(design.problem, design.problem.code(design))
        spaces = fit.error_spaces()
        source = next(iter(spaces), "residual") if error == "auto" else error
        power = term_power(fit, spaces, effect, alpha)[source].round(12)
    else:
        planned, source = Planned(design.problem, design, trials, dispersion), error
        powers = (
            Simulator(planned).run(alpha, error).power
            if planned.can_be_simulated
            else planned.power(effect, alpha, error)
        )
        power = powers["power"][planned.real_terms]
        if planned.is_mixed:
            source = "the units"
        elif error == "auto":
            source = "pure error" if planned.pure_error_df else "residual"
            source = source if planned.likelihood.family.has_dispersion else f"{design.problem.family} variance"
    described = {"power": power.min(), "weakest term": power.idxmin(), "error": source}
    return {"runs": len(design.table), "value": design.value, **counts_in(design.criteria), **described}
