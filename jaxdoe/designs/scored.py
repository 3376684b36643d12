"""What a design holds. `Design` adds what can be done with it."""

from dataclasses import asdict, dataclass, field
from typing import Any

import pandas as pd

from jaxdoe.criteria.compound import Compound
from jaxdoe.problem.problem import Problem


@dataclass(frozen=True)
class SearchReport:
    """How a design was found."""

    seed: int
    method: str  # "point" or "coordinate"
    precision: str  # of the proposals
    starts: int  # random ones; none if a structured start was proven optimal
    starts_at_best: int
    sweeps: int  # of a random start on average, with its descent
    exchanges: int  # how many were scored
    seconds: float  # without compiling
    compile_seconds: float
    status: str  # "finished", "time limit" or "interrupted"
    variance_cap: float | None
    history: tuple[tuple[float, float], ...]  # seconds, and the best value by the search's own score
    start: str = "random"  # the kind of start that led to this design, such as "Hadamard matrix"
    proven_optimal: bool = False
    reason: str = ""  # why it stopped: "proven optimal", "starts agree", "effort spent", "time limit" or "interrupted"
    runner_up: float | None = None  # the efficiency of the second best start against the best, in percent
    kept_to_levels: bool = False  # of the Continuous factors that have no step
    at_most: dict[str, float] = field(default_factory=dict, hash=False)  # the limits that it kept to, by label

    def to_record(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if key != "at_most" or value}


@dataclass(frozen=True, eq=False, repr=False)
class ScoredRuns:
    problem: Problem
    table: pd.DataFrame
    criterion: Compound
    criteria: dict[str, float]
    origins: tuple[int, ...]
    search: SearchReport | None = None
    refined_from: float | None = None
    notes: tuple[str, ...] = ()
    runs_made: int = 0

    @property
    def value(self) -> float:
        """The compound criterion. Smaller is better."""
        return self.criterion.value(self.criteria)
