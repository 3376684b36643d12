"""How far the noise and the potential terms could move the best settings."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from jaxdoe.analysis.fitting.draws import posterior_draws
from jaxdoe.analysis.fitting.fitted import Fitted
from jaxdoe.analysis.surface.climbing import climbed
from jaxdoe.analysis.surface.goals import best_point, merit_of
from jaxdoe.analysis.surface.scope import Scope
from jaxdoe.designs.display import Section, Sections, rough, significant
from jaxdoe.errors import check_matrix_fits, listing
from jaxdoe.problem.region.factors import Categorical
from jaxdoe.problem.region.points import Points

STARTS = 3  # for each draw: the fitted settings, and the best of a sample
NO_LOSS = 1e-6  # of the responses' range
MISSED = 1e-3  # of their standard deviation, by which a surface may fall short of a target that it hits


@dataclass(frozen=True, eq=False, repr=False)
class Spread(Sections):
    """The best settings of surfaces that are drawn from the posterior of the primary and the potential terms.

    Attributes:
        table: for each numeric factor, its `fitted` best setting, and the `lower` and `upper` credible limits.
            A limit is infinite where a target may lie beyond the factor's range.
        labels: for each label of a categorical factor, the `chance` that it is the best.
        draws: the best settings of each surface.
        losses: by how much the fitted settings fall short of each surface's best, in the response's units.
        loss_from_noise: what `expected_loss` would be with no potential terms, or None if the problem has none.
    """

    table: pd.DataFrame
    labels: pd.DataFrame
    draws: pd.DataFrame
    losses: Float[np.ndarray, " draws"]
    alpha: float
    _response_range: float = math.inf
    _has_target: bool = False
    loss_from_noise: float | None = None

    @property
    def expected_loss(self) -> float:
        """The mean of `losses`."""
        return float(self.losses.mean())

    @property
    def largest_loss(self) -> float:
        """The loss that is not exceeded with probability 1 - alpha."""
        return float(np.quantile(self.losses, 1 - self.alpha))

    @property
    def _digits(self) -> int:
        """Enough to show the narrowest interval."""
        widths = self.table["upper"] - self.table["lower"]
        ratios = (self.table.abs().max(axis=1) / widths)[(widths > 0) & np.isfinite(widths)]
        return int(np.clip(2 + np.ceil(np.log10(ratios.max())), 3, 9)) if len(ratios) else 6

    def verdict(self) -> str:
        return " ".join(filter(None, [self._of_the_loss(), self._of_the_prior(), self._of_the_range()]))

    def _of_the_prior(self) -> str:
        if self.loss_from_noise is None or self.expected_loss < NO_LOSS * self._response_range:
            return ""
        if self.loss_from_noise > self.expected_loss * 0.9:
            return "That allows for the potential terms at your tau2, which add little to the noise."
        loss = self.loss_from_noise if self.loss_from_noise > NO_LOSS * self._response_range else 0
        return (
            "That allows for the potential terms, whose size comes from your tau2 as far as these runs cannot measure "
            f"them. If they are 0, the expected shortfall is {significant(loss, 2)}."
        )

    def _of_the_range(self) -> str:
        if not len(beyond := self.table.index[np.isinf(self.table[["lower", "upper"]]).any(axis=1)]):
            return ""
        return (
            f"The target may lie beyond the range of: {listing(beyond)}. These runs put no limit on that side, and any "
            "shortfall is only against the best settings within the range."
        )

    def _of_the_loss(self) -> str:
        short = "further from the target than at" if self._has_target else "short of"
        if self.largest_loss > self._response_range:
            return (
                "These runs do not show where the true best lies: the noise, or any potential terms, could move the "
                "response by more than its whole observed range."
            )
        if self.largest_loss < NO_LOSS * self._response_range < math.inf:
            return (
                "If no term is missing from the models, the fitted settings are as good as any in the region, with "
                f"probability {1 - self.alpha:g} or more."
            )
        if self.expected_loss > self.largest_loss:
            is_vast = self.expected_loss > self._response_range
            mean = "more than the observed range" if is_vast else significant(self.expected_loss, 2)
            return (
                f"With probability {1 - self.alpha:g}, these settings fall no more than "
                f"{significant(self.largest_loss, 2)} {short} the true best. "
                f"Rare larger losses bring the mean to {mean}."
            )
        return (
            f"At these settings the response is expected to fall {significant(self.expected_loss, 2)} {short} the "
            f"true best, and with probability {1 - self.alpha:g} by no more than {significant(self.largest_loss, 2)}."
        )

    def tables(self) -> list[Section]:
        text = f"Each true best setting lies between lower and upper with probability {1 - self.alpha:g}."
        if not self._has_target:
            text += " That is the best within the factors' ranges."
        settings = Section("How far the best settings could move", text, rough(self.table, self._digits))
        ties = "Other labels may hit the target just as well. A tie goes to the fitted one." if self._has_target else ""
        return [settings, Section("The chance that each label is the best", ties, rough(self.labels))]

    def all_sections(self) -> list[Section]:
        return [Section("Verdict", self.verdict(), None), *self.tables()]


def _optima(
    fitted: Fitted, merit: Any, scope: Scope, chosen: Points, draws: Float[np.ndarray, "draws columns"]
) -> tuple[Points, Bool[np.ndarray, " draws"], Float[np.ndarray, " draws"]]:
    """For each draw's surface: its best settings, whether it stays to one side of a target, and the chosen's loss."""
    sample = np.vstack([chosen, scope.sample])
    p, potential = len(fitted.estimates), fitted.problem.model.potential(sample)

    def best_rows(some: Float[np.ndarray, "draws columns"]) -> Any:
        predictors = fitted.mean.in_numpy(sample, some[:, :p])[0] + some[:, p:] @ potential.T[: some.shape[1] - p]
        sides = fitted.mean.link.mean(predictors)[..., None] * merit.slopes[0] + merit.offsets[0]
        merits, is_one_sided = sides.min(axis=2), np.ptp(sides.argmin(axis=2), axis=1, keepdims=True) == 0
        ranks = np.argsort(-merits, axis=1, stable=True)[:, : STARTS - 1]
        own = np.column_stack([np.zeros(len(some), int), ranks])
        return own, np.take_along_axis(merits, own, axis=1), is_one_sided

    parts = map(best_rows, np.array_split(draws, 1 + len(draws) // 256))
    own, merits, is_one_sided = map(np.vstack, zip(*parts, strict=True))
    ends: Points = sample[own]
    at_chosen = merits[:, 0]
    if not scope.is_enumerated:
        starts, own_draws = ends.reshape(-1, ends.shape[2]), draws.repeat(ends.shape[1], axis=0)
        tops, heights = climbed(merit, scope.projection, scope.jumps, starts, own_draws)
        ends, merits = tops.reshape(ends.shape), heights.reshape(merits.shape)
    most = merits.max(axis=1)
    best = np.argmax(merits >= most[:, None] - 1e-6, axis=1)  # the fitted settings win a tie
    misses = is_one_sided[:, 0] & (most < -MISSED)  # levels may miss a target that lies between them
    return ends[np.arange(len(draws)), best], misses, np.maximum(most - at_chosen, 0) * fitted.responses.std()


def _open_ended(
    numeric: pd.DataFrame, optima: Points, misses: Bool[np.ndarray, " draws"], fitted: Fitted
) -> pd.DataFrame:
    """A surface that misses the target at the end of a factor's range would hit it only beyond, if at all."""
    region, numeric = fitted.problem.design_region, numeric.copy()
    for j, name in enumerate(region.factors):
        if region.is_process[j] and j in fitted.fit.factors_in_model:
            numeric[name] = numeric[name].mask(
                misses & (np.abs(optima[:, j]) > 1 - 1e-6), np.copysign(np.inf, optima[:, j])
            )
    return numeric


