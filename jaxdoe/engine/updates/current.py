"""The numbers of a chain's current design, and the forms by which a move changes them.

Below, A is the alias matrix, and ρ(v) = vq - A'vp is what the primary fit leaves of a row's potential columns.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxdoe.criteria.summary import weigh
from jaxdoe.engine.indexing import Indexing, Settings
from jaxdoe.engine.updates.fits import Fits
from jaxdoe.engine.updates.forms import Form, Sandwich, Vectors, padded
from jaxdoe.engine.updates.kernels import Each
from jaxdoe.engine.updates.objective import Objective, Trace
from jaxdoe.problem.units.pure_error import Repeats, Replicates, Tally
from jaxdoe.support.arrays import AnyArray, dot, namespace, times


class Totals(NamedTuple):
    """The numbers of a design, or of each of its neighbours. A dictionary has those that some criterion reads."""

    logdet_primary: Each
    logdet_full: Each | None
    variance: dict[Trace, Each]
    posterior_variance: dict[Trace, Each]
    squared_bias: dict[Trace, Each]
    largest_variance: dict[Trace, Each]
    aliasing: dict[Trace, Each]
    bias: dict[str, Each]  # "point_bias" and "expected_log_bias"
    repeats: Repeats | None


class Contamination(NamedTuple):
    """β'Bβ for some draws of β. It is the residual sum of squares of the units' fit, less that of the primary fit."""

    bias: Float[AnyArray, "... draws"]
    after_units: Float[AnyArray, "... draws columns"]  # times a row, its residual in the fit of the units alone
    after_primary: Float[AnyArray, "... draws columns"]  # and in the primary fit


def bias_total(name: str, bias: Float[AnyArray, "*each draws"]) -> Each:
    """The field of the summary that has this name."""
    xp = namespace(bias)
    if name == "point_bias":
        return xp.maximum(bias[..., 0], 0)
    # As a product, because XLA does not vectorise the logs inside a sum.
    return xp.log(1 + xp.maximum(bias, 0)) @ np.full(bias.shape[-1], 1 / bias.shape[-1], bias.dtype)


class Current:
    """It lasts for one step. Each part is computed when it is first read."""

    def __init__(self, objective: Objective, indexing: Indexing, fits: Fits, design: Settings) -> None:
        self.objective, self.indexing, self.fits, self.design = objective, indexing, fits, design
        self.xp = namespace(fits.rows)

    def shared(self, array: AnyArray) -> AnyArray:
        """An array that is the same for all chains, laid out as a chain's own."""
        return self.xp.asarray(array).reshape(*[1] * (self.design.ndim - 2), *array.shape)

    @cached_property
    def totals(self) -> Totals:
        objective, primary, full = self.objective, self.fits.primary, self.fits.full
        weights, offsets = objective.primary_weights, objective.variance_offsets
        return Totals(
            logdet_primary=primary.logdet,
            logdet_full=full and full.logdet,
            variance={i: primary.trailing_trace(weight) + offsets[i] for i, weight in weights.items()},
            posterior_variance={i: full.trailing_trace(w) for i, w in objective.potential_weights.items() if full},
            squared_bias={
                (i,): dot(self.alias.mT, self._weighted_alias(i)).sum(axis=-1)[..., None, None]
                for i in objective.readers("squared_bias")
            },
            largest_variance={i: each.max(axis=-1)[..., None, None] for i, (_, each) in self.predictions.items()},
            aliasing={i: objective.pairs[i].total(each)[..., None, None] for i, each in self.grams.items()},
            bias={name: bias_total(name, each.bias)[..., None, None] for name, each in self.contaminations.items()},
            repeats=self.fits.repeats,
        )

    @cached_property
    def treatments(self) -> Int[AnyArray, "... n"]:
        return self.indexing.treatments(self.design)

    @cached_property
    def replicates(self) -> Replicates:
        return Replicates(self.treatments)

    @cached_property
    def tallies(self) -> list[Tally]:
        spans, known = self.objective.replication.spans, self.fits.repeats or ()
        return [Tally(columns, self.replicates, each[..., 0, 0]) for columns, each in zip(spans, known, strict=False)]

    @cached_property
    def alias(self) -> Float[AnyArray, "... P q"]:
        rows, end = self.fits.rows, self.objective.primary_end
        return self.fits.primary.matrix @ (rows[..., :end].mT @ rows[..., end:])

    @cached_property
    def predictions(self) -> dict[Trace, tuple[Float[AnyArray, "... points P"], Float[AnyArray, "... points"]]]:
        """Hr and the variance of the prediction, at each point r of a criterion's region."""
        solved = {i: region @ self.fits.primary.matrix for i, region in self.objective.regions.items()}
        offsets = self.objective.variance_offsets
        return {i: (each, dot(each, self.objective.regions[i]) + offsets[i]) for i, each in solved.items()}

    @cached_property
    def grams(self) -> dict[Trace, Float[AnyArray, "... columns columns"]]:
        recoded = {i: pairs.recoded(self.fits.rows) for i, pairs in self.objective.pairs.items()}
        return {i: rows.mT @ rows for i, rows in recoded.items()}

    @cached_property
    def contaminations(self) -> dict[str, Contamination]:
        objective, u, found = self.objective, self.objective.n_effects, {}
        for name, responses in self.fits.responses.items():
            products = responses.mT @ self.fits.rows[..., : objective.primary_end]
            on_primary, on_units = products @ self.fits.primary.matrix, products[..., :u] / objective.effects.sizes
            draws = padded(objective.contaminations[name], before=objective.primary_end)
            found[name] = Contamination(
                bias=dot(on_primary, products) - dot(on_units, products[..., :u]),
                after_units=draws - padded(on_units, after=objective.n_columns - u),
                after_primary=draws - padded(on_primary, after=objective.model.n_potential),
            )
        return found

    def units_form(self) -> Form:
        """H of the fit of the units alone."""
        return Form(self.objective.n_effects, lambda vectors: vectors / self.objective.effects.sizes)

    def variance_form(self, trace: Trace) -> Form:
        return Sandwich(self.fits.primary.form, lambda vectors: weigh(self.objective.primary_weights[trace], vectors))

    def posterior_form(self, trace: Trace) -> Form:
        assert self.fits.full is not None
        weight, end = self.objective.potential_weights[trace], self.objective.primary_end
        return Sandwich(self.fits.full.form, lambda vectors: padded(weigh(weight, vectors[..., end:]), before=end))

    def residual_form(self) -> Form:
        """ρ(u)'ρ(v)."""
        return Form(self.objective.n_columns, lambda vectors: self._to_row(self._residuals(vectors)))

    def alias_form(self, trace: Trace) -> Form:
        """ρ(u)'A'W H v, made symmetric."""
        mixed = self.fits.primary.matrix @ self._weighted_alias(trace[0]).mT / 2

        def applied(vectors: Vectors) -> Vectors:
            back = padded(times(self._residuals(vectors), mixed.mT), after=mixed.shape[-1])
            return self._to_row(times(vectors[..., : mixed.shape[-2]], mixed)) + back

        return Form(self.objective.n_columns, applied)

    def _weighted_alias(self, index: int) -> Float[AnyArray, "... q P"]:
        """A'W, for the criterion at this position."""
        return weigh(self.objective.primary_weights[self.objective.variance_trace(index)], self.alias.mT)

    def _residuals(self, vectors: Vectors) -> Vectors:
        end = self.objective.primary_end
        return vectors[..., end:] - times(vectors[..., :end], self.alias)

    def _to_row(self, residuals: Vectors) -> Vectors:
        """The transpose of ρ."""
        return self.xp.concatenate([-times(residuals, self.alias.mT), residuals], axis=-1)
