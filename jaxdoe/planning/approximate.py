"""Approximate designs: the share of the runs that each setting should have."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxdoe.criteria.compound import Compound, as_compound
from jaxdoe.criteria.paper import A, D, L
from jaxdoe.criteria.prediction import I
from jaxdoe.criteria.scoring import Scorer
from jaxdoe.criteria.targeted import C
from jaxdoe.designs.bounds.aims import Reading
from jaxdoe.designs.bounds.limits import least_log_value
from jaxdoe.designs.bounds.weights import Shares, Weighing, default_iterations
from jaxdoe.designs.design import Design
from jaxdoe.designs.display import Section, Sections, number, rough, setting_digits
from jaxdoe.engine.descent.freedom import Freedom
from jaxdoe.engine.general.objective import GeneralObjective, general_objective, with_tables
from jaxdoe.engine.goal import Goal
from jaxdoe.engine.options import Options
from jaxdoe.engine.search import search
from jaxdoe.errors import DesignError, RunCountError, check_matrix_fits
from jaxdoe.problem.checks import check_estimable
from jaxdoe.problem.problem import Problem, checked_problem, refuse_network
from jaxdoe.problem.region.points import Points, code_table, treatment_labels
from jaxdoe.problem.region.projection import Projection
from jaxdoe.problem.region.sampling import points_around, spread_points
from jaxdoe.problem.units.runs import Runs
from jaxdoe.support.runtime.compiling import run
from jaxdoe.support.runtime.devices import numpy_for_searching

WORK = 2e10  # multiplications, for the weights on a list of candidates
CHECKED, FIRST = 8192, 512  # points of a region with a prior: where the theorem is checked, and where weights begin
COSTLY_THINNING = 4  # of those, with a solver
ROUNDS, STEPS, PLACES = 16, 30, 32
NEGLIGIBLE = 1e-3  # of the largest weight
ALIKE = 0.998  # the squared cosine between the rows of two points that tell the same


@dataclass(frozen=True, eq=False, repr=False)
class Approximate(Sections):
    """The optimal weights, which sum to 1 over the runs that are not fixed.

    Attributes:
        table: the settings that have weight, with a column `weight`.
        value: the criterion's, if the problem's runs could be shared out exactly so.
    """

    problem: Problem
    criterion: Compound
    table: pd.DataFrame
    value: float
    support: Points
    weighing: Weighing
    reading: Reading
    checked: Points  # where the theorem is checked

    def sensitivities(self, points: Points) -> Float[np.ndarray, " points"]:
        """At coded points. The weights are optimal if none is above 1."""
        return self.weighing.sensitivities(self.reading, points)

    def guaranteed_efficiency(self) -> float:
        """By the equivalence theorem, the weights are at least this efficient in the whole region, in percent."""
        is_own = any(each.is_custom or each.allows_singular for each in self.criterion.active)
        if is_own or self.problem.likelihood is not None or not self.problem.design_region.fills_ranges:
            return self._where_checked
        return min(100 * self._least_between_levels / self.value, self._where_checked)

    @property
    def _where_checked(self) -> float:
        """Without a prior, that is on the factors' levels."""
        return min(100 / float(self.sensitivities(self.checked).max()), 100.0)

    @cached_property
    def _least_between_levels(self) -> float:
        return math.exp(least_log_value(self.weighing, self.checked, between_levels=True))

    def rounded(self) -> Design:
        """The problem's number of runs, by Pukelsheim and Rieder's (1992) rounding.

        With more settings than runs, a search chooses among those settings.
        """
        problem, shares, free = self.problem, self.table.iloc[:, -1].to_numpy(), self.weighing.free
        if len(shares) > free:
            among = problem.replace(candidates=self.table[list(problem.factors)], region=None)
            return Design.from_table(problem, search(among, self.criterion).table, self.criterion)
        counts = np.ceil((free - len(shares) / 2) * shares).astype(int)
        while counts.sum() < free:
            counts[np.argmin(counts / shares)] += 1
        while counts.sum() > free:
            counts[np.argmax((counts - 1) / shares)] -= 1
        points = np.vstack([problem.pinned.points, self.support.repeat(counts, axis=0)])
        return Design.from_runs(problem, Runs(points, problem.pinning.searched), self.criterion)

    def all_sections(self) -> list[Section]:
        efficiency = math.floor(100 * self._where_checked) / 100
        claim = "optimal" if efficiency == 100 else f"at least {efficiency:g}% efficient"
        text = (
            f"{self.criterion} = {number(self.value)} for {self.problem.runs} runs. By the equivalence theorem, "
            f"these weights are {claim}."
        )
        if any(each.is_custom for each in self.criterion.active):
            text = f"{text[:-1]}, if 1 over your criterion is concave in M and proportional to it."
        elif self.guaranteed_efficiency() < 0.999 * self._where_checked:
            text = f"{text[:-1]} among those on the factors' levels. Settings between them would do better: add levels."
        if pinned := len(self.problem.pinned.points):
            text += f" They share out the {self.weighing.free} runs that are left beside {pinned} fixed or center runs."
        settings, shares = rough(self.table.iloc[:, :-1], setting_digits(self.problem)), self.table.iloc[:, -1:]
        return [Section("The share of the runs at each setting", text, settings.join(rough(shares, 4)))]


