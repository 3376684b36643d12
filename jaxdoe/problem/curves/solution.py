"""Solving an ODE, by diffrax.

The states' slopes by the parameters are solved for beside the states. So the solver controls their error too, and it
is never itself differentiated.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxdoe.errors import DesignError
from jaxdoe.problem.curves.curve import Curve, Draws, Pairs, Solved
from jaxdoe.problem.curves.expressions import Values
from jaxdoe.problem.region.arithmetic import Node
from jaxdoe.problem.region.points import Points
from jaxdoe.support.runtime.compiling import in_blocks

RELATIVE_ERROR, ABSOLUTE_ERROR = 1e-8, 1e-12  # of a step. The second is a share of the states' size
MOST_STEPS = 4096
STIFF_FROM = 1500  # steps of the explicit method
TIMES, SOLVES_AT_ONCE = 32, 256  # the times that one solve reports


@dataclass(frozen=True)
class System:
    states: tuple[str, ...]
    parameters: tuple[str, ...]
    time: int  # the position of that factor
    rates: Any  # a `Node` for each state, or a function of the states, the settings and the parameters
    start: tuple[Node, ...]
    outputs: tuple[Node, ...]
    switches: tuple[Node, ...]  # the times at which a rate may jump
    is_stiff: bool = False

    def _values(self, part: Any, time: Array, states: Array, settings: Array, draw: Array) -> Array:
        settings = settings.at[self.time].set(time)
        if callable(part):
            return part(states, settings, draw)
        words = dict(zip(self.parameters + self.states, [*draw, *states], strict=True))
        return jnp.stack([Values(jnp, list(settings), words).of(each) for each in part])

    def course(
        self, settings: Float[Array, " factors"], draw: Float[Array, " p"], times: Float[Array, " times"]
    ) -> tuple[Float[Array, "times outputs 1+p"], Array]:
        """At rising times, and the steps that it took. The settings are in natural units. It is NaN if it fails."""
        import diffrax  # slow to import, and only an ODE needs it

        sizes = jnp.where(draw == 0, 1, jnp.abs(draw))  # so that each slope is in the units of its state

        def with_slopes(part: Any, time: Any, both: Float[Array, "states 1+p"]) -> Float[Array, "part 1+p"]:
            values, change = jax.linearize(
                lambda states, draw: self._values(part, time, states, settings, draw), both[:, 0], draw
            )
            slopes = jax.vmap(change, 1, 1)(both[:, 1:], jnp.diag(sizes))
            # At a state of 0 that nothing has yet moved, a power of it has no slope.
            is_at_rest = (both == 0).all(axis=1).any()
            return jnp.column_stack([values, jnp.where(is_at_rest & jnp.isnan(slopes), 0, slopes)])

        zero = jnp.zeros((), draw.dtype)
        start = with_slopes(self.start, zero, jnp.ones((len(self.states), 1 + len(draw)), draw.dtype))
        size = jnp.abs(start[:, 0]).max()
        size = jnp.where(size > 0, size, jnp.abs(with_slopes(self.rates, zero, start)[:, 0]).max() * times[-1])
        least = 100 * jnp.finfo(draw.dtype).eps
        controller: Any = diffrax.PIDController(
            max(RELATIVE_ERROR, least), ABSOLUTE_ERROR * jnp.where(size > 0, size, 1)
        )
        if self.switches:
            jumps = jnp.sort(self._values(self.switches, zero, start[:, 0], settings, draw))
            controller = diffrax.ClipStepSizeController(controller, jump_ts=jumps)

        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda time, both, _: with_slopes(self.rates, time, both)),
            diffrax.Kvaerno5() if self.is_stiff else diffrax.Tsit5(),
            zero,
            times[-1],
            None,
            start,
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=controller,
            adjoint=diffrax.ForwardMode(),
            max_steps=MOST_STEPS,
            throw=False,
        )
        found = jax.vmap(lambda time, both: with_slopes(self.outputs, time, both))(times, solution.ys)
        found = jnp.where(jnp.isfinite(solution.ys).all(), found / jnp.append(1, sizes), jnp.nan)
        return found, solution.stats["num_steps"]


@dataclass(frozen=True)
class Solution(Curve):
    """A curve whose `expression` is a `System`. Points that differ only in their times share a solve."""

    points_in_a_solve = TIMES

    def solved(self, point: Float[Array, " factors"], draw: Float[Array, " p"]) -> Float[Array, "outputs 1+p"]:
        settings = jnp.stack(self.natural(point))
        return self.expression.course(settings, draw, jnp.maximum(settings[self.expression.time, None], 0))[0][0]

    def at_pairs(self, points: Points, draws: Draws, pairs: Pairs) -> Solved:
        return self._with_steps(points, draws, pairs)[0]

    def suited_to(self, points: Points, draws: Draws) -> Self:
        """With an implicit method, if the explicit one needs too many steps."""
        points = points.copy()
        points[:, self.expression.time] = 1  # the latest
        steps = self._with_steps(points, draws, np.divmod(np.arange(len(points) * len(draws)), len(draws)))[1]
        return replace(self, expression=replace(self.expression, is_stiff=bool(steps.max() > STIFF_FROM)))

    def _with_steps(self, points: Points, draws: Draws, pairs: Pairs) -> tuple[Solved, np.ndarray]:
        system, settings = self.expression, np.column_stack(self.natural(points.T))
        times = settings[:, system.time]
        if times.min() < -1e-9 * times.max():
            name = self.factors[system.time][0]
            raise DesignError(f"A run has the time {name} = {times.min():g}, but an ODE starts at 0. Correct it.")

        # Each solve takes up to so many times of one setting and one draw, in their order.
        others = np.unique(np.where(np.arange(points.shape[1]) == system.time, 0, points), axis=0, return_inverse=True)
        courses = others[1].ravel()[pairs[0]] * len(draws) + pairs[1]
        order = np.lexsort([times[pairs[0]], courses])
        places = (np.arange(len(order)) - np.searchsorted(courses[order], courses[order])) % TIMES
        solves, firsts = np.cumsum(places == 0) - 1, order[places == 0]
        wanted = np.zeros((len(firsts), TIMES))
        wanted[solves, places] = times[pairs[0][order]]

        arguments = settings[pairs[0][firsts]], draws[pairs[1][firsts]], np.maximum.accumulate(wanted.clip(0), axis=1)
        found, steps = in_blocks(System.course, (system,), arguments, SOLVES_AT_ONCE, in_turn=True)
        solved = np.empty((len(order), *found.shape[2:]))
        solved[order] = found[solves, places]
        return solved, steps
