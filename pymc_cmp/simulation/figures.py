"""The figures of a study.

Unless a function says otherwise, its tables have a row for each data set, indexed by phi, n and
replicate. ``status`` is the study's, and says which fits converged.
"""

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pymc_cmp.plots import axes
from pymc_cmp.regression import Moments

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.container import Container
    from matplotlib.figure import Figure

# Half the width of a 95% normal interval, in standard errors.
_Z_95 = special.ndtri(0.975)


class _Boxes(NamedTuple):
    """The box plots of one sample size in one panel."""

    places: np.ndarray  # on the y axis, one for each column of the table
    handle: "Artist"  # one of the boxes, for the legend


def scenarios(moments: Mapping[float | str, Moments]) -> "Figure":
    """Plot each row's mean, and its dispersion index against that mean, for each phi."""
    figure, (left, right) = _row_of_axes(2, width=10, height=3.6)
    entries = {}
    for phi, rows in moments.items():
        left.plot(rows.mean, ".", markersize=3)
        [line] = right.plot(rows.mean, rows.variance / rows.mean, ".", markersize=5)
        entries[f"phi = {phi}"] = line
    axes.label(left, "row", "mean", "Average counts")
    axes.label(right, "mean", "variance / mean", "Dispersion index")
    _legend(figure, entries)
    return figure


def bias(misses: pd.DataFrame, errors: pd.DataFrame, status: pd.Series) -> "Figure":
    """Plot the ``misses``, the estimates less the truth, beside their standard ``errors``.

    The unit is the average standard error at the smallest size at which any fit converged.
    """
    x_label = "error, in standard errors at the least n"
    figure, panels = _panels(status, _height_of_boxes(misses), x_label)
    entries: dict[str, Artist | Container] = {}
    for phi, ax in panels.items():
        average_errors = errors.loc[phi].groupby("n").mean()
        unit = average_errors.bfill().iloc[0]
        scaled = misses.loc[phi] / unit
        for i, n in enumerate(scaled.index.unique("n")):
            boxes = _draw_boxes(ax, scaled, i)
            half_width = _Z_95 * average_errors.loc[n] / unit
            mean = scaled.loc[n].mean()
            bar = ax.errorbar(mean, boxes.places, xerr=half_width, fmt="k.", linewidth=1, zorder=3)
            entries[f"n = {n}"] = boxes.handle
        _finish_boxes(ax, scaled.columns)
    entries["mean, with the average\n95% interval"] = bar
    _legend(figure, entries)
    return figure


def coverage(shares: pd.DataFrame, level: float, status: pd.Series) -> "Figure":
    """Plot each parameter's coverage, over the band that chance allows around the nominal level.

    ``shares`` has a row for each phi and n, and a column for each parameter.
    """
    figure, panels = _panels(status, 3.6, "sample size")
    n_converged = (status == "converged").groupby(["phi", "n"]).sum()
    entries: dict[str, Artist | Container] = {}
    for phi, ax in panels.items():
        table = shares.loc[phi]
        places = np.arange(len(table))
        n_fits = n_converged.loc[phi]
        half_width = _Z_95 * np.sqrt(level * (1 - level) / n_fits.where(n_fits > 0))
        band = ax.bar(places, 2 * half_width, width=1, bottom=level - half_width, color="0.9")
        ax.use_sticky_edges = False
        ax.axhline(level, color="0.3", linewidth=0.8, linestyle=":")
        for name, values in table.items():
            [line] = ax.plot(places, values, "o-", markersize=4, linewidth=1)
            entries[name] = line
        axes.name_ticks(ax, table.index)
    figure.axes[0].set_ylabel(f"coverage of {100 * level:g}% intervals")
    entries["95% range by chance"] = band
    _legend(figure, entries)
    return figure


def correlation(values: pd.DataFrame, status: pd.Series) -> "Figure":
    """Plot the distribution of each column of correlations."""
    figure, panels = _panels(status, _height_of_boxes(values), "correlation")
    entries = {}
    for phi, ax in panels.items():
        table = values.loc[phi]
        for i, n in enumerate(table.index.unique("n")):
            entries[f"n = {n}"] = _draw_boxes(ax, table, i).handle
        _finish_boxes(ax, table.columns)
    _legend(figure, entries)
    return figure


def _row_of_axes(
    count: int, width: float, height: float, is_shared: bool = False
) -> tuple["Figure", list["Axes"]]:
    """Make a figure of this size in inches, with axes side by side that may share their scales."""
    import matplotlib.pyplot as plt

    figure, grid = plt.subplots(
        1,
        count,
        figsize=(width, height),
        layout="constrained",
        squeeze=False,
        sharex=is_shared,
        sharey=is_shared,
    )
    return figure, list(grid[0])


def _panels(
    status: pd.Series, height: float, x_label: str
) -> tuple["Figure", dict[Hashable, "Axes"]]:
    """Make a figure with a panel for each phi, whose title counts the fits that are left out."""
    n_failed = (status != "converged").groupby("phi").sum()
    width = 2.8 + 2.5 * len(n_failed)
    figure, row = _row_of_axes(len(n_failed), width, height, is_shared=True)
    panels = dict(zip(n_failed.index, row, strict=True))
    for phi, count in n_failed.items():
        title = f"phi = {phi}"
        if count:
            title += f"\n({count} failed, left out)"
        axes.label(panels[phi], x_label, "", title)
    return figure, panels


def _legend(figure: "Figure", entries: Mapping[str, "Artist | Container"]) -> None:
    """Put a legend to the right of the last panel."""
    ax = figure.axes[-1]
    axes.legend(ax, entries)
    legend = ax.get_legend()
    assert legend is not None
    legend.set_loc("center left")
    legend.set_bbox_to_anchor((1, 0.5))


def _height_of_boxes(table: pd.DataFrame) -> float:
    """Return the height, in inches, of a figure with a group of boxes for each column."""
    return 1.5 + 0.85 * table.shape[1]


def _draw_boxes(ax: "Axes", table: pd.DataFrame, i: int) -> _Boxes:
    """Draw a box for each column, at the i-th size of a table indexed by n and replicate."""
    import matplotlib

    sideways: dict[str, Any] = {"orientation": "horizontal"}
    if matplotlib.__version_info__ < (3, 10):
        sideways = {"vert": False}
    sizes = table.index.unique("n")
    # The sizes share a band of height 0.8 around each column's tick.
    places = np.arange(table.shape[1]) + 0.8 * ((i + 0.5) / len(sizes) - 0.5)
    colour = f"C{i}"
    artists = ax.boxplot(
        [values.dropna() for _, values in table.loc[sizes[i]].items()],
        positions=places,
        widths=0.65 / len(sizes),
        manage_ticks=False,
        patch_artist=True,
        showcaps=False,
        boxprops={"facecolor": colour, "edgecolor": colour, "alpha": 0.5},
        whiskerprops={"color": colour, "alpha": 0.6},
        medianprops={"color": colour},
        flierprops={"marker": ".", "markersize": 2, "markeredgecolor": colour},
        **sideways,
    )
    return _Boxes(places, artists["boxes"][0])


def _finish_boxes(ax: "Axes", names: pd.Index) -> None:
    """Mark 0, and name the groups of boxes from the top down."""
    ax.axvline(0, color="0.3", linewidth=0.8, linestyle=":")
    ax.set_yticks(np.arange(len(names)), names, parse_math=False)
    ax.set_ylim(len(names) - 0.5, -0.5)
