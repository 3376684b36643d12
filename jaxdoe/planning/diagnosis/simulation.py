"""Experiments that are simulated at the prior, and analysed as `analyze` would."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxdoe.analysis.fitting.least_squares import by_term
from jaxdoe.analysis.fitting.maximum_likelihood import Estimator, p_values
from jaxdoe.planning.diagnosis.information import Planned
from jaxdoe.problem.models.prior import Draws

EXPERIMENTS, FEWEST = 2048, 256
WORK = 2e8  # experiments, times runs, times the cube of the parameters
MOST_RUNS = 2e6  # of all the experiments together
NUMBERS_AT_ONCE = 4e6
LACK_OF_FIT, SEPARATION = "\0lack of fit", "\0separation"  # no term has these names


class Simulated(NamedTuple):
    power: pd.DataFrame  # by term
    separation: float
    lack_of_fit: float  # the share of the experiments in which that test rejects


class Simulator:
    def __init__(self, planned: Planned) -> None:
        self.problem, self.dispersion, counts = planned.problem, planned.dispersion, planned.trials
        self.estimator = Estimator(planned.likelihood, planned.runs, counts)
        self.count = int(np.clip(min(WORK / self.estimator.size**3, MOST_RUNS) / len(counts), FEWEST, EXPERIMENTS))
        self.draws = np.resize(self.estimator.likelihood.draws(self.count, seed=2), (self.count, self.estimator.p))

    def run(self, alpha: float, source: str = "auto", contaminated: bool = False) -> Simulated:
        """`contaminated` adds the potential terms, as large as τ² says, and tests only the lack of fit."""
        estimator, rng = self.estimator, np.random.default_rng(0)
        batches = math.ceil(self.count * len(estimator.points) * (4 + estimator.size) / NUMBERS_AT_ONCE)
        outcomes = pd.concat(
            self._outcomes(draws, alpha, source, contaminated, rng)
            for draws in np.array_split(self.draws, min(batches, self.count))
        ).mean()
        if contaminated:
            return Simulated(pd.DataFrame(), np.nan, outcomes[LACK_OF_FIT])
        df = {term: len(own) for term, own in estimator.terms.items()}
        power = by_term(df, {"df": list(df.values()), "power": [outcomes[term] for term in df]})
        return Simulated(power, float(outcomes[SEPARATION]), float(outcomes[LACK_OF_FIT]))

    def _outcomes(
        self, draws: Draws, alpha: float, source: str, contaminated: bool, rng: np.random.Generator
    ) -> pd.DataFrame:
        """For an experiment at each draw: which tests reject, and whether the responses are separated."""
        estimator = self.estimator
        truth = np.pad(draws, ((0, 0), (0, estimator.size - estimator.p)))
        predictors = estimator.likelihood.mean.in_numpy(estimator.points, draws)[0]
        if contaminated:
            sizes = np.sqrt(self.problem.prior_variances * self.dispersion)
            potential = self.problem.model.potential(estimator.points)
            predictors = predictors + sizes * rng.normal(size=(len(draws), len(sizes))) @ potential.T
        responses = estimator.family.simulate(predictors, estimator.trials, self.dispersion, rng)
        starts = truth if estimator.likelihood.mean.curve else estimator.flat_start(responses)
        estimates = estimator.fit(responses, starts)[0]
        found = estimator.at(responses, estimates)
        noise = estimator.noise(found, source)
        outcomes = {LACK_OF_FIT: noise.lack_of_fit_p < alpha}
        if not contaminated:
            outcomes[SEPARATION] = estimator.is_separated(responses, estimates, found)
            for term, statistics in estimator.term_statistics(responses, estimates, found).items():
                outcomes[term] = p_values(statistics, len(estimator.terms[term]), noise) < alpha
        return pd.DataFrame(outcomes)
