"""Where the runs go that the search may not change: the user's own, and center points."""

import itertools
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxdoe.errors import DesignError, RunCountError, listing
from jaxdoe.problem.region.completions import completions
from jaxdoe.problem.region.grid import SAME_SETTING
from jaxdoe.problem.region.points import Points, code_table
from jaxdoe.problem.region.region import Region
from jaxdoe.problem.units.columns import UnitColumns
from jaxdoe.problem.units.runs import Runs
from jaxdoe.problem.units.units import Units, leaders_of
from jaxdoe.support.tables.cells import unit_key

POOL = 20_000  # points that are tried for the empty cells of a fixed run
CENTER_IS_INFEASIBLE = "The center point breaks a constraint. Set center_points=0, and put a feasible run in fixed=."


class Pinning:
    """Which row of the design each pinned run takes. In a search, those runs come first."""

    def __init__(
        self, unit_columns: UnitColumns, fixed: pd.DataFrame | None, center_points: int, region: Region
    ) -> None:
        self.unit_columns, self.fixed, self.center_points, self.region = unit_columns, fixed, center_points, region
        self.n_fixed = 0 if fixed is None else len(fixed)

    @cached_property
    def pinned(self) -> Runs:
        """The fixed runs in their given order, then the center points."""
        factors, units = self.region.factors, self.unit_columns.units.take(self._pinned_places)
        points = np.zeros((0, len(factors))) if self.fixed is None else self._filled_in(self.fixed)
        if count := len(self._pinned_places) - self.n_fixed:
            points = np.vstack([points, _center_points(self.region, count)])
        for stratum in units.hard:  # a center point takes its unit's label
            labelled = [factor for factor in stratum.factors if self.region.is_categorical[factor]]
            points[self.n_fixed :, labelled] = points[leaders_of(stratum.labels)][self.n_fixed :, labelled]
        if not self.region.constraints.known(points[self.n_fixed :]).all():
            raise DesignError(CENTER_IS_INFEASIBLE)
        self._check_hard_factors(Runs(points, units))
        return Runs(points, units)

    @cached_property
    def is_open(self) -> Bool[np.ndarray, "fixed factors"]:
        """The empty cells of the fixed runs, which a search fills."""
        names = list(self.region.factors)
        return np.zeros((0, len(names)), bool) if self.fixed is None else self.fixed[names].isna().to_numpy()

    @property
    def open_runs(self) -> Int[np.ndarray, " open"]:
        return np.flatnonzero(self.is_open.any(axis=1))

    def completions(self, pool: Points) -> list[Points]:
        """Of each open run."""
        runs = code_table(self.fixed, self.region.factors)[self.open_runs]
        kinds = {run.tobytes(): run for run in runs}
        found = {key: completions(self.region, run, pool) for key, run in kinds.items()}
        return [found[run.tobytes()] for run in runs]

    def _filled_in(self, fixed: pd.DataFrame) -> Points:
        """An empty cell gets a random setting, until a search chooses one."""
        points, rng = code_table(fixed, self.region.factors), np.random.default_rng(0)
        for j in (j for j in self.unit_columns.units.hard_factors if self.is_open[:, j].any()):
            raise DesignError(
                f"A fixed run has no setting of the hard factor {list(self.region.factors)[j]!r}. Fill it in."
            )
        if self.region.constraints.known != self.region.constraints:  # so no search will read those cells
            return np.where(np.isnan(points), middle_of(self.region), points)
        if len(self.open_runs):
            for run, own in zip(self.open_runs, self.completions(self.region.pool(POOL)), strict=True):
                if not len(own):
                    raise DesignError(
                        f"The empty cells of fixed run {run + 1} cannot be filled within the region and its "
                        "constraints. Fill them in yourself, or change the run."
                    )
                points[run] = own[rng.integers(len(own))]
        return points

    @cached_property
    def settled(self) -> Points:
        """The pinned runs that have no empty cell."""
        return np.delete(self.pinned.points, self.open_runs, axis=0)

    @cached_property
    def order(self) -> Int[np.ndarray, " n"]:
        """The place of each run of a search."""
        free = np.setdiff1d(np.arange(len(self.unit_columns.table)), self._pinned_places)
        return np.concatenate([self._pinned_places, free])

    @cached_property
    def searched(self) -> Units:
        """The units in that order."""
        return self.unit_columns.units.take(self.order)

    @cached_property
    def _pinned_places(self) -> Int[np.ndarray, " pinned"]:
        """Each block that the fixed runs do not fill gets the center points."""
        blocks, fixed = self.unit_columns.units.blocks.labels, self.fixed
        sizes = np.bincount(blocks)
        has_blocks = fixed is not None and self.unit_columns.reads_blocks
        own = fixed["block"].to_numpy() - 1 if fixed is not None and has_blocks else np.zeros(self.n_fixed, int)
        held = np.bincount(own, minlength=len(sizes))
        centers = np.where(held < sizes, self.center_points, 0)
        for block in np.flatnonzero(held + centers > sizes).tolist():
            where, is_blocked = f"Block {block + 1}" if len(sizes) > 1 else "The design", len(sizes) > 1
            advice = (
                " List the block sizes, and give the fixed runs a block column." if held[block] and is_blocked else ""
            )
            raise RunCountError(
                f"{where} has {sizes[block]} runs, too few for {held[block]} fixed runs and {centers[block]} "
                f"center points. Add runs, or ask for fewer of those.{advice}"
            )
        taken = [] if fixed is None else self._fixed_places(fixed)
        for block, count in enumerate(centers.tolist()):
            free = np.setdiff1d(np.flatnonzero(blocks == block), taken) if count else blocks[:0]
            # Center points spread over the units, unless each unit that has one must set its hard factors for it.
            spread = np.arange(count) * len(free) // max(count, 1)
            taken += (free[len(free) - count :] if self.unit_columns.units.hard else free[spread]).tolist()
        return np.array(taken, int)

    def _fixed_places(self, fixed: pd.DataFrame) -> list[int]:
        """For each, the first free place that agrees with the unit columns that it has, and with its hard factors."""
        table = self.unit_columns.table
        if self.unit_columns.units.order is not None:
            table = table.assign(**{"earlier run": table.index + 1})  # which is what their column "run" has become
        names = [name for name in table if name in fixed]
        free: dict[tuple, list[int]] = {}
        for place, row in enumerate(table[names].to_numpy(object).tolist()):
            free.setdefault(tuple(map(unit_key, row)), []).append(place)
        places, points, hard = [], code_table(fixed, self.region.factors), self.unit_columns.units.hard
        held = [np.full((each.count, len(each.factors)), np.nan) for each in hard]  # each unit's settings so far
        for run, row in enumerate(fixed[names].to_numpy(object).tolist(), 1):
            if not (open_places := free.get(tuple(map(unit_key, row)))):
                wanted = listing(
                    f"{name} = {f'{cell:g}' if isinstance(cell, float) else cell}"
                    for name, cell in zip(names, row, strict=True)
                )
                advice = (
                    "give the strata sizes= or labels= that hold it" if self.unit_columns.units.strata else "add runs"
                )
                wanted = wanted.replace("earlier run", "run")
                raise DesignError(
                    f"The problem has no {'' if open_places is None else 'further '}place for fixed run {run}, with "
                    f"{wanted}. Correct the run, or {advice}."
                )
            clashes = np.zeros(len(open_places), bool)
            for each, settings in zip(hard, held, strict=True):
                gaps = settings[each.labels[open_places]] - points[run - 1, list(each.factors)]
                clashes |= (np.abs(gaps) > SAME_SETTING).any(axis=1)
            places.append(open_places.pop(int(clashes.argmin())))
            for each, settings in zip(hard, held, strict=True):
                settings[each.labels[places[-1]]] = points[run - 1, list(each.factors)]
        return places

    def _check_hard_factors(self, pinned: Runs) -> None:
        for stratum, varies in pinned.units.varying(pinned.points):
            for run, own in np.argwhere(varies)[:1]:
                name, label = stratum.name, self.unit_columns.table[stratum.name][self._pinned_places[run]]
                culprit, advice = f"Fixed run {run + 1}", f"Correct it, or say where each goes in a column {name!r}."
                if run >= self.n_fixed:
                    culprit, advice = "A center point", "Set center_points=0, and put those runs in fixed=."
                raise DesignError(
                    f"{culprit} makes the factor {list(self.region.factors)[stratum.factors[own]]!r} vary within "
                    f"{name} {label}, for which it is set once. {advice}"
                )


def middle_of(region: Region) -> Float[np.ndarray, " factors"]:
    """Numeric factors at mid-range, a mixture at the center of its bounds, and the first labels."""
    center = np.zeros(len(region.factors))
    if region.in_mixture.any():
        low, high = region.coded_ranges[region.in_mixture].T
        center[region.in_mixture] = low + (high - low) * (1 - low.sum()) / max((high - low).sum(), 1e-12)
    return center


def _center_points(region: Region, count: int) -> Points:
    """With the labels in turn."""
    # Every combination of labels comes up, in an order that moves all factors on at each turn.
    sizes = region.grid.counts[region.is_categorical]
    turns = itertools.islice(itertools.product(*map(range, sizes[::-1])), count + 10_000)
    labels = np.array(list(turns))[:, ::-1]
    labels[:, 1:] += labels[:, :1]
    points = np.tile(middle_of(region), (len(labels), 1))
    points[:, region.is_categorical] = labels % sizes
    points = points[region.constraints.known(points)]
    if len(points) == 0:
        raise DesignError(CENTER_IS_INFEASIBLE)
    return points[np.arange(count) % len(points)]
