"""Short fingerprints of a search's problems and goals, by which a checkpoint is matched to its search."""

import hashlib
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

from jaxdoe.designs.saved_format import criterion_record, factor_records, problem_record, table_record
from jaxdoe.engine.goal import Goal
from jaxdoe.problem.problem import Problem
from jaxdoe.problem.region.factors import Factor


def problems_digest(problems: Sequence[Problem], factors: Mapping[str, Factor] | None = None) -> str:
    """`factors` stand in for those of the same names."""
    records = [problem_record(problem) for problem in problems]
    for problem, record in zip(problems, records, strict=True):
        record["factors"] = factor_records({**problem.factors, **(factors or {})})
        record.pop("responses", None)
        if problem.candidates is not None:  # their names change no search
            record["candidates"] = table_record(problem.candidates[list(problem.factors)])
    return digest(records)


def digest(record: Any) -> str:
    return hashlib.sha256(json.dumps(record).encode()).hexdigest()


def goals_digest(goals: Sequence[Goal]) -> str:
    return digest([[criterion_record(goal.compound), _binding_caps(goal)] for goal in goals])


def _binding_caps(goal: Goal) -> dict[str, float]:
    """Caps that are all infinite are no caps, so a checkpoint serves either."""
    return dict(goal.all_caps()) if any(map(math.isfinite, goal.all_caps().values())) else {}
