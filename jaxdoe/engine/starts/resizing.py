"""From a core to the wanted number of runs. The rule is D's whatever the criterion, since the exchange follows."""

import copy

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdoe.engine.starts.brief import Brief

RIDGE = 1e-4  # of a column's mean square
TIE_BREAK = 1e-6  # relative noise. A structure is full of ties, which rounding must not decide
FILLERS = 400


def filler_points(
    brief: Brief, pool: Float[np.ndarray, "pool factors"], rng: np.random.Generator
) -> Float[np.ndarray, "fillers factors"]:
    """Runs to add to a core: corners, with a share of the curved factors in the middle."""
    points = pool[rng.integers(len(pool), size=max(FILLERS, 2 * brief.runs))]
    numeric = [factor for factor in brief.factors if brief.labels[factor] == 0]
    points[:, numeric] = rng.choice([-1, 1], (len(points), len(numeric)))
    return np.where(brief.is_curved & (rng.random(points.shape) < rng.uniform(0.1, 0.6, (len(points), 1))), 0, points)


class RunCounts:
    """How often each offered run is in the design, and the variance of the prediction at each."""

    def __init__(
        self,
        offered: Float[np.ndarray, "offered columns"],
        counts: Int[np.ndarray, " offered"],
        pinned: Float[np.ndarray, "pinned columns"],
        rng: np.random.Generator,
    ) -> None:
        self.offered, self.counts = offered, counts.copy()
        rows = np.vstack([pinned, offered.repeat(counts, axis=0)])
        ridge = RIDGE * np.maximum(np.mean(offered**2, axis=0), 1e-12)
        self.inverse = np.linalg.inv(rows.T @ rows + np.diag(ridge))
        self.variances = np.sum(offered @ self.inverse * offered, axis=1)
        self.noise = 1 + TIE_BREAK * rng.random(len(offered))

    def _change(self, run: int, sign: int) -> None:
        solved = self.inverse @ self.offered[run]
        scale = sign / (1 + sign * solved @ self.offered[run])
        self.inverse -= np.outer(scale * solved, solved)
        self.variances -= scale * (self.offered @ solved) ** 2
        self.counts[run] += sign

    def add(self, among: Bool[np.ndarray, " offered"]) -> None:
        self._change(int(np.argmax(np.where(among, self.variances * self.noise, -1))), 1)

    def drop(self) -> None:
        self._change(int(np.argmin(np.where(self.counts > 0, self.variances * self.noise, np.inf))), -1)

    def complete_rank(self) -> None:
        """Only the ridge holds back the variance of a run that the design cannot predict."""
        for _ in self.inverse:
            if self.variances.max() < 0.01 / RIDGE:
                break
            self.add(self.counts == 0)

    def resized(self, runs: int, copies: int, may_repeat: bool) -> Int[np.ndarray, " offered"]:
        """The counts for a number of runs, of which at least `copies` repeat others."""
        changed = copy.copy(self)
        changed.counts, changed.inverse, changed.variances = map(np.copy, (self.counts, self.inverse, self.variances))
        while changed.counts.sum() > runs - copies:
            changed.drop()
        while changed.counts.sum() < runs - copies:
            changed.add((changed.counts == 0) | may_repeat)
        for _ in range(copies):
            changed.add(changed.counts > 0)
        return changed.counts
