"""What one visit to a run costs, in time and in memory. It counts the work, and reads no clock."""

import math
from typing import NamedTuple

import numpy as np

from jaxdoe.core.replicates import Span
from jaxdoe.driver.moves import easy_steps
from jaxdoe.exchange.anneal import RESET_EVERY
from jaxdoe.exchange.coordinate import COPIES
from jaxdoe.exchange.fits import uses_runs_inverse
from jaxdoe.exchange.hard import LISTED_OPTIONS
from jaxdoe.exchange.objective import Objective
from jaxdoe.exchange.units import COPIED_UNITS
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region import MAX_CANDIDATES


class Work(NamedTuple):
    """Kinds of work, which differ in how fast they go."""

    visits: float = 0
    updated: float = 0  # entries of the fits
    logs: float = 0
    multiplied: float = 0  # in large matrix products
    dotted: float = 0  # in thin ones
    recomputed: float = 0  # for a criterion that reads the matrices
    built: float = 0  # entries of the options' rows
    options: float = 0  # of coordinate exchange
    counted: float = 0  # steps in counting the pure error of strata
    pivoted: float = 0  # steps in the small inverses of a unit's options


# Microseconds of one core for each. `python -m experiments.costs` fits them. They set the default effort, so new
# values give other designs.
RATES = Work(1, 6e-4, 2e-3, 3e-5, 1e-4, 3e-3, 2e-3, 0.02, 3e-4, 6e-3)
WORD = 8  # bytes
WORKING_COPIES = 4  # of an array, while a visit uses it


class Cost(NamedTuple):
    options: int
    work: Work
    shared_bytes: float
    chain_bytes: float
    option_bytes: float

    @property
    def visit_microseconds(self) -> float:
        return float(np.dot(self.work, RATES))


def cost_of(method: str, problem: Problem, objective: Objective, candidates: int | None = None) -> Cost:
    n, q, primary = problem.runs, objective.model.n_potential, objective.primary_end
    draws, columns = objective.contaminations.shape[1], objective.potential_end
    primary_forms = 1 + len(objective.traces("variance", "squared_bias"))
    full_forms = objective.needs_posterior + len(objective.traces("posterior_variance"))
    alias_forms = 2 * len(objective.readers("squared_bias"))
    full_size = (n + primary) ** 2 + n * q if uses_runs_inverse(n, q) else columns**2
    # Multiplications to apply every form to one vector, and to take one product with the results.
    applied = primary_forms * primary**2 + full_forms * full_size + alias_forms * 2 * primary * q + draws * columns
    dotted = primary_forms * primary + (full_forms + alias_forms) * columns
    region = sum(len(each.region) for each in objective.term_weights if each.region is not None)
    matrices = bool(objective.readers("matrices")) * n * columns
    scoring = Work(
        logs=len(objective.criteria) + draws + region, multiplied=primary * region, recomputed=matrices * columns**0.5
    )
    option_bytes = WORD * WORKING_COPIES * (columns + draws + region + matrices + (full_forms > 0) * n)

    if method == "point":
        options, each = candidates or count_candidates(problem), Work(dotted=dotted, multiplied=applied / n)
        shared = WORD * WORKING_COPIES * options * (columns + draws + len(problem.factors))
        kept = WORD * 2 * WORKING_COPIES * options * (4 + draws)
    else:
        options = len(easy_steps(problem)) + COPIES * objective.needs_pure_error
        each = Work(multiplied=applied, built=primary + q * (columns > primary or draws > 0), options=1)
        shared, kept = 0, options * option_bytes
    work = np.add(Work(visits=1, updated=applied), options * np.add(scoring, each))

    spans = objective.replication.spans if objective.needs_pure_error and not objective.frame.is_plain else ()
    counting = sum(span.columns.shape[1] ** 3 / (1 if isinstance(span, Span) else 6) + n * n for span in spans)
    work += Work(counted=counting)
    unit_share = 1 / RESET_EVERY if len(problem.places.units.hard_factors) < len(problem.factors) else 1
    for stratum in problem.places.units.hard:  # each run's share of a visit to its unit
        m, offered = np.bincount(stratum.labels).max(), _unit_options(method, problem, stratum.factors)
        offered += 3 * COPIED_UNITS * bool(spans)
        each = Work(dotted=applied, built=columns, pivoted=(1 + full_forms) * m * m, counted=counting / m, options=10)
        # The update costs about three options.
        work += np.multiply(each, (offered + 3) * m * stratum.count / n * unit_share)
        kept += WORD * WORKING_COPIES * offered * m * (columns + draws + 4 * m + n)
    fits = WORD * (WORKING_COPIES + 2) * (applied + n * (n + columns))
    return Cost(options, Work(*work.tolist()), shared, kept + fits, option_bytes)


def _unit_options(method: str, problem: Problem, factors: tuple[int, ...]) -> int:
    if method == "point":
        return min(math.prod(problem.space.grid.counts[list(factors)].tolist()), LISTED_OPTIONS)
    return int(problem.space.steps[:, factors].any(axis=1).sum())


def count_candidates(problem: Problem) -> int:
    space = problem.space
    return len(space.candidates) if space.size <= MAX_CANDIDATES and space.constraints else min(space.size, 10**15)
