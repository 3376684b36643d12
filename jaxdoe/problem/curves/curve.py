"""A curve's heights and its slopes by the parameters, at coded points.

With m outputs, each point has m rows, one after the other.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxdoe.errors import DesignError, first_line
from jaxdoe.problem.curves.differences import by_differences
from jaxdoe.problem.curves.expressions import Values, degree_of
from jaxdoe.problem.region.factors import Categorical, Factor
from jaxdoe.problem.region.points import Points
from jaxdoe.support.arrays import AnyArray
from jaxdoe.support.runtime.compiling import for_each, in_blocks, run_on_cpu
from jaxdoe.support.runtime.settings import own_settings
from jaxdoe.support.runtime.users_code import Snapshot

UNNAMED = ("",)  # the outputs of a curve that is one text, or one number
NEARLY_ZERO = 1e-30  # stands for a setting of 0, at which the slope of a power such as (dose / K)^h would be NaN
VAST = 1e100
MOST_AT_ONCE = 2**16  # points times draws
PAIRS_AT_ONCE = 1024

Draws: TypeAlias = Float[np.ndarray, "draws p"]
Pairs: TypeAlias = tuple[Int[np.ndarray, " pairs"], Int[np.ndarray, " pairs"]]  # of a point and a draw
Solved: TypeAlias = Float[np.ndarray, "pairs outputs 1+p"]  # the height, and then the slopes


@dataclass(frozen=True)
class Curve:
    factors: tuple[tuple[str, Factor], ...]
    parameters: tuple[str, ...]
    outputs: tuple[str, ...]
    expression: Any  # a `Node` for each output, or a function of the settings and the parameters
    solver_mode: str | None = None  # "forward" or "reverse", in which a solver within it can be differentiated
    output: int | None = None  # the only one that is wanted
    points_in_a_solve: ClassVar[int] = 1

    @property
    def is_costly(self) -> bool:
        """Whether it runs a solver. That can be differentiated only once, and a search keeps its results in a table."""
        return self.solver_mode is not None

    @property
    def n_outputs(self) -> int:
        return len(self.outputs) if self.output is None else 1

    def only(self, output: int) -> Self:
        return self if len(self.outputs) == 1 else replace(self, output=output)

    def suited_to(self, points: Points, draws: Draws) -> Self:
        """With whatever it needs to know of some typical points and draws."""
        return self

    @property
    def _is_linear(self) -> bool:
        """In its parameters, as far as its text shows."""
        return isinstance(self.expression, tuple) and all(degree_of(each) <= 1 for each in self.expression)

    @property
    def _wanted(self) -> slice:
        return slice(None) if self.output is None else slice(self.output, self.output + 1)

    def natural(self, point: Float[AnyArray, "factors ..."]) -> list[AnyArray]:
        return [factor.decode(coded) for (_, factor), coded in zip(self.factors, point, strict=True)]

    def _heights(self, point: Array, draw: Array, zero: float = NEARLY_ZERO) -> Float[Array, " outputs"]:
        natural = self.natural(point)
        nudged = [jnp.where(each == 0, zero, 0.0) + each for each in natural]
        if callable(self.expression):
            is_label = np.array([isinstance(factor, Categorical) for _, factor in self.factors])
            return self.expression(jnp.where(is_label | self.is_costly, jnp.stack(natural), jnp.stack(nudged)), draw)
        values = Values(jnp, natural, dict(zip(self.parameters, draw, strict=True)), nudged)
        return jnp.stack([values.of(each) for each in self.expression])

    def solved(self, point: Float[Array, " factors"], draw: Float[Array, " p"]) -> Float[Array, "outputs 1+p"]:
        """At one point and one draw: each output's height, and then its slopes."""
        jacobian = jax.jacrev if self.solver_mode == "reverse" else jax.jacfwd
        slopes, heights = jacobian(lambda draw: (self._heights(point, draw),) * 2, has_aux=True)(draw)
        return jnp.column_stack([heights, slopes])

    def __call__(
        self, points: Float[Array, "points factors"], draws: Float[Array, "p draws"], zero: float = NEARLY_ZERO
    ) -> Float[Array, "rows draws"]:
        if self.is_costly:
            return self.with_slopes(points, draws)[0]
        heights = jax.vmap(jax.vmap(partial(self._heights, zero=zero), (None, 1), 1), (0, None))(points, draws)
        return heights[:, self._wanted].reshape(-1, draws.shape[1])

    def with_slopes(
        self, points: Float[Array, "points factors"], draws: Float[Array, "p draws"]
    ) -> tuple[Float[Array, "rows draws"], Float[Array, "rows p #draws"]]:
        if self.is_costly:
            both = by_differences(self._solved_at_all, [factor for _, factor in self.factors])(points, draws)
            both = both[:, self._wanted].reshape(-1, *both.shape[2:])
            return both[:, 0], both[:, 1:]
        if self._is_linear and draws.shape[1] > 1:  # so that its slopes are the same for every draw
            at_zero, slopes = self.with_slopes(points, jnp.zeros_like(draws[:, :1]))
            return at_zero + slopes[:, :, 0] @ draws, slopes
        heights, change = jax.linearize(lambda draws: self(points, draws), draws)
        units = jnp.broadcast_to(jnp.eye(len(draws))[:, :, None], (len(draws), *draws.shape))
        return heights, jax.vmap(change, out_axes=1)(units)

    def _solved_at_all(self, points: Array, draws: Array) -> Float[Array, "points outputs 1+p draws"]:
        count = draws.shape[1]
        found = for_each(self.solved, (points.repeat(count, axis=0), jnp.tile(draws.T, (len(points), 1))))
        return jnp.moveaxis(found.reshape(len(points), count, *found.shape[1:]), 1, -1)

    def in_numpy(
        self, points: Points, draws: Draws
    ) -> tuple[Float[np.ndarray, "draws rows"], Float[np.ndarray, "draws rows p"]]:
        """The heights and the slopes, in blocks of a few sizes, since each size is compiled."""
        if self.is_costly:
            draw_of_pair, point_of_pair = np.divmod(np.arange(len(draws) * len(points)), len(points))
            both = self.at_pairs(points, draws, (point_of_pair, draw_of_pair))[:, self._wanted]
            both = both.reshape(len(draws), -1, both.shape[-1])
            return both[..., 0], both[..., 1:]

        m, width = self.n_outputs, 1 if len(draws) == 1 else 256
        length = 64 if len(points) <= 64 else MOST_AT_ONCE // 256 if width > 1 else 4096
        heights = np.empty((len(draws), m * len(points)))
        slopes = np.empty((*heights.shape, draws.shape[1]))
        for row in range(0, len(draws), width):
            for column in range(0, len(points), length):
                own_draws, own_points = draws[row : row + width], points[column : column + length]
                filled = (
                    np.resize(own_points, (length, points.shape[1])),
                    np.resize(own_draws, (width, draws.shape[1])).T,
                )
                height, slope = run_on_cpu(_heights_and_slopes, (self,), filled)
                place = np.s_[row : row + width, m * column : m * (column + length)]
                heights[place] = height.T[: len(own_draws), : m * len(own_points)]
                slopes[place] = slope.transpose(2, 0, 1)[: len(own_draws), : m * len(own_points)]
        return heights, slopes

    def at_pairs(self, points: Points, draws: Draws, pairs: Pairs) -> Solved:
        """Of all the outputs. They are NaN where a solver fails."""
        whole, arguments = replace(self, output=None), (points[pairs[0]], draws[pairs[1]])
        try:
            return in_blocks(Curve.solved, (whole,), arguments, PAIRS_AT_ONCE, in_turn=self.is_costly)
        except jax.errors.JaxRuntimeError:  # a user's solver has thrown it, and so one bad draw has stopped them all
            own = np.unique(pairs[1])
            found = np.full((len(pairs[0]), len(self.outputs), 1 + draws.shape[1]), np.nan)
            for half in np.array_split(own, 2) if len(own) > 1 else ():
                is_in = np.isin(pairs[1], half)
                found[is_in] = self.at_pairs(points, draws, (pairs[0][is_in], pairs[1][is_in]))
            return found


