"""The engine's updates as one JAX function, for search algorithms of the user's own."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from jaxdoe.criteria.compound import as_compound
from jaxdoe.criteria.scoring import Scorer
from jaxdoe.engine.goal import Goal
from jaxdoe.engine.indexing import CandidateList
from jaxdoe.engine.moves.choice import current_score, exact_scores, ranked_scores
from jaxdoe.engine.moves.move import Rules
from jaxdoe.engine.moves.offer import Randomness
from jaxdoe.engine.moves.point import PointMove
from jaxdoe.engine.options import Options
from jaxdoe.engine.penalties import UNUSABLE
from jaxdoe.engine.setup.for_updates import reads_the_runs
from jaxdoe.engine.setup.moves import ranking_for
from jaxdoe.engine.setup.objectives import build_objectives
from jaxdoe.engine.updates.changes import CandidateRows
from jaxdoe.engine.updates.current import Current
from jaxdoe.engine.updates.fits import build_fits
from jaxdoe.engine.updates.kernels import extreme_ratio
from jaxdoe.errors import DesignError, check_matrix_fits
from jaxdoe.problem.checks import check_estimable
from jaxdoe.problem.problem import Problem, checked_problem, refuse_network, refuse_prior, require_model
from jaxdoe.support.pytree import cast_floats

LEAST_RATIO = {"f": 1e-4, "d": 1e-7}  # of two determinants, in float32 and in float64. Below it, rounding hides a 0


class Exchanges:
    """What `exchanges` returns: a function of the runs' positions among the candidates.

    Attributes:
        candidates: their table in natural units.
    """

    def __init__(self, problem: Problem, criterion: Any) -> None:
        compound, points = as_compound(criterion), problem.design_region.candidates
        check_estimable(problem.models)
        check_matrix_fits("The table of exchanges", problem.runs, len(points), "Use fewer levels or candidates.")
        self.candidates: pd.DataFrame = problem.decode(points)
        objective = build_objectives([Goal(problem, compound)], Scorer(problem, compound.active), [np.inf], Options())[
            0
        ]
        everywhere, self._order = np.ones(len(points), bool), problem.pinning.order
        listed = CandidateRows.of(objective.rows(points), with_products=True)
        ranking, shortlist = ranking_for([objective])
        self._objective, self._is_exact = objective, ranking is not None and shortlist is None
        self._move = PointMove(listed, everywhere, None, places=problem.runs, options=len(points), panel=problem.runs)
        self._rules = Rules(CandidateList(points, everywhere), problem.pinning.searched.cells, None, (), 0, True, False)

    def __call__(self, positions: Int[Array, " n"]) -> Float[Array, "n candidates"]:
        positions, dtype = jnp.asarray(positions), jnp.result_type(float)
        if positions.shape != self._order.shape or not jnp.issubdtype(positions.dtype, jnp.integer):
            raise DesignError(
                f"The exchanges take a whole number for each of the {len(self._order)} runs, and not {positions.dtype} "
                f"of the shape {positions.shape}. For several designs, use jax.vmap."
            )
        if dtype != np.float64 and self._objective.needs_pure_error and self._objective.n_effects > 1:
            raise DesignError(
                "Counting pure error across blocks, strata or covariates takes 64 bits. "
                "Call the exchanges, and your jit of them, within `with jax.enable_x64(True):`."
            )
        with jax.default_matmul_precision("highest"):
            values = self._values(positions.astype(np.int32)[self._order], dtype)
        is_listed = jnp.all((positions >= 0) & (positions < self._move.options))
        values = jnp.where(is_listed, values, jnp.nan)
        is_in_order = (np.diff(self._order) == 1).all()
        return values if is_in_order else values[np.argsort(self._order)]

    def _values(self, positions: Int[Array, " n"], dtype: Any) -> Float[Array, "n candidates"]:
        objective, move = jax.tree.map(jnp.asarray, cast_floats((self._objective, self._move), dtype))
        rules, design = self._rules, positions[:, None]
        fits = build_fits(objective, rules.indexing, design)
        lacks_rank = fits.missing_rank[0, 0] > 0
        if dtype != np.float64:  # whose ridge would show in the values, so only a singular design keeps it
            slight = replace(objective, region_information=objective.region_information * lacks_rank)
            fits = build_fits(slight, rules.indexing, design)
        current = Current(objective, rules.indexing, fits, design)
        offer = move.offer(rules, current, jnp.zeros(move.slots(rules), bool), Randomness(*[np.int32(0)] * 6))

        def of_one_run(run: Int[Array, ""]) -> tuple[Array, Array]:
            options = jnp.arange(move.options, dtype=np.int32)
            scores, kernel = exact_scores(current, move, offer, jnp.full_like(options, run), options)
            return scores[:, 0], kernel.ratio[:, 0]  # type: ignore[union-attr]

        _ = current.totals, current.tallies  # which are kept, and so must not be made within the loop
        if self._is_exact:
            scores, kernel = ranked_scores(current, offer, "ranking")
            ratios = kernel.ratio  # type: ignore[union-attr]
        else:
            scores, ratios = jax.lax.map(of_one_run, jnp.arange(move.places, dtype=np.int32))
        least = jnp.where(lacks_rank, 1 / extreme_ratio(dtype), LEAST_RATIO[dtype.char]).astype(dtype)
        has_rank = (ratios > least) & (current.fits.missing_rank < 2)
        is_null = positions[:, None] == jnp.arange(move.options)
        scores = jnp.where(is_null, current_score(current), scores)
        return jnp.where(has_rank & (scores < UNUSABLE), jnp.exp(scores), jnp.inf)


def exchanges(problem: Problem, criterion: Any) -> Exchanges:
    """A pure JAX function that gives the criterion's value after every exchange, for `jit` and `vmap`.

    It takes the positions of the n runs among its N `.candidates`, in the order of the problem's blocks and units.
    Entry (i, j) of its n × N result is the value once run i has become candidate j, by the search's own updates.
    That is infinite for a singular design. Any run may become any candidate: fixed runs, hard factors and
    `replicates=False` are yours to keep to. It has the caller's precision, and takes `MSE_D` over a search's draws.

    Args:
        problem: the experiment.
        criterion (str, Criterion, function or mapping): as in `search`.

    Returns:
        The function, with its `candidates`.

    >>> import jaxdoe as jd
    >>> values = jd.exchanges(jd.Problem({"x": [0, 5, 10]}, 2, "linear"), "D")
    >>> values.candidates["x"].tolist()
    [0.0, 5.0, 10.0]
    >>> [[round(value, 3) for value in row] for row in values([0, 1]).tolist()]
    [[2.0, inf, 2.0], [inf, 2.0, 0.5]]
    """
    refuse_prior(checked_problem(problem), "table of exchanges", "Use jd.objective with jax.vmap.")
    refuse_network(problem, "table of exchanges", "Use jd.evaluate.")
    if reads_the_runs(Scorer(problem, as_compound(criterion).active)):
        raise DesignError(
            f"There is no table of exchanges under {as_compound(criterion)}, which reads the runs themselves. "
            "Use jd.objective with jax.vmap."
        )
    require_model(problem, "A table of exchanges")
    return Exchanges(problem, criterion)
