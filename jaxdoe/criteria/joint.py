"""Pure error in several strata. Each term takes its own stratum's F quantile. With one, these are the paper's."""

from jaxdoe.criteria.summary import Scalar, Subset, Summary


def log_joint_f(
    summary: Summary, alpha: float, *models: str, numerator_df: int | None = None, subset: Subset | None = None
) -> Scalar:
    """log ∏ F(mₛ, dₛ; 1 - α)^(mₛ/m), where stratum s carries mₛ of the m columns of these models, or of the subset."""
    counts = summary.terms.counts(*models) if summary.terms else [sum(getattr(summary, f"n_{each}") for each in models)]
    if subset is not None:
        strata = [summary.terms.primary[each] if summary.terms else 0 for each in subset.positions]
        counts = [strata.count(stratum) for stratum in range(len(counts))]
    first, *rest = (
        count / sum(counts) * summary.log_f_quantile(numerator_df or count, alpha, stratum)
        for stratum, count in enumerate(counts)
        if count
    )
    return sum(rest, first)


def log_interval_squares(summary: Summary, alpha: float, trace: str) -> Scalar:
    """log Σⱼ wⱼ vⱼ F(1, d of j's stratum; 1 - α), for the trace "variance" or "posterior_variance".

    An entry of W that joins two strata takes the geometric mean of their quantiles.
    """
    if summary.terms is None:
        return summary.xp.log(getattr(summary, trace)) + summary.log_f_quantile(1, alpha)
    total, lacks_df = 0.0, False
    for pair, part in getattr(summary, f"{trace}_parts").items():
        log_quantile = (summary.log_f_quantile(1, alpha, pair[0]) + summary.log_f_quantile(1, alpha, pair[1])) / 2
        total += part * summary.xp.exp(summary.xp.where(summary.xp.isinf(log_quantile), 0, log_quantile))
        lacks_df |= summary.xp.isinf(log_quantile) & (part != 0)  # a stratum with no weight needs no pure error
    return summary.xp.where(lacks_df, summary.xp.inf, summary.xp.log(total))
