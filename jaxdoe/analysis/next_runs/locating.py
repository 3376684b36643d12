"""New runs to find the best settings."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxdoe.analysis.analyze import Analysis
from jaxdoe.analysis.fitting.extrapolation import runs_away
from jaxdoe.analysis.fitting.least_squares import Gls
from jaxdoe.analysis.next_runs.extension import NewRuns, extended, least_new_runs, too_few_runs
from jaxdoe.analysis.selection.terms import formula_of
from jaxdoe.analysis.surface.goals import best_point, missed_target
from jaxdoe.analysis.verdict.advice import supports_advice
from jaxdoe.criteria.paper import L
from jaxdoe.designs.design import Design
from jaxdoe.designs.display import significant
from jaxdoe.designs.evaluation import values_of
from jaxdoe.errors import DesignError, listing
from jaxdoe.problem.models.terms import Column, model_columns
from jaxdoe.problem.region.factors import Continuous, Discrete, Factor, tidy_settings
from jaxdoe.problem.region.points import Points, code_table, first_of_each, nearest_index
from jaxdoe.problem.region.sampling import spread_points
from jaxdoe.problem.units.runs import Runs

DRAWS, POOL, ROUNDS = 600, 4096, 3
EVERYWHERE = 0.05  # the weight of prediction over the whole region, in case the draws have missed the best settings
WORTHWHILE = 0.1  # the gain in the response, over σ
AT_EDGE = 0.9  # in coded units. The best of a pool of points falls a little short of the edge
VAGUE = 1e8  # the prior variance of a term that was fitted, over σ²

Draws = Float[np.ndarray, "draws p"]


class Locating:
    """The model becomes a quadratic in the factors that matter. Each plausible surface then has best settings of its
    own, and the new runs compare those with the fitted ones: L's W is the mean of dd', for the difference d in rows.
    """

    def __init__(self, analysis: Analysis, goal: str | float, new: NewRuns, may_move: bool) -> None:
        self.analysis, self.goal, self.rng, old = analysis, goal, np.random.default_rng(0), analysis.problem
        self.matters = analysis.evidence_by_factor > 1
        if not supports_advice(analysis) or not np.isfinite(analysis.error.variance):
            raise DesignError(
                "No term stands out, so there are no best settings to look for yet. Follow up on jd.select instead."
            )
        if not self.matters.any():
            self.matters = analysis.evidence_by_factor >= 0
        self.columns, self.new, self.may_move = self._with_curvature(), new, may_move
        self.added = [each.name for each in self.columns if each.name not in old.primary_terms]
        self._check_enough(self.columns, new.number)
        self.refined = self._with_a_middle_level()
        self._look_within({**old.factors, **self.refined})
        is_on_target = isinstance(goal, float) and not missed_target(analysis, goal, best_point(analysis, goal))
        self.at_edge, self.chosen = {} if is_on_target else self._edges(), self.best
        self.moved = self._moved() if may_move and old.candidates is None else {}
        if self.moved:
            settings = self.problem.decode(self.chosen)
            self._look_within({**old.factors, **self.refined, **self.moved})
            self.chosen = code_table(settings, self.problem.factors)  # no run speaks for the new region yet
        self.criterion: Any = "I" if isinstance(goal, float) else self._contrasts_with_the_best()

    def _with_a_middle_level(self) -> dict[str, Continuous]:
        """The ranges that are to get a square, and have only their ends as levels."""
        squared = {each.factors[0] for each in self.columns if each.is_pure_square}
        factors = self.analysis.problem.factors.items()
        return {
            name: replace(each, levels=3)
            for name, each in factors
            if name in squared and isinstance(each, Continuous) and each.levels == 2
        }

    def _look_within(self, factors: Mapping[str, Factor]) -> None:
        changes = {"factors": factors, "primary": formula_of(self.columns), "potential": None}
        self.problem = extended(self.analysis.problem, self.analysis.observed, self.new, **changes)
        self._made = Runs(self.problem.pinned.points, self.analysis.fit.runs.units)  # in the new coding
        self.draws, self.precision, self.mean = self._posterior()
        self.pool = self._near_the_optima()
        self.best = self.pool[self._merits(self.mean[None], self.pool).argmax(axis=1)]

    def _edges(self) -> dict[str, float]:
        """The ranges at whose end the best settings lie, and -1 or 1 for that end."""
        best, region = self.best[0], self.problem.design_region
        if region.grid.radius is not None:  # at a sphere's edge, those factors count that lead outwards most
            best = best * region.is_process
            best = np.sign(best) * (np.abs(best) >= np.abs(best).max() / 2) * np.linalg.norm(best) / region.grid.radius
        settings = zip(self.problem.factors.items(), best, self.matters, strict=True)
        return {
            name: np.sign(coded)
            for (name, factor), coded, matters in settings
            if matters and isinstance(factor, Continuous | Discrete) and abs(coded) > AT_EDGE
        }

    def _moved(self) -> dict[str, Continuous]:
        """Each range keeps its width, and gets its middle where that edge was. None crosses 0."""
        moved = {}
        for name, edge in self.at_edge.items():
            if not isinstance(factor := self.problem.factors[name], Continuous):
                continue
            low, high = tidy_settings(factor, factor.decode(edge + np.array([-1.0, 1.0])))
            if factor.low >= 0 > low:
                low, high = 0.0, factor.high - factor.low
            if factor.high <= 0 < high:
                low, high = factor.low - factor.high, 0.0
            if (low, high) != (factor.low, factor.high):
                moved[name] = replace(factor, low=low, high=high)
        return moved

    def _with_curvature(self) -> list[Column]:
        problem = self.analysis.problem
        matter = {name for name, each in zip(problem.factors, self.matters, strict=True) if each}
        levels = {
            name: 3 if isinstance(each, Continuous) else problem.models.n_levels[name]
            for name, each in problem.factors.items()
        }
        quadratic = [
            each for each in model_columns("quadratic", problem.factors, levels) if matter >= set(each.factors)
        ]
        return list({each.name: each for each in (*problem.primary_columns, *quadratic)}.values())

    def _check_enough(self, columns: list[Column], runs: int) -> None:
        made, coding = self.analysis.observed.runs, self.analysis.problem.models.coding
        if (needed := least_new_runs(made, coding.polynomial(columns), made.points)) > runs:
            terms = f" adds the terms {listing(self.added, 8)}, and" if self.added else ""
            raise too_few_runs(f"Finding the best settings{terms}", made, needed, runs)

    def _information(self, runs: Runs) -> Float[np.ndarray, "p p"]:
        whitened = runs.units.effects.whitened(self.problem.model.primary(runs.points))
        return whitened.T @ whitened

    def _posterior(self) -> tuple[Draws, Float[np.ndarray, "p p"], Float[np.ndarray, " p"]]:
        """A term that is added is expected to be about as large as those that stand out."""
        analysis, units = self.analysis, self._made.units
        sizes = analysis.estimates[1:][analysis.evidence_by_column > 1] ** 2
        self.sigma = max(analysis.error.variance**0.5, 1e-3 * np.abs(analysis.estimates[1:]).max())
        tau2 = max(sizes.sum() / max(len(sizes), 1) / self.sigma**2, 1)
        variances = np.where(np.isin(self.problem.primary_terms, self.added), tau2, VAGUE)
        precision = self._information(self._made) + np.diag(1 / variances)
        responses, columns = (
            analysis.mean.link.predictor(analysis.responses),
            self.problem.model.primary(self._made.points),
        )
        mean = np.linalg.solve(precision, units.effects.centered(columns).T @ responses)
        root = np.linalg.cholesky(np.linalg.inv(precision))
        slopes = mean + self.sigma * self.rng.normal(size=(DRAWS, len(mean))) @ root.T
        self._level = Gls(units, np.zeros((len(responses), 0))).coefficients(np.column_stack([responses, columns]))[0]
        return slopes, precision, mean

    def _predictors(self, slopes: Draws, points: Points) -> Float[np.ndarray, "draws points"]:
        return self._level[0] + slopes @ (self.problem.model.primary(points) - self._level[1:]).T

    def _merits(self, slopes: Draws, points: Points) -> Float[np.ndarray, "draws points"]:
        means = self.analysis.mean.link.mean(self._predictors(slopes, points))
        if isinstance(self.goal, float):
            return -np.abs(means - self.goal)
        return means if self.goal == "max" else -means

    def _near_the_optima(self) -> Points:
        """Feasible points, most of them near the best settings of some draw."""
        region = self.problem.design_region
        pool = spread_points(region, POOL)
        fills = np.array([isinstance(each, Continuous) for each in region.factors.values()]) | region.in_mixture
        for _ in range(ROUNDS if region.table is None and fills.any() else 0):
            optima = pool[self._merits(self.draws, pool).argmax(axis=1)]
            own, first, second = optima[self.rng.integers(DRAWS, size=(3, POOL))]
            mixed = own + self.rng.uniform(0, 0.7, (POOL, 1)) * (first - second) * fills
            if region.grid.radius is None:
                mixed[:, region.is_process] = np.where(fills, mixed.clip(-1, 1), mixed)[:, region.is_process]
            pool = np.vstack([optima[first_of_each(optima)], mixed[region.is_within_bounds(mixed, 1e-9)]])
            pool = pool[region.constraints(pool)]
        return np.vstack([pool, spread_points(region, POOL // 4)])

    def _contrasts_with_the_best(self) -> L:
        rows = self.problem.model.primary(self.pool)
        differences = rows[self._merits(self.draws, self.pool).argmax(axis=1)] - self.problem.model.primary(self.best)
        moments = self.problem.moments
        weights, everywhere = (
            differences.T @ differences / DRAWS,
            moments[1:, 1:] - np.outer(moments[0, 1:], moments[0, 1:]),
        )
        weights = weights + EVERYWHERE * max(np.trace(weights), 1e-6) * everywhere / np.trace(everywhere)
        return L(W=(weights + weights.T) / 2, name="best settings")

    def finished(self, design: Design) -> tuple[Design, list[str]]:
        design, held = self._with_inert_factors_held(design)
        now, after = self._losses(design)
        gain = (
            f"The settings that you would choose now should fall about {significant(now, 2)} short of the best "
            f"{self.analysis.response}, and after the new runs about {significant(after, 2)}."
        )
        level = self._predictors(self.mean[None], self.best)[0]
        if now - after < WORTHWHILE * self.sigma * abs(self.analysis.mean.link.slope(level)[0]):
            gain += " That gains under a tenth of the noise, so they are probably not worth making."
        if runs_away(self.analysis.responses, now):
            gain = f"Their gain has no figure, since some plausible surfaces put no limit on {self.analysis.response}."
        notes = [f"The new runs aim to find the best settings. {gain}", *self._of_the_region(), *held]
        if self.added:
            aim = "can have a peak" if any("^" in name for name in self.added) else "can twist"
            notes.append(f"So that the surface {aim}, the model gains: {listing(self.added, 12)}.")
        return design, [*notes, "Afterwards, give the whole sheet to jd.analyze, with this design's problem."]

    def _of_the_region(self) -> list[str]:
        notes, by_reason = [], defaultdict(list)
        if self.moved:
            ranges = (f"{name} from {each.low:g} to {each.high:g}" for name, each in self.moved.items())
            beyond = "" if self.problem.region is None else ", beyond which the sphere reaches as before"
            notes.append(f"The region has moved, to {listing(ranges)}{beyond}. Check that these settings are safe.")
        if self.refined:
            notes.append(f"These gain a middle level: {listing(self.refined)}.")
        for name in (name for name in self.at_edge if name not in self.moved):
            by_reason[self._why_it_stays(name)].append(name)
        for reason, names in by_reason.items():
            notes.append(f"Better settings may lie beyond the range of: {listing(names)}. {reason}")
        return notes

    def _why_it_stays(self, name: str) -> str:
        if self.problem.candidates is not None:
            return "It stays, since the candidates are listed."
        if isinstance(self.problem.factors[name], Discrete):
            return "It stays, since the levels are listed. Only a jd.Continuous range can move."
        if not self.may_move:
            return "The new runs keep within it. With move=True they would look there."
        return "It stays, since no range crosses 0."

    def _with_inert_factors_held(self, design: Design) -> tuple[Design, list[str]]:
        """At the level nearest the middle, where the constraints allow it."""
        problem, region = self.problem, self.problem.design_region
        is_new, table, held = ~design.fixed, design.table, {}
        is_inert: Bool[np.ndarray, " factors"] = (self.analysis.evidence_by_factor < 0) & ~region.in_mixture
        for name in np.array(list(problem.factors), object)[is_inert & (region.table is None) & problem.replicates]:
            j, factor = list(problem.factors).index(name), problem.factors[name]
            levels, points = factor.code(factor.settings), code_table(table[is_new], problem.factors)
            points[:, j] = 0 if isinstance(factor, Continuous) else levels[nearest_index(levels, np.zeros(1))]
            if region.constraints(points).all():
                held[name] = problem.decode(points)[name].iloc[0]
                table = table.assign(**{name: table[name].mask(is_new, held[name])})
        if not held:
            return design, []
        settings = listing(
            (f"{name} = {each if isinstance(each, str) else f'{each:g}'}" for name, each in held.items()), 99
        )
        design = replace(
            design, table=table, criteria=values_of(problem, problem.code_quietly(table), design.criterion)
        )
        return design, [f"These factors are not in the model, so they are dropped, and held at: {settings}."]

    def _losses(self, design: Design) -> tuple[float, float]:
        """The mean shortfall of the fitted best settings, now and by simulating the new responses."""
        runs = self.problem.code_quietly(design.table)
        runs = runs._replace(units=runs.units.with_ratios(self.analysis.fit.ratios))  # as they were estimated
        gained = self._information(runs) - self._information(self._made)
        values, vectors = np.linalg.eigh(gained)
        noise = self.sigma * self.rng.normal(size=self.draws.shape) @ (vectors * np.sqrt(values.clip(0))).T
        updated = self.mean + np.linalg.solve(self.precision + gained, ((self.draws - self.mean) @ gained + noise).T).T
        truths = self._merits(self.draws, self.pool)
        of_now = self._merits(self.draws, self.chosen)[:, 0]
        of_after = truths[np.arange(DRAWS), self._merits(updated, self.pool).argmax(axis=1)]
        best = np.maximum(truths.max(axis=1), of_now)
        now, after = (float(np.mean(best - each)) for each in (of_now, of_after))
        after = min(after, now)  # only the simulation's own noise could make it more
        rounding = 1e-6 * np.ptp(self.analysis.responses)
        return now if now > rounding else 0.0, after if after > rounding else 0.0
