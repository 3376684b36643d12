"""The diagnosis of a design for a curve or another family."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxdoe.analysis.fitting.least_squares import label_contrasts
from jaxdoe.criteria.over_prior import mean_slopes
from jaxdoe.criteria.paper import D
from jaxdoe.criteria.scoring import parameter_count
from jaxdoe.designs.bounds.weights import Weighing
from jaxdoe.designs.display import Section, model_remarks, rough, significant
from jaxdoe.errors import listing
from jaxdoe.planning.diagnosis.diagnosis import Diagnosis
from jaxdoe.planning.diagnosis.information import RELATIVE, Planned
from jaxdoe.planning.diagnosis.simulation import Simulator
from jaxdoe.problem.curves.stated import StatedCurve
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.sampling import spread_points

LOCAL_POINTS, LOCAL_STEPS = 2048, 150
ENTANGLED = 0.98  # the correlation of two estimates
POORLY_KNOWN = 50  # a relative standard error, in percent
WORRYING_SEPARATION = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class PriorDiagnosis(Diagnosis):
    """The `Diagnosis` for a curve or a family, at the prior.

    Power is by simulation, or by large-sample theory where fits are slow: with a solver, several outputs, variance=,
    random strata or choices.

    The aliases, correlations and design space are those at the prior's median.

    Attributes:
        power: the share of the experiments in which each term's test rejects.
        coefficients: each parameter's standard error, and its `relative standard error %`, by their medians over the
            prior. With random=, the variances are among them.
        entangled: the pairs of parameters whose estimates have a correlation beyond 0.98, either way.
        separation: the chance of responses for which the usual estimates are infinite. NaN without a simulation.
        efficiency: some draws of the prior, with the `D efficiency %` against the best weights for each.
    """

    separation: float = 0.0
    efficiency: pd.DataFrame = field(default_factory=pd.DataFrame)
    entangled: pd.DataFrame = field(default_factory=pd.DataFrame)
    _is_simulated: bool = True
    _assumed: str = ""
    _real_terms: tuple[str, ...] = ()

    def verdict(self) -> list[str]:
        lines = [
            self._of_power(),
            self._of_precision(),
            self._of_separation(),
            self._of_efficiency(),
            self._of_lack_of_fit(),
        ]
        return list(filter(None, [*lines, model_remarks(self.problem)]))

    @property
    def _has_independent_runs(self) -> bool:
        """Or else they have no best weights, and no test against pure error."""
        return len(self.efficiency) > 0

    def _of_power(self) -> str:
        text = "These runs can estimate every parameter."
        power = self.power["power"][list(self._real_terms)]
        counts = self.degrees_of_freedom
        if self.problem.family in ("normal", "gamma") and not counts["lack of fit"] + counts["pure error"]:
            return f"{text} Nothing is left to estimate the noise from, so no parameter has a test."
        if not len(power):
            return f"{text} The prior holds every term at 0, so give one that has the effects you hope to find."
        truth = "the truth is as the prior says"
        if self.problem.likelihood is not None and self.problem.likelihood.is_linear:
            truth = f"each term is {self.effect:g} times the noise"
        text += f" If {truth}, {self._assumed}, the power to tell a parameter from 0 is "
        text += "" if self._is_simulated else "about "
        if power.max() - power.min() < 0.005:
            return f"{text}{power.max():.2f}."
        return f"{text}from {power.min():.2f} ({power.idxmin()}) to {power.max():.2f} ({power.idxmax()})."

    def _of_precision(self) -> str:
        """A coefficient of a linear predictor may well be near 0, so only a curve's are set against their sizes."""
        relative, sentences = self.coefficients[RELATIVE].dropna(), []
        if isinstance(self.problem.primary, StatedCurve) and len(relative):
            sentences.append(
                f"The largest relative standard error is {significant(relative.max(), 2)}%, of {relative.idxmax()}."
            )
            if (relative > POORLY_KNOWN).sum() > 1:
                sentences.append(
                    f"It is over {POORLY_KNOWN}% for: {listing(relative.index[relative > POORLY_KNOWN], 8)}."
                )
        if len(self.entangled):
            pairs = (f"{first} and {second} ({value:.3f})" for first, second, value in self.entangled.to_numpy())
            sentences.append(
                f"These can hardly be told apart, by the correlation of their estimates: {listing(pairs, 6)}."
            )
        return " ".join(sentences)

    def _of_separation(self) -> str:
        if self.problem.family not in ("binomial", "poisson") or not self._is_simulated:
            return ""
        chance = f"{self.separation:.0%}" if self.separation >= 0.01 else "under 1%"
        text = f"The chance that the responses split so cleanly that an estimate is infinite (separation) is {chance}."
        if self.separation > WORRYING_SEPARATION:
            text += " The estimates would then be rough, so add trials or runs."
        return text

    def _of_efficiency(self) -> str:
        values = self.efficiency.iloc[:, -1]
        if not len(values):
            return ""
        if len(values) == 1:
            return f"At the guessed parameters, they are {values.iloc[0]:.0f}% as D-efficient as the best weights."
        low, middle, high = values.quantile([0.1, 0.5, 0.9])
        return (
            f"Against the best design for parameters that are known, their D-efficiency is typically {middle:.0f}%, "
            f"and from {low:.0f}% to {high:.0f}% for eight in ten of the prior's draws."
        )

    def _of_lack_of_fit(self) -> str:
        counts = self.degrees_of_freedom
        if not self._has_independent_runs:
            return ""
        if not counts["lack of fit"]:
            return "They cannot test for lack of fit, since they have only the settings that the model needs."
        if not counts["pure error"] and self.problem.family in ("normal", "gamma"):
            return "They cannot test for lack of fit, since they have no replicates."
        if np.isnan(self.lack_of_fit_power):
            return ""
        return (
            "If the potential terms are as large as you expect, "
            f"the lack-of-fit test will show it {self.lack_of_fit_power:.0%} of the time."
        )

    def all_sections(self) -> list[Section]:
        counts = {name: count for name, count in self.degrees_of_freedom.items() if name != "blocks" or count}
        text = f"The chance that its test rejects at alpha = {self.alpha:g}, {self._assumed}."
        if idle := [term for term in self.power.index if term not in self._real_terms]:
            text += f" It is a false alarm for those that the prior holds at 0: {listing(idle, 8)}."
        return [
            Section("Verdict", "\n".join(self.verdict()), None),
            *(
                [Section("Degrees of freedom", "What the runs are spent on.", pd.DataFrame([counts]))]
                if self._has_independent_runs
                else []
            ),
            Section(
                "Precision", "The typical standard error of each parameter, over the prior.", rough(self.coefficients)
            ),
            Section("Power for each term", text, rough(self.power)),
            *label_contrasts(self.problem),
        ]


