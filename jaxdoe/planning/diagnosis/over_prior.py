"""The diagnosis of a design for a curve or another family."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxdoe.analysis.fitting.least_squares import by_term, label_contrasts
from jaxdoe.analysis.fitting.maximum_likelihood import inverse_information
from jaxdoe.criteria.paper import D
from jaxdoe.designs.bounds.weights import Weighing
from jaxdoe.designs.display import Section, model_remarks, rough
from jaxdoe.errors import listing
from jaxdoe.planning.diagnosis.diagnosis import Diagnosis
from jaxdoe.planning.diagnosis.simulation import Simulator
from jaxdoe.problem.models.prior import Draws
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.sampling import spread_points

LOCAL_DRAWS, LOCAL_POINTS, LOCAL_STEPS = 64, 2048, 150
WORRYING_SEPARATION = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class PriorDiagnosis(Diagnosis):
    """The `Diagnosis` for a curve or a family, by simulation at the prior.

    The aliases, correlations and design space are those at the prior's median.

    Attributes:
        power: the share of the experiments in which each term's test rejects.
        coefficients: each parameter's standard error, by its median over the prior.
        separation: the chance of responses for which the usual estimates are infinite.
        efficiency: some draws of the prior, with the `D efficiency %` against the best weights for each.
    """

    separation: float = 0.0
    efficiency: pd.DataFrame = field(default_factory=pd.DataFrame)
    _assumed: str = ""
    _real_terms: tuple[str, ...] = ()

    def verdict(self) -> list[str]:
        lines = [self._of_power(), self._of_separation(), self._of_efficiency(), self._of_lack_of_fit()]
        return list(filter(None, [*lines, model_remarks(self.problem)]))

    def _of_power(self) -> str:
        text = "These runs can estimate every parameter."
        power = self.power["power"][list(self._real_terms)]
        counts = self.degrees_of_freedom
        if self.problem.family in ("normal", "gamma") and not counts["lack of fit"] + counts["pure error"]:
            return f"{text} Nothing is left to estimate the noise from, so no parameter has a test."
        if not len(power):
            return f"{text} The prior holds every term at 0, so give one that has the effects you hope to find."
        text += f" If the truth is as the prior says, {self._assumed}, the power to tell a parameter from 0 is "
        if power.max() - power.min() < 0.005:
            return f"{text}{power.max():.2f}."
        return f"{text}from {power.min():.2f} ({power.idxmin()}) to {power.max():.2f} ({power.idxmax()})."

    def _of_separation(self) -> str:
        if self.problem.family not in ("binomial", "poisson"):
            return ""
        chance = f"{self.separation:.0%}" if self.separation >= 0.01 else "under 1%"
        text = f"The chance that the responses split so cleanly that an estimate is infinite (separation) is {chance}."
        if self.separation > WORRYING_SEPARATION:
            text += " The estimates would then be rough, so add trials or runs."
        return text

    def _of_efficiency(self) -> str:
        values = self.efficiency.iloc[:, -1]
        if len(values) == 1:
            return f"At the guessed parameters, they are {values.iloc[0]:.0f}% as D-efficient as the best weights."
        low, middle, high = values.quantile([0.1, 0.5, 0.9])
        return (
            f"Against the best design for parameters that are known, their D-efficiency is typically {middle:.0f}%, "
            f"and from {low:.0f}% to {high:.0f}% for eight in ten of the prior's draws."
        )

    def _of_lack_of_fit(self) -> str:
        counts = self.degrees_of_freedom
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
            Section("Degrees of freedom", "What the runs are spent on.", pd.DataFrame([counts])),
            Section(
                "Precision", "The typical standard error of each parameter, over the prior.", rough(self.coefficients)
            ),
            Section("Power for each term", text, rough(self.power)),
            *label_contrasts(self.problem),
        ]


def diagnosis_over_prior(
    problem: Problem, table: Any, effect: float, alpha: float, trials: Any, dispersion: float | None
) -> PriorDiagnosis:
    simulator = Simulator(problem, table, trials, dispersion)
    problem, estimator, simulated = simulator.problem, simulator.estimator, simulator.run(alpha)
    names, p, draws = estimator.likelihood.names, estimator.p, estimator.likelihood.draws(LOCAL_DRAWS, seed=3)
    middle = np.median(simulator.draws, axis=0, keepdims=True)
    coefficients = np.pad(np.vstack([middle, draws]), ((0, 0), (0, estimator.size - p)))
    found = estimator.at(np.full((1, 1), 0.5), coefficients)  # the rows are the same for any response
    covariances = simulator.dispersion * inverse_information(found.rows)[:, :p, :p]
    errors = np.median(np.sqrt(np.diagonal(covariances[1:], axis1=1, axis2=2)), axis=0)

    potential = found.roots[0, :, None] * problem.model.potential(estimator.points)
    columns = np.hstack([found.rows[0, :, :p], potential])
    unit, everything = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300), names + problem.potential_terms
    predictors, slopes = estimator.likelihood.mean.in_numpy(spread_points(problem.design_region, LOCAL_POINTS), middle)
    rows, fractions = estimator.family.link.slope(predictors[0])[:, None] * slopes[0], np.linspace(0, 1, 101)
    variances = np.sum(rows @ covariances[0] * rows, axis=1) / simulator.dispersion
    return PriorDiagnosis(
        problem=problem,
        alpha=alpha,
        effect=effect,
        degrees_of_freedom={
            "blocks": estimator.size - p,
            "model": p,
            "lack of fit": estimator.lack_of_fit_df,
            "pure error": estimator.pure_error_df,
        },
        coefficients=by_term(names, {"standard error": errors}),
        power=simulated.power,
        lack_of_fit_power=simulator.run(alpha, contaminated=True).lack_of_fit if potential.size else np.nan,
        potential_power=pd.DataFrame(columns=["power"]),
        alias=pd.DataFrame(np.linalg.lstsq(found.rows[0], potential)[0][:p], names, problem.potential_terms),
        correlations=pd.DataFrame(unit.T @ unit, everything, everything),
        design_space=pd.DataFrame({"fraction": fractions, "variance": np.quantile(variances, fractions)}),
        variance_ratios=pd.DataFrame(),
        separation=simulated.separation,
        efficiency=_local_efficiencies(simulator, draws),
        _assumed=_assumed(simulator),
        _real_terms=tuple(simulator.real_terms),
    )


def _assumed(simulator: Simulator) -> str:
    family, trials = simulator.problem.family, simulator.estimator.trials
    if family == "binomial":
        return "with one trial in each run" if trials.max() == 1 else f"with {trials.mean():.3g} trials in a run"
    if family == "normal":
        return f"with noise of standard deviation {simulator.dispersion**0.5:.3g}"
    return f"with a dispersion of {simulator.dispersion:g}"


def _local_efficiencies(simulator: Simulator, draws: Draws) -> pd.DataFrame:
    """Blocks are left out on both sides."""
    problem, own = simulator.problem, simulator.estimator.points
    points = np.vstack([own, spread_points(problem.design_region, LOCAL_POINTS)])
    shares = np.pad(simulator.estimator.trials, (0, len(points) - len(own)))
    efficiencies = []
    for draw in draws:
        weighing = Weighing(problem, {D(): 1.0}, points, draw[None], counts_pinned=False)
        rows = weighing.rows(points)
        best = weighing.improved(
            rows, np.full(len(points), 1 / len(points)), LOCAL_STEPS * (1 if len(draws) > 1 else 20)
        )[0]
        gap = weighing.read(rows, best).log_value - weighing.read(rows, shares / shares.sum()).log_value
        efficiencies.append(100 * np.exp(min(gap, 0)))
    return pd.DataFrame(draws, columns=simulator.estimator.likelihood.names).assign(**{"D efficiency %": efficiencies})
