"""How well labels can be compared in blocks that are too small for them all."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdoe.designs.block_efficiency import best_factors, efficiency_factors, harmonic_mean, incidence
from jaxdoe.designs.display import Section, rough
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.factors import Categorical
from jaxdoe.problem.units.runs import Runs
from jaxdoe.problem.units.units import Grouping, Labels


class BlockComparisons(NamedTuple):
    efficiency_factors: pd.DataFrame
    concurrences: dict[tuple[str, str], pd.DataFrame]

    def verdict(self) -> list[str]:
        sentences = []
        for name, (factor, bound) in self.efficiency_factors.iterrows():
            text = f"The units are too small for all the labels of {name}, and its efficiency factor is {factor:.4f}."
            if factor == 0:
                text += " So some labels cannot be compared within the units."
            elif factor > bound - 1e-9:
                text += " That is the most that these units and this replication allow."
            elif np.isfinite(bound):
                text += f" With this replication, none can exceed {bound:.4f}."
            sentences.append(text)
        return sentences

    def sections(self) -> list[Section]:
        rows = [
            (factor, units, times, pairs)
            for (factor, units), table in self.concurrences.items()
            for times, pairs in zip(
                *np.unique(table.to_numpy()[np.triu_indices(len(table), 1)], return_counts=True), strict=True
            )
        ]
        return [
            Section(
                "Efficiency factors",
                "The share of the information on the labels that is left within the units. Complete blocks have 1.",
                rough(self.efficiency_factors, 4),
            ),
            Section(
                "How often each pair of labels meets",
                "Labels that meet more often are compared more precisely.",
                pd.DataFrame(rows, columns=["factor", "in one", "times", "pairs"]),
            ),
        ]


NO_INCOMPLETE_BLOCKS = BlockComparisons(pd.DataFrame(columns=["efficiency factor", "upper bound"]), {})


def incomplete_blocks_of(problem: Problem, runs: Runs) -> BlockComparisons:
    """For each factor in the model that changes from run to run, and has more labels than some unit has runs."""
    units, rows, concurrences = runs.units, {}, {}
    groupings = [each for each in (units.blocks, *units.strata) if each.count > 1]
    in_model = {name for column in problem.primary_columns for name in column.factors}
    for position, (name, factor) in enumerate(problem.factors.items()):
        if not isinstance(factor, Categorical) or name not in in_model or position in units.hard_factors:
            continue
        small = [each for each in groupings if np.bincount(each.labels).min() < len(factor.labels)]
        present, labels = np.unique(runs.points[:, position].astype(int), return_inverse=True)
        if not small or len(present) < 2:
            continue
        rows[name] = harmonic_mean(efficiency_factors(labels, groupings)), _bound(labels, groupings, units.complete)
        names = [factor.labels[each] for each in present]
        for each in small:
            counts = incidence(labels, each.labels)
            concurrences[name, each.name] = pd.DataFrame(counts @ counts.T, names, names)
    table = pd.DataFrame.from_dict(rows, orient="index", columns=NO_INCOMPLETE_BLOCKS.efficiency_factors.columns)
    return BlockComparisons(table.rename_axis("factor"), concurrences)


def _bound(labels: Labels, groupings: list[Grouping], replicates: Grouping | None) -> float:
    """NaN where the labels are not equally replicated."""
    if np.ptp(np.bincount(labels)):
        return np.nan
    if replicates is not None and np.ptp(incidence(labels, replicates.labels), axis=0).any():
        replicates = None
    return harmonic_mean(best_factors(labels.max() + 1, groupings, replicates))
