"""New runs for a curve or a family. What the runs so far say of its parameters is the prior of the search."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxdoe.analysis.analyze import Analysis
from jaxdoe.analysis.next_runs.extension import NewRuns, extended, too_few_runs
from jaxdoe.analysis.surface.goals import best_point
from jaxdoe.criteria.paper import D, L
from jaxdoe.criteria.scoring import Scorer
from jaxdoe.designs.design import Design
from jaxdoe.problem.region.points import code_table
from jaxdoe.problem.units.runs import Runs

ALL_PARAMETERS = 0.1  # the weight of D beside a goal, in case the draws have missed the best settings


class Estimating:
    """Without a goal it takes D. With one, it takes L for the predictions that tell where the best settings are."""

    def __init__(self, analysis: Analysis, goal: str | float | None, new: NewRuns) -> None:
        if new.number < 2:
            raise too_few_runs("Learning more of the parameters", analysis.observed.runs, 2, new.number)
        self.analysis, self.goal, old = analysis, goal, analysis.problem
        self.problem = extended(old, analysis.observed, new, prior=analysis.draws(), origin=old.origin, tau2=old.tau2)
        self.weights = None if goal is None else self._weights_for(goal)
        self.criterion: Any = "D"
        if self.weights is not None:
            self.criterion = {L(W=self.weights, name="best settings"): 1 - ALL_PARAMETERS, "D": ALL_PARAMETERS}

    def _weights_for(self, goal: str | float) -> Float[np.ndarray, "p p"] | None:
        """The mean of dd', where d is the row at each draw's best settings, less the fitted ones' but for a target.

        None where all the draws have the same best settings.
        """
        analysis, fit = self.analysis, self.analysis.fit
        rows = fit.rows(code_table(analysis.optimum_spread(goal).draws, analysis.problem.factors))
        contrasts = rows if isinstance(goal, float) else rows - fit.rows(best_point(analysis, goal))
        if np.all(np.abs(contrasts) <= 1e-6 * np.abs(rows).max(axis=0)):
            return None
        return contrasts.T @ contrasts / len(contrasts)

    def finished(self, design: Design) -> tuple[Design, list[str]]:
        aim = "The new runs aim to estimate all the parameters."
        if self.weights is not None:
            aim = "The new runs aim to find the best settings of the model as it is."
        elif self.goal is not None:
            aim = "The best settings are in no doubt under this model, so the new runs aim at all its parameters."

        made = Runs(self.problem.pinned.points, self.analysis.observed.runs.units)
        before = Scorer(self.problem, [D()]).values(made)["D"]
        shrinkage = math.sqrt(design.criteria["D"] / before)
        gain = f"On average over the parameters, the standard errors should fall to about {shrinkage:.0%} of today's."
        notes = [f"{aim} {gain}", "The prior is what the runs so far say of the parameters."]
        if self.problem.family == "binomial":
            notes.append("The search takes all runs to have equally many trials. Enter those of the new ones.")
        return design, [*notes, "Afterwards, give the whole sheet to jd.analyze, with this design's problem."]
