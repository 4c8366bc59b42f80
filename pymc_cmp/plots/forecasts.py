"""The fitted counts of each series, followed by its forecast."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from pymc_cmp._blas import on_one_thread
from pymc_cmp._messages import as_label, check_alpha, suggestion, warns_once
from pymc_cmp.plots import axes
from pymc_cmp.regression import Estimates, drawn_as_times, estimates_of

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

    from pymc_cmp._typing import Data, InferenceResult
    from pymc_cmp.plots._types import Canvas, LegendEntries, Regression

_MOST_PANELS = 25
_OPTIONS = {"offset", "exposure", "unseen"}
# A panel shows this many past times for each time that it forecasts.
_HISTORY = 4
# A shorter forecast than this gets as much history as one of this length.
_LEAST_HORIZON = 10
# The width and the height of a panel among several, in inches.
_PANEL_WIDTH = 3.0
_PANEL_HEIGHT = 2.0


@on_one_thread
@warns_once
def forecast(
    fit: Regression,
    idata: InferenceResult | None = None,
    *,
    new_data: Data,
    x: str | None = None,
    by: str | None = None,
    alpha: float = 0.05,
    figure: Canvas | None = None,
    **options: Any,
) -> Canvas:
    """Draw each series' latest counts, and then the means and intervals of some later rows.

    Parameters
    ----------
    fit : CMPResults, Posterior or CMPRegression
        A fit, a posterior or, with ``idata``, the model that was sampled.
    idata : InferenceData or DataTree, optional
        The model's posterior.
    new_data : DataFrame
        The rows to forecast, as for ``predict``: one for each time in each panel. Any counts that
        they have are drawn too.
    x : str, optional
        The time. By default that of the model's ``ar1`` or ``ou``.
    by : str, optional
        A column whose levels each get a panel, up to 25. By default it is that which parts the
        model's series, as ``g`` does in ``ar1(t | g)``.
    alpha : float
        The bands have level ``1 - alpha``.
    figure : matplotlib.figure.Figure or SubFigure, optional
        An empty one to draw on; by default a new one.
    **options
        ``offset``, ``exposure`` and ``unseen``, as in ``predict``.

    Returns
    -------
    matplotlib.figure.Figure
    """
    estimates = estimates_of(fit, idata)
    check_alpha(alpha)
    x, by = _time_and_series(estimates, x, by)
    past = _places(estimates.design.table.frame, x, by).assign(count=estimates.response)
    for name in options.keys() - _OPTIONS:
        raise TypeError(f"There is no argument {name!r}. {suggestion(name, _OPTIONS)}")
    future = _forecasts(estimates, new_data, x, by, alpha, options)
    panels = future.groupby("panel", observed=True, sort=True)
    if not 0 < len(panels) <= _MOST_PANELS:
        raise ValueError(
            f"That is {len(panels)} panels, where from 1 to {_MOST_PANELS} can be drawn. Pass the "
            "rows of some series in new_data."
        )
    if future.duplicated(["panel", "time"]).any():
        raise ValueError(
            f"new_data has several rows at one {x!r}, so they are no single series. Name the "
            "column that parts them in by=, or pass the rows of one."
        )

    n_columns = math.ceil(math.sqrt(len(panels)))
    n_rows = math.ceil(len(panels) / n_columns)
    size = max(_PANEL_WIDTH * n_columns, 7), max(_PANEL_HEIGHT * n_rows + 0.6, 4)
    figure = axes.get_figure(figure, size)
    for j, (level, rows) in enumerate(panels):
        ax = figure.add_subplot(n_rows, n_columns, j + 1)
        entries = _draw(ax, past[past["panel"] == level], rows, axes.level(alpha))
        is_lowest = j + n_columns >= len(panels)
        x_label = x if is_lowest else ""
        is_leftmost = j % n_columns == 0
        y_label = estimates.response_name if is_leftmost else ""
        axes.label(ax, x_label, y_label, as_label(level) if by else estimates.title)
    style: dict[str, Any] = {
        "fontsize": "small",
        "columnspacing": 0.9,
        "handlelength": 1.3,
        "frameon": False,
    }
    artists = cast("list[Artist]", list(entries.values()))
    figure.legend(artists, entries, loc="outside upper center", ncols=len(entries), **style)
    return figure


def _time_and_series(estimates: Estimates, x: str | None, by: str | None) -> tuple[str, str | None]:
    """Return the columns of the time and of the panels: the user's, or the model's series'."""
    designer = estimates.spec.designer
    series = [call for call in designer.formulas.fields if call.syntax.is_over_time]
    if x is None and not series:
        raise ValueError("The model has no ar1 or ou to take the time from. Name it in x=.")
    x = series[0].columns[0] if x is None else designer.spelt(x)
    if by is None:
        by = next((call.within[0] for call in series if len(call.within) == 1), None)
    by = designer.spelt(by)
    for name in filter(None, [x, by]):
        designer.covariate(name)  # It refuses a column that the model does not read.
    return x, by


def _places(frame: pd.DataFrame, x: str, by: str | None) -> pd.DataFrame:
    """Return each row's place on the axis, and its panel."""
    times = axes.drawable(drawn_as_times(frame[x]))
    return pd.DataFrame({"time": times, "panel": frame[by].to_numpy(object) if by else ""})


def _forecasts(
    estimates: Estimates,
    new_data: Data,
    x: str,
    by: str | None,
    alpha: float,
    options: dict[str, Any],
) -> pd.DataFrame:
    """Return the place, the mean, the limits and any count of each new row."""
    spec = estimates.spec
    design = spec.rows(new_data, **options)
    mean, bands = estimates.bands(design, alpha)
    table = _places(design.table.frame, x, by).assign(mean=mean, count=np.nan)
    for name, (lower, upper) in bands.items():
        table[f"{name} lower"] = lower
        table[f"{name} upper"] = upper
    if spec.designer.has_counts(new_data):
        given = {name: options.get(name) for name in ("offset", "exposure")}
        observed = spec.designer.observed(new_data, "fitted", unseen=True, **given)
        table["count"] = observed.table.reindex(observed.response)[design.table.kept]
    return table.sort_values("time")


def _draw(ax: Axes, past: pd.DataFrame, future: pd.DataFrame, level: str) -> LegendEntries:
    """Draw one panel, and return the legend's entries."""
    n_times = _HISTORY * max(len(future), _LEAST_HORIZON)
    past = past[past["time"].rank(method="dense", ascending=False) <= n_times]
    entries: LegendEntries = {
        "past counts": ax.scatter(past["time"], past["count"], 7, "0.3", linewidths=0)
    }
    is_single = len(future) == 1
    style: dict[str, Any] = {"marker": "_" if is_single else "", "markersize": 10, "linewidth": 1}
    [entries["forecast mean"]] = ax.plot(future["time"], future["mean"], color="C0", **style)
    for name, opacity in [("mean", 0.35), ("count", 0.18)]:
        if f"{name} lower" in future:
            band = future["time"], future[f"{name} lower"], future[f"{name} upper"]
            label = f"{level} interval, {name}"
            if is_single:
                entries[label] = ax.vlines(*band, color="C0", alpha=opacity, linewidth=6)
            else:
                entries[label] = ax.fill_between(*band, color="C0", alpha=opacity, linewidth=0)
    if future["count"].notna().any():
        entries["new counts"] = ax.scatter(future["time"], future["count"], 9, "C3", linewidths=0)
    ax.set_ylim(bottom=0)
    return entries
