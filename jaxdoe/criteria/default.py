"""The criterion of a search that is given none."""

from typing import Any

from jaxdoe.problem.problem import Problem

AMPLE_SPARE_RUNS = 5  # beyond the parameters. With fewer, replicates would be too few to estimate the noise well


def default_criterion(problem: Problem) -> tuple[Any, str]:
    """With the reason for it, as the end of a sentence."""
    units, region = problem.unit_columns.units, problem.design_region
    if problem.primary is None:
        is_free = region.table is None and not region.in_mixture.any() and not units.hard and problem.fixed is None
        has_steps = any(getattr(each, "step", None) for each in problem.factors.values())
        return ("MaxPro" if is_free and not has_steps else "Maximin"), "which fills the space without a model"
    if problem.likelihood is not None:
        return "D", "for the most precise estimates at the prior"

    spare = problem.runs - units.fixed.shape[1] - len(problem.primary_columns)
    can_repeat = problem.replicates and not problem.latin and problem.network is None and problem.covariates is None
    if (
        spare < AMPLE_SPARE_RUNS
        or not can_repeat
        or units.strata
        or not problem.primary_columns
        or max(problem.blocks) < 4
    ):
        if problem.potential_columns:
            return "Bayes_D", "for precise estimates that leave some room for the potential terms"
        return "D", "for the most precise estimates"
    if problem.potential_columns:
        return {
            "DP": 1,
            "LoF_DP": 1,
            "MSE_D": 1,
        }, "for precise estimates from replicates, a test of lack of fit, and low bias"
    if _takes_two_levels(problem):  # replicates would cost it its resolution
        return "D", "for the most precise estimates. Give DP for replicates, at the price of more aliasing"
    return "DP", "for precise estimates from replicates. To test the model as well, state potential terms"


def _takes_two_levels(problem: Problem) -> bool:
    region = problem.design_region
    has_powers = any(len(each.parts) > len(each.factors) for each in problem.primary_columns)
    return not (has_powers or region.in_mixture.any() or (region.grid.counts[region.is_categorical] > 2).any())
