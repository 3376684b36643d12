"""The columns by which a table says on which units each run is made: its block, its strata and its covariates."""

import itertools
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxdoe.errors import DesignError, RunCountError, is_number, listing, shortened, whole_number
from jaxdoe.problem.region.points import Points, natural_table
from jaxdoe.problem.units.covariates import (
    covariate_column,
    is_measure,
    only_names,
    with_checked_covariates,
    with_covariate,
)
from jaxdoe.problem.units.links import Links
from jaxdoe.problem.units.network import Network
from jaxdoe.problem.units.order import RunOrder, field_shape
from jaxdoe.problem.units.strata import MAX_UNITS, Stratum, consecutive, even_sizes, groupings_of
from jaxdoe.problem.units.units import RUN, Grouping, Labels, Units, combined, leaders_of
from jaxdoe.support.tables import cells
from jaxdoe.support.tables.reading import OTHER_HEADERS, Table, loose, read_table


def block_sizes(blocks: Any, runs: int) -> tuple[int, ...]:
    """From a count, whose blocks are as equal as can be, or from a list of sizes."""
    if blocks is None or is_number(blocks):
        count = 1 if blocks is None else whole_number("blocks", blocks, 1)
        if count > runs:
            raise RunCountError(
                f"blocks can be at most {runs:,}, the number of runs; you gave {count:,}. Ask for fewer."
            )
        sizes = even_sizes(runs, count)
    elif isinstance(blocks, str | Mapping) or not isinstance(blocks, Iterable):
        raise DesignError(f"blocks is a count, or a list of sizes such as [6, 6, 8]; you gave {shortened(blocks)}.")
    else:
        sizes = tuple(whole_number("A block's size", size, 1) for size in blocks)
    if sum(sizes) != runs:
        raise DesignError(
            f"The block sizes {list(sizes)} add up to {sum(sizes)}, but there are {runs} runs. Change one or the other."
        )
    whole_number("The number of blocks", len(sizes), 1, MAX_UNITS)
    return sizes


