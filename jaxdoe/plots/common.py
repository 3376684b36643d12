"""What the plots share."""

import inspect
import io
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxdoe.errors import DesignError
from jaxdoe.problem.region.factors import is_logarithmic

MARKERS = "ox^+sDv*<>"


def axes_or_new(ax: Any, size: tuple[float, float] = (6.4, 4.4), **options: Any) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # it picks a window system, which a report has no use for

    return plt.figure(figsize=size, layout="constrained").add_subplot(**options)


def grid_of_axes(axes: Any, count: int, height: float, share_y: bool) -> list[Axes]:
    """The given axes, or new ones in rows of three, on a given figure or a new one."""
    if axes is not None and not isinstance(axes, Figure):
        if len(axes := np.ravel(axes).tolist()) < count:
            raise DesignError(f"This plot takes {count} axes, and it was given {len(axes)}.")
        return axes
    rows = -(-count // 3)
    if axes is None:
        import matplotlib.pyplot as plt

        axes = plt.figure(figsize=(7.5, 0.4 + height * rows), layout="constrained")
    grid = axes.subplots(rows, min(count, 3), sharey=share_y, squeeze=False).ravel().tolist()
    for spare in grid[count:]:
        spare.remove()
    return grid[:count]


def scale_of(factor: Any) -> str:
    return "log" if is_logarithmic(factor) else "linear"


def literal(text: Any) -> str:
    """A user's text, which matplotlib must not read as mathematics, nor leave out of a legend for its underscore."""
    plain = str(text).replace("$", r"\$")
    return f" {plain}" if plain.startswith("_") else plain


def as_png(plot: Callable[..., Any], subject: Any, size: tuple[float, float] = (8, 4.8)) -> bytes:
    figure, buffer = Figure(size, layout="constrained"), io.BytesIO()
    plot(
        subject, **({"axes": figure} if "axes" in inspect.signature(plot).parameters else {"ax": figure.add_subplot()})
    )
    figure.savefig(buffer, format="png", dpi=130)
    return buffer.getvalue()
