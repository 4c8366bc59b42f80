"""Marginal means and slopes, with their intervals."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pymc_cmp._blas import on_one_thread
from pymc_cmp._messages import as_label
from pymc_cmp.plots import axes
from pymc_cmp.regression import Margins

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pymc_cmp.plots._types import LegendEntries

_MARKERS = "os^Dv<>PXh"


@on_one_thread
def marginal_means(
    means: Margins, *, letters: bool | str = False, alpha: float = 0.05, ax: Axes | None = None
) -> Axes:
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
    return _draw(means, letters, alpha, ax, is_joined=False)


@on_one_thread
def interaction(
    means: Margins, *, letters: bool | str = False, alpha: float = 0.05, ax: Axes | None = None
) -> Axes:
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
    return _draw(means, letters, alpha, ax, is_joined=True)


def _draw(
    means: Margins, letters: bool | str, alpha: float, ax: Axes | None, is_joined: bool
) -> Axes:
    """Draw the means of each slice as points, which a line joins if ``is_joined``.

    A slice is one combination of the levels of ``by``.
    """
    if not isinstance(means, Margins):
        raise TypeError("Pass the means, as in plots.marginal_means(fit.marginal_means('g')).")
    table = means.summary_frame(alpha)
    column, quantity, averaged_rows, link = means.__labels__()
    if letters:
        table = means.letters(letters if isinstance(letters, str) else "default", alpha=alpha)

    # Give each mean a level on the x axis, and a slice. Without by=, later factors make the slices.
    cells = table.index.to_frame(index=False).rename(columns={0: ""})
    by = means.by or list(cells)[1:]
    if is_joined and not by:
        raise ValueError("An interaction needs two factors, as in marginal_means('a', by='b').")
    focus = [name for name in cells if name not in by]
    labels = cells.map(as_label)
    level_codes, levels = pd.factorize(labels[focus].agg(" ".join, axis=1))
    slice_labels = labels[by].agg(" ".join, axis=1) if by else np.zeros_like(level_codes)
    slice_codes, slices = pd.factorize(slice_labels)
    if len(slices) > len(_MARKERS):
        raise ValueError(
            f"There are {len(slices)} slices, and a plot has room for {len(_MARKERS)}. Choose some "
            "with at=."
        )

    ax = axes.get_axes(ax)
    ticks = np.arange(len(levels), dtype=float)
    is_one_number = len(focus) == 1 and cells[focus[0]].dtype.kind in "iuf"
    if is_joined and is_one_number and len(levels) > 1:
        numbers = cells[focus[0]].unique()
        ticks = (numbers - numbers.min()) / np.ptp(numbers) * ticks[-1]
    axes.name_ticks(ax, levels, ticks)
    gap = min(0.18, 0.7 / len(slices))  # Between the slices at one level
    if is_joined and not letters:
        gap /= 3
    x = ticks[level_codes] + gap * (slice_codes - (len(slices) - 1) / 2)

    value, lower, upper = table[[column, f"{column}_ci_lower", f"{column}_ci_upper"]].to_numpy().T
    entries: LegendEntries = {}
    for j, name in enumerate(slices):
        rows = np.flatnonzero(slice_codes == j)
        rows = rows[np.argsort(x[rows])]
        color = f"C{j}"
        line_format = f"{_MARKERS[j]}-" if is_joined else _MARKERS[j]
        ax.vlines(x[rows], lower[rows], upper[rows], color, linewidth=2)
        [entries[name]] = ax.plot(x[rows], value[rows], line_format, color=color)
        if letters:
            for row in rows:
                _write_above(ax, table["letters"].iloc[row], (x[row], upper[row]), color)

    ax.margins(y=0.1)
    if link == "identity":
        ax.axhline(0, color="0.4", linewidth=1, linestyle="--")
    elif is_joined:
        axes.rescale(ax, "y", link)
    else:
        ax.set_ylim(0, 1.08 * np.nanmax([1e-300, *upper[np.isfinite(upper)], *value]))
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)

    title = _title(means, averaged_rows)
    if letters:
        within = f" of one {by[0]}" if means.by else ""
        title += f"\nLevels{within} that share a letter do not differ at {100 * alpha:g}%"
    axes.label(ax, " and ".join(focus), f"{quantity}, with {axes.level(alpha)} interval", title)
    if by:
        axes.legend_above(ax, entries, " and ".join(by))
    return ax


def _write_above(ax: Axes, text: str, point: tuple[float, float], color: str) -> None:
    ax.annotate(
        text, point, (0, 3), size="small", textcoords="offset points", ha="center", color=color
    )


def _title(means: Margins, averaged_rows: str) -> str:
    """Name the model, what is held, and the factors and the rows that are averaged over."""
    title = means.title
    if means.held:
        settings = (f"{name} = {as_label(value, 4)}" for name, value in means.held.items())
        title += f" at {', '.join(settings)}"
    if means.averaged:
        title += f", averaged over {', '.join(means.averaged)}"
    if averaged_rows:
        title += f", over {averaged_rows}"
    return title
