"""Any designs side by side."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxdoe.criteria.compound import as_compound, counts_in
from jaxdoe.designs.evaluation import evaluate
from jaxdoe.errors import DesignError
from jaxdoe.planning.design_table import efficiency, efficiency_column
from jaxdoe.problem.problem import Problem, checked_problem


def compare(problem: Problem, designs: Mapping[Any, Any], criterion: Any = None) -> pd.DataFrame:
    """Set any designs side by side. A design with more runs has a head start.

    Args:
        problem: the experiment.
        designs: each label's design, table or path.
        criterion (str, Criterion, function or mapping): adds its parts, and their compound as "value".

    Returns:
        A row for each design: its values, and its efficiencies against the best of these designs.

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
