"""The grid of a problem, addressed by a level index for each factor, so that it need never be listed."""

from jaxtyping import Bool, Float, Int

from jaxdoe.support.arrays import AnyArray
from jaxdoe.support.pytree import pytree

SAME_SETTING = 1e-6  # coded settings closer than this are one setting


@pytree
class Grid:
    """It works on NumPy and on JAX arrays. Indices past a factor's count hold fixed runs that lie off the grid."""

    levels: Float[AnyArray, "factors most_levels"]  # coded
    counts: Int[AnyArray, " factors"]
    in_mixture: Bool[AnyArray, " factors"] | None  # the components, whose proportions sum to 1
    on_sphere: Bool[AnyArray, " factors"] | None  # the factors that are moved out to the radius
    radius: Float[AnyArray, ""] | None
    widths: Float[AnyArray, " factors"] | None = None  # of the components, if their last level is "the rest"

    @property
    def is_plain(self) -> bool:
        """Whether a factor's setting follows from its own index alone."""
        return self.on_sphere is None and self.widths is None

    def _coded(self, indices: Int[AnyArray, "points factors"]) -> Float[AnyArray, "points factors"]:
        xp = indices.__array_namespace__()
        points = self.levels[xp.arange(len(self.levels)), indices]
        if self.widths is None:
            return points
        # Components at "the rest" hold their lower bounds so far. Each goes equally far through what is open to it.
        widths = self.widths * (indices == self.counts - 1)
        left = xp.maximum(1 - xp.sum(points * self.in_mixture, axis=1, keepdims=True), 0)
        most = xp.minimum(widths, left)
        least = xp.clip(left - xp.sum(widths, axis=1, keepdims=True) + widths, 0, most)
        spare, room = left - xp.sum(least, axis=1, keepdims=True), xp.sum(most - least, axis=1, keepdims=True)
        return points + least + (most - least) * xp.clip(spare / xp.maximum(room, SAME_SETTING**2), 0, 1)

    def points(self, indices: Int[AnyArray, "points factors"]) -> Float[AnyArray, "points factors"]:
        xp, points = indices.__array_namespace__(), self._coded(indices)
        if self.on_sphere is None:
            return points
        length = xp.sqrt(xp.sum(xp.where(self.on_sphere, points**2, 0), axis=1, keepdims=True))
        moves = self.on_sphere & (length > SAME_SETTING) & xp.all(indices < self.counts, axis=1, keepdims=True)
        return xp.where(moves, points * self.radius / xp.maximum(length, SAME_SETTING), points)

    def stepped(self, indices: Int[AnyArray, "... factors"], steps: Int[AnyArray, "... factors"]) -> AnyArray:
        """Modulo the number of levels."""
        xp, indices = indices.__array_namespace__(), indices + steps
        return indices + (xp.where(indices < 0, self.counts, 0) - xp.where(indices < self.counts, 0, self.counts))

    def holds(
        self, indices: Int[AnyArray, "points factors"], exempt: Bool[AnyArray, " factors"] | None = None
    ) -> Bool[AnyArray, " points"]:
        """Whether the indices name a point of the grid, in all but the `exempt` factors."""
        xp = indices.__array_namespace__()
        within = xp.all(indices < self.counts if exempt is None else (indices < self.counts) | exempt, axis=1)
        if self.in_mixture is None:
            return within
        total = xp.sum(xp.where(self.in_mixture, self._coded(indices), 0), axis=1)
        return within & (xp.abs(total - 1) < SAME_SETTING)

    def canonical(self, indices: Int[AnyArray, "points factors"]) -> Int[AnyArray, "points factors"]:
        """Integers that are equal when the points are. Several indices can lead to one point."""
        if self.is_plain:
            return indices
        return indices.__array_namespace__().round(self.points(indices) * 100_003).astype("int32")
