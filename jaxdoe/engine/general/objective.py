"""What a search over a prior minimises."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxdoe.criteria.over_prior import OverPrior, log_values, mean_slopes
from jaxdoe.criteria.prediction import I
from jaxdoe.criteria.summary import Scalar, TermWeights
from jaxdoe.engine.general.per_draw import OF_POTENTIAL, OF_PRIMARY, Fits, gram_of, mean_log_value
from jaxdoe.engine.updates.objective import UNUSABLE, weighted_and_capped
from jaxdoe.problem.region.grid import SAME_SETTING
from jaxdoe.problem.units.pure_error import Replication
from jaxdoe.support.arrays import AnyArray
from jaxdoe.support.pytree import pytree, static

RIDGE = 1e-11  # of each column's own information, so that a singular design still has a score


def leaders_of(points: Float[Array, "n factors"]) -> Int[Array, " n"]:
    """For each run, the first that has its settings."""
    return (jnp.abs(points[:, None] - points).max(axis=2) < SAME_SETTING).argmax(axis=1).astype(jnp.int32)


@pytree
class PriorObjective:
    """Σ weight · E log value, plus a steep penalty on any value above its cap."""

    over: OverPrior
    reads: tuple[frozenset[str], ...] = static()  # the fields of the summary, for each criterion
    weights: Float[AnyArray, " criteria"]
    log_caps: Float[AnyArray, " criteria"]
    contaminations: Float[AnyArray, "q m"]  # the draws of β / τ that score MSE_D
    replication: Replication

    def needs(self, *fields: str) -> bool:
        return any(not each.isdisjoint(fields) for each in self.reads)

    def with_draws(self, count: int) -> "PriorObjective":
        """The first few, which are as evenly spread as all."""
        moments = None if self.over.moments is None else self.over.moments[..., :count]
        return replace(self, over=replace(self.over, draws=self.over.draws[:, :count], moments=moments))

    def pure_error(self, points: Float[Array, "n factors"]) -> Int[Array, ""]:
        if not self.needs("pure_error_df"):
            return jnp.int32(0)
        return self.replication.repeats(leaders_of(points))[0]

    def score(self, points: Float[Array, "n factors"], pure_error: Int[Array, ""], shares: Any = 1.0) -> Scalar:
        """`shares` are the runs' weights in an approximate design."""
        if self.needs("matrices"):
            logs = log_values(self.over, points, pure_error)
        else:
            logs = self._from_gram(points, pure_error, shares)
        return jnp.fmin(weighted_and_capped(logs, self.weights, self.log_caps).sum(), UNUSABLE)

    def _from_gram(self, points: Array, pure_error: Array, shares: Any) -> Float[Array, " criteria"]:
        over, tau = self.over, jnp.sqrt(self.over.tau2)
        predictors, slopes = over.mean.with_slopes(points, over.draws)
        parts = [over.contrasts[:, :, None], slopes]
        if self.needs(*OF_POTENTIAL):
            parts.append((over.mean.model.potential(points) * tau)[:, :, None])
        columns = jnp.concatenate(
            [jnp.broadcast_to(each, (*each.shape[:2], slopes.shape[2])) for each in parts], axis=1
        )
        gram = gram_of(over.family.weight(predictors) * jnp.reshape(shares, (-1, 1)), columns)
        identity = jnp.eye(len(gram))[:, :, None]
        fits = Fits(gram * (1 + RIDGE * identity) + 1e-150 * identity, over.contrasts.shape[1], len(over.draws))

        sizes = {"n_runs": len(points), "n_primary": len(over.draws), "n_potential": len(tau)}
        logs = []
        for criterion, weights, reads in zip(over.criteria, over.term_weights, self.reads, strict=True):
            if isinstance(criterion, I):
                weights = TermWeights(primary=over.moments)
            elif weights.region is not None:
                weights = TermWeights(region=mean_slopes(over.mean, jnp.asarray(weights.region), over.draws))
            names = [name for name in OF_PRIMARY + OF_POTENTIAL if name in reads or name == "logdet_information"]
            fields = {name: fits.field(name, weights, tau, jnp.asarray(self.contaminations)) for name in names}
            logs.append(mean_log_value(criterion, fields, pure_error_df=pure_error, **sizes))
        return jnp.stack(logs)
