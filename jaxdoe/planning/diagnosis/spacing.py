"""How well some runs fill the space. Each factor is scaled to run from 0 to 1, and different labels are 1 apart."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.spatial import KDTree

from jaxdoe.criteria.filling import Axes
from jaxdoe.designs.display import Section, rough
from jaxdoe.errors import listing
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.factors import Continuous
from jaxdoe.problem.region.points import Points, first_of_each
from jaxdoe.problem.region.sampling import feasible_pool, points_around, region_sample

CLIMBERS, CLIMBS = 32, 40  # the emptiest points of a sample, and the random steps by which they look for emptier ones
PLANE_POINTS = 2048
MOST_PLANES = 500  # with more pairs of factors, only the most correlated ones are looked at
SHOWN_PLANES = 5


@dataclass(frozen=True, eq=False)
class Spacing:
    problem: Problem
    points: Points

    def _placed(self, points: Points, factors: tuple[int, ...] | None = None) -> Float[np.ndarray, "points axes"]:
        """So that plain distances are the criteria's. Each label gets an axis of its own."""
        region, scaled, columns = self.problem.design_region, Axes.of(self.problem).scaled(points), []
        for j in range(points.shape[1]) if factors is None else factors:
            is_label = points[:, j, None] == region.levels[j]
            columns.append(is_label / 2**0.5 if region.is_categorical[j] else scaled[:, j, None])
        return np.hstack(columns)

    @cached_property
    def distinct(self) -> Points:
        return self.points[first_of_each(self.points)]

    @cached_property
    def to_nearest_run(self) -> Float[np.ndarray, " distinct"]:
        """From each setting to the nearest other one."""
        return KDTree(placed := self._placed(self.distinct)).query(placed, 2)[0][:, 1]

    @cached_property
    def _region(self) -> tuple[Points, Points]:
        """Points that are spread evenly over it, and its grid's, which has the corners."""
        region = self.problem.design_region
        return region_sample(region), feasible_pool(region, PLANE_POINTS)

    def _gaps(self, points: Points) -> Float[np.ndarray, " points"]:
        runs, found = self._placed(self.distinct), []
        for some in np.array_split(points, 1 + len(points) * len(runs) // 2**22):
            own = self._placed(some)
            found.append((np.sum(runs**2, axis=1) - 2 * own @ runs.T).min(axis=1) + np.sum(own**2, axis=1))
        return np.sqrt(np.concatenate(found).clip(0))

    @cached_property
    def gaps(self) -> Float[np.ndarray, " points"]:
        """From points that are spread evenly over the region, to their nearest runs."""
        return self._gaps(self._region[0])

    @cached_property
    def emptiest(self) -> tuple[Points, float]:
        """The point of the region that was found to lie farthest from every run, and how far."""
        points, gaps = np.vstack(self._region), np.append(self.gaps, self._gaps(self._region[1]))
        best, rng = np.argsort(-gaps, stable=True)[:CLIMBERS], np.random.default_rng(0)
        points, gaps = points[best], gaps[best]
        for spread in np.geomspace(1, 1e-3, CLIMBS):
            tried, is_feasible = points_around(self.problem.design_region, points, np.full(16, spread), rng)
            found = np.where(is_feasible, self._gaps(tried.reshape(-1, points.shape[1])).reshape(is_feasible.shape), 0)
            points = np.where(
                (found.max(axis=0) > gaps)[:, None], tried[found.argmax(axis=0), np.arange(len(points))], points
            )
            gaps = np.maximum(gaps, found.max(axis=0))
        return points[gaps.argmax(), None], float(gaps.max())

    @cached_property
    def projections(self) -> pd.DataFrame:
        """For pairs of factors, from the one with the largest gap."""
        names, rows = list(self.problem.factors), []
        with np.errstate(all="ignore"):
            correlations = np.atleast_2d(np.corrcoef(self.points.T))
        pairs = sorted(
            itertools.combinations(range(len(names)), 2), key=lambda pair: -np.nan_to_num(abs(correlations[pair]))
        )
        rng = np.random.default_rng(0)
        region = np.vstack([rng.permutation(each)[:PLANE_POINTS] for each in self._region])
        for first, second in pairs[:MOST_PLANES]:
            tree = KDTree(runs := self._placed(self.distinct, (first, second)))
            gap = tree.query(self._placed(region, (first, second)))[0].max()
            has_labels = self.problem.design_region.is_categorical[[first, second]].any()
            correlation = np.nan if has_labels else correlations[first, second]
            rows.append((names[first], names[second], gap, tree.query(runs, 2)[0][:, 1].min(), correlation))
        table = pd.DataFrame(rows, columns=["first", "second", "largest gap", "least distance", "correlation"])
        return table.sort_values("largest gap", ascending=False, kind="stable", ignore_index=True)

    @property
    def fills_space(self) -> bool:
        """Whether the runs look as if they were meant to: each range has a new setting in most of them."""
        problem = self.problem
        ranges = self.points[:, [isinstance(each, Continuous) for each in problem.factors.values()]]
        is_spread = ranges.shape[1] > 1 and all(len(np.unique(each)) > max(len(each) / 2, 7) for each in ranges.T)
        return problem.primary is None or problem.latin or is_spread

    def verdict(self) -> list[str]:
        point, gap = self.emptiest
        settings = self.problem.decode(point).iloc[0]
        where = listing(
            (f"{name} = {each if isinstance(each, str) else f'{each:.4g}'}" for name, each in settings.items()), 8
        )
        different = "different " * (len(self.distinct) < len(self.points))
        nearest = "there is just one setting"
        if len(self.distinct) > 1:
            nearest = f"the nearest {different}runs are {self.to_nearest_run.min():.3g} apart"
        lines = [
            f"With each factor's range taken as 1, {nearest}. "
            f"The largest gap that was found leaves a point {gap:.3g} from every run, at {where}."
        ]
        if len(self.problem.factors) > 2:
            worst = self.projections.iloc[0]
            lines.append(
                f"If only two factors matter, the worst pair is {worst['first']} and {worst['second']}, with a gap of "
                f"{worst['largest gap']:.3g}."
            )
        return lines

    def sections(self) -> list[Section]:
        text = "The runs as seen in two factors alone, for the pairs that leave the largest gaps."
        shown = self.projections.head(SHOWN_PLANES if len(self.problem.factors) > 2 else 0)
        return [Section("Worst projections", text, rough(shown))]
