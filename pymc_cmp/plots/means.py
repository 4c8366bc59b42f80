"""Marginal means and slopes, with their intervals."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from pymc_cmp._blas import on_one_thread
from pymc_cmp._messages import as_label
from pymc_cmp.plots import axes, multiples
from pymc_cmp.regression import Margins

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pymc_cmp.plots._types import LegendEntries

_MARKERS = "os^Dv<>PXh"
# Numbers or times with more values than this are drawn as a line with a ribbon.
_MOST_POINTS = 8
# The y axis ends within this many times the highest mean, however high an interval goes.
_HEADROOM = 3


class _Slice(NamedTuple):
    """The means at one combination of the levels of ``by``.

    Its ``table`` has each one's ``place`` on the x axis, ``value``, ``lower``, ``upper`` and any
    ``letters``, in the order of the places.
    """

    name: str
    table: pd.DataFrame


class _Style(NamedTuple):
    """How the means are drawn.

    Attributes
    ----------
    ticks : Series or None
        The place of each level, by its name. It is None for a line with a ribbon.
    is_joined : bool
        Whether a line joins the points, on the scale of the ``link``.
    link : str
    """

    ticks: pd.Series | None
    is_joined: bool
    link: str


@on_one_thread
def marginal_means(
    means: Margins, *, letters: bool | str = False, alpha: float = 0.05, ax: Axes | None = None
) -> Axes:
    """Plot marginal means with their intervals, in a colour and a shape for each slice of ``by``.

    Over more than eight numbers or times, they are a line with a ribbon. More than four slices, up
    to 36, get a panel each, with its own scale; but the ``ax`` that you give takes up to ten.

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
        Of several panels, the first. Its ``figure`` has the rest.
    """
    return _draw(means, letters, alpha, ax, is_joined=False)


@on_one_thread
def interaction(
    means: Margins, *, letters: bool | str = False, alpha: float = 0.05, ax: Axes | None = None
) -> Axes:
    """Join the marginal means of each slice by a line. Without an interaction they are parallel.

    So the axis is on the model's scale: logs, or logits for psi. Numbers keep their spacing.
    Only more than ten slices get a panel each.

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
    """Draw the means of each slice, together or in panels."""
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
    places, ticks = _places(cells[focus], keeps_spacing=is_joined, needs_points=bool(letters))
    table = table.rename(
        columns={column: "value", f"{column}_ci_lower": "lower", f"{column}_ci_upper": "upper"}
    )
    table = table.reset_index(drop=True).assign(place=places)
    names = _joined_labels(cells[by]) if by else np.full(len(table), "")
    slices = [
        _Slice(str(name), rows.sort_values("place"))
        for name, rows in table.groupby(names, sort=False)
    ]
    subject = f"There are {len(slices)} slices"
    multiples.check_room(len(slices), ax, len(_MARKERS), subject, "Choose some with at=.")

    style = _Style(ticks, is_joined, link)
    x_label = " and ".join(focus)
    y_label = f"{quantity}, with {axes.level(alpha)} interval"
    title = _title(means, averaged_rows)
    if letters:
        within = f" of one {by[0]}" if means.by else ""
        title += f"\nLevels{within} that share a letter do not differ at {100 * alpha:g}%"

    most_together = len(_MARKERS) if is_joined else multiples.MOST_TOGETHER
    if ax is None and len(slices) > most_together:
        panels = multiples.new_panels(len(slices))
        for panel, one_slice in zip(panels, slices, strict=True):
            _draw_together(panel, [one_slice], style)
        multiples.label(panels, [name for name, _ in slices], x_label, y_label, title)
        return panels[0]

    ax = axes.get_axes(ax)
    entries = _draw_together(ax, slices, style)
    axes.label(ax, x_label, y_label, title)
    if by:
        axes.legend_above(ax, entries, " and ".join(by))
    return ax


def _joined_labels(cells: pd.DataFrame) -> np.ndarray:
    """Return each row's levels as one text."""
    return cells.map(as_label).agg(" ".join, axis=1).to_numpy()


def _places(
    cells: pd.DataFrame, keeps_spacing: bool, needs_points: bool
) -> tuple[np.ndarray | pd.Series, pd.Series | None]:
    """Return each mean's place on the x axis, and the ticks of a `_Style`."""
    codes, levels = pd.factorize(_joined_labels(cells))
    ticks = np.arange(len(levels), dtype=float)
    if cells.shape[1] == 1:
        column = pd.Series(axes.drawable(cells.iloc[:, 0]))
        if column.dtype.kind in "iufM" and len(levels) > _MOST_POINTS and not needs_points:
            return column, None
        if column.dtype.kind in "iuf" and keeps_spacing and len(levels) > 1:
            numbers = column.unique()
            ticks = (numbers - numbers.min()) / np.ptp(numbers) * ticks[-1]
    return ticks[codes], pd.Series(ticks, levels)


def _draw_together(ax: Axes, slices: list[_Slice], style: _Style) -> LegendEntries:
    """Draw some slices on one set of axes, and return the legend's entries."""
    entries: LegendEntries = {}
    gap = min(0.18, 0.7 / len(slices))  # Between the slices at one level
    if style.is_joined and "letters" not in slices[0].table:
        gap /= 3
    for j, (name, table) in enumerate(slices):
        color = f"C{j}"
        if style.ticks is None:
            ribbon = table["place"], table["lower"], table["upper"]
            ax.fill_between(*ribbon, color=color, alpha=0.25, linewidth=0)
            [entries[name]] = ax.plot(table["place"], table["value"], color=color)
            continue
        x = table["place"].to_numpy() + gap * (j - (len(slices) - 1) / 2)
        line_format = f"{_MARKERS[j]}-" if style.is_joined else _MARKERS[j]
        ax.vlines(x, table["lower"], table["upper"], color, linewidth=2)
        [entries[name]] = ax.plot(x, table["value"].to_numpy(), line_format, color=color)
        if "letters" in table:
            for text, place, upper in zip(table["letters"], x, table["upper"], strict=True):
                _write_above(ax, text, (place, upper), color)
    if style.ticks is not None:
        axes.name_ticks(ax, style.ticks.index, style.ticks.to_numpy())

    ax.margins(y=0.1)
    if style.link == "identity":
        ax.axhline(0, color="0.4", linewidth=1, linestyle="--")
    elif style.is_joined:
        axes.rescale(ax, "y", style.link)
    else:
        everything = pd.concat([table for _, table in slices])
        highest_mean = np.fmax.reduce(everything["value"].to_numpy(), initial=1e-300)
        highest_limit = np.fmax.reduce(everything["upper"].to_numpy(), initial=highest_mean)
        # Letters stand on the intervals, so those must then be whole.
        has_letters = "letters" in everything and np.isfinite(highest_limit)
        top = highest_limit if has_letters else min(highest_limit, _HEADROOM * highest_mean)
        ax.set_ylim(0, 1.08 * top)
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)
    return entries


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
