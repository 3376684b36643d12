"""The tables that an analysis prints below its verdict, each with a caption that says how to read it."""

from contextlib import suppress

import numpy as np
import pandas as pd

from jaxdoe.analysis.fitting import lenth
from jaxdoe.analysis.fitting.fitted import Fitted
from jaxdoe.analysis.fitting.least_squares import label_contrasts
from jaxdoe.analysis.fitting.mixed import MixedFit
from jaxdoe.analysis.fitting.posterior import NO_POSTERIOR_TEST
from jaxdoe.analysis.surface.canonical import has_every_square, stationary_point_of
from jaxdoe.analysis.surface.equation import equation_of, formula_text
from jaxdoe.designs.display import Section, rough
from jaxdoe.errors import DesignError, listing
from jaxdoe.problem.curves.stated import StatedCurve
from jaxdoe.problem.units.units import RUN


def tables_of(fitted: Fitted) -> list[Section]:
    return [
        *_equation(fitted),
        _coefficients(fitted),
        *label_contrasts(fitted.problem),
        *_covariates(fitted),
        *_lenth(fitted),
        *_variances(fitted),
        *_tests(fitted),
        *([] if isinstance(fitted.fit, MixedFit) else [_anova(fitted)]),
        *_posterior(fitted),
    ]


def _equation(fitted: Fitted) -> list[Section]:
    primary = fitted.problem.primary
    if isinstance(primary, StatedCurve) and (lines := primary.equations(fitted.scale_name)):
        values = listing(f"{name} = {value:.6g}" for name, value in equation_of(fitted).items())
        return [Section("Equation", "\n".join([*lines, f"with {values}."]), None, is_equation=True)]
    if not isinstance(primary, str):
        return []
    text = f"{fitted.scale_name} = {formula_text(equation_of(fitted), fitted.problem.factors)}\n"
    text += "The factors are in natural units. Keep every digit, since terms may nearly cancel."
    if fitted.problem.design_region.is_categorical.any():
        text += " A name with a label in brackets is 1 for that label, and 0 for any other."
    if any(column.of_neighbours for column in fitted.problem.primary_columns):
        text += " It holds for a unit of average degree, whose neighbours all have its own settings."
    if opt_out := fitted.problem.opt_out:
        text += f" The utility of {opt_out!r} is {fitted.estimates[-1]:.6g}."
    if fitted.covariate_fit is not None:
        text += " It holds for the average unit. For another, add the effects of the covariates."
    with suppress(DesignError):
        if has_every_square(fitted.problem):
            text += f"\n{stationary_point_of(fitted, None)}"
    return [Section("Equation", text, None, is_equation=True)]


def _coefficients(fitted: Fitted) -> Section:
    error, problem = fitted.error, fitted.problem
    if fitted.mean.curve is not None:
        sentences = ["They are the curve's parameters, whose intervals hold as far as it is nearly linear in them."]
    elif problem.orthonormalize:
        sentences = ["They are those of the orthonormalized columns."]
    else:
        sentences = ["They are in coded units, in which each factor's range runs from -1 to 1."]
    sentences.append(f"Lower and upper are the ends of {100 * (1 - error.alpha):g}% intervals.")
    if fitted.fit.ratios and error.source != lenth.SOURCE:
        sentences.append(f"The variances come from {error.source} by REML, with Kenward and Roger's df.")
    elif isinstance(fitted.fit, MixedFit):
        df = f", on the {error.df:g} df between the units" if np.isfinite(error.df) else ""
        sentences.append(f"They are for the typical unit, by maximum likelihood with {error.source}{df}.")
    elif np.isinf(error.df):
        sentences.append(f"They rest on {error.source}.")
    elif problem.family != "normal" or problem.variance is not None:
        sentences.append(f"The dispersion is {error.variance:.3g}, from {error.source} on {error.df:.3g} df.")
    else:
        sentences.append(f"The noise is s = {error.variance**0.5:.3g}, from {error.source} on {error.df:.3g} df.")
    if error.source == "residual":
        reason = "So" if fitted.fit.pure_error_df else "There is no pure error, so"
        sentences.append(f"{reason} the intervals hold only if the model is right.")
    if any(column.of_neighbours for column in problem.primary_columns):
        sentences.append("A term in neighbours(...) gives the effect of one neighbour, on an edge of weight 1.")
    if problem.design_region.in_mixture.any():
        sentences.append(
            "A mixture's components instead run from 0 at their least to 1 at their greatest. The rows mixture[1] and "
            "so on are contrasts of the region's corners: the profiles show what each component does."
        )
    return Section(
        f"Coefficients for {fitted.scale_name}", " ".join(sentences), rough(_without_infinite_df(fitted.coefficients))
    )


