"""Runs whose order or place matters, and errors that are correlated between those places."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from jaxdoe.errors import DesignError, finite_number, shortened, whole_number
from jaxdoe.support.tables import cells
from jaxdoe.support.tables.reading import Table

MOST_CORRELATED_RUNS = 2_000
LEAST_EIGENVALUE = 1e-9  # of a covariance, over its largest
LAST_PLACE = 10**9

Places: TypeAlias = Int[np.ndarray, " n"]  # counted from 0
Matrix: TypeAlias = Float[np.ndarray, "n n"]


@dataclass(frozen=True, init=False, repr=False)
class AR1:
    """Errors whose correlation falls by a constant ratio with each step between two runs, in time or across a field.

    Args:
        rho: the correlation of one run with the next. In a field, that of a plot with the one in the next row.
        rho_columns: in a field, that of a plot with the one in the next column.
        shape: a field's rows and columns. The runs fill it row by row.
        rho_rows: another name for `rho`.

    >>> import jaxdoe as jd
    >>> jd.AR1(0.5).between([0, 1, 3]).tolist()
    [[1.0, 0.5, 0.125], [0.5, 1.0, 0.25], [0.125, 0.25, 1.0]]
    """

    rho: float
    rho_columns: float | None
    shape: tuple[int, int] | None

    def __init__(
        self,
        rho: float | None = None,
        rho_columns: float | None = None,
        shape: tuple[int, int] | None = None,
        *,
        rho_rows: float | None = None,
    ) -> None:
        if (rho is None) == (rho_rows is None) or (rho_columns is None) != (shape is None):
            raise DesignError(
                "AR1 takes one correlation for runs in time, as in AR1(0.5), or two and a shape for a field, "
                "as in AR1(0.5, 0.3, shape=(10, 20))."
            )
        object.__setattr__(self, "rho", _correlation("rho", rho_rows if rho is None else rho))
        object.__setattr__(self, "rho_columns", None if shape is None else _correlation("rho_columns", rho_columns))
        object.__setattr__(self, "shape", None if shape is None else _checked_shape(shape))

    @property
    def rho_rows(self) -> float:
        """The same as `rho`."""
        return self.rho

    def between(self, places: Any) -> Matrix:
        """The correlations of the runs in these places, which count from 0."""
        places = np.asarray(places)
        if self.shape is None or self.rho_columns is None:
            return self.rho ** np.abs(places[:, None] - places)
        rows, columns = np.divmod(places, self.shape[1])
        return self.rho ** np.abs(rows[:, None] - rows) * self.rho_columns ** np.abs(columns[:, None] - columns)

    def __repr__(self) -> str:
        if self.shape is None:
            return f"AR1({self.rho:g})"
        return f"AR1({self.rho:g}, {self.rho_columns:g}, shape={self.shape})"


Covariance: TypeAlias = AR1 | Matrix


def _correlation(name: str, given: Any) -> float:
    if not abs(finite_number(name, given)) <= 0.999:
        raise DesignError(
            f"{name} must lie from -0.999 to 0.999, or the covariance is all but singular, or not positive definite; "
            f"you gave {shortened(given)}."
        )
    return float(given)


def _checked_shape(given: Any) -> tuple[int, int]:
    if not isinstance(given, list | tuple | np.ndarray) or np.shape(given) != (2,):
        raise DesignError(f"shape is a field's rows and columns, such as (10, 20); you gave {shortened(given)}.")
    return whole_number("The number of rows", given[0], 1), whole_number("The number of columns", given[1], 1)


def field_shape(covariance: Covariance | None) -> tuple[int, int] | None:
    return covariance.shape if isinstance(covariance, AR1) else None


def checked_covariance(given: Any, runs: int) -> Covariance | None:
    if given is None:
        return None
    whole_number("With covariance=, the number of runs", runs, 1, MOST_CORRELATED_RUNS)
    if not isinstance(given, AR1):
        return _checked_matrix(given, runs)
    if given.shape is not None and (plots := given.shape[0] * given.shape[1]) != runs:
        raise DesignError(
            f"A field of shape {given.shape} has {plots:,} plots, and there are {runs:,} runs. Change one or the other."
        )
    return given


def _checked_matrix(given: Any, runs: int) -> Matrix:
    try:
        matrix = np.array(given, float)
    except (ValueError, TypeError):
        matrix = np.zeros(0)
    if matrix.ndim != 2:
        raise DesignError(f"covariance is a matrix, or the like of jd.AR1(0.5); you gave {shortened(given)}.")
    if matrix.shape != (runs, runs):
        raise DesignError(
            f"The covariance has the size {matrix.shape[0]} by {matrix.shape[1]}, and {runs} runs take {runs} by "
            f"{runs}. Give it a row and a column for each run."
        )
    if not np.isfinite(matrix).all() or np.abs(matrix - matrix.T).max() > 1e-8 * np.abs(matrix).max():
        raise DesignError("The covariance must be symmetric, with a finite number in every cell. Correct it.")
    eigenvalues = np.linalg.eigvalsh(matrix := (matrix + matrix.T) / 2)
    if eigenvalues[0] <= LEAST_EIGENVALUE * abs(eigenvalues[-1]):
        raise DesignError(
            f"The covariance is not positive definite: its eigenvalues run from {eigenvalues[0]:.3g} to "
            f"{eigenvalues[-1]:.3g}. Correct it, or add each run's own variance to the diagonal."
        )
    matrix.setflags(write=False)
    return matrix


class RunOrder(NamedTuple):
    """The place of each run in an ordered experiment."""

    places: Places
    covariance: Covariance | None  # of all the experiment's places

    def take(self, runs: Int[np.ndarray, " runs"]) -> "RunOrder":
        return self._replace(places=self.places[runs])

    @property
    def matrix(self) -> Matrix | None:
        """The covariance of these runs."""
        if self.covariance is None:
            return None
        if isinstance(self.covariance, AR1):
            return self.covariance.between(self.places)
        return self.covariance[np.ix_(self.places, self.places)]

    def of_table(self, table: Table, plot_columns: Sequence[str]) -> "RunOrder":
        """The same for the rows of a table: by the places that it states, or else as they stand."""
        places, count = self.stated_in(table, plot_columns), len(table.cells)
        if places is None and self._last < LAST_PLACE and count != self._last:
            raise DesignError(
                f"The covariance is for {self._last:,} runs, and {table.source} has {count:,} rows. Keep a row for "
                "each run, even without a response, or give each its place in a column 'run'."
            )
        return self._replace(places=np.arange(count) if places is None else places)

    @property
    def _last(self) -> int:
        is_endless = not isinstance(self.covariance, np.ndarray) and field_shape(self.covariance) is None
        return LAST_PLACE if is_endless else len(self.places)

    def stated_in(self, table: Table, plot_columns: Sequence[str]) -> Places | None:
        """By the column "run", or in a field by those of a plot's row and column. With both, they must agree."""
        places = _places_by(table, "run", self._last) if "run" in table.cells else None
        if (shape := field_shape(self.covariance)) and all(name in table.cells for name in plot_columns):
            rows, columns = (_places_by(table, *each) for each in zip(plot_columns, shape, strict=True))
            plots = rows * shape[1] + columns
            for index in () if places is None else np.flatnonzero(places != plots):
                reason = (
                    f"the plot in row {rows[index] + 1} and column {columns[index] + 1} of the field is run "
                    f"{plots[index] + 1}. Correct the one that is wrong, or give the column 'run' another name"
                )
                raise table.error(table.cells.index[index], "run", reason)
            places = plots
        if places is not None:
            distinct, counts = np.unique(places, return_counts=True)
            for place in distinct[counts > 1]:
                raise DesignError(
                    f"Two rows are both run {place + 1} in {table.source}, and a place holds one run. Number the runs "
                    "through the whole experiment."
                )
        return places


def _places_by(table: Table, name: str, last: int) -> Places:
    numbers = [cells.as_number(cell) for cell in table.cells[name]]
    for row, number in zip(table.cells.index, numbers, strict=True):
        if number is None or not 1 <= number <= last or not number.is_integer():
            limit = f"from 1 to {last:,}" if last < LAST_PLACE else "from 1 up"
            raise table.error(row, name, f"the order matters, so this must be a whole number {limit}. Correct it")
    return np.array(numbers, int) - 1
