"""Setting up a problem for point or for coordinate exchange, with its random starts."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxdoe.engine.indexing import CandidateList, Coordinates, GridLevels, Indexing
from jaxdoe.engine.moves.hard import GridSetter, HardStratum, ListSetter, PointSetter
from jaxdoe.engine.setup.filling_starts import latin_designs
from jaxdoe.engine.setup.unit_starts import Designs, allotments, conformed
from jaxdoe.engine.starts.placing import nearest_rows, on_grid
from jaxdoe.errors import DesignError
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.grid import SAME_SETTING
from jaxdoe.problem.region.points import BLEND_TOLERANCE, Points, first_of_each, treatment_labels
from jaxdoe.problem.units.completeness import completing_runs
from jaxdoe.problem.units.units import Grouping, leaders_of


class Setup(NamedTuple):
    indexing: Indexing | Coordinates
    pinned: Int[np.ndarray, "pinned setting"]
    pool: Int[np.ndarray, "pool setting"]  # what a random start draws from; or the runs that are to be allotted
    strata: tuple[HardStratum, ...]
    only_allots: bool = False
    completions: tuple[Int[np.ndarray, "some setting"], ...] = ()  # of each fixed run that has empty cells
    is_latin: bool = False

    def random_designs(self, problem: Problem, count: int, rng: np.random.Generator) -> Designs:
        if self.only_allots:
            return allotments(problem, self.indexing, self.pinned, self.pool, count, rng)
        if self.is_latin:
            return latin_designs(problem, self.pool, count, rng)
        if self.completions and not problem.replicates:
            return self.conformed(
                problem, np.array([self._with_distinct_runs(problem, rng) for _ in range(count)]), rng
            )
        free = problem.runs - len(self.pinned)
        # Different points make a start of full rank more likely. The search adds the replicates that pay.
        picks = [np.resize(rng.choice(len(self.pool), min(free, len(self.pool)), False), free) for _ in range(count)]
        designs = np.array([np.concatenate([self.pinned, self.pool[rng.permutation(each)]]) for each in picks])
        for run, own in zip(problem.pinning.open_runs, self.completions, strict=True):
            designs[:, run] = own[rng.integers(len(own), size=count)]
        return self.conformed(problem, designs, rng)

    def _with_distinct_runs(self, problem: Problem, rng: np.random.Generator) -> Int[np.ndarray, "n setting"]:
        """A random start, in which no filled or free run repeats another. The runs with fewest choices go first."""
        design, open_runs = self.pinned.copy(), problem.pinning.open_runs
        taken = np.delete(self.pinned, open_runs, axis=0)

        def drawn(choices: np.ndarray, count: int) -> np.ndarray:
            both = np.vstack([taken, rng.permutation(choices)])
            firsts = np.sort(first_of_each(self.points(both)))
            if len(new := both[firsts[firsts >= len(taken)][:count]]) < count:
                raise DesignError(
                    "No way was found to fill the fixed runs' empty cells so that no run repeats another. "
                    "Fill them in, allow more settings, or drop replicates=False."
                )
            return new

        for run, own in sorted(zip(open_runs, self.completions, strict=True), key=lambda pair: len(pair[1])):
            design[run] = drawn(own, 1)[0]
            taken = np.vstack([taken, design[run]])
        stand_ins = self.pinned[open_runs]  # which the pool leaves out, though other settings may have replaced them
        free = drawn(np.vstack([self.pool, stand_ins[self.indexing.allows(stand_ins)]]), problem.runs - len(design))
        return np.vstack([design, free])

    def conformed(self, problem: Problem, designs: Designs, rng: np.random.Generator) -> Designs:
        """With one setting of each hard factor in each unit."""
        return conformed(problem, self.indexing, self.strata, self.pool, designs, rng) if self.strata else designs

    def nearest(self, problem: Problem, targets: Points) -> Int[np.ndarray, "points setting"]:
        """Feasible settings at or near these coded points."""
        if isinstance(self.indexing, Coordinates):
            return targets
        if isinstance(self.indexing, CandidateList):
            return self.pool[nearest_rows(targets, self.points(self.pool))]
        return on_grid(targets, problem.design_region, self.pool)

    def points(self, design: Int[np.ndarray, "n setting"]) -> Points:
        return self.indexing.points(design)


def _indexed(points: Points, *others: Points) -> tuple[Points, list[Int[np.ndarray, " points"]]]:
    """The distinct ones of all these points in their first order, and the position of each among those."""
    everything = np.vstack([points, *others])
    _, first, labels = np.unique(treatment_labels(everything), return_index=True, return_inverse=True)
    kept = np.sort(first)
    return everything[kept], np.split(
        np.searchsorted(kept, first[labels]), np.cumsum([len(points), *map(len, others[:-1])])
    )


def point_setup(problem: Problem, candidates: Points | None = None) -> Setup:
    """On these candidates, or on all."""
    candidates = problem.design_region.candidates if candidates is None else candidates
    points, (listed, beside, pinned, *completions) = _indexed(
        candidates, _beside_pinned(problem), problem.pinned.points, *listed_completions(problem)
    )
    allowed = np.isin(np.arange(len(points)), np.concatenate([listed, beside]))
    pool = np.unique(listed) if problem.replicates else np.setdiff1d(listed, pinned)
    if not problem.replicates and len(problem.twins):  # each is a candidate of its own, to be used once
        twins = len(points) + np.arange(len(problem.twins))
        points, allowed = np.vstack([points, problem.twins]), np.append(allowed, np.ones(len(twins), bool))
        pinned = _on_twins(pinned, points, twins)
        pool = np.setdiff1d(np.append(listed, twins), pinned)
    setters = [_list_setter(problem, each, points, allowed, listed) for each in problem.pinning.searched.hard]
    indexing, completed = CandidateList(points, allowed), tuple(each[:, None] for each in completions)
    return Setup(indexing, pinned[:, None], pool[:, None], hard_strata(problem, setters), False, completed)


def listed_completions(problem: Problem) -> list[Points]:
    return problem.pinning.completions(problem.design_region.candidates) if len(problem.pinning.open_runs) else []


def _on_twins(pinned: Int[np.ndarray, " pinned"], points: Points, twins: np.ndarray) -> Int[np.ndarray, " pinned"]:
    """A pinned run that repeats another uses up a twin, if there is one."""
    treatments, free, moved = treatment_labels(points), twins.tolist(), pinned.copy()
    for run, index in enumerate(pinned):
        own = [twin for twin in free if treatments[twin] == treatments[index]]
        if own and index in pinned[:run]:
            moved[run] = own[0]
            free.remove(own[0])
    return moved


def allotting_setup(problem: Problem, given: Points | None) -> Setup:
    """For runs that are settled, and may only change places: those that are given, or those of complete units."""
    if given is None or problem.pinning.searched.complete is not None:
        given = _of_complete_units(problem, given)
    points, (own, pinned) = _indexed(given, problem.pinned.points)
    free = own[free_among(problem, given)]
    everywhere = np.ones(len(points), bool)
    setters = [_list_setter(problem, each, points, everywhere, own) for each in problem.pinning.searched.hard]
    return Setup(CandidateList(points, everywhere), pinned[:, None], free[:, None], hard_strata(problem, setters), True)


def _of_complete_units(problem: Problem, given: Points | None) -> Points:
    """Each run is in a place of its own unit."""
    runs = np.vstack([problem.pinned.points, completing_runs(problem.pinning, problem.treatments)])
    if given is not None:
        own, others = np.sort(treatment_labels(np.vstack([runs, given])).reshape(2, -1))
        if not np.array_equal(own, others):
            raise DesignError("Complete units take every treatment equally often, and the table differs. Use search.")
    return runs


def free_among(problem: Problem, given: Points) -> list[int]:
    """The positions of the given runs that are left, once each pinned run has taken one."""
    points, (own, pinned) = _indexed(given, problem.pinned.points)
    free = list(range(len(given)))
    for index in pinned.tolist():
        if not (matches := [run for run in free if own[run] == index]):
            run = problem.decode(points[index, None]).iloc[0].to_dict()
            raise DesignError(f"The problem has the fixed run or center point {run}, which the table lacks. Add it.")
        free.remove(matches[0])
    return free


def _beside_pinned(problem: Problem) -> Points:
    """The candidates as they would be in a unit that a pinned run holds at unlisted hard settings."""
    units, region, pinned = problem.pinning.searched, problem.design_region, problem.pinned.points
    found = [pinned[:0]]
    for stratum in units.hard if len(pinned) else ():
        own, points = list(stratum.factors), np.vstack([region.candidates, *found])
        open_units = pinned[np.isin(stratum.labels[: len(pinned)], stratum.labels[len(pinned) :])]
        settings, (listed, _) = _indexed(region.candidates[:, own], open_units[:, own])
        for setting in settings[listed.max() + 1 :]:
            moved = points.copy()
            moved[:, own] = setting
            found.append(moved[first_of_each(moved)])
    points = np.vstack(found)
    fits = np.abs(points @ region.in_mixture - region.in_mixture.any()) < BLEND_TOLERANCE
    if region.grid.radius is not None:
        fits &= points**2 @ region.is_process < region.grid.radius**2 + SAME_SETTING
    return points[fits & region.constraints(points)]


def _list_setter(
    problem: Problem, stratum: Grouping, points: Points, allowed: Bool[np.ndarray, " points"], listed: np.ndarray
) -> ListSetter:
    """Keys sort by the other hard factors, then by this stratum's, and then by the easy ones."""
    hard = problem.pinning.searched.hard_factors
    groups = [
        sorted(set(hard) - set(stratum.factors)),
        stratum.factors,
        sorted(set(range(points.shape[1])) - set(hard)),
    ]
    others, own, easy = (treatment_labels(points[:, each]) if each else np.zeros(len(points), int) for each in groups)
    examples = listed[np.unique(own[listed], return_index=True)[1]]
    own, rest = own * (easy.max() + 1), others * (own.max() + 1) * (easy.max() + 1) + easy
    order = np.flatnonzero(allowed)[np.argsort((own + rest)[allowed], stable=True)].astype(np.int32)
    return ListSetter(own, rest, (own + rest)[order], order, np.isin(own, own[listed]), examples)