def diagnosis_over_prior(
    problem: Problem, table: Any, effect: float, alpha: float, trials: Any, dispersion: float | None
) -> PriorDiagnosis:
    planned = Planned(problem, table, trials, dispersion)
    problem, names, design, m = planned.problem, planned.names, planned.designs[0], problem.n_outputs
    if planned.can_be_simulated:
        simulator = Simulator(planned)
        power, separation, _ = simulator.run(alpha)
        lack_of_fit = simulator.run(alpha, contaminated=True).lack_of_fit if problem.potential_columns else np.nan
    else:
        power, separation, lack_of_fit = planned.power(effect, alpha), np.nan, planned.lack_of_fit_power(alpha)

    outputs = [f" of {name}" for name in planned.likelihood.outputs] if m > 1 else [""]
    potential = [term + output for term in problem.potential_terms for output in outputs]
    columns, everything = np.nan_to_num(np.hstack([design.primary, design.potential])), names + potential
    unit, (primary, feared) = (
        columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300),
        np.hsplit(design.whitened(columns), [len(names)]),
    )
    return PriorDiagnosis(
        _runs=planned.runs,
        problem=problem,
        alpha=alpha,
        effect=effect,
        degrees_of_freedom={
            "blocks": parameter_count(problem, planned.runs) - len(planned.likelihood.parameters),
            "model": len(planned.likelihood.parameters),
            "lack of fit": planned.lack_of_fit_df,
            "pure error": planned.pure_error_df,
        },
        coefficients=planned.precision(),
        power=power,
        lack_of_fit_power=lack_of_fit,
        potential_power=pd.DataFrame(columns=["power"]),
        alias=pd.DataFrame(np.linalg.lstsq(primary, feared)[0], names, potential),
        correlations=pd.DataFrame(unit.T @ unit, everything, everything),
        design_space=_design_space(planned),
        variance_ratios=pd.DataFrame(),
        separation=separation,
        efficiency=_local_efficiencies(planned),
        entangled=_entangled(planned),
        _assumed=_assumed(planned),
        _real_terms=tuple(planned.real_terms),
        _is_simulated=planned.can_be_simulated,
    )


