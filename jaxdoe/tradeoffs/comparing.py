"""Any designs side by side, and the classical designs to set beside them."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxdoe.criteria.compound import as_compound, counts_in
from jaxdoe.errors import DesignError, positive_number, whole_number
from jaxdoe.problem.problem import MAX_RUNS, Problem, checked_problem
from jaxdoe.results.evaluation import evaluate
from jaxdoe.tradeoffs.tabled import efficiency, efficiency_column

MAX_CLASSICAL_FACTORS = 12


def compare(problem: Problem, designs: Mapping[Any, Any], criterion: Any = None) -> pd.DataFrame:
    """A row for each design or table: its values, and its efficiencies against the best of these designs.

    `criterion` adds its components, and their compound as "value". A design with more runs has a head start.

    >>> import jaxdoe as jd
    >>> problem = jd.Problem(jd.cube(3), 15, potential="cubic")
    >>> designs = {"composite": jd.central_composite(problem), "Box-Behnken": jd.box_behnken(problem)}
    >>> jd.compare(problem, designs)["pure_error_df"].tolist()
    [0, 2]
    """
    if not isinstance(designs, Mapping) or not designs:
        raise DesignError("compare takes a mapping from labels to designs, such as {'ours': design, 'mine': table}.")
    compound, rows = None if criterion is None else as_compound(criterion), {}
    for label, design in designs.items():
        try:
            table = checked_problem(problem).read(design)
            values = evaluate(problem, table._replace(source=f"the design {label!r}"), compound)
        except DesignError as error:
            raise DesignError(f"Design {label!r}: {error}") from None
        rows[label] = {"runs": len(table.cells), **counts_in(values), **values}
        rows[label].update({} if compound is None else {"value": compound.value(values)})
    comparison = pd.DataFrame.from_dict(rows, orient="index")
    for label in comparison.columns[1 + len(counts_in(values)) :]:
        comparison[efficiency_column(label)] = efficiency(comparison[label].min(), comparison[label])
    return comparison


def central_composite(problem: Problem, axial: float = 1.0, center_points: int | None = None) -> pd.DataFrame:
    """The full factorial, the axial points at the coded distance `axial`, and center points.

    By default the axial points lie on the faces. Each block holds the whole design. Unless their number is given,
    center points fill each block to its size, and there is at least one. Constraints are not applied.

    >>> import jaxdoe as jd
    >>> runs = jd.central_composite(jd.Problem(jd.cube(2), 11), axial=1.5)
    >>> len(runs), float(runs["x1"].max())
    (11, 1.5)
    """
    import pydoe  # slow to import

    k = _numeric_factors(problem, "central composite", 2)
    points = pydoe.ccdesign(k, center=(0, 0), face="faced")
    points[2**k :] *= positive_number("axial", axial)
    return _laid_out(problem, points, center_points)


def box_behnken(problem: Problem, center_points: int | None = None) -> pd.DataFrame:
    """The Box–Behnken design, with center points, laid out as `central_composite` is.

    >>> import jaxdoe as jd
    >>> jd.box_behnken(jd.Problem(jd.cube(3), 15)).shape
    (15, 3)
    """
    import pydoe  # slow to import

    return _laid_out(problem, pydoe.bbdesign(_numeric_factors(problem, "Box–Behnken", 3), center=0), center_points)


def _numeric_factors(problem: Problem, name: str, least: int) -> int:
    if not checked_problem(problem).space.is_process.all():
        raise DesignError(f"A {name} design takes numeric factors only, and no mixture. Use search for this problem.")
    return whole_number(f"The number of factors of a {name} design", len(problem.factors), least, MAX_CLASSICAL_FACTORS)


def _laid_out(problem: Problem, points: Float[np.ndarray, "points k"], center_points: int | None) -> pd.DataFrame:
    tables = []
    for block, size in enumerate(problem.block_sizes):
        centers = (
            max(size - len(points), 1)
            if center_points is None
            else whole_number("center_points", center_points, 0, MAX_RUNS)
        )
        runs = np.vstack([points, np.zeros((centers, points.shape[1]))])
        tables.append(problem.decode(runs))
        if problem.is_blocked:
            tables[-1].insert(0, "block", block + 1)
    table = pd.concat(tables, ignore_index=True)
    if len(table) > problem.runs:
        warnings.warn(
            f"This design has {len(table)} runs, and the problem {problem.runs}, since it is never cut to a fraction "
            "or shared among the blocks. More runs give it a head start in a comparison.",
            stacklevel=3,
        )
    return table
