"""Marginal means and slopes, with their intervals."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_cmp._messages import as_label
from pymc_cmp.plots import axes
from pymc_cmp.regression import Margins

_MARKERS = "os^Dv<>PXh"


def marginal_means(
    means: Margins, *, letters: bool | str = False, alpha: float = 0.05, ax: Any = None
) -> Any:
    """Plot marginal means with their intervals, in a colour and a shape for each slice of ``by``.

    Intervals that overlap do not show that two means are alike: the letters do that.

    Parameters
    ----------
    means : MarginalMeans or MarginalSlopes
        What ``marginal_means`` or ``marginal_slopes`` returned.
    letters : bool or str
        Whether to print those of ``means.letters()``; or the name of their adjustment.
    alpha : float
        The intervals have level ``1 - alpha``.
    ax : matplotlib.axes.Axes, optional
        By default, the axes of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    return _draw(means, letters, alpha, ax, False)


def interaction(
    means: Margins, *, letters: bool | str = False, alpha: float = 0.05, ax: Any = None
) -> Any:
    """Join the marginal means of each slice by a line. Without an interaction they are parallel.

    So the axis is on the model's scale: logs, or logits for psi. Numbers keep their spacing.

    Parameters
    ----------
    means : MarginalMeans
        Those of two factors, as from ``marginal_means("a", by="b")``.
    letters, alpha, ax
        As in `marginal_means`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    return _draw(means, letters, alpha, ax, True)


def _draw(means: Margins, letters: bool | str, alpha: float, ax: Any, is_joined: bool) -> Any:
    if not isinstance(means, Margins):
        raise TypeError("Pass the means, as in plots.marginal_means(fit.marginal_means('g')).")
    table, (column, y, rows, link) = means.summary_frame(alpha), means.__labels__()
    if letters:
        table = means.letters(letters if isinstance(letters, str) else "default", alpha=alpha)
    cells = table.index.to_frame(index=False).rename(columns={0: ""})
    # Without slices, the later of several factors make them.
    by = means.by or list(cells)[1:]
    if is_joined and not by:
        raise ValueError("An interaction needs two factors, as in marginal_means('a', by='b').")
    focus, labels = [name for name in cells if name not in by], cells.map(as_label)
    places, levels = pd.factorize(labels[focus].agg(" ".join, axis=1))
    kinds, slices = pd.factorize(labels[by].agg(" ".join, axis=1) if by else 0 * places)
    if len(slices) > len(_MARKERS):
        raise ValueError(
            f"There are {len(slices)} slices, and a plot has room for {len(_MARKERS)}. Choose some "
            "with at=."
        )
    ax, entries, ticks = axes.get_axes(ax), {}, np.arange(len(levels), dtype=float)
    if is_joined and len(focus) == 1 < len(levels) and cells[focus[0]].dtype.kind in "iuf":
        own = cells[focus[0]].unique()
        ticks = (own - own.min()) / np.ptp(own) * ticks[-1]
    axes.name_ticks(ax, levels, ticks)
    gap = min(0.18, 0.7 / len(slices)) / (3 if is_joined and not letters else 1)
    x = ticks[places] + gap * (kinds - (len(slices) - 1) / 2)
    value, lower, upper = table[[column, f"{column}_ci_lower", f"{column}_ci_upper"]].to_numpy().T
    for j, name in enumerate(slices):
        own = np.flatnonzero(kinds == j)[np.argsort(x[kinds == j])]
        ax.vlines(x[own], lower[own], upper[own], f"C{j}", linewidth=2)
        [entries[name]] = ax.plot(x[own], value[own], _MARKERS[j] + "-" * is_joined, color=f"C{j}")
        for k in own if letters else ():
            style = {"textcoords": "offset points", "ha": "center", "color": f"C{j}"}
            ax.annotate(table["letters"].iloc[k], (x[k], upper[k]), (0, 3), size="small", **style)
    ax.margins(y=0.1)
    if link == "identity":
        ax.axhline(0, color="0.4", linewidth=1, linestyle="--")
    elif is_joined:
        axes.rescale(ax, "y", link)
    else:
        ax.set_ylim(0, 1.08 * np.nanmax([1e-300, *upper[np.isfinite(upper)], *value]))
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)
    where = ", ".join(f"{name} = {as_label(value, 4)}" for name, value in means.held.items())
    over = ", ".join(means.averaged)
    title = means.title + (where and f" at {where}") + (over and f", averaged over {over}")
    title += rows and f", over {rows}"
    if letters:
        title += f"\nLevels{f' of one {by[0]}' if means.by else ''} that share a letter do not "
        title += f"differ at {100 * alpha:g}%"
    axes.label(ax, " and ".join(focus), f"{y}, with {100 * (1 - alpha):g}% interval", title)
    if by:
        axes.legend_above(ax, entries, " and ".join(by))
    return ax
