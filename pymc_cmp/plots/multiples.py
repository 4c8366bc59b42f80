"""Small multiples: a panel for each level, where one set of axes would be crowded."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from pymc_cmp.plots import axes

if TYPE_CHECKING:
    from collections.abc import Sequence

    from matplotlib.axes import Axes

MOST_TOGETHER = 4
"""More levels than this get a panel each, unless the user gives the axes."""

MOST_PANELS = 36
"""More panels than this could not be read."""

# The width and the height of a panel, in inches.
_WIDTH = 2.6
_HEIGHT = 1.9


def check_room(n_levels: int, ax: Axes | None, most_on_one: int, subject: str, remedy: str) -> None:
    """Raise unless some levels fit in the user's axes, or else in panels of a new figure."""
    if n_levels > MOST_PANELS:
        raise ValueError(f"{subject}, and at most {MOST_PANELS} can be drawn. {remedy}")
    if ax is not None and n_levels > most_on_one:
        raise ValueError(
            f"{subject}, and one set of axes has room for {most_on_one}. Leave out ax=, for a "
            f"panel each. {remedy}"
        )


def new_panels(n_levels: int) -> list[Axes]:
    """Return the panels of a new figure, row by row. They share their x axis, but not their y."""
    n_columns = math.ceil(math.sqrt(n_levels))
    n_rows = math.ceil(n_levels / n_columns)
    figure = axes.get_figure(None, (_WIDTH * n_columns + 0.5, _HEIGHT * n_rows + 0.9))
    panels: list[Axes] = []
    for j in range(n_levels):
        ax = figure.add_subplot(n_rows, n_columns, j + 1, sharex=panels[0] if panels else None)
        is_lowest = j + n_columns >= n_levels
        ax.tick_params(labelbottom=is_lowest, labelsize="small")
        panels.append(ax)
    return panels


def label(panels: Sequence[Axes], names: Sequence[str], x: str, y: str, title: str) -> None:
    """Name each panel by its level, and the whole figure's axes and title once."""
    for ax, name in zip(panels, names, strict=True):
        axes.label(ax, "", "", name)
        ax.title.set_fontsize("small")
    figure = panels[0].figure
    width, height = figure.bbox.size
    figure.supxlabel(axes.wrap(x, width, figure), parse_math=False, fontsize="medium")
    figure.supylabel(axes.wrap(y, height, figure), parse_math=False, fontsize="medium")
    figure.suptitle(axes.wrap(title, width, figure), parse_math=False, fontsize="medium")
