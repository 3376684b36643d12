"""Units that are joined by edges, along which one unit's treatment also reaches another."""

import itertools
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence, Sized
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxdoe.errors import DesignError, is_number, listing, shortened, true_or_false
from jaxdoe.problem.units.covariates import holds_numbers
from jaxdoe.problem.units.links import Links
from jaxdoe.support.tables import cells
from jaxdoe.support.tables.reading import HEADER_SEARCH_ROWS, Table, read_table
from jaxdoe.support.tables.sheets import as_path, least_rows

MAX_EDGES = 1_000_000
ROUNDING = 1e-6  # of the largest weight, by which a matrix in float32 may miss being symmetric
ENDS, OTHER_ENDS = ("from", "to"), ("source", "target")


class Network:
    """The edges between the units of an experiment, for terms such as `neighbours(offer)`.

    Units are numbered from 1, or named by a column of the covariates. A graph or a matrix may name them itself.

    Args:
        edges: a table with the columns `from`, `to` and perhaps `weight`; a list of such rows; an adjacency matrix,
            whose entry (i, j) is the edge from i to j; or a NetworkX graph.
        directed: whether a treatment reaches only from `from` to `to`. A directed graph of NetworkX is so anyway.

    >>> import jaxdoe as jd
    >>> ring = jd.Network([(1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 7), (7, 8), (8, 1)])
    >>> problem = jd.Problem({"offer": ["a", "b"]}, 8, "offer + neighbours(offer)", network=ring)
    >>> round(jd.evaluate(problem, {"offer": list("aaabbbab")})["D"], 4)
    0.0884
    """

    def __init__(self, edges: Any, directed: bool = False) -> None:
        self.directed = true_or_false("directed", directed)
        self.nodes: tuple[Any, ...] | None = None  # of a graph or a matrix, which list every unit
        if hasattr(edges, "__array__") and not isinstance(edges, pd.DataFrame | pd.Series):  # as from JAX
            edges = np.asarray(edges)
        if hasattr(edges, "is_directed") and hasattr(edges, "nodes"):
            edges = self._of_graph(edges)
        elif hasattr(edges, "tocoo") or _is_matrix(edges):
            edges = self._of_matrix(edges)
        self._table = _read_edges(edges)
        self.edges = pd.DataFrame({end: cells.typed_column(self._table, end) for end in ENDS}, dtype=object)
        self.edges["weight"] = _weights_in(self._table)

    def __repr__(self) -> str:
        return f"Network({len(self.edges):,} {'directed ' if self.directed else ''}edges)"

    def _of_graph(self, graph: Any) -> pd.DataFrame:
        _check_count(graph.number_of_edges())
        nodes = list(map(_plain, graph.nodes))  # in the order of the edges that made them
        self.nodes = tuple(sorted(nodes) if all(map(is_number, nodes)) else nodes)
        if not graph.is_directed() and self.directed:
            graph = graph.to_directed()
        self.directed = graph.is_directed()
        rows = [
            (_plain(source), _plain(target), weight) for source, target, weight in graph.edges(data="weight", default=1)
        ]
        return pd.DataFrame(rows, columns=[*ENDS, "weight"])

    def _of_matrix(self, given: Any) -> pd.DataFrame:
        from scipy import sparse  # slow to import

        if is_named := _has_names(given):
            given = given.rename(columns=str)[list(map(str, given.index))]  # in the order of the rows
        try:
            entries: Any = given if hasattr(given, "tocoo") else np.asarray(given, float)
        except (ValueError, TypeError):
            raise DesignError("An adjacency matrix holds only numbers: 0 for no edge, or the edge's weight.") from None
        if entries.shape != (entries.shape[0],) * 2:
            raise DesignError(f"An adjacency matrix must be square, and this one is {entries.shape}. Correct it.")
        count = entries.count_nonzero() if hasattr(entries, "tocoo") else np.count_nonzero(entries)
        _check_count(int(count if self.directed else count // 2))
        matrix = sparse.coo_array(entries).astype(float)
        if not self.directed and matrix.nnz and np.isfinite(matrix.data).all():
            if abs(matrix - matrix.T).max() > ROUNDING * abs(matrix).max():
                raise DesignError("The adjacency matrix is not symmetric. Correct it, or set directed=True.")
            matrix = sparse.triu(matrix)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        self.nodes = tuple(map(_plain, given.index)) if is_named else tuple(range(1, matrix.shape[0] + 1))
        names = np.array(self.nodes, object)
        return pd.DataFrame({"from": names[matrix.row], "to": names[matrix.col], "weight": matrix.data})

    def to_record(self) -> dict[str, Any]:
        return {"edges": self.edges.to_dict("list"), "directed": self.directed, "nodes": self.nodes}

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Network":
        network = cls(record["edges"], record["directed"])
        network.nodes = record["nodes"] and tuple(record["nodes"])
        return network

    def on_units(self, runs: int, name_columns: pd.DataFrame) -> "NamedUnits":
        """`name_columns` are the covariates that only name the units."""
        if self.nodes is not None and len(self.nodes) != runs:
            raise DesignError(
                f"The network has {len(self.nodes):,} units, and the problem {runs:,} runs. Each unit takes one."
            )
        ends = [cells.unit_keys(self._table, end) for end in ENDS]
        column, names = self._naming(runs, name_columns, {*ends[0], *ends[1]})
        position = {cells.unit_key(name): index for index, name in enumerate(names)}
        if len(position) < runs:
            raise DesignError("Two of the network's units differ only in case or spacing. Rename one.")
        for end, keys in zip(ENDS, ends, strict=True):
            for row, key in zip(self._table.cells.index, keys, strict=True):
                if key not in position:
                    raise self._table.error(row, end, _unknown_unit(self._table.cells.loc[row, end], column, names))
        sources, targets = (np.array([position[key] for key in keys]) for keys in ends)
        self._check_simple(sources, targets)
        weights = self.edges["weight"].to_numpy()
        if not self.directed:
            sources, targets, weights = np.append(sources, targets), np.append(targets, sources), np.tile(weights, 2)
        return NamedUnits(Links.of(runs, sources, targets, weights), column, names)

    def _naming(self, runs: int, name_columns: pd.DataFrame, ends: set[Any]) -> tuple[str | None, Sequence[Any]]:
        """The covariate whose names the edges use, if any, and the name of each unit."""
        matches = {str(name): len(ends & set(map(cells.unit_key, column))) for name, column in name_columns.items()}
        best = max(matches, key=matches.__getitem__, default=None)
        if best is not None and (matches[best] == len(ends) or any(isinstance(each, str) for each in ends)):
            return best, name_columns[best].tolist()
        return None, range(1, runs + 1) if self.nodes is None else self.nodes

    def _check_simple(self, sources: Int[np.ndarray, " edges"], targets: Int[np.ndarray, " edges"]) -> None:
        rows = self._table.cells.index
        for edge in np.flatnonzero(sources == targets)[:1]:
            name = shortened(self._table.cells["to"].iloc[edge])
            raise self._table.error(rows[edge], "to", f"the unit {name} cannot be its own neighbour. Delete the edge")
        pairs = np.column_stack([sources, targets])
        _, firsts, same = np.unique(pairs if self.directed else np.sort(pairs), True, True, axis=0)
        for edge in np.flatnonzero(firsts[same] != np.arange(len(pairs)))[:1]:
            first, (source, target) = firsts[same[edge]], self._table.cells[list(ENDS)].iloc[edge]
            reason = f"the edge from {source} to {target} repeats that of row {rows[first]}. Keep one, with a weight"
            if sources[first] != sources[edge]:
                reason += ". If each direction has its own row, set directed=True"
            raise self._table.error(rows[edge], "to", reason)


class NamedUnits(NamedTuple):
    links: Links
    column: str | None  # the covariate that names them
    names: Sequence[Any]


def _plain(node: Any) -> Any:
    node = node.item() if isinstance(node, np.generic) else node
    return node if is_number(node) else str(node)


def _has_names(given: Any) -> bool:
    """Other than the numbers from 0 that pandas gives by default."""
    if not isinstance(given, pd.DataFrame):
        return False
    return not (isinstance(given.columns, pd.RangeIndex) and given.columns.equals(pd.RangeIndex(given.shape[1])))


def _is_matrix(given: Any) -> bool:
    """Two or three edges make a square too, but one with no diagonal of zeros."""
    if _has_names(given):
        return (
            len(given) == given.shape[1]
            and given.index.is_unique
            and sorted(map(str, given.index)) == sorted(map(str, given.columns))
        )
    if isinstance(given, pd.DataFrame):
        given = given.to_numpy()
    if not isinstance(given, np.ndarray | list | tuple) or not getattr(given, "ndim", 1) or not len(given):
        return False
    if not all(isinstance(row, np.ndarray | list | tuple) and np.ndim(row) == 1 for row in given[:4]):
        return False
    width = len(given[0])
    return width > 3 or (
        width == len(given) and all(len(row) == width and row[at] == 0 for at, row in enumerate(given))
    )


def _check_count(edges: int) -> None:
    """Before the edges are converted, which takes long for so many."""
    if edges > MAX_EDGES:
        raise DesignError(f"A network can have at most {MAX_EDGES:,} edges, and this has more. Drop the weakest ones.")


def _read_edges(given: Any) -> Table:
    if isinstance(given, str | os.PathLike):
        _check_count(least_rows(as_path(given)) - HEADER_SEARCH_ROWS)
    elif isinstance(given, Mapping):
        _check_count(max((len(each) for each in given.values() if isinstance(each, Sized)), default=0))
    elif isinstance(given, Iterable):
        given = given if isinstance(given, pd.DataFrame) else list(itertools.islice(given, MAX_EDGES + 1))
        _check_count(len(given))
    if isinstance(given, list | pd.DataFrame) and not len(given):
        raise DesignError("The network has no edges, so no treatment reaches a neighbour. Add edges, or leave it out.")
    if isinstance(given, list) and all(isinstance(row, Sequence | np.ndarray) and len(row) == 3 for row in given):
        given = pd.DataFrame(given, columns=[*ENDS, "weight"])
    try:
        table = read_table(given, ENDS, ["weight"], "the edges")
    except DesignError as error:
        try:
            table = read_table(given, OTHER_ENDS, ["weight"], "the edges")
        except DesignError:
            raise error from None
        table = table._replace(cells=table.cells.rename(columns=dict(zip(OTHER_ENDS, ENDS, strict=True))))
    _check_count(len(table.cells))
    return table


def _weights_in(table: Table) -> np.ndarray:
    if "weight" not in table.cells:
        if unread := [name for name, column in table.cells.items() if name not in ENDS and holds_numbers(column)]:
            message = f"Every edge has the weight 1, and these columns are not read: {listing(unread)}."
            warnings.warn(f"{message} If one holds weights, name it 'weight'.", stacklevel=1)
        return np.ones(len(table.cells))
    weights = cells.numbers(table, "weight")
    for row in table.cells.index[weights <= 0][:1]:
        raise table.error(row, "weight", "a weight must be above 0. Correct it, or delete the edge")
    return weights


def _unknown_unit(cell: Any, column: str | None, names: Sequence[Any]) -> str:
    if column is not None:
        return f"{shortened(cell)} is not among the units in the covariate {column!r}: {listing(names, 8)}"
    reason = f"there is no unit {shortened(cell)}. Units are numbered from 1 to {len(names):,}, the number of runs"
    if cells.as_number(cell) is None:
        reason += ". To use names, list them in covariates=, as in {'name': [...]}"
    return reason
