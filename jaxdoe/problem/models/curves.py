"""Models that are not linear in their parameters."""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdoe.errors import DesignError, first_line, shortened, unknown
from jaxdoe.problem.models.models import MissingFunction
from jaxdoe.problem.region.arithmetic import ARITHMETIC, FUNCTIONS, Node, Parser
from jaxdoe.problem.region.factors import Categorical, Factor
from jaxdoe.support.runtime.compiling import run_on_cpu
from jaxdoe.support.runtime.users_code import Snapshot
from jaxdoe.support.tables.reading import matching

COMPARE = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
NEARLY_ZERO = 1e-30  # stands for a setting of 0, at which the slope of a power such as (dose / K)^h would be NaN
VAST = 1e100
MOST_AT_ONCE = 2**16  # points times draws
MOST_CHARACTERS = 10_000


@dataclass(frozen=True)
class Nonlinear:
    """A primary model that is a curve. No intercept is added, and its parameters take a `prior`.

    Args:
        mean: text, such as "V * s / (K + s)", or a JAX function `mean(run, parameters)` of two mappings.
            Factors are in natural units, and a categorical one is compared with a label, as in `(salt == 'A') * k`.

    >>> import jaxdoe as jd
    >>> problem = jd.Problem({"s": jd.Continuous(0, 10)}, 2, jd.Nonlinear("V * s / (K + s)"), prior={"V": 1, "K": 2})
    >>> problem.primary_terms
    ['V', 'K']
    """

    mean: str | Callable[..., Any]

    def __post_init__(self) -> None:
        if not isinstance(self.mean, str) and not callable(self.mean):
            raise DesignError(
                f"Nonlinear takes text or a function of a run and the parameters, not {shortened(self.mean)}."
            )
        if isinstance(self.mean, str) and len(self.mean) > MOST_CHARACTERS:
            raise DesignError(
                f"The curve's text has {len(self.mean):,} characters, and the limit is {MOST_CHARACTERS:,}. "
                "Write it more briefly, or as a JAX function."
            )


@dataclass(frozen=True)
class Curve:
    factors: tuple[tuple[str, Factor], ...]
    parameters: tuple[str, ...]
    expression: Node | Callable[..., Any]

    @classmethod
    def of(cls, model: Nonlinear, factors: Mapping[str, Factor], in_prior: Sequence[str]) -> "Curve":
        """A function's parameters are those of the prior. The curve keeps it as it is now."""
        if isinstance(model.mean, MissingFunction):
            return cls(tuple(factors.items()), tuple(in_prior), model.mean)
        if callable(model.mean):
            of_vectors = partial(_called, model.mean, factors, in_prior)
            return cls(tuple(factors.items()), tuple(in_prior), Snapshot(of_vectors, len(factors), len(in_prior)))
        parser = Parser("curve", model.mean, factors)
        expression = parser.parse("number")
        if not parser.parameters:
            raise DesignError(f"The curve {shortened(model.mean)} has no parameters, so there is nothing to estimate.")
        return cls(tuple(factors.items()), tuple(parser.parameters), expression)

    def __call__(
        self, points: Float[Array, "points factors"], draws: Float[Array, "p draws"], zero: float = NEARLY_ZERO
    ) -> Float[Array, "points draws"]:
        def one(point: Float[Array, " factors"], draw: Float[Array, " p"]) -> Float[Array, ""]:
            natural = [factor.decode(coded) for (_, factor), coded in zip(self.factors, point, strict=True)]
            settings = [jnp.where(each == 0, zero, 0.0) + each for each in natural]
            if isinstance(self.expression, Node):
                return _value(self.expression, natural, settings, dict(zip(self.parameters, draw, strict=True)))
            is_label = np.array([isinstance(factor, Categorical) for _, factor in self.factors])
            return self.expression(jnp.where(is_label, jnp.stack(natural), jnp.stack(settings)), draw)

        return jax.vmap(jax.vmap(one, (None, 1)), (0, None))(points, draws)

    def with_slopes(
        self, points: Float[Array, "points factors"], draws: Float[Array, "p draws"]
    ) -> tuple[Float[Array, "points draws"], Float[Array, "points p draws"]]:
        heights, change = jax.linearize(lambda draws: self(points, draws), draws)
        units = jnp.broadcast_to(jnp.eye(len(draws))[:, :, None], (len(draws), *draws.shape))
        return heights, jax.vmap(change, out_axes=1)(units)

    def in_numpy(
        self, points: Float[np.ndarray, "points factors"], draws: Float[np.ndarray, "draws p"]
    ) -> tuple[Float[np.ndarray, "draws points"], Float[np.ndarray, "draws points p"]]:
        """The heights and the slopes, in blocks of a few sizes, since each size is compiled."""
        width = 1 if len(draws) == 1 else 256
        length = 64 if len(points) <= 64 else MOST_AT_ONCE // 256 if width > 1 else 4096
        heights, slopes = np.empty((len(draws), len(points))), np.empty((len(draws), len(points), draws.shape[1]))
        for row in range(0, len(draws), width):
            for column in range(0, len(points), length):
                own_draws, own_points = draws[row : row + width], points[column : column + length]
                filled = (
                    np.resize(own_points, (length, points.shape[1])),
                    np.resize(own_draws, (width, draws.shape[1])).T,
                )
                height, slope = run_on_cpu(_heights_and_slopes, (self,), filled)
                place = np.s_[row : row + width, column : column + length]
                heights[place] = height.T[: len(own_draws), : len(own_points)]
                slopes[place] = slope.transpose(2, 0, 1)[: len(own_draws), : len(own_points)]
        return heights, slopes


