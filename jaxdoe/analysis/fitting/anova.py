"""The tests of the model as a whole and of its lack of fit."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import stats

from jaxdoe.analysis.fitting.kenward_roger import KenwardRoger
from jaxdoe.analysis.fitting.least_squares import LinearFit
from jaxdoe.analysis.fitting.reml import ErrorEstimate, ErrorSpace, ratios_of
from jaxdoe.problem.units.units import RUN


def anova_of(
    fit: LinearFit, responses: Float[np.ndarray, " n"], error: ErrorEstimate, replicates: ErrorSpace
) -> pd.DataFrame:
    """By sums of squares, for runs with no random strata. Any covariance is whitened out."""
    (n, b), centered = fit.matrices.blocks.shape, responses - responses.mean()
    whitened, ones = fit.whitened(centered), fit.whitened(np.ones(n))
    total = whitened - ones * (ones @ whitened) / (ones @ ones)
    within_units = whitened - fit.basis[:, :b] @ (whitened @ fit.basis[:, :b])
    residuals, errors = fit.residuals(centered), replicates.residuals(centered[:, None])[:, 0]
    units = {"blocks" if fit.runs.units.is_plain else "units": (b - 1, total - within_units)} if b > 1 else {}
    parts = units | {
        "model": (fit.problem.model.n_primary, within_units - residuals),
        "residual": (fit.residual_df, residuals),
        "lack of fit": (fit.lack_of_fit_df, residuals - errors),
        "pure error": (fit.pure_error_df, errors),
        "total": (n - 1, total),
    }
    squares = {name: (df, float(part @ part) if df else 0.0) for name, (df, part) in parts.items()}
    anova = pd.DataFrame.from_dict(squares, orient="index", columns=["df", "sum of squares"]).rename_axis("source")
    anova["mean square"] = (anova["sum of squares"] / anova["df"]).drop("total")
    # Blocks get no test: unless they are orthogonal to the model, their sum of squares holds its effects too.
    references = {"model": (error.variance, error.df)} if fit.residual_df else {}
    if fit.pure_error_df:
        references["lack of fit"] = anova.loc["pure error", "mean square"], fit.pure_error_df
    variances, df = (pd.Series({name: each[part] for name, each in references.items()}, dtype=float) for part in (0, 1))
    anova["F"] = anova["mean square"] / variances
    anova["p"] = stats.f.sf(anova["F"], anova["df"], df.reindex(anova.index))
    return anova


def lack_of_fit_test(
    fit: LinearFit, responses: Float[np.ndarray, " n"], replicates: ErrorSpace | None
) -> dict[str, float]:
    """With random strata: against a mean for each treatment, as in Gilmour, Goos and Grossmann (arXiv 2504.16531)."""
    if replicates is None or not fit.lack_of_fit_df:
        return {"df": fit.lack_of_fit_df, "error df": 0.0, "F": np.nan, "p": np.nan}
    variances = replicates.estimate(responses)
    full, further = fit.at_ratios(ratios_of(variances)).lack_of_fit()
    return KenwardRoger(full, replicates).test(further, full.coefficients(responses), variances[RUN])
