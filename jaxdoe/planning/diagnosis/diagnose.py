"""From a table of runs to its diagnosis."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import stats

from jaxdoe.analysis.fitting.kenward_roger import KenwardRoger
from jaxdoe.analysis.fitting.least_squares import LinearFit, by_term
from jaxdoe.analysis.fitting.reml import ErrorSpace
from jaxdoe.errors import DesignError, positive_number, probability
from jaxdoe.planning.diagnosis.diagnosis import Diagnosis
from jaxdoe.planning.diagnosis.incomplete_blocks import incomplete_blocks_of
from jaxdoe.planning.diagnosis.over_prior import diagnosis_over_prior
from jaxdoe.planning.diagnosis.power import f_test_power, term_power
from jaxdoe.problem.problem import Problem, checked_problem
from jaxdoe.problem.region.sampling import region_sample

PRIOR_DRAWS = 2**14


def diagnose(
    problem: Problem,
    table: Any,
    *,
    effect: float = 1.0,
    alpha: float = 0.05,
    trials: int | str | None = None,
    dispersion: float | None = None,
) -> Diagnosis:
    """Find what a table of runs can detect, before they are made: its precision, power and aliasing.

    For a curve or another family, the prior says how large the effects are, and the analysis is simulated at it.

    Args:
        problem: the experiment.
        table (DataFrame, Design, mapping or path): the runs, in natural units.
        effect: the size of a term that matters: its coefficient in coded units, over σ.
        alpha: the level of each test.
        trials: of a binomial response in each run, or the column that holds them. For choices, how many answer each
            set. By default 1.
        dispersion: σ² of a normal response, the squared coefficient of variation of a gamma one, or how many times
            their family's variance counts have. By default 1.

    Returns:
        The findings. With a prior, they are a `PriorDiagnosis`.

    >>> import jaxdoe as jd
    >>> problem, runs = jd.Problem({"x": [0, 1]}, 4, "linear"), {"x": [0, 0, 1, 1]}
    >>> jd.diagnose(problem, runs, effect=3).power["pure error"].round(2).tolist()
    [0.84]
    """
    effect, alpha = positive_number("effect", effect), probability("alpha", alpha)
    if checked_problem(problem).likelihood is not None:
        return diagnosis_over_prior(problem, table, effect, alpha, trials, dispersion)
    check_no_family_options(trials, dispersion)
    fit = LinearFit(problem, problem.code_to_judge(table))
    problem, design, covariance = fit.problem, fit.matrices, fit.root[1:] @ fit.root[1:].T
    centered = np.asarray(design.whitened(np.hstack([design.primary, design.potential])))  # type: ignore[arg-type]
    lengths, p = np.linalg.norm(centered, axis=0), problem.model.n_primary
    unit = centered / np.where(lengths > 1e-9, lengths, np.nan)
    everything = problem.primary_terms + problem.potential_terms
    unexplained = fit.residuals(design.potential)
    fractions = np.linspace(0, 1, 101)

    spaces = fit.error_spaces()
    power = term_power(fit, spaces, effect, alpha)
    error_df = _lack_of_fit_error_df(fit, spaces.get("pure error"))

    def lack_of_fit_power(noncentrality: Any) -> Any:
        return f_test_power(noncentrality, fit.lack_of_fit_df, error_df, alpha)

    return Diagnosis(
        problem=problem,
        _runs=fit.runs,
        _aliasing=tuple(fit.aliasing),
        _incomplete=incomplete_blocks_of(problem, fit.runs),
        alpha=alpha,
        effect=effect,
        degrees_of_freedom={
            "blocks": design.blocks.shape[1],
            "model": p,
            "lack of fit": fit.lack_of_fit_df,
            "pure error": fit.pure_error_df,
            **{f"pure error[{each.name}]": fit.runs.pure_error_of(each.name) for each in fit.runs.units.strata},
        },
        coefficients=by_term(
            problem.primary_terms,
            {
                "standard error": np.sqrt(np.diag(covariance)),
                "variance inflation": np.diag(covariance) * lengths[:p] ** 2,
            },
        ),
        power=power,
        variance_ratios=_other_ratios(fit, spaces, effect, alpha, power),
        lack_of_fit_power=float(np.mean(lack_of_fit_power(_prior_noncentralities(unexplained * np.sqrt(design.tau2))))),
        potential_power=by_term(
            problem.potential_terms, {"power": lack_of_fit_power(effect**2 * (unexplained**2).sum(0))}
        ),
        alias=pd.DataFrame(fit.coefficients(design.potential)[1:], problem.primary_terms, problem.potential_terms),
        correlations=pd.DataFrame(unit.T @ unit, everything, everything),
        design_space=pd.DataFrame(
            {
                "fraction": fractions,
                "variance": np.quantile(fit.prediction_variances(region_sample(problem.design_region)), fractions),
            }
        ),
    )


def check_no_family_options(trials: Any, dispersion: Any) -> None:
    if trials is not None or dispersion is not None:
        raise DesignError(
            "trials and dispersion are for a curve or another family. Here, effect= is a multiple of the noise."
        )


def _lack_of_fit_error_df(fit: LinearFit, replicates: ErrorSpace | None) -> float:
    if replicates is None or not fit.ratios:
        return 0 if replicates is None else replicates.df
    full, further = fit.lack_of_fit()
    return KenwardRoger(full, replicates).reference(further).error_df


def _other_ratios(
    fit: LinearFit, spaces: dict[str, ErrorSpace], effect: float, alpha: float, assumed_power: pd.DataFrame
) -> pd.DataFrame:
    rows = []
    for name, ratio in fit.ratios.items() if fit.problem.primary_columns else ():
        for times in (0.1, 1, 10):
            other = fit.at_ratios({name: times * ratio})
            covariance = other.root[1:] @ other.root[1:].T
            power = assumed_power if times == 1 else term_power(other, spaces, effect, alpha)
            d, a = np.exp(np.linalg.slogdet(covariance)[1] / len(covariance)), np.diag(covariance).mean()
            rows.append((name, times * ratio, d, a, power["pure error"].min(), power["residual"].min()))
    return pd.DataFrame(
        rows, columns=["stratum", "variance ratio", "D", "A", "power from pure error", "power from residual"]
    )


def _prior_noncentralities(unexplained: Float[np.ndarray, "n q"]) -> Float[np.ndarray, " draws"]:
    """|unexplained z|² for a fixed quasi-random sample of standard normal z."""
    if unexplained.size == 0:
        return np.array([np.nan])
    eigenvalues = np.linalg.svd(unexplained, compute_uv=False) ** 2
    uniform = stats.qmc.Sobol(len(eigenvalues), rng=0).random(PRIOR_DRAWS)
    return stats.norm.ppf((1 + uniform) / 2) ** 2 @ eigenvalues