def _called(
    function: Any,
    factors: Mapping[str, Factor],
    names: Sequence[str],
    settings: Float[Array, " factors"],
    draw: Float[Array, " p"],
) -> Float[Array, ""]:
    """A user's function, which takes mappings."""
    run = {
        name: _Label(name, factor.labels, setting) if isinstance(factor, Categorical) else setting
        for (name, factor), setting in zip(factors.items(), settings, strict=True)
    }
    try:
        return jnp.asarray(function(run, _Parameters(zip(names, draw, strict=True))), float).reshape(())
    except DesignError:
        raise
    except Exception as error:
        raise DesignError(
            f"The curve's function failed: {first_line(error)}\nIt gets a run and the parameters as mappings, "
            "and returns one number. Write it with jax.numpy, without `if` on the values."
        ) from error


def _heights_and_slopes(curve: Curve, points: Array, draws: Array) -> tuple[Array, Array]:
    """A curve that grows without limit towards a setting of 0, as a logarithm does, is infinite there."""
    heights, slopes = curve.with_slopes(points, draws)
    before, after = (jnp.abs(curve(points, draws, NEARLY_ZERO**power) - heights) for power in (0.5, 1.5))
    has_limit = (after <= before / 2 + 1e-9 * jnp.abs(heights)) & (jnp.abs(heights) < VAST)
    return jnp.where(has_limit, heights, jnp.inf), slopes


def _power(base: Array, exponent: Array, has_zero: Array) -> Array:
    """At a setting of 0, (K / dose)^h would overflow and spoil every slope, though the curve has a limit there."""
    most = float(np.log(jnp.finfo(base.dtype).max)) * 0.45  # its square is finite too
    overflows = has_zero & (exponent * jnp.log(jnp.abs(base)) > most)
    return jnp.where(overflows, np.exp(most), jnp.where(overflows, 1, base) ** exponent)


def _value(node: Node, natural: list[Array], settings: list[Array], parameters: Mapping[str, Array]) -> Any:
    name, first = node.operation, node.arguments[0]
    if name == "constant":
        return jnp.asarray(first, float)
    if name in ("factor", "parameter"):
        return settings[first] if name == "factor" else parameters[first]
    if name in COMPARE:
        return COMPARE[name](*(_value(each, natural, natural, parameters) for each in node.arguments))
    values = [_value(each, natural, settings, parameters) for each in node.arguments]
    if name in ("and", "or", "not"):
        return getattr(jnp, f"logical_{name}")(*values)
    if name == "**":
        return _power(values[0], values[1], (jnp.stack(natural) == 0).any())
    if name == "count":
        return jnp.where(values[0], 1.0, 0.0)
    return getattr(jnp, name)(*values) if name in FUNCTIONS else ARITHMETIC[name](*values)


class _Parameters(dict):
    def __missing__(self, name: str) -> Any:
        if (spelt := matching(name, list(self))) is not None:  # the prior's header may be in another case
            return self[spelt]
        raise DesignError(f"The curve's parameter {name!r} has no prior. Add a guess of it to prior=.")


@dataclass(frozen=True, eq=False)
class _Label:
    """A categorical factor's setting, as a curve's function gets it."""

    name: str
    labels: Sequence[str]
    position: Array

    def __eq__(self, label: object) -> Any:
        if str(label) not in self.labels:
            raise unknown(f"label of {self.name!r}", label, self.labels)
        return self.position == self.labels.index(str(label))

    def __ne__(self, label: object) -> Any:
        return ~self.__eq__(label)
