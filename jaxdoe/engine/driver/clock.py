"""The time of a search. Without `seconds=` it only measures, and nothing that it says changes a design."""

import math
import time

LEAST_SHARE = 0.25  # of the time that was given, which is left for the search however long compiling took
POLISH_SHARE = 0.1  # of a goal's time, which exploring leaves for the polish


class Clock:
    def __init__(self, began: float, allowed: float | None, earlier: float, goals: int) -> None:
        """`earlier` are the seconds of searching that a checkpoint holds."""
        self.allowed, self.earlier, self.goals = allowed, earlier, goals
        self.started, self.compile_seconds = time.perf_counter(), 0.0
        self.deadline = math.inf if allowed is None else began + allowed - earlier

    def leave_out(self, compile_seconds: float) -> None:
        self.compile_seconds = compile_seconds
        self.started += compile_seconds
        if self.allowed is not None:
            self.deadline = max(self.deadline, self.started + LEAST_SHARE * max(self.allowed - self.earlier, 0))

    @property
    def seconds(self) -> float:
        """Of searching, which leaves out compiling."""
        return self.earlier + time.perf_counter() - self.started

    def left(self, goal: int, share: float = 1.0) -> float:
        """The seconds until this share of a goal's time has passed. The goals of a batch have equal times in turn."""
        whole = self.earlier + self.deadline - self.started
        return whole * (goal + share) / self.goals - self.seconds

    def left_to_explore(self, goal: int) -> float:
        return self.left(goal, 1 - POLISH_SHARE)

    @property
    def share_spent(self) -> float:
        return min((time.perf_counter() - self.started) / max(self.deadline - self.started, 1e-9), 1)