def _without_infinite_df(table: pd.DataFrame) -> pd.DataFrame:
    return table.drop(columns="df").rename(columns={"t": "z"}) if np.isinf(table["df"]).all() else table


def _tests(fitted: Fitted) -> list[Section]:
    if fitted.mean.curve is not None:  # they are those of the coefficients
        return []
    text = "Each test asks whether the term adds anything to a model that has all the others. A small p says it does."
    table = fitted.terms
    if np.isinf(fitted.error.df):
        statistic = "Wald's chi-squared" if isinstance(fitted.fit, MixedFit) else "fall in deviance"
        table = pd.DataFrame({"df": table["df"], statistic: table["df"] * table["F"], "p": table["p"]})
    return [Section("Tests of the terms", text, rough(table))]


def _anova(fitted: Fitted) -> Section:
    if fitted.problem.family != "normal":
        against = "equal chances" if fitted.problem.family == "choice" else "a constant"
        text = f"The model is set against {against}. Lack of fit is tested by its part of Pearson's statistic."
        return Section("Analysis of deviance", text, rough(fitted.anova, 4))
    text = f"Each test is against {fitted.error.source}"
    if fitted.error.source != "pure error" and fitted.fit.pure_error_df:
        text += ", but that of lack of fit against pure error"
    text += ". A small p for lack of fit says that the model misses something."
    if "curvature" in fitted.anova.index:
        text += " Curvature is the part of the lack of fit that sets the center runs against the corners."
    shares = {
        "R2": fitted.r_squared,
        "Adjusted R2": fitted.adjusted_r_squared,
        "Predicted R2": fitted.predicted_r_squared,
    }
    text += "".join(f" {name} = {share:.3f}." for name, share in shares.items() if np.isfinite(share))
    return Section("Analysis of variance", text, rough(fitted.anova, 4))


def _covariates(fitted: Fitted) -> list[Section]:
    if (own := fitted.covariate_fit) is None:
        return []
    sections = []
    if own.names:
        scale = "the response" if fitted.scale_name == fitted.response else fitted.scale_name
        text = f"The change in {scale} for one natural unit of a number, or from the first label to another."
        if own.products:
            text += " A product gives that change in a coded coefficient."
        sections.append(Section("Effects of the covariates", text, rough(own.coefficients)))
        text = "Each test asks whether the covariate adds anything to the model."
        sections.append(Section("Tests of the covariates", text, rough(own.terms)))
    if own.tangled:
        text = f"These are allowed for, but their effects cannot be told from other units': {listing(own.tangled)}."
        sections.append(Section("Covariates without estimates", text, None))
    return sections


def _lenth(fitted: Fitted) -> list[Section]:
    if not fitted.has_use_for_lenth:
        return []
    text = (
        "If most terms are negligible, an estimate beyond its margin is likely to be real. "
        "The simultaneous margin allows for the number of terms."
    )
    shown = ["estimate", "margin", "simultaneous margin"]
    if fitted.fit.ratios:
        shown.append("stratum")
    return [Section("Lenth's margins", text, rough(fitted.lenth[shown]))]


def _variances(fitted: Fitted) -> list[Section]:
    if isinstance(fitted.fit, MixedFit):
        of_logs = fitted.mean.curve is not None and any(each.random for each in fitted.problem.strata.values())
        text = (
            f"How much {'the logarithms of the parameters' if of_logs else 'the predictors'} differ between the units."
        )
        return [Section("Variance components", text, rough(fitted.fit.variances))]
    if not fitted.fit.ratios:
        return []
    variances = pd.Series(fitted.variance_components).rename_axis("stratum")
    table = pd.DataFrame({"variance": variances, "ratio to the runs'": variances / variances[RUN]})
    text = f"How much the units of each stratum differ by chance, from {fitted.error.source}."
    return [Section("Variance components", text, rough(table))]


def _posterior(fitted: Fitted) -> list[Section]:
    if (posterior := fitted.posterior) is None:
        return []
    text = "How large the terms that were not fitted seem to be, given these runs and tau2. "
    if np.isfinite(posterior.threshold):
        level = f"{100 * (1 - fitted.error.alpha):g}%"
        text += "They could all be 0" if posterior.contains() else "They are not all 0"
        text += f", by their joint {level} credible region. That rests on the {posterior.error.source}"
        text += "." if fitted.fit.ratios else f", with {posterior.error.df} df."
    else:
        text += NO_POSTERIOR_TEST
    return [Section("Posterior of the potential terms", text, rough(posterior.table))]
