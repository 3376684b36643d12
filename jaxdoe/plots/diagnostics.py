"""Plots of a diagnosis."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxdoe.errors import DesignError
from jaxdoe.planning.diagnosis.diagnosis import Diagnosis
from jaxdoe.plots.common import axes_or_new, literal

MOST_NAMED_TERMS = 60


def alias(diagnosis: Diagnosis, ax: Axes | None = None) -> Axes:
    """The alias matrix: primary terms down, and potential terms across.

    Args:
        diagnosis: from `diagnose`.
        ax: to draw on. By default a new figure gets one.

    Returns:
        The axes.

    >>> import jaxdoe as jd
    >>> problem = jd.Problem(jd.cube(3), 15, potential="cubic")
    >>> diagnosis = jd.diagnose(problem, jd.box_behnken(problem))
    >>> jd.plots.alias(diagnosis).images[0].get_array().shape
    (9, 7)
    """
    if diagnosis.alias.empty:
        raise DesignError("There is no alias matrix without potential terms. Set potential= in the problem.")
    limit = max(float(np.abs(diagnosis.alias.to_numpy()).max()), 1)
    return _map(diagnosis.alias, "alias", limit, axes_or_new(ax, (8, 5)))


def correlations(diagnosis: Diagnosis, ax: Axes | None = None) -> Axes:
    """The correlations between the model's columns. Lines part the primary terms from the potential ones.

    Args:
        diagnosis: from `diagnose`.
        ax: to draw on. By default a new figure gets one.

    Returns:
        The axes.

    >>> import jaxdoe as jd
    >>> problem = jd.Problem(jd.cube(3), 15, potential="cubic")
    >>> diagnosis = jd.diagnose(problem, jd.box_behnken(problem))
    >>> jd.plots.correlations(diagnosis).images[0].get_array().shape
    (16, 16)
    """
    ax = _map(diagnosis.correlations, "correlation", 1, axes_or_new(ax, (7.5, 6.4)))
    if not diagnosis.alias.empty:
        ax.axhline(len(diagnosis.alias) - 0.5, color="black", linewidth=0.8)
        ax.axvline(len(diagnosis.alias) - 0.5, color="black", linewidth=0.8)
    return ax


def design_space(diagnosis: Diagnosis, ax: Axes | None = None, label: str | None = None) -> Axes:
    """The fraction-of-design-space plot. Draw several on the same axes to compare them.

    Args:
        diagnosis: from `diagnose`.
        ax: to draw on. By default a new figure gets one.
        label: of its line, in the legend.

    Returns:
        The axes.

    >>> import jaxdoe as jd
    >>> problem = jd.Problem(jd.cube(3), 15, potential="cubic")
    >>> diagnosis = jd.diagnose(problem, jd.box_behnken(problem))
    >>> jd.plots.design_space(diagnosis, label="Box-Behnken").get_xlabel()
    'fraction of the region'
    """
    ax = axes_or_new(ax)
    ax.plot(diagnosis.design_space["fraction"], diagnosis.design_space["variance"], label=label and literal(label))
    ax.update_datalim([(0, 0)])
    ax.autoscale_view()
    ax.set(xlabel="fraction of the region", ylabel="prediction variance / σ²", xlim=(0, 1))
    ax.grid(True, alpha=0.3)
    if label:
        ax.legend(frameon=False)
    return ax


def _map(matrix: pd.DataFrame, label: str, limit: float, ax: Axes) -> Axes:
    image = ax.imshow(matrix, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label=label)
    for set_ticks, names, rotation in ((ax.set_xticks, matrix.columns, 90), (ax.set_yticks, matrix.index, 0)):
        if len(names) <= MOST_NAMED_TERMS:
            set_ticks(range(len(names)), map(literal, names), rotation=rotation, fontsize=8 if len(names) < 35 else 6)
    return ax
