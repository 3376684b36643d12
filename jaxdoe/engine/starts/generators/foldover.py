"""Runs with their mirror images, in which no term of odd degree is aliased with one of even degree."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxdoe.engine.starts.brief import Brief, Core
from jaxdoe.engine.starts.generators import arrays, codes, hadamard


def propose(brief: Brief, rng: np.random.Generator) -> Iterator[Core]:
    if 0 < len(brief.fixed) <= brief.runs:
        yield Core("foldover of the fixed runs", _mirrored(brief, brief.fixed))
    if not brief.has_potential or len(brief.two_level) < 2 or brief.runs < 4:
        return
    # The mirror image balances every column, so one factor can take the column of ones in the half.
    first = brief.two_level[0]
    half = brief._replace(
        runs=brief.runs // 2,
        terms=tuple(term for term in brief.terms if first not in term),
        is_curved=np.zeros_like(brief.is_curved),
        effort=brief.effort / 2,
    )
    for generator in (hadamard.propose, arrays.propose, codes.propose):
        for core in generator(half, rng):
            points = core.points.copy()
            points[:, first] = 1
            if len(points) < half.runs and not brief.wants_replicates and not brief.is_curved.any():
                points = np.vstack([points, rng.permuted(points, axis=0)[: half.runs - len(points)]])
            pairs = np.stack([points, _mirrored(brief, points)], axis=1)[: half.runs].reshape(-1, points.shape[1])
            center = np.where(brief.has_middle, 0, pairs[:1])[: int(len(pairs) < brief.runs and brief.has_middle.any())]
            spare = None if core.spare is None else np.resize(core.spare, (len(points), core.spare.shape[1]))
            yield Core(
                f"foldover of {'an' if core.kind[0] == 'o' else 'a'} {core.kind}",
                np.vstack([pairs, center]),
                None if spare is None else np.pad(spare[: half.runs].repeat(2, axis=0), ((0, len(center)), (0, 0))),
            )


def _mirrored(brief: Brief, points: Float[np.ndarray, "runs factors"]) -> Float[np.ndarray, "runs factors"]:
    """Two labels change places. More have no mirror image, and stay."""
    mirrored = np.select([brief.labels == 0, brief.labels == 2], [-points, 1 - points], points)
    return np.where(np.isin(np.arange(len(brief.labels)), brief.factors), mirrored, points)
