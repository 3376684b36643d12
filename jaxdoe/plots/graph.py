"""A design on its network."""

from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from scipy import sparse

from jaxdoe.designs.design import Design
from jaxdoe.errors import DesignError, unknown
from jaxdoe.plots.common import axes_or_new, literal
from jaxdoe.problem.units.links import Links

MOST_NAMED, MOST_RELAXED = 60, 600  # units
PIVOTS, RELAXATIONS = 60, 200
MARKERS = "osD^vP<>X"

Positions = Float[np.ndarray, "n 2"]


def network(design: Design, factor: str | None = None, positions: Any = None, ax: Axes | None = None) -> Axes:
    """The units and their edges, with a colour for each setting of one factor.

    Args:
        design: on a network.
        factor: by default the first.
        positions (array): an x and a y for each unit, in the problem's order. By default, neighbours lie near each
            other.
        ax: to draw on. By default a new figure gets one.

    Returns:
        The axes.

    >>> import jaxdoe as jd
    >>> row = jd.Network([(1, 2), (2, 3), (3, 4), (4, 5), (5, 6)])
    >>> problem = jd.Problem({"seed": ["old", "new"]}, 6, "seed", "neighbours(seed)", network=row)
    >>> design = jd.Design.from_table(problem, {"seed": ["old", "old", "new", "new", "old", "new"]}, "D")
    >>> jd.plots.network(design).get_legend().get_title().get_text()
    'seed'
    """
    if not isinstance(design, Design) or (links := design.problem.unit_columns.links) is None:
        raise DesignError("This plot takes a design whose problem has a network.")
    problem, columns = design.problem, design.problem.unit_columns
    if (factor := next(iter(problem.factors)) if factor is None else factor) not in problem.factors:
        raise unknown("factor", factor, problem.factors)
    settings = design.table[factor].iloc[np.argsort(columns.places_in(problem.read(design)))]
    spots, ax = _laid_out(links) if positions is None else _checked(positions, links.n), axes_or_new(ax, (6.4, 5.2))

    is_named = links.n <= MOST_NAMED
    if is_named and problem.network is not None and problem.network.directed:
        arrow = {"arrowstyle": "-|>", "color": "0.55", "shrinkA": 9, "shrinkB": 9}
        for source, target in zip(spots[links.sources], spots[links.targets], strict=True):
            ax.annotate("", target, source, arrowprops=arrow, zorder=1)
    else:
        lines = np.stack([spots[links.sources], spots[links.targets]], axis=1)
        ax.add_collection(LineCollection(list(lines), colors="0.7", linewidths=1 if is_named else 0.3, zorder=1))
    for index, setting in enumerate(sorted(set(settings))):
        style: dict[str, Any] = {
            "color": f"C{index % 10}",
            "marker": MARKERS[index % len(MARKERS)],
            "s": min(8000 / links.n, 150) + 4,
        }
        label = literal(setting) if isinstance(setting, str) else f"{setting:g}"
        ax.scatter(*spots[settings == setting].T, label=label, linewidths=0, zorder=2, **style)
    for name, spot in zip(columns.table[columns.name_columns[0]], spots, strict=True) if is_named else ():
        ax.annotate(literal(name), spot, (6, 6), textcoords="offset points", fontsize="small")
    ax.set_aspect("equal", "datalim")
    ax.margins(0.08)
    ax.set_axis_off()
    ax.legend(title=literal(factor), loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False)
    return ax


def _checked(positions: Any, n: int) -> Positions:
    try:
        return np.array(positions, float).reshape(n, 2)
    except (ValueError, TypeError):
        raise DesignError(f"positions takes a pair of numbers for each of the {n:,} units.") from None


def _laid_out(links: Links) -> Positions:
    """By classical scaling of the distances to a few units, and for a small graph by then lowering the stress."""
    rng, graph = (
        np.random.default_rng(0),
        sparse.csr_array((links.weights, (links.sources, links.targets)), (links.n,) * 2),
    )
    pivots = np.arange(links.n) if links.n <= MOST_RELAXED else rng.choice(links.n, PIVOTS, replace=False)
    distances = sparse.csgraph.shortest_path(graph, directed=False, unweighted=True, indices=pivots).T
    distances = np.minimum(distances, distances[np.isfinite(distances)].max() + 1)  # between separate parts
    squares = distances**2 - np.mean(distances**2, axis=0)
    directions, lengths, _ = np.linalg.svd(squares - squares.mean(axis=1, keepdims=True), full_matrices=False)
    spots = directions[:, :2] * np.sqrt(lengths[:2] / 2)
    spots += 0.01 * spots.std() * rng.normal(size=spots.shape)  # units with the same neighbours would coincide
    if links.n <= MOST_RELAXED:
        weights = (distances > 0) / np.maximum(distances, 1) ** 2
        for _ in range(RELAXATIONS):
            gaps = spots[:, None] - spots
            wanted = spots + gaps * (distances / np.maximum(np.linalg.norm(gaps, axis=2), 1e-9))[..., None]
            spots = (spots + np.einsum("ij,ijk->ik", weights, wanted) / weights.sum(axis=1, keepdims=True)) / 2
    return spots