class UnitColumns:
    """The units of a problem's runs, in the order of a design's table.

    Attributes:
        table: the columns that a design has besides its factors: the block, the strata and the covariates.
    """

    def __init__(
        self,
        factors: Mapping[str, Any],
        sizes: tuple[int, ...],
        strata: Mapping[str, Stratum],
        covariates: pd.DataFrame | None,
        network: Network | None = None,
        fits_degrees: bool = False,
        order: RunOrder | None = None,
    ) -> None:
        self.factors, self.is_blocked = factors, len(sizes) > 1
        self.covariates = pd.DataFrame(index=range(sum(sizes))) if covariates is None else covariates
        self._check_names([*strata, *self.covariates])
        blocks = Grouping("block", consecutive(sizes))
        self.units = with_checked_covariates(Units(blocks, groupings_of(strata, blocks, factors)), self.covariates)
        self.units = replace(self.units, order=order)
        columns = {each.name: strata[each.name].labels or each.labels + 1 for each in self.units.strata}
        columns = {"block": blocks.labels + 1, **columns} if self.is_blocked else columns
        self.table = pd.concat([pd.DataFrame(columns, self.covariates.index), self.covariates], axis=1)
        self.name_columns = [name for name, column in self.covariates.items() if only_names(column)]
        self.fitted_covariates = [name for name in self.covariates if name not in self.name_columns]
        self.links = None if network is None else self._placed_on(network, fits_degrees)
        self.needed_columns = [name for name in self.table if name not in self.name_columns]
        # Without blocks, a stratum may be called so.
        others = {loose(name) for name in (*strata, *self.covariates)}
        self.reads_blocks = self.is_blocked or not others & {"block", *OTHER_HEADERS}
        self._block_column = ["block"] if self.reads_blocks else []

    def _placed_on(self, network: Network, fits_degrees: bool) -> Links:
        """The table gains a column for the units' names, unless a covariate has them."""
        links, column, names = network.on_units(len(self.table), self.covariates[self.name_columns])
        if column is None:
            self._check_in_order(names)
            column, taken = "unit", set(map(loose, (*self.factors, *self.table)))
            while column in taken:
                column += "_"
            self.table.insert(0, column, list(names))
        self.name_columns = list(dict.fromkeys([column, *self.name_columns]))
        if fits_degrees:
            self.units = replace(self.units, degrees=links.degrees)
        return links

    def _check_in_order(self, names: Sequence[Any]) -> None:
        """Covariates are matched to the units by their order, and a column of numbers is fitted."""
        keys = list(map(cells.unit_key, names))
        for name in self.fitted_covariates:
            own = list(map(cells.unit_key, self.covariates[name]))
            if loose(name) == "unit" and set(own) == set(keys):
                raise DesignError(
                    f"The covariate {name!r} numbers the network's units, and would be fitted. Put the rows in the "
                    f"units' order, which is {listing(names, 5)}, and leave that column out."
                )
            if set(own) == set(keys) and own != keys:
                message = (
                    f"The covariate {name!r} is fitted, and the rows are taken in the order of the network's units."
                )
                warnings.warn(f"{message} If it numbers the units, sort the rows by it and leave it out.", stacklevel=1)

    def places_in(self, table: Table) -> Int[np.ndarray, " n"]:
        """On which of a network's units each run is made: by its name, or else by its row before sorting."""
        column, count = next((name for name in self.name_columns if name in table.cells), None), len(self.table)
        advice = "Each unit's settings reach its neighbours, so keep a row for each, even if it has no response."
        if column is None:
            if len(table.cells) != count:
                raise DesignError(
                    f"The network has {count:,} units, and {table.source} {len(table.cells):,} rows. {advice}"
                )
            return np.arange(count) if (places := places_by_run(table)) is None else places
        open_places, found = {cells.unit_key(name): place for place, name in enumerate(self.table[column])}, []
        known = set(open_places)
        for row, given in zip(table.cells.index, cells.unit_keys(table, column), strict=True):
            key = cells.key_among(given, known)
            if key not in open_places:
                name = shortened(table.cells.loc[row, column])
                raise table.error(row, column, f"{name} is no unit of the network, or has an earlier row. Correct it")
            found.append(open_places.pop(key))
        if open_places:
            missing = listing(self.table[column].iloc[list(open_places.values())], 8)
            raise DesignError(f"In {table.source}, these units have no row: {missing}. {advice}")
        return np.array(found)

    def _check_names(self, names: list[str]) -> None:
        taken = {loose(name): name for name in (*self.factors, RUN)}
        if self.is_blocked:
            taken["block"] = "block"
        for name in names:
            if loose(name) in taken:
                raise DesignError(
                    f"{name!r} cannot name a stratum or a covariate, since a run sheet already has the column "
                    f"{taken[loose(name)]!r}. Rename it."
                )
            taken[loose(name)] = name

    @cached_property
    def cells(self) -> Labels:
        """Equal for places that the table does not tell apart."""
        return combined([self.units.cells, *(pd.factorize(self.table[name])[0] for name in self.name_columns)])

    def free_name(self, name: str) -> str:
        """For a column of ours. A factor or a stratum may already be called so."""
        while name in (*self.factors, *self.table):
            name += "_"
        return name

    @property
    def plot_columns(self) -> list[str]:
        """In a field, those for a plot's row and column."""
        is_field = self.units.order is not None and field_shape(self.units.order.covariance)
        return [self.free_name("row"), self.free_name("column")] if is_field else []

    def read(self, source: Any, also: Iterable[str] = ()) -> Table:
        optional = ["run", *self._block_column, *self.name_columns, *self.plot_columns]
        return read_table(source, [*self.needed_columns, *self.factors, *also], optional)

    def natural(self, table: Table) -> pd.DataFrame:
        """The unit columns of any table of runs. Blocks are numbered, and other labels stay."""
        numeric, columns = [name for name, column in self.covariates.items() if is_measure(column)], {}
        for name in self.table:
            if name == "block" and self.is_blocked:
                columns[name] = _numbered(cells.unit_keys(table, name)) + 1
            elif name in self.covariates and name in self.needed_columns:
                columns[name] = covariate_column(table, name, numeric)
            elif name in table.cells:
                own = {cells.unit_key(label): label for label in self.table[name]}
                is_needed = name in self.needed_columns
                keys = cells.unit_keys(table, name) if is_needed else list(map(cells.unit_key, table.cells[name]))
                unseen = own.keys() - set(keys)  # of which a spreadsheet may have changed the spelling
                columns[name] = [
                    own.setdefault(key if key in own else cells.key_among(key, unseen), cell)
                    for key, cell in zip(keys, table.cells[name], strict=True)
                ]
        return pd.DataFrame(columns, pd.RangeIndex(len(table.cells)))

    def units_in(self, table: Table, points: Points, whole: Table | None = None) -> Units:
        """Of any table of runs, which must keep each hard factor constant within its units.

        Where the order matters, the other runs of a `whole` table keep their places.
        """
        natural = self.natural(table)
        units = self._nested_as_planned(self._as_labelled(natural), table.source)
        for stratum, varies in units.varying(points):
            for run, own in np.argwhere(varies)[:1]:
                first, rows = leaders_of(stratum.labels)[run], table.cells.index
                reason = (
                    f"this factor is set once for each {stratum.name!r}, but varies within "
                    f"{stratum.name} {natural[stratum.name][run]}: row {rows[first]} has another setting. "
                    "Correct the row, or take the factor out of the stratum"
                )
                raise table.error(rows[run], list(self.factors)[stratum.factors[own]], reason)
        if self.units.order is None:
            return units
        whole = whole or table
        return replace(
            units,
            order=self.units.order.of_table(whole, self.plot_columns).take(
                whole.cells.index.get_indexer(table.cells.index)
            ),
        )

    def _as_labelled(self, natural: pd.DataFrame) -> Units:
        blocks = natural["block"].to_numpy() - 1 if self.is_blocked else np.zeros(len(natural), int)
        strata = (each._replace(labels=_numbered(natural[each.name].map(cells.unit_key))) for each in self.units.strata)
        units = Units(Grouping("block", blocks), tuple(strata))
        for name in self.fitted_covariates:
            units = with_covariate(units, natural[name])
        return units

    def _nested_as_planned(self, units: Units, source: str) -> Units:
        """Nested units are often numbered afresh within each parent. Blocks, too, may lie within a stratum."""
        pairs = list(zip(self.units.groupings, units.groupings, strict=True))
        nested = []
        for planned, found in pairs[: 1 + len(units.strata)]:
            for planned_parent, parent in pairs:
                if planned.count > 1 and planned.is_within(planned_parent) and not found.is_within(parent):
                    found = found._replace(labels=combined([parent.labels, found.labels]))
                    message = f"In {source}, a label of {found.name!r} recurs in another {parent.name!r}."
                    warnings.warn(
                        f"{message} The problem nests them, so each counts as a unit of its own.", stacklevel=1
                    )
            nested.append(found)
        return replace(units, blocks=nested[0], strata=tuple(nested[1:]))

    def read_fixed(self, source: Any) -> pd.DataFrame:
        """The fixed runs with their block, and any other columns that they came with, such as responses."""
        optional = [*self._block_column, "run", *self.table, *self.plot_columns]
        table, n_blocks = read_table(source, list(self.factors), optional, "the fixed runs"), self.units.blocks.count
        natural, runs = natural_table(table, self.factors, may_be_empty=True), len(self.table)
        if len(natural) > runs:
            raise RunCountError(f"There are {len(natural)} fixed runs, which count towards the {runs} runs. Add runs.")
        if self.reads_blocks:
            blocks = cells.unit_keys(table, "block") if "block" in table.cells else [1.0] * len(natural)
            for row, block in zip(table.cells.index, blocks, strict=True):
                if block not in range(1, n_blocks + 1):
                    reason = f"the problem's blocks are numbered 1 to {n_blocks}. Renumber the run, or set blocks="
                    raise table.error(row, "block", reason)
            natural.insert(0, "block", np.array(blocks, int))
        for name in table.cells:
            if (kept_as := "earlier run" if name == "run" else name) not in natural:
                natural[kept_as] = pd.Series(cells.typed_column(table, name), dtype=object)
        if (
            self.units.order is not None
            and (places := self.units.order.stated_in(table, self.plot_columns)) is not None
        ):
            natural["earlier run"] = pd.Series((places + 1).tolist(), dtype=object)
        return natural


def places_by_run(table: Table) -> Int[np.ndarray, " n"] | None:
    """A run sheet numbers its runs in the order of the units. Unless the rows were sorted, `run` may be the user's."""
    counted = set(range(1, len(table.cells) + 1))
    numbers = [cells.as_number(cell) for cell in table.cells.get("run", ())]
    if set(numbers) != counted:
        return None
    for _, column in table.cells.items():
        values = [cells.as_number(cell) for cell in column.dropna()]
        ordered = pd.Series(column.dropna().astype(str) if None in values else values)
        is_sorted = ordered.is_monotonic_increasing != ordered.is_monotonic_decreasing
        if is_sorted and set(values) != counted:
            return np.array(numbers, int) - 1
    return None


def _numbered(keys: Iterable[float | str]) -> Labels:
    keys = list(keys)
    position = dict(zip(sorted(set(keys), key=_label_order), itertools.count()))
    return np.array([position[key] for key in keys])


def _label_order(key: float | str) -> tuple[bool, float, str]:
    """Numbers come first."""
    number = cells.as_number(key)
    return number is None, number or 0, str(key)
