"""Which limit stands most in the way, where there is no window."""

import itertools
import math

import numpy as np

from jaxdoe.analysis.fitting.kenward_roger import FurtherRuns
from jaxdoe.analysis.process.chances import Chances, percent
from jaxdoe.errors import listing
from jaxdoe.problem.region.points import Points

SIDES = ("lower", "upper")
RANKING_DRAWS = 32
DIGITS = 2  # beyond which chances tie

Limit = tuple[int, int]  # the position of its response, and its side


class Blame:
    """It looks at the safest point, and at some others that are spread over the scope."""

    def __init__(self, chances: Chances, safest: Points, others: Points) -> None:
        self.chances, self.safest, points = chances, safest, np.vstack([safest, others])
        self.without: dict[Limit, float] = {}  # the greatest chance that is found if that limit is dropped
        for (index, each), side in itertools.product(enumerate(chances.specifications), (0, 1)):
            if math.isfinite((each.lower, each.upper)[side]):
                best = points[[chances(points, RANKING_DRAWS, without=(index, side))[:, -1].argmax()]]
                self.without[index, side] = float(chances(best, without=(index, side))[0, -1])
        self.most_clearance = dict(zip(self.without, chances.clearances(points).max(axis=0), strict=True))

    @property
    def limit(self) -> Limit:
        """The one whose removal gains most, and of those that tie, the one that is hardest to meet."""
        return max(self.without, key=lambda each: (round(self.without[each], DIGITS), -self.most_clearance[each]))

    def sentence(self, wanted: float) -> str:
        index, side = self.limit
        own, without = self.chances.specifications[index], self.without[index, side]
        text = f"The {SIDES[side]} limit of {own.name}, {(own.lower, own.upper)[side]:.12g}, is most to blame"
        if len(self.without) == 1:
            return f"{text}, as the only one."
        if round(without, DIGITS):
            text += f": without it, the chance would reach {percent(without)}."
        else:
            text += ", as the hardest to meet, but dropping any one limit would not help."
        beyond_reach = [self.chances.specifications[i].name for (i, _), most in self.most_clearance.items() if most < 0]
        if len(beyond_reach) > 1:
            text += f" No settings were found that bring the estimate of these within limits: {listing(beyond_reach)}."
        if math.isfinite(own.upper - own.lower) and own.fitted.problem.family == "normal":
            run = own.fitted.intervals(self.safest, FurtherRuns())
            is_too_wide = run["upper"][0] - run["lower"][0] > own.upper - own.lower
            if is_too_wide and self.chances(self.safest)[0, index] < wanted:
                text += f" The runs of {own.name} scatter too widely for its two limits, wherever they are centered."
        return text
