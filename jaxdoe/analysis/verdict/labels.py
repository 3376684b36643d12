"""Which labels differ, in words and as a table."""

from collections import defaultdict
from contextlib import suppress

import numpy as np

from jaxdoe.analysis.comparisons.means import LevelMeans
from jaxdoe.analysis.fitting.fitted import Fitted
from jaxdoe.analysis.verdict.advice import supports_advice
from jaxdoe.designs.display import Section, rough, with_error
from jaxdoe.errors import DesignError, listing
from jaxdoe.problem.region.factors import Categorical

MOST_SPELLED_OUT = 6  # labels, for which a sentence names every difference
MOST_FACTORS = 6


def labels_that_matter(fitted: Fitted) -> list[LevelMeans]:
    """Those whose own term stands out, from the clearest."""
    p, factors, found = fitted.terms["p"], fitted.problem.factors, list[LevelMeans]()
    if fitted.mean.curve is not None or not supports_advice(fitted) or not fitted.error.variance > 0:
        return []
    for name in p[p < fitted.error.alpha].sort_values(kind="stable").index:
        if isinstance(factors.get(name), Categorical) and len(found) < MOST_FACTORS:
            with suppress(DesignError):
                found.append(LevelMeans(fitted, name))
    return [each for each in found if each.has_tests and not each.cautions]


def sentence_on(means: LevelMeans) -> str:
    table, differs, labels = means.table, means.differs, np.array(means.levels)
    order, estimates = np.argsort(-table["estimate"].to_numpy(), stable=True), table["estimate"].to_numpy()
    opening = f"Of {means.name}{_averaged_over(means)}, "
    if not differs.any():
        return f"{opening}no two labels differ by Tukey's test."

    def named(level: int) -> str:
        return f"{labels[level]} ({with_error(estimates[level], table['standard error'].iloc[level])})"

    if len(labels) <= MOST_SPELLED_OUT:
        above = defaultdict[tuple[int, ...], list[int]](list)  # by the levels that they are above
        for rank, level in enumerate(order):
            above[tuple(other for other in order[rank:] if differs[level, other])].append(level)
        parts = [
            f"{listing(map(named, higher))} {'is' if len(higher) == 1 else 'are'} above {listing(map(named, lower))}"
            for lower, higher in above.items()
            if lower
        ]
        rest = " No other pair differs." if not differs[np.triu_indices(len(labels), 1)].all() else ""
        return f"{opening}{'; '.join(parts)}.{rest}"
    text = (
        f"{opening}{differs.sum() // 2:,} of the {len(labels) * (len(labels) - 1) // 2:,} pairs differ by Tukey's test."
    )
    for end, ranked in {"highest": order, "lowest": order[::-1]}.items():
        alike = [labels[level] for level in ranked[1:] if not differs[ranked[0], level]]
        text += f" The {end} is {named(ranked[0])}, which " + (
            f"cannot be told from {listing(alike, 8)}." if alike else "differs from all the others."
        )
    return text


def _averaged_over(means: LevelMeans) -> str:
    """A warning word, if its effect depends on other factors."""
    fitted = means.fitted
    clear = set(fitted.terms.index[fitted.terms["p"] < fitted.error.alpha])
    others = {
        name: None
        for each in fitted.problem.primary_columns
        if each.term in clear and means.name in each.factors
        for name in each.factors
    }
    others.pop(means.name, None)
    return f", whose effect depends on {listing(others, 6)} and is here averaged" if others else ""


def section_on(means: LevelMeans) -> Section:
    text = (
        "Other labels and blocks are averaged, and numbers are at the middle of their ranges. Labels that share a "
        f"letter do not differ by Tukey's test at alpha = {means.fitted.error.alpha:g}."
    )
    ranked = means.table.sort_values("estimate", ascending=False, kind="stable")
    return Section(f"Means of {means.fitted.mean_name} by {means.name}", text, rough(ranked))
