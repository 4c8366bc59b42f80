"""Matplotlib chores. Labels hold the user's text, so none is read as mathtext."""

import textwrap
from collections.abc import Mapping
from typing import Any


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


def wrap(title: str, width: int = 45) -> str:
    """Break a title into lines that fit over half a page."""
    return textwrap.fill(title, width, break_on_hyphens=False)


def label(ax: Any, x: str, y: str, title: str) -> None:
    """Name the axes and the plot."""
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    ax.set_title(title, parse_math=False, fontsize="medium")


def legend(ax: Any, entries: Mapping[str, Any], title: str | None = None, **style: Any) -> None:
    """Add a legend for artists, given by their labels."""
    # Set afterwards, as matplotlib hides a label that starts with an underscore.
    box = ax.legend(
        list(entries.values()), [" "] * len(entries), title=title, fontsize="small", **style
    )
    box.get_title().set_parse_math(False)
    for text, name in zip(box.get_texts(), entries, strict=True):
        text.set(text=name, parse_math=False)


def name_ticks(ax: Any, names: Any) -> None:
    """Put names at 0, 1, 2, ... on the x axis."""
    names = [f"{name:.15g}" if isinstance(name, float) else str(name) for name in names]
    style = {"rotation": 30, "ha": "right"} if sum(map(len, names)) > 30 else {}
    ax.set_xticks(range(len(names)), names, parse_math=False, **style)
    ax.set_xlim(-0.6, len(names) - 0.4)
