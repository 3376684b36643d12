"""A network's adjacency matrix A, kept by its edges. It works on NumPy and on JAX arrays."""

import numpy as np
from jaxtyping import Float, Int

from jaxdoe.support.arrays import AnyArray, namespace, sums_at, take
from jaxdoe.support.pytree import pytree, static


@pytree
class Links:
    """A has an edge's weight in the row of its target, and in the column of its source. An undirected edge is two."""

    sources: Int[AnyArray, " edges"]  # sorted
    targets: Int[AnyArray, " edges"]
    weights: Float[AnyArray, " edges"]
    firsts: Int[AnyArray, " n+1"]  # where each unit's edges begin
    width: int = static()  # the most edges from one unit

    @classmethod
    def of(cls, n: int, sources: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> "Links":
        order, counts = np.lexsort([targets, sources]), np.bincount(sources, minlength=n)
        firsts = np.append(0, np.cumsum(counts)).astype(np.int32)
        sources, targets = (each[order].astype(np.int32) for each in (sources, targets))
        return cls(sources, targets, weights[order].astype(float), firsts, int(counts.max()))

    @property
    def n(self) -> int:
        return len(self.firsts) - 1

    @property
    def degrees(self) -> Float[np.ndarray, " n"]:
        """A1."""
        return np.bincount(self.targets, self.weights, self.n)

    def among(self, places: Int[np.ndarray, " n"]) -> "Links":
        """For runs that are made on these units, in this order."""
        runs = np.argsort(places)
        return Links.of(self.n, runs[self.sources], runs[self.targets], self.weights)

    def received(self, columns: Float[AnyArray, "*batch n c"]) -> Float[AnyArray, "*batch n c"]:
        """A times the columns."""
        return sums_at(self.targets, take(columns.mT, self.sources, axis=-1) * self.weights, self.n).mT

    def reached(self, units: Int[AnyArray, " units"]) -> tuple[Int[AnyArray, "units width"], AnyArray]:
        """The targets of each unit's edges, and their weights. Those are 0 where it has fewer than the most."""
        edges = take(self.firsts, units)[:, None] + np.arange(self.width, dtype=np.int32)
        is_own = edges < take(self.firsts, units + 1)[:, None]
        edges = namespace(edges).where(is_own, edges, 0)
        return take(self.targets, edges), take(self.weights, edges) * is_own
