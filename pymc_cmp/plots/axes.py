"""Matplotlib chores. Labels hold the user's text, so none is read as mathtext."""

import textwrap
from collections.abc import Mapping
from typing import Any

import pandas as pd

# The width of a letter, or a little more, as a share of the font's size.
_LETTER = 0.58
# More lines of text than this would leave no room for the plot.
_MOST_LINES = 8
_GLUED = "\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}"  # A name stays with its value.


def get_axes(ax: Any) -> Any:
    """Return ``ax``, or the axes of a new figure."""
    if ax is not None:
        if not hasattr(ax, "plot"):
            raise TypeError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def get_figure(figure: Any, size: tuple[float, float]) -> Any:
    """Return ``figure``, or a new one of this size in inches."""
    if figure is not None:
        if not hasattr(figure, "subplots") or not hasattr(figure, "axes"):
            raise TypeError(f"figure must be a matplotlib Figure, not {type(figure).__name__}.")
        return figure
    import matplotlib.pyplot as plt

    return plt.figure(figsize=size, layout="constrained")


def wrap(text: str, pixels: float, figure: Any) -> str:
    """Break a text into lines that fit this length, at the usual size of a label."""
    import matplotlib

    letters = pixels * 72 / figure.dpi / (_LETTER * matplotlib.rcParams["font.size"])
    width = max(int(letters), 20)
    parts = text.replace(" = ", _GLUED).split("\n")
    lines = [line for part in parts for line in textwrap.wrap(part, width, break_on_hyphens=False)]
    lines = lines if len(lines) <= _MOST_LINES else [*lines[: _MOST_LINES - 1], "..."]
    return "\n".join(lines).replace(_GLUED[0], " ")


def label(ax: Any, x: str, y: str, title: str) -> None:
    """Name the axes and the plot. Dates get few ticks, with short names."""
    from matplotlib import dates

    if isinstance(locator := ax.xaxis.get_major_locator(), dates.AutoDateLocator):
        zone = locator.tz
        locator = dates.AutoDateLocator(zone, minticks=3, maxticks=8)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))
    figure, (width, height) = ax.figure, ax.bbox.size
    ax.set_xlabel(wrap(x, width, figure), parse_math=False)
    ax.set_ylabel(wrap(y, 1.15 * height, figure), parse_math=False)  # It may pass the corners.
    ax.set_title(wrap(title, width, figure), parse_math=False, fontsize="medium")


def legend(ax: Any, entries: Mapping[str, Any], title: str | None = None, **style: Any) -> None:
    """Add a legend for artists, given by their labels."""
    # Set afterwards, as matplotlib hides a label that starts with an underscore.
    box = ax.legend(
        list(entries.values()), [" "] * len(entries), title=title, fontsize="small", **style
    )
    box.get_title().set_parse_math(False)
    for text, name in zip(box.get_texts(), entries, strict=True):
        text.set(text=name, parse_math=False)


def legend_above(ax: Any, entries: Mapping[str, Any], title: str | None = None) -> None:
    """Put a legend in a strip above the data, where it hides none."""
    import matplotlib

    size = 0.833 * matplotlib.rcParams["font.size"] * ax.figure.dpi / 72  # "small", in pixels
    widths = [(_LETTER * len(name) + 2.6) * size for name in entries]
    columns = len(entries)
    if sum(widths) > 1.25 * ax.bbox.width:  # The layout will widen the axes.
        columns = max(int(1.15 * ax.bbox.width / max(widths)), 1)
    rows = -(-len(entries) // columns) + (title is not None)
    share, scale = min((1.5 * rows + 0.5) * size / ax.bbox.height, 0.5), ax.yaxis.get_transform()
    bottom, top = scale.transform(ax.get_ylim())
    limits = scale.inverted().transform([bottom, bottom + (top - bottom) / (1 - share)])
    ax.set_ylim(*limits, auto=None)  # They stay automatic, for any other plot that shares them.
    spacing: dict[str, Any] = {"columnspacing": 0.9, "handlelength": 1.3, "handletextpad": 0.5}
    legend(ax, entries, title, loc="upper center", ncols=columns, frameon=False, **spacing)


def name_ticks(ax: Any, names: Any, places: Any = None) -> None:
    """Put names on the x axis, by default at 0, 1, 2, ..."""
    names = [f"{name:.15g}" if isinstance(name, float) else str(name) for name in names]
    style = {"rotation": 30, "ha": "right"} if sum(map(len, names)) > 30 else {}
    ax.set_xticks(range(len(names)) if places is None else places, names, parse_math=False, **style)
    ax.set_xlim(-0.6, len(names) - 0.4)


def drawable(values: Any) -> Any:
    """Turn periods, which matplotlib cannot place, into dates."""
    own = pd.Series(values)
    return own.dt.to_timestamp() if isinstance(own.dtype, pd.PeriodDtype) else values


def rescale(ax: Any, which: str, scale: str) -> None:
    """Give the "x" or "y" axis a log or a logit scale, with ticks at plain numbers."""
    from matplotlib import ticker

    getattr(ax, f"set_{which}scale")(scale)
    axis, (low, high) = getattr(ax, f"{which}axis"), getattr(ax, f"get_{which}lim")()
    if high < 5 * low and (scale == "log" or 1 - low < 10 * (1 - high)):
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
    elif scale == "log":
        subs = [1, 1.5, 2, 3, 5, 7] if high < 20 * low else [1, 2, 5] if high < 500 * low else [1]
        axis.set_major_locator(ticker.LogLocator(subs=subs))
    else:
        axis.set_major_locator(ticker.FixedLocator([0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99]))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())
