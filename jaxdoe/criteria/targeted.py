"""Criteria for one question: the value of one function of the parameters, or which of two models is right."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdoe.criteria.base import Criterion
from jaxdoe.criteria.rivals import Rival
from jaxdoe.criteria.summary import Scalar, Summary, TermWeights
from jaxdoe.errors import DesignError, by_name, finite_number, listing, shortened, unknown
from jaxdoe.problem.curves.expressions import Values, calling, checked_text
from jaxdoe.problem.curves.nonlinear import Nonlinear
from jaxdoe.problem.curves.stated import curve_from
from jaxdoe.problem.models.families import Link
from jaxdoe.problem.models.likelihood import Likelihood, MeanFunction, by_output
from jaxdoe.problem.models.prior import Draws
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.arithmetic import Parser
from jaxdoe.problem.region.factors import Continuous
from jaxdoe.problem.region.sampling import spread_points
from jaxdoe.support.frozen import FrozenMapping
from jaxdoe.support.runtime.settings import host_device, own_settings
from jaxdoe.support.runtime.users_code import hashable


@dataclass(frozen=True, repr=False)
class C(Criterion):
    """c'M⁻¹c: the variance of one function of the parameters, whose gradient is c.

    M may be singular, so long as its range holds c.

    Args:
        function: text such as "log(k1 / k2) / (k1 - k2)", or a JAX function of a mapping of the parameters.
            Those of a linear model are its coded coefficients, such as `x1` and `x1^2`, and it must be linear in them.
    """

    function: Any = None
    allows_singular = True
    shuns_singular = False

    def __post_init__(self) -> None:
        given = hashable(self.function) if callable(self.function) else checked_text("C's function", self.function)
        object.__setattr__(self, "function", given)

    @property
    def holds_a_function(self) -> bool:
        return callable(self.function)

    def log_value(self, summary: Summary) -> Scalar:
        return summary.xp.log(summary.variance)

    def term_weights(self, problem: Problem) -> TermWeights:
        likelihood = problem.likelihood
        if likelihood is not None and not likelihood.is_linear:
            return TermWeights(gradient=self.gradients(problem, likelihood.draws(1))[:, 0])
        some = np.random.default_rng(0).uniform(0.5, 2, (2, 1 + len(problem.primary_columns)))
        first, second = self.gradients(problem, some).T
        if not np.allclose(first, second):
            raise DesignError(
                f"A linear model has no prior, so the function of {self.label} must be linear in the coefficients. "
                "For any other, state the model as a jd.Nonlinear, with a guess."
            )
        return TermWeights(gradient=first)

    def gradients(self, problem: Problem, draws: Draws) -> Float[np.ndarray, "1+p draws"]:
        """By the intercept of a summary, and then by the columns of M."""
        likelihood, names = problem.likelihood, [each.name for each in problem.judged_columns]
        if likelihood is None or problem.has_nuisance_intercept:
            names = [problem.intercept_name, *names]
        elif likelihood.population is not None:
            variances = [*likelihood.population.variances.values(), 1.0][: len(likelihood.variance_names)]
            draws = np.hstack([draws, np.tile(variances, (len(draws), 1))])

        with own_settings(), jax.default_device(host_device()):
            found = np.array(jax.jit(jax.vmap(jax.grad(self._of_vector(names))))(draws))
        for draw in draws[~np.isfinite(found).all(axis=1) | ~found.any(axis=1)][:1]:
            where = listing(f"{name} = {value:.4g}" for name, value in zip(names, draw, strict=True))
            raise DesignError(
                f"The function of {self.label} has no slope, or none that is finite, at {where}. Check it."
            )
        return np.pad(found.T, ((0 if problem.has_nuisance_intercept else 1, 0), (0, 0)))

    def _of_vector(self, names: list[str]) -> Callable[[Float[Array, " p"]], Scalar]:
        if not callable(self.function):
            node = Parser("function", self.function, dict.fromkeys(names, Continuous(0, 1))).parse("number")
            return lambda draw: Values(jnp, list(draw), {}).of(node)

        def called(draw: Float[Array, " p"]) -> Scalar:
            with calling("The function of C", f"It gets a mapping with {listing(names)}, and returns one number."):
                return jnp.asarray(self.function(dict(zip(names, draw, strict=True))), float).reshape(())

        return called


@dataclass(frozen=True, repr=False)
class T(Criterion):
    """1 over the least weighted sum of squares by which a rival model misses the true means.

    Args:
        rival (str or Nonlinear): a formula or a preset, or a curve.
        guess (mapping): of a curve's parameters, from which it is fitted.
    """

    rival: Any = None
    guess: Any = None
    allows_singular = True
    shuns_singular = False

    def __post_init__(self) -> None:
        rival = curve_from(self.rival) if isinstance(self.rival, Mapping) else self.rival  # as in a file
        if not isinstance(rival, str | Nonlinear):
            raise DesignError(
                f"T takes a rival: a formula such as 'linear', or a jd.Nonlinear; you gave {shortened(rival)}."
            )
        if isinstance(guess := by_name(self.guess), Mapping) != isinstance(rival, Nonlinear):
            raise DesignError("A rival that is a curve takes a guess, as in guess={'k': 1}, and a formula takes none.")
        if isinstance(guess, Mapping):
            guess = FrozenMapping(
                {str(name): finite_number(f"The guess of {name!r}", each) for name, each in guess.items()}
            )
        object.__setattr__(self, "rival", rival)
        object.__setattr__(self, "guess", guess)

    @property
    def holds_a_function(self) -> bool:
        return isinstance(self.rival, Nonlinear) and self.rival.function is not None

    def log_value(self, summary: Summary) -> Scalar:
        return -summary.xp.log(summary.misfit)

    def term_weights(self, problem: Problem) -> TermWeights:
        if problem.likelihood is None or problem.likelihood.is_linear:
            raise DesignError("T needs the true means. State the true model as a jd.Nonlinear, with a guess in prior=.")
        if not problem.likelihood.family.is_plain or problem.unit_columns.units.random:
            raise DesignError(
                "T is for independent normal responses, with no link and no random strata. Use D(terms=)."
            )
        if isinstance(self.rival, str):
            return TermWeights(rival=self._linear_rival(problem, problem.likelihood))
        return TermWeights(rival=self._curved_rival(problem, problem.likelihood.mean))

    def _linear_rival(self, problem: Problem, likelihood: Likelihood) -> Rival:
        mean = MeanFunction(replace(problem.models, primary=self.rival, potential=None).model, None, Link())
        points = spread_points(problem.design_region, 256 + 4 * mean.model.n_primary)
        columns, means = (
            by_output(mean.columns(points), problem.n_outputs),
            likelihood.mean.in_numpy(points, likelihood.draws(4))[0].T,
        )
        if np.abs(means - columns @ np.linalg.lstsq(columns, means)[0]).max() <= 1e-10 * np.abs(means).max():
            raise DesignError(f"The rival {self.rival!r} fits the true means exactly, so no runs can tell them apart.")
        return Rival(mean, np.zeros(columns.shape[1]), problem.n_outputs)

    def _curved_rival(self, problem: Problem, truth: MeanFunction) -> Rival:
        curve = self.rival.curve(problem.factors, list(self.guess))
        for name in (name for name in self.guess if name not in curve.parameters):
            raise unknown("parameter of the rival", name, curve.parameters)
        if lacking := [name for name in curve.parameters if name not in self.guess]:
            raise DesignError(f"These parameters of the rival have no guess: {listing(lacking)}. Add each to guess=.")
        assert truth.curve is not None
        if curve.is_costly or (curve.outputs != truth.curve.outputs and curve.n_outputs * truth.n_outputs > 1):
            raise DesignError("A rival has the true model's outputs, in their order, and runs no solver. Restate it.")

        guess = np.array([self.guess[name] for name in curve.parameters])
        if not np.isfinite(curve.in_numpy(spread_points(problem.design_region, 64), guess[None])[0]).all():
            raise DesignError("At its guess, the rival is not finite throughout the region. Guess other values.")
        return Rival(replace(truth, curve=curve), guess, 1)
