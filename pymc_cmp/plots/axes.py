"""Matplotlib chores. Labels hold the user's text, so none is read as mathtext."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from pymc_cmp._messages import counted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

    from pymc_cmp.plots._types import Canvas, Handle, LegendEntries

# The width of a letter, or a little more, as a share of the font's size.
_LETTER = 0.58
# More lines of text than this would leave no room for the plot.
_MOST_LINES = 8
_NO_BREAK = "\N{NO-BREAK SPACE}"
_POINTS_PER_INCH = 72
# The size of the font that matplotlib calls "small", as a share of the usual one.
_SMALL = 0.833
# A legend's handle and the space around it are this many font sizes wide.
_HANDLE = 2.6
# Names along an axis are slanted if they have more letters than this in all.
_MOST_LEVEL_LETTERS = 30


def get_axes(ax: Axes | None) -> Axes:
    """Return ``ax``, or the axes of a new figure."""
    if ax is not None:
        if not hasattr(ax, "plot"):
            raise TypeError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
        return ax
    import matplotlib.pyplot as plt

    _, new_axes = plt.subplots(layout="constrained")
    return new_axes


def get_figure(figure: Canvas | None, size: tuple[float, float]) -> Canvas:
    """Return ``figure``, or a new one of this size in inches."""
    if figure is not None:
        if not hasattr(figure, "subplots") or not hasattr(figure, "axes"):
            raise TypeError(f"figure must be a matplotlib Figure, not {type(figure).__name__}.")
        return figure
    import matplotlib.pyplot as plt

    return plt.figure(figsize=size, layout="constrained")


def wrap(text: str, pixels: float, figure: Canvas) -> str:
    """Break a text into lines that fit this length, at the usual size of a label."""
    import matplotlib

    points = pixels * _POINTS_PER_INCH / figure.dpi
    n_letters = max(int(points / (_LETTER * matplotlib.rcParams["font.size"])), 20)
    glued = text.replace(" = ", f"{_NO_BREAK}={_NO_BREAK}")  # A name stays with its value.
    lines = []
    for paragraph in glued.split("\n"):
        lines += textwrap.wrap(paragraph, n_letters, break_on_hyphens=False)
    if len(lines) > _MOST_LINES:
        lines = [*lines[: _MOST_LINES - 1], "..."]
    return "\n".join(lines).replace(_NO_BREAK, " ")


def level(alpha: float) -> str:
    """Write the level of an interval, as "95%" for an ``alpha`` of 0.05."""
    return f"{100 * (1 - alpha):g}%"


def label(ax: Axes, x: str, y: str, title: str) -> None:
    """Name the axes and the plot. Dates get few ticks, with short names."""
    from matplotlib import dates

    locator = ax.xaxis.get_major_locator()
    if isinstance(locator, dates.AutoDateLocator):
        zone = locator.tz
        locator = dates.AutoDateLocator(zone, minticks=3, maxticks=8)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))
    figure = ax.figure
    width, height = ax.bbox.size
    ax.set_xlabel(wrap(x, width, figure), parse_math=False)
    ax.set_ylabel(wrap(y, 1.15 * height, figure), parse_math=False)  # It may pass the corners.
    ax.set_title(wrap(title, width, figure), parse_math=False, fontsize="medium")


def legend(ax: Axes, entries: Mapping[str, Handle], title: str | None = None, **style: Any) -> None:
    """Add a legend for artists, given by their labels."""
    # The labels are set afterwards, as matplotlib hides one that starts with an underscore.
    box = ax.legend(
        list(entries.values()), [" "] * len(entries), title=title, fontsize="small", **style
    )
    box.get_title().set_parse_math(False)
    for text, name in zip(box.get_texts(), entries, strict=True):
        text.set(text=name, parse_math=False)


def legend_above(ax: Axes, entries: LegendEntries, title: str | None = None) -> None:
    """Put a legend in a strip above the data, where it hides none."""
    import matplotlib

    font_pixels = _SMALL * matplotlib.rcParams["font.size"] * ax.figure.dpi / _POINTS_PER_INCH
    widths = [(_LETTER * len(name) + _HANDLE) * font_pixels for name in entries]
    # The legend may be a little wider than the axes are now, as the layout will widen them.
    n_columns = len(entries)
    if sum(widths) > 1.25 * ax.bbox.width:
        n_columns = max(int(1.15 * ax.bbox.width / max(widths)), 1)
    n_rows = math.ceil(len(entries) / n_columns)
    if title is not None:
        n_rows += 1
    _make_room_above(ax, share=min((1.5 * n_rows + 0.5) * font_pixels / ax.bbox.height, 0.5))
    legend(
        ax,
        entries,
        title,
        loc="upper center",
        ncols=n_columns,
        frameon=False,
        columnspacing=0.9,
        handlelength=1.3,
        handletextpad=0.5,
    )


def _make_room_above(ax: Axes, share: float) -> None:
    """Raise the top of the y axis, on whatever scale it has, to leave a share of it empty."""
    scale = ax.yaxis.get_transform()
    bottom, top = scale.transform(ax.get_ylim())
    limits = scale.inverted().transform([bottom, bottom + (top - bottom) / (1 - share)])
    ax.set_ylim(*limits, auto=None)  # They stay automatic, for any other plot that shares them.


def note_points_beyond(ax: Axes, heights: np.ndarray) -> None:
    """Say, at the top right, how many points lie beyond the y axis."""
    bottom, top = ax.get_ylim()
    n_beyond = int(np.sum((heights < bottom) | (heights > top)))
    if n_beyond:
        text = f"{counted(n_beyond, 'point')} off the scale"
        style: dict[str, Any] = {"ha": "right", "va": "top", "size": "x-small", "color": "0.35"}
        ax.annotate(text, (1, 1), (-3, -3), "axes fraction", "offset points", **style)


def name_ticks(ax: Axes, names: Iterable[object], places: np.ndarray | None = None) -> None:
    """Put names on the x axis, by default at 0, 1, 2, ..."""
    texts = [f"{name:.15g}" if isinstance(name, float) else str(name) for name in names]
    is_crowded = sum(len(text) for text in texts) > _MOST_LEVEL_LETTERS
    style: dict[str, Any] = {"rotation": 30, "ha": "right"} if is_crowded else {}
    ax.set_xticks(range(len(texts)) if places is None else places, texts, parse_math=False, **style)
    ax.set_xlim(-0.6, len(texts) - 0.4)


def drawable(values: pd.Series | np.ndarray) -> pd.Series | np.ndarray:
    """Turn periods, which matplotlib cannot place, into dates. Leave other values as they are."""
    column = pd.Series(values)
    return column.dt.to_timestamp() if isinstance(column.dtype, pd.PeriodDtype) else values


def rescale(ax: Axes, which: Literal["x", "y"], scale: str) -> None:
    """Give the x or the y axis a "log" or a "logit" scale, with ticks at plain numbers."""
    from matplotlib import ticker

    axis: Axis
    if which == "x":
        ax.set_xscale(scale)
        axis = ax.xaxis
        low, high = ax.get_xlim()
    else:
        ax.set_yscale(scale)
        axis = ax.yaxis
        low, high = ax.get_ylim()
    # A logit axis stretches near 1 as well as near 0, so 1 - p must not vary much either.
    is_nearly_linear = high < 5 * low and (scale == "log" or 1 - low < 10 * (1 - high))
    if is_nearly_linear:
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
    elif scale == "log":
        axis.set_major_locator(ticker.LogLocator(subs=_ticks_in_decade(low, high)))
    else:
        axis.set_major_locator(ticker.FixedLocator([0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99]))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())


def _ticks_in_decade(low: float, high: float) -> list[float]:
    """Return the multiples of each power of 10 to mark: fewer, the wider a log axis is."""
    if high < 20 * low:
        return [1, 1.5, 2, 3, 5, 7]
    if high < 500 * low:
        return [1, 2, 5]
    return [1]