def _design_space(planned: Planned) -> pd.DataFrame:
    """At the prior's median, and over all the outputs."""
    likelihood, design, fractions = planned.likelihood, planned.designs[0], np.linspace(0, 1, 101)
    points, middle = (
        spread_points(planned.problem.design_region, _point_count(planned)),
        np.median(planned.draws, axis=0),
    )
    rows, rest = mean_slopes(likelihood.mean, points, middle[:, None])[:, :, 0], 0.0
    if planned.problem.has_nuisance_intercept:
        rows, rest = rows[:, 1:] - design.average_block @ design.primary, design.effects.average_variance
    covariance = planned.covariances[0, : rows.shape[1], : rows.shape[1]]
    variances = (rest + np.sum(rows @ covariance * rows, axis=1)) / planned.dispersion
    return pd.DataFrame({"fraction": fractions, "variance": np.quantile(variances, fractions)})


def _point_count(planned: Planned) -> int:
    return LOCAL_POINTS // 8 if planned.likelihood.is_costly else LOCAL_POINTS


def _entangled(planned: Planned) -> pd.DataFrame:
    covariances, names = planned.covariances[1:], np.array(planned.names)
    errors = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    correlations = np.median(covariances / errors[:, :, None] / errors[:, None], axis=0)
    firsts, seconds = np.nonzero(np.triu(np.abs(correlations) > ENTANGLED, 1))
    table = pd.DataFrame(
        {"first": names[firsts], "second": names[seconds], "correlation": correlations[firsts, seconds]}
    )
    return table.sort_values("correlation", key=abs, ascending=False, ignore_index=True)


def _assumed(planned: Planned) -> str:
    family, trials = planned.problem.family, planned.trials
    if family == "choice":
        return "with one answer to each set" if trials[0] == 1 else f"with {trials[0]:g} answers to each set"
    if family == "binomial":
        return "with one trial in each run" if trials.max() == 1 else f"with {trials.mean():.3g} trials in a run"
    if family == "normal" and planned.problem.variance is None:
        return f"with noise of standard deviation {planned.dispersion**0.5:.3g}"
    return f"with a dispersion of {planned.dispersion:g}"


def _local_efficiencies(planned: Planned) -> pd.DataFrame:
    """Blocks are left out on both sides. Runs that are not independent have no best weights, and so no rows."""
    problem, own, draws = planned.problem, planned.runs.points, planned.draws
    if planned.is_mixed or planned.likelihood.is_choice:
        draws = draws[:0]
    points = np.vstack([own, spread_points(problem.design_region, _point_count(planned))])
    shares, efficiencies = np.pad(planned.trials, (0, len(points) - len(own))), []
    for draw in draws:
        weighing = Weighing(problem, {D(): 1.0}, points, draw[None], counts_pinned=False)
        rows, steps = weighing.rows(points), LOCAL_STEPS * (1 if len(draws) > 1 else 20)
        best = weighing.improved(rows, np.full(len(points), 1 / len(points)), steps)[0]
        gap = weighing.read(rows, best).log_value - weighing.read(rows, shares / shares.sum()).log_value
        efficiencies.append(100 * np.exp(min(gap, 0)))
    return pd.DataFrame(draws, columns=planned.likelihood.names).assign(**{"D efficiency %": efficiencies})