def spread_of(fitted: Fitted, goal: str | float, count: int, seed: int, scope: Scope) -> Spread:
    problem, merit = fitted.problem, merit_of(fitted, goal)
    chosen, columns = best_point(fitted, goal, scope), len(fitted.estimates) + problem.model.n_potential
    check_matrix_fits("The spread", count, max(len(scope.sample) // 8, STARTS * columns), "Ask for fewer draws.")
    draws = posterior_draws(fitted, count, np.random.default_rng(seed))
    optima, misses, losses = _optima(fitted, merit, scope, chosen, draws)
    loss_from_noise = None
    if fitted.posterior is not None:
        plain = posterior_draws(fitted, count, np.random.default_rng(seed), with_potential=False)
        plain = np.pad(plain, ((0, 0), (0, problem.model.n_potential)))  # so that one program serves both
        loss_from_noise = float(_optima(fitted, merit, scope, chosen, plain)[2].mean())
    settings, fitted_settings = problem.decode(optima), problem.decode(chosen).iloc[0]

    alpha, labelled = (
        fitted.error.alpha,
        {name: each.labels for name, each in problem.factors.items() if isinstance(each, Categorical)},
    )
    numeric = settings.drop(columns=list(labelled))
    if isinstance(goal, float):
        numeric = _open_ended(numeric, optima, misses, fitted)
    table = {
        "fitted": fitted_settings[numeric.columns].astype(float),
        "lower": numeric.quantile(alpha / 2, interpolation="lower"),
        "upper": numeric.quantile(1 - alpha / 2, interpolation="higher"),
    }
    chances = [(name, label, (settings[name] == label).mean()) for name, labels in labelled.items() for label in labels]
    return Spread(
        table=pd.DataFrame(table).rename_axis("factor"),
        labels=pd.DataFrame(chances, columns=["factor", "label", "chance"]),
        draws=settings,
        losses=losses,
        alpha=alpha,
        _response_range=float(np.ptp(fitted.responses)),
        _has_target=isinstance(goal, float),
        loss_from_noise=loss_from_noise,
    )
