"""The likelihood of a model with random effects, by Laplace's method, and its maximum.

Each effect is its standard deviation times a standard normal u. With û the likeliest u for the responses,

    -2 log L = -2 log p(y | û) + û'û + log det(I + Z'WZ),

where Z holds the predictors' slopes by u at û, and W the rows' expected information. That is as lme4 has it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse, special
from scipy.optimize import minimize
from scipy.sparse.linalg import splu

from jaxdoe.analysis.fitting.maximum_likelihood import Estimator, inverse_information
from jaxdoe.problem.units.units import Columns, combined

ByRow = Float[np.ndarray, " n"]
Unknowns = Float[np.ndarray, " unknowns"]  # the coefficients, the standard deviations, and any log dispersion

MOST_STEPS, AT_THE_MODE = 100, 1e-9
LONGEST_STEP = 1.5  # of an effect on the logarithm of a parameter
PROBE, WIDE_PROBE = 0.04, 0.15  # in standard errors, for slopes and for curvatures
FLAT = 3e-3  # a slope of -2 log L, for one standard error
IMPOSSIBLE = 1e12


class Mode(NamedTuple):
    """At some effects u."""

    effects: Float[np.ndarray, " q"]
    penalised: float  # -2 log p(y | u) + u'u
    predictors: ByRow
    slopes: Columns  # by the coefficients
    by_effects: sparse.csr_array  # Z
    scores: ByRow  # of the log likelihood, by the predictors
    weights: ByRow


class Maximum(NamedTuple):
    unknowns: Unknowns
    covariance: Float[np.ndarray, "unknowns unknowns"]
    mode: Mode
    has_converged: bool


class _Known(NamedTuple):
    """A mode, and how it moves with the unknowns. The next is then sought from near by."""

    unknowns: Unknowns
    effects: Float[np.ndarray, " q"]
    drifts: Float[np.ndarray, "q unknowns"]


class Laplace:
    def __init__(self, estimator: Estimator, responses: ByRow) -> None:
        self.estimator, self.responses, self.population = estimator, responses, estimator.likelihood.population
        self.strata, self.family = estimator.runs.units.varying_strata, estimator.family
        if self.population is None:  # each output has effects of its own
            self.names = [each.name for each in self.strata]
            labelings = [combined([each.labels, estimator.outputs]) for each in self.strata]
        else:
            self.names = estimator.likelihood.variance_names[: len(self.population.variances)]
            self.varying = [estimator.likelihood.names.index(name) for name in self.population.variances]
            labelings = [combined([self.strata[0].labels])] * len(self.varying)
        counts = np.array([each.max() + 1 for each in labelings])
        self.places: Int[np.ndarray, "n r"] = np.column_stack(labelings) + np.cumsum(counts) - counts  # in u
        self.counts, size = counts, estimator.size + len(counts) + self.family.has_dispersion
        self._last = _Known(np.zeros(size), np.zeros(counts.sum()), np.zeros((counts.sum(), size)))

    def parts(self, unknowns: Unknowns) -> tuple[np.ndarray, np.ndarray, float]:
        """The coefficients, the standard deviations and the dispersion."""
        coefficients, spreads, log = np.split(unknowns, np.cumsum([self.estimator.size, len(self.names)]))
        return coefficients, spreads, float(np.exp(log.sum()))

    def _predictors(
        self, coefficients: np.ndarray, effects: Float[np.ndarray, "n r"]
    ) -> tuple[ByRow, Columns, Columns]:
        """With their slopes by the parameters, and by the effects."""
        estimator, curve, p = self.estimator, self.estimator.likelihood.mean.curve, self.estimator.p
        if self.population is None or curve is None:
            (predictors,), (slopes,) = estimator.with_slopes(coefficients[None])
            by_effects = np.ones_like(effects) if self.population is None else slopes[:, self.varying]
            return predictors + (by_effects * effects).sum(axis=1), slopes, by_effects

        units, rows = self.places[:, 0], np.arange(len(effects))
        ratios = np.ones((units.max() + 1, p))
        ratios[units[:, None], self.varying] = np.exp(effects)
        solved = curve.at_pairs(estimator.points, coefficients[:p] * ratios, (rows, units))[rows, estimator.outputs]
        slopes = solved[:, 1:] * ratios[units]
        return (
            solved[:, 0] + estimator.contrasts @ coefficients[p:],
            slopes,
            (slopes * coefficients[:p])[:, self.varying],
        )

    def _at(self, unknowns: Unknowns, effects: Float[np.ndarray, " q"]) -> Mode:
        (coefficients, spreads, dispersion), estimator, family = self.parts(unknowns), self.estimator, self.family
        predictors, slopes, by_effects = self._predictors(coefficients, spreads * effects[self.places])
        means, steepness = family.link.mean(predictors), family.link.slope(predictors)
        scales = dispersion * estimator.variances(means) / estimator.trials
        deviances, weights = family.deviances(self.responses, predictors) / scales, family.weight(predictors) / scales
        scores = weights * (self.responses - means) / steepness

        total = deviances.sum() + effects @ effects
        if family.name == "normal":  # whose variance may itself depend on the mean
            step = 1e-5 * np.abs(means) + 1e-300
            growth = (
                steepness * np.log(estimator.variances(means + step) / estimator.variances(means - step)) / (2 * step)
            )
            total += np.log(scales).sum()
            scores, weights = scores + growth * (deviances - 1) / 2, weights + growth**2 / 2
        elif family.name == "gamma":
            total += 2 * np.sum(special.gammaln(1 / scales) + (1 + np.log(scales)) / scales)

        is_sound = family.allows(predictors).all() and np.isfinite(total + weights @ (by_effects**2).sum(axis=1))
        rows = np.arange(len(means)).repeat(len(spreads))
        matrix = sparse.csr_array(
            ((by_effects * spreads).ravel(), (rows, self.places.ravel())), (len(means), len(effects))
        )
        columns = np.hstack([slopes, estimator.contrasts])
        return Mode(effects, float(total) if is_sound else np.inf, predictors, columns, matrix, scores, weights)

    def _factored(self, mode: Mode) -> "sparse.linalg.SuperLU":
        information = mode.by_effects.T @ mode.by_effects.multiply(mode.weights[:, None])
        return splu(sparse.csc_array(information + sparse.eye_array(len(mode.effects))))

    def mode(self, unknowns: Unknowns) -> Mode:
        """By Fisher scoring."""
        spread, last = np.abs(self.parts(unknowns)[1]).repeat(self.counts), self._last
        with np.errstate(all="ignore"):
            now, length = self._at(unknowns, last.effects + last.drifts @ (unknowns - last.unknowns)), 1.0
            if np.isinf(now.penalised) and np.isinf((now := self._at(unknowns, 0 * last.effects)).penalised):
                return now
            for _ in range(MOST_STEPS):
                gradient = now.by_effects.T @ now.scores - now.effects
                step = self._factored(now).solve(gradient)
                if step @ gradient * length < AT_THE_MODE:
                    break
                if self.population is not None and self.estimator.likelihood.mean.curve is not None:
                    step *= min(1, LONGEST_STEP / np.abs(step * spread).max())
                tried = self._at(unknowns, now.effects + length * step)
                now, length = (tried, min(2 * length, 1)) if tried.penalised <= now.penalised else (now, length / 4)
        return now

    def deviance(self, mode: Mode) -> float:
        """-2 log L, but for a constant."""
        if np.isinf(mode.penalised):
            return IMPOSSIBLE
        return mode.penalised + float(np.log(np.abs(self._factored(mode).U.diagonal())).sum())

    def _rough_root(self, unknowns: Unknowns, least_spreads: np.ndarray) -> Float[np.ndarray, "unknowns unknowns"]:
        """Of the estimates' covariance, in whose units the likelihood is nearly round."""
        mode, size = self.mode(unknowns), self.estimator.size
        weighted, roots = mode.weights[:, None] * mode.slopes, np.sqrt(mode.weights)[:, None]
        shrunk = self._factored(mode).solve(mode.by_effects.T @ weighted)
        whitened = np.vstack([roots * (mode.slopes - mode.by_effects @ shrunk), shrunk])
        spreads = np.maximum(np.abs(self.parts(unknowns)[1]), least_spreads) / np.sqrt(self.counts)
        root = np.diag(
            np.concatenate([np.zeros(size), spreads, [np.sqrt(2 / len(roots))] * self.family.has_dispersion])
        )
        root[:size, :size] = np.linalg.cholesky(inverse_information(whitened[None], 1e-10)[0])
        return root

    def _slopes(self, unknowns: Unknowns, root: np.ndarray) -> tuple[float, Unknowns]:
        """The deviance, and its slopes along the root's columns."""
        if np.isinf((mode := self.mode(unknowns)).penalised):
            return IMPOSSIBLE, 0 * unknowns
        self._last = self._last._replace(unknowns=unknowns, effects=mode.effects)
        pairs = [(self.mode(unknowns + PROBE * each), self.mode(unknowns - PROBE * each)) for each in root.T]
        drifts = np.array([ahead.effects - behind.effects for ahead, behind in pairs]) / (2 * PROBE)
        self._last = self._last._replace(drifts=np.linalg.solve(root.T, drifts).T)
        rises = np.array([self.deviance(ahead) - self.deviance(behind) for ahead, behind in pairs])
        return self.deviance(mode), rises / (2 * PROBE)

    def _descended(self, start: Unknowns, root: np.ndarray, tolerance: float) -> Unknowns:
        options = {"gtol": tolerance, "hess_inv0": np.eye(len(start)) / 2, "maxiter": MOST_STEPS}
        found = minimize(
            lambda each: self._slopes(start + root @ each, root), 0 * start, jac=True, method="BFGS", options=options
        )
        return start + root @ found.x

    def maximum(self, start: Unknowns) -> Maximum:
        """The standard errors come from the likelihood's own curvature."""
        unknowns, least = start, np.abs(self.parts(start)[1]) / 3
        for tolerance in (1, FLAT):  # the scales at the start are only rough
            root = self._rough_root(unknowns, least)
            unknowns = self._descended(unknowns, root, tolerance)

        (here, slopes), steps = self._slopes(unknowns, root), WIDE_PROBE * root.T

        def bend(step: Unknowns) -> float:
            return sum(self.deviance(self.mode(unknowns + sign * step)) - here for sign in (1, -1)) / WIDE_PROBE**2

        curvature = np.diag([bend(each) for each in steps])
        for first, second in zip(*np.triu_indices(len(steps), 1), strict=True):
            both = bend(steps[first] + steps[second]) - curvature[first, first] - curvature[second, second]
            curvature[first, second] = curvature[second, first] = both / 2

        bends, directions = np.linalg.eigh(curvature)
        inverse = directions / np.maximum(bends, 1e-6) @ directions.T
        has_converged = bool(bends.min() > -1e-2 and slopes @ inverse @ slopes < 1e-2 and here < IMPOSSIBLE)
        return Maximum(unknowns, 2 * root @ inverse @ root.T, self.mode(unknowns), has_converged)
