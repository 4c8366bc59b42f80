"""Marginal means, with their intervals."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_cmp._messages import as_label
from pymc_cmp.plots import axes
from pymc_cmp.regression import MarginalMeans

_MARKERS = "os^Dv<>PXh"


def marginal_means(means: MarginalMeans, *, alpha: float = 0.05, ax: Any = None) -> Any:
    """Plot marginal means with their intervals, in a colour and a shape for each slice of ``by``.

    Intervals that overlap do not show that two means are alike: ``pairs()`` compares them.

    Parameters
    ----------
    means : MarginalMeans
        What ``marginal_means`` returned, for a fit, a posterior or a bootstrap.
    alpha : float
        The intervals have level ``1 - alpha``.
    ax : matplotlib.axes.Axes, optional
        By default, the axes of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(means, MarginalMeans):
        raise TypeError("Pass the means, as in plots.marginal_means(fit.marginal_means('g')).")
    table = means.summary_frame(alpha)
    names = list(table.index.names)
    # Without slices, the later of several factors make them.
    by = means.by or names[1:]
    focus = [name for name in names if name not in by]
    labels = table.index.to_frame(index=False).map(as_label)
    places, levels = pd.factorize(labels[focus].agg(" ".join, axis=1))
    kinds, slices = pd.factorize(labels[by].agg(" ".join, axis=1) if by else 0 * places)
    if len(slices) > len(_MARKERS):
        raise ValueError(
            f"There are {len(slices)} slices, and a plot has room for {len(_MARKERS)}. Choose some "
            "with at=."
        )
    ax, entries = axes.get_axes(ax), {}
    x = places + min(0.18, 0.7 / len(slices)) * (kinds - (len(slices) - 1) / 2)
    mean, lower, upper = table[["mean", "mean_ci_lower", "mean_ci_upper"]].to_numpy().T
    for j, name in enumerate(slices):
        rows = kinds == j
        ax.vlines(x[rows], lower[rows], upper[rows], f"C{j}", linewidth=2)
        [entries[name]] = ax.plot(x[rows], mean[rows], _MARKERS[j], color=f"C{j}")
    axes.name_ticks(ax, levels)
    ax.set_ylim(0, 1.08 * np.nanmax([1e-300, *upper[np.isfinite(upper)], *mean]))
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)
    where = ", ".join(f"{name} = {as_label(value, 4)}" for name, value in means.held.items())
    over = ", ".join(means.averaged)
    title = means.title + (where and f" at {where}") + (over and f", averaged over {over}")
    y = f"mean {means.response}, with {100 * (1 - alpha):g}% interval"
    axes.label(ax, " and ".join(focus), y, title)
    if by:
        axes.legend_above(ax, entries, " and ".join(by))
    return ax