def coordinate_setup(problem: Problem) -> Setup:
    region, units = problem.design_region, problem.pinning.searched
    if problem.candidates is not None:
        raise DesignError('Coordinate exchange moves on the grid, and not within candidates=. Use method="point".')
    if region.grid.on_sphere is not None and region.grid.on_sphere[units.hard_factors].any():
        raise DesignError('On a sphere, a change of one coordinate moves the hard factors too. Use method="point".')
    if len(problem.pinning.open_runs) and (region.in_mixture.any() or not region.grid.is_plain):
        raise DesignError('In a mixture or a sphere, only method="point" fills empty cells. Use it, or fill them in.')
    if len(region.cut_blends):
        message = "Coordinate exchange keeps to the grid, which misses vertices that the mixture's constraints make. "
        warnings.warn(message + "State bounds by lower= and upper=, or try jd.refine on the result.", stacklevel=1)
    grid, pinned = region.grid_holding(problem.pinned.points)
    pool = region.pool_indices(problem.models.pool_size)
    if not problem.replicates:
        labels = treatment_labels(grid.points(np.vstack([pool, pinned])))
        pool = pool[~np.isin(labels[: len(pool)], labels[len(pool) :])]
    factors = np.arange(len(problem.factors))
    is_hard = np.isin(factors, units.hard_factors) if units.hard else None
    if is_hard is not None:  # a listed level keeps its own index, even in a run that is off the grid
        nearest = region.nearest(problem.pinned.points)
        is_listed = np.abs(grid.levels[factors, nearest] - problem.pinned.points) < SAME_SETTING
        pinned = np.where(is_hard & is_listed & ~region.in_mixture, nearest, pinned)
    setters = [
        GridSetter(grid, np.isin(factors, each.factors), region.steps[region.steps[:, each.factors].any(axis=1)])
        for each in units.hard
    ]
    completions = []
    for run in problem.pinning.open_runs:
        is_open = problem.pinning.is_open[run]
        pinned[run, is_open] = region.nearest(problem.pinned.points[run, None])[0, is_open]
        own = np.vstack([pinned[run], np.where(is_open, pool, pinned[run])])
        completions.append(own[region.constraints(grid.points(own))])
    indexing = GridLevels(grid, region.constraints, is_hard)
    return Setup(indexing, pinned, pool, hard_strata(problem, setters), False, tuple(completions))


def hard_strata(problem: Problem, setters: Sequence[GridSetter | ListSetter | PointSetter]) -> tuple[HardStratum, ...]:
    strata = []
    for stratum, setter in zip(problem.pinning.searched.hard, setters, strict=True):
        sizes, by_unit = np.bincount(stratum.labels), np.lexsort([problem.pinning.order, stratum.labels])
        filled = np.arange(sizes.max()) < sizes[:, None]
        runs = by_unit[(np.cumsum(sizes) - sizes)[:, None] + np.arange(sizes.max()) * filled]
        free = np.setdiff1d(stratum.labels, stratum.labels[: len(problem.pinned.points)])
        strata.append(HardStratum(runs, filled, free, leaders_of(stratum.labels), setter, stratum.factors))
    return tuple(strata)