def _heights_and_slopes(curve: Curve, points: Array, draws: Array) -> tuple[Array, Array]:
    """A curve that grows without limit towards a setting of 0, as a logarithm does, is infinite there."""
    heights, slopes = curve.with_slopes(points, draws)
    before, after = (jnp.abs(curve(points, draws, NEARLY_ZERO**power) - heights) for power in (0.5, 1.5))
    has_limit = (after <= before / 2 + 1e-9 * jnp.abs(heights)) & (jnp.abs(heights) < VAST)
    return jnp.where(has_limit, heights, jnp.inf), slopes


def differentiation_of(function: Snapshot) -> str | None:
    """The `solver_mode` of a user's function. It is None without a loop, and else that which the function allows."""
    operations = function.operations
    if operations.isdisjoint({"while", "scan", "custom_vjp_call"}):
        return None
    if "custom_vjp_call" not in operations:
        return "forward"
    try:
        with own_settings():
            jax.eval_shape(jax.jacrev(lambda *vectors: function(*vectors), 1), *function.shapes)
    except Exception as error:
        raise DesignError(
            f"JAX cannot differentiate the curve's function by its parameters: {first_line(error)}\n"
            "Let all its solvers use one mode of differentiation, or state the model as a jd.ODE."
        ) from error
    return "reverse"
