"""Starts in which each unit has one setting of its hard factors."""

from collections import Counter
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Int

from jaxdoe.engine.indexing import Coordinates, Indexing
from jaxdoe.engine.moves.hard import HardStratum
from jaxdoe.errors import DesignError, listing
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.grid import SAME_SETTING
from jaxdoe.problem.region.points import treatment_labels
from jaxdoe.problem.units.units import combined

Designs: TypeAlias = Int[np.ndarray, "designs n setting"]

TRIES = 16  # for a run whose own settings do not suit its units
COPY_CHANCES = (0, 0, 0.3, 0.6, 0.9, 1)  # of each attempt. Fewer different settings are less likely to clash
MOST_PLACINGS = 20_000  # of runs, in one attempt at an allotment


def conformed(
    problem: Problem,
    indexing: Indexing | Coordinates,
    strata: tuple[HardStratum, ...],
    pool: np.ndarray,
    designs: Designs,
    rng: np.random.Generator,
) -> Designs:
    """Each run takes the hard settings of its units' first runs, and keeps its others if the region allows."""
    designs, n_pinned = designs.copy(), len(problem.pinned.points)
    failed = np.ones(len(designs), bool)
    for chance in COPY_CHANCES:
        own, holds = designs[failed], np.ones(failed.sum(), bool)
        for run in range(n_pinned, problem.runs):
            tries = [own[:, run, None], pool[rng.integers(len(pool), size=(len(own), TRIES))]]
            if run > n_pinned and rng.random() < chance:
                tries.insert(0, own[:, run - 1, None])
            holds &= _placed(problem, indexing, strata, own, run, np.concatenate(tries, axis=1))
        designs[np.flatnonzero(failed)[holds]] = own[holds]
        failed[failed] = ~holds
        if not failed.any():
            return designs
        designs[failed, n_pinned:] = pool[rng.integers(len(pool), size=(failed.sum(), problem.runs - n_pinned))]
    if failed.all():
        raise DesignError(
            "No design was found in which every unit holds its hard factors at one setting. Check that the "
            "constraints, the candidates, any fixed runs and replicates=False leave each unit enough to choose from."
        )
    return designs[np.resize(np.flatnonzero(~failed), len(designs))]


def _placed(
    problem: Problem,
    indexing: Indexing | Coordinates,
    strata: tuple[HardStratum, ...],
    designs: Designs,
    run: int,
    tries: np.ndarray,
) -> Bool[np.ndarray, " designs"]:
    """Put the first of the tries that suits in this run's place, and say whether there was one."""
    led = [each for each in strata if each.leaders[run] < run]
    tries = np.concatenate([tries, *(designs[:, each.leaders[run], None] for each in led)], axis=1)
    for each in led:
        tries = each.setter.like(tries, designs[:, each.leaders[run], None])
    flat = tries.reshape(-1, *tries.shape[2:])
    allowed = indexing.allows(flat, run) if isinstance(indexing, Coordinates) else indexing.allows(flat)
    suits, points = allowed.reshape(tries.shape[:2]), indexing.points(flat).reshape(*tries.shape[:2], -1)
    for each in strata:
        if each.leaders[run] == run:
            suits &= each.setter.is_listed(tries)
        else:
            gaps = points - indexing.points(designs[:, each.leaders[run]])[:, None]
            suits &= (np.abs(gaps[..., each.factors]) < SAME_SETTING).all(axis=-1)
    if not problem.replicates and run:
        earlier = indexing.points(designs[:, :run].reshape(-1, *tries.shape[2:])).reshape(len(designs), 1, run, -1)
        suits &= (np.abs(points[:, :, None] - earlier) >= SAME_SETTING).any(axis=-1).all(axis=-1)
    designs[:, run] = tries[np.arange(len(designs)), suits.argmax(axis=1)]
    return suits.any(axis=1)


def allotments(
    problem: Problem,
    indexing: Indexing | Coordinates,
    pinned: np.ndarray,
    given: Int[np.ndarray, " free"],
    count: int,
    rng: np.random.Generator,
) -> Designs:
    """Random orders of the given runs, after the pinned ones. Each stays in its complete unit."""
    units, points = problem.pinning.searched, indexing.points(np.concatenate([pinned, given]))
    settings = np.column_stack(
        [units.complete_labels, *(treatment_labels(points[:, each.factors]) for each in units.hard)]
    )
    kinds, designs = combined(settings.T), []
    for _ in range(4 * count):
        if (wanted := _kinds_by_place(problem, settings, kinds, rng)) is not None:
            shuffled, order = rng.permutation(len(given)), np.empty(len(given), int)
            order[np.argsort(wanted, stable=True)] = shuffled[np.argsort(kinds[len(pinned) :][shuffled], stable=True)]
            designs.append(np.concatenate([pinned, given[order]]))
        if len(designs) == count:
            break
    if not designs:
        names = listing(list(problem.factors)[each] for each in units.hard_factors)
        raise DesignError(
            f"Found no way to allot these runs so that each unit has one setting of: {names}. "
            "The runs that share a setting must fill whole units, so change the units' sizes, or search for a design."
        )
    return np.array(designs)[np.arange(count) % len(designs)]


def _kinds_by_place(
    problem: Problem, settings: Int[np.ndarray, "n strata"], kinds: Int[np.ndarray, " n"], rng: np.random.Generator
) -> list[int] | None:
    """A run's kind is its complete unit and its hard settings. This gives one to each free place, by backtracking."""
    n_pinned, hard = len(problem.pinned.points), problem.pinning.searched.hard
    unit_of = dict(zip(kinds.tolist(), settings[:, 0].tolist(), strict=True))
    of_kind = {kind: row[1:] for kind, row in zip(kinds.tolist(), settings.tolist(), strict=True)}
    left, chosen = Counter(kinds[n_pinned:].tolist()), kinds[:n_pinned].tolist()
    leaders = [np.unique(each.labels, return_index=True)[1][each.labels].tolist() for each in hard]

    def suiting(run: int) -> Iterator[int]:
        for kind in rng.permutation([kind for kind, number in left.items() if number]).tolist():
            if unit_of[kind] == settings[run, 0] and all(
                own[run] == run or of_kind[chosen[own[run]]][s] == of_kind[kind][s] for s, own in enumerate(leaders)
            ):
                yield kind

    trail = [suiting(n_pinned)]
    for _ in range(MOST_PLACINGS + problem.runs):
        if len(chosen) == problem.runs:
            return chosen[n_pinned:]
        if (kind := next(trail[-1], None)) is not None:
            left[kind] -= 1
            chosen.append(kind)
            trail.append(suiting(len(chosen)))
        elif trail.pop() and trail:
            left[chosen.pop()] += 1
        else:
            break
    return None