def approximate(problem: Problem, criterion: Any = "D") -> Approximate:
    """Find the best share of the runs for each setting, whatever their number. With a prior, settings leave the grid.

    Args:
        problem: without blocks, strata or covariates.
        criterion (str, Criterion, function or mapping): D, A, L, I, C, a function that depends on M alone, or a
            compound of them.

    Returns:
        The settings and their weights.

    >>> import jaxdoe as jd
    >>> weights = jd.approximate(jd.Problem(jd.cube(1), 6), "A")
    >>> weights.table.round(3).to_numpy().tolist()
    [[-1.0, 0.293], [0.0, 0.414], [1.0, 0.293]]
    """
    refuse_network(checked_problem(problem), "optimal weights, since each unit has its own neighbours", "Use search.")
    compound = _checked(problem, as_compound(criterion))
    with numpy_for_searching():
        return _optimal_weights(problem, compound)


def _optimal_weights(problem: Problem, compound: Compound) -> Approximate:
    region = problem.design_region
    aims, likelihood = {each: compound.weight_of(each) for each in compound.active}, problem.likelihood
    draws = (
        None
        if likelihood is None
        else likelihood.search_draws(len(likelihood.parameters), any(each.is_custom for each in aims))
    )
    is_off_grid = likelihood is not None and Projection.of(region).movable.any()
    if is_off_grid:
        fewer = COSTLY_THINNING if likelihood is not None and likelihood.is_costly else 1
        checked, support = spread_points(region, CHECKED // fewer), spread_points(region, FIRST // fewer)
    else:
        check_estimable(problem.models)
        checked = support = region.candidates
        count = len(support) * (1 if draws is None else len(draws))
        check_matrix_fits("An approximate design", count, len(problem.judged_columns), "Use fewer levels or draws.")
    weighing = Weighing(problem, aims, support, draws)
    rows = weighing.rows(support)
    iterations = default_iterations(rows, WORK / 20 if is_off_grid else WORK)
    shares = weighing.improved(rows, np.full(len(support), 1 / len(support)), iterations)[0]
    if is_off_grid:
        goal, scorer = Goal(problem, compound), Scorer(problem, compound.active)
        objective = general_objective(goal, scorer, math.inf, Options(), problem.pinning.searched)
        (objective,) = with_tables([objective], problem, problem.pinned.points)
        support, shares, checked = _off_the_grid(weighing, objective, support, shares, checked)
    support, shares = _pruned(weighing, support, shares)

    order = np.argsort(treatment_labels(support))
    table = problem.decode(support[order])
    table["design weight" if "weight" in problem.factors else "weight"] = shares[order]
    support, reading = code_table(table, problem.factors), weighing.read(weighing.rows(support), shares)
    value = reading.log_value
    if likelihood is not None and draws is not None and len(draws) > 1:
        wider = Weighing(problem, aims, np.vstack([support, checked[:64]]), likelihood.report_draws)
        value = wider.read(wider.rows(support), shares[order]).log_value
    return Approximate(problem, compound, table, math.exp(value), support, weighing, reading, checked)


def _checked(problem: Problem, compound: Compound) -> Compound:
    for each in compound.active:
        if type(each) not in (D, A, L, I, C) and not each.is_custom:
            raise DesignError(
                f"There are optimal weights for D, A, L, I, C, your own functions of M and their compounds, and not "
                f"for {each.label}. Use search."
            )
    if problem.over_prior != "log":
        raise DesignError(f'There are no optimal weights for over_prior="{problem.over_prior}". Use search.')
    if problem.ordered or problem.latin:
        raise DesignError("Weights know nothing of ordered=, covariance= or latin=. Leave those out, or use search.")
    if problem.unit_columns.cells.any() or not problem.replicates:
        raise DesignError("Weights know nothing of blocks, strata, covariates or replicates=False. Leave those out.")
    if len(problem.pinning.open_runs):
        raise DesignError("Weights cannot fill the empty cells of fixed runs. Fill them in, or use search.")
    if len(problem.pinned.points) == problem.runs:
        raise RunCountError("Every run is fixed, so there are none to share out. Add runs.")
    Scorer(problem, compound.active)
    return compound


def _pruned(weighing: Weighing, support: Points, shares: Shares) -> tuple[Points, Shares]:
    """Without the points of negligible weight, unless the model cannot be fitted without them."""
    for _ in range(2):
        kept = shares > NEGLIGIBLE * shares.max()
        rows = weighing.rows(support[kept])
        if not weighing.ridge.any() and np.median(np.linalg.cond(weighing.pinned + rows.mT @ rows)) > 1e13:
            break
        support, shares = support[kept], shares[kept] / shares[kept].sum()
        shares = weighing.improved(rows, shares, default_iterations(rows, WORK / 100) // 4)[0]
    return support, shares


def _off_the_grid(
    weighing: Weighing, objective: GeneralObjective, support: Points, shares: Shares, checked: Points
) -> tuple[Points, Shares, Points]:
    """In turns: merge points, move them, weigh them, and add those that the theorem asks for."""
    for turn in range(ROUNDS):
        support, shares = _merged(weighing, support, shares)
        support = _moved(weighing, objective, support, shares)
        support, shares = _merged(weighing, support, shares)
        rows = weighing.rows(support)
        shares = weighing.improved(rows, shares, min(default_iterations(rows, WORK / 100), 300))[0]
        checked = np.vstack([checked, support])
        sensitivities = weighing.sensitivities(weighing.read(rows, shares), checked)
        wanted = np.argsort(-sensitivities)[: rows.shape[2]]
        wanted = wanted[sensitivities[wanted] > 1.001]
        if not len(wanted) and turn >= 3:
            break
        if turn < ROUNDS - 3:
            support, shares = (
                np.vstack([support, checked[wanted]]),
                np.append(shares, np.full(len(wanted), 0.1 / len(shares))),
            )
            shares /= shares.sum()
    return support, shares, np.vstack([checked, _around(weighing.problem, support)])


def _around(problem: Problem, support: Points) -> Points:
    """Where a peak of the sensitivity would be, if a point were slightly misplaced."""
    spreads, rng = np.geomspace(1e-3, 0.3, 64), np.random.default_rng(0)
    points, is_feasible = points_around(problem.design_region, support, spreads, rng)
    return points[is_feasible]


def _merged(weighing: Weighing, support: Points, shares: Shares) -> tuple[Points, Shares]:
    """A point takes the weight of lighter ones that tell the same."""
    order = np.argsort(-shares)[: np.sum(shares > NEGLIGIBLE * shares.max())]
    support, shares, rows = support[order], shares[order], weighing.rows(support[order])[:32]
    m = weighing.n_outputs
    solved = rows @ np.linalg.pinv(
        weighing.pinned[:32] + weighing.free * (rows.mT * shares.repeat(m)) @ rows, hermitian=True
    )
    overlaps = np.mean((solved @ rows.mT) ** 2, axis=0).reshape(len(shares), m, -1, m).sum(axis=(1, 3))
    leaders = (overlaps >= ALIKE * np.sqrt(np.outer(np.diagonal(overlaps), np.diagonal(overlaps)))).argmax(axis=1)
    merged = np.bincount(leaders, shares, len(shares))
    return support[merged > 0], merged[merged > 0] / merged.sum()


def _moved(weighing: Weighing, objective: GeneralObjective, support: Points, shares: Shares) -> Points:
    """The points are filled up to one of a few sizes, since each size is compiled."""
    pinned, region = weighing.problem.pinned.points, weighing.problem.design_region
    count = len(pinned) + len(support)
    places = PLACES * 4 ** math.ceil(math.log(max(count / PLACES, 1), 4))
    points = np.resize(np.vstack([pinned, support]), (places, support.shape[1]))
    runs = np.concatenate([np.ones(len(pinned)), weighing.free * shares, np.zeros(places - count)])
    freedom = Freedom.of_lone_runs(Projection.of(region), np.arange(places) >= len(pinned))
    return run(_descent, (), (objective.with_shares(runs), freedom, points))[len(pinned) : count]


def _descent(objective: GeneralObjective, freedom: Freedom, points: Float[Array, "places factors"]) -> Array:
    return freedom.descended(lambda each: objective.score(each, (0,)), points, STEPS)[0]
