"""Smooths, series and fields; and the dependence that is left in the residuals."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial import KDTree

from pymc_cmp._blas import on_one_thread
from pymc_cmp._messages import check_alpha, check_positive_integer, listing, suggestion, warn
from pymc_cmp.plots import axes, multiples, panels
from pymc_cmp.problems import AliasWarning
from pymc_cmp.regression import (
    Estimates,
    TermEffect,
    estimates_of,
    in_time,
    is_categorical,
    term_effect,
)

if TYPE_CHECKING:
    from collections.abc import Iterable

    from matplotlib.axes import Axes

    from pymc_cmp._typing import InferenceResult, Seed
    from pymc_cmp.plots._types import Canvas, LegendEntries, Regression

# A curve's axis reaches no further from it than this many times its own rise, or this many units.
_HEADROOM = 1.5
# Beyond its band, residuals get this share of the band's height.
_MARGIN = 0.4
# More ranked levels than this are shown without their names.
_MOST_NAMED = 25
# A surface is blank this far from the data, as a share of its sides, unless the sites are few.
_TOO_FAR = 0.1


@on_one_thread
def terms(
    fit: Regression,
    idata: InferenceResult | None = None,
    *,
    select: str | Iterable[str] | None = None,
    alpha: float = 0.05,
    residuals: bool = True,
    figure: Canvas | None = None,
) -> Canvas:
    """Draw what each smooth, series and field adds to its predictor.

    A curve has its partial residuals, a series its forecast, and a surface its sites. The areas of
    a map and the levels of a known covariance are ranked. Curves that are not identified, as those
    of ``s(x) + s(x, by=g)`` for an unordered ``g``, are left out.

    Parameters
    ----------
    fit : CMPResults, Posterior or CMPRegression
        A fit, a posterior or, with ``idata``, the model that was sampled.
    idata : InferenceData or DataTree, optional
        The model's posterior.
    select : str or list of str, optional
        Terms, as the summary names them. By default all, up to 36.
    alpha : float
        The bands have level ``1 - alpha``.
    residuals : bool
        Whether to draw a curve's partial residuals. The curve and its band set the axis, and any
        residuals beyond it are counted in a corner.
    figure : matplotlib.figure.Figure or SubFigure, optional
        An empty one to draw on; by default a new one.

    Returns
    -------
    matplotlib.figure.Figure
    """
    estimates = estimates_of(fit, idata)
    check_alpha(alpha)
    known = estimates.design.structured
    if not known:
        raise ValueError("The model has no smooth or field. For groups, use plots.caterpillar.")
    if select is None:
        select = list(known)
    keys = [select] if isinstance(select, str) else list(select)
    for key in set(keys) - set(known):
        raise ValueError(f"There is no term {key!r}. {suggestion(str(key), known)}")
    keys = _identified(keys, estimates.spec.unidentified)
    if not 0 < len(keys) <= multiples.MOST_PANELS:
        raise ValueError(
            f"That is {len(keys)} panels. Choose up to {multiples.MOST_PANELS} with select=."
        )
    n_columns = len(keys) if len(keys) <= 3 else math.ceil(math.sqrt(len(keys)))
    n_rows = math.ceil(len(keys) / n_columns)
    width, height = (4, 3.8) if n_columns <= 3 else (3, 2.6)  # Of a panel, in inches.
    figure = axes.get_figure(figure, (1.5 + width * n_columns, height * n_rows))
    for j, key in enumerate(keys):
        ax = figure.add_subplot(n_rows, n_columns, j + 1)
        effect = term_effect(estimates, key, alpha)
        if not residuals:
            effect = effect._replace(residuals=None)
        effect_label = f"effect on {scale(estimates, known[key].predictor)}"
        n_coordinates = sum(not is_categorical(column) for _, column in effect.grid.items())
        if n_coordinates == 0:
            x_label, y_label = _ranked(ax, effect, effect_label)
        elif n_coordinates == 1:
            x_label, y_label = _curves(ax, effect, effect_label)
        else:
            x_label, y_label = _surface(ax, effect, effect_label)
        axes.label(ax, x_label, y_label, key)
    return figure


def _identified(keys: list[str], unidentified: set[str]) -> list[str]:
    """Leave out the curves that the data cannot fix, and say so."""
    kept = [key for key in keys if key not in unidentified]
    if len(kept) < len(keys):
        text = (
            f"{listing((key for key in keys if key in unidentified), 4)} cannot be drawn: they "
            "share a straight line with other terms, and are not identified. Draw each level's "
            "whole curve with plots.fitted(x=..., by=...), or change the formula."
        )
        if not kept:
            raise ValueError(text)
        warn(AliasWarning(text))
    return kept


def scale(estimates: Estimates, predictor: str) -> str:
    """Name the scale on which a predictor is linear, as "log mu"."""
    names = {"mu": "log lam" if estimates.family.is_canonical else "log mu", "psi": "logit psi"}
    return names.get(predictor, estimates.design.labels[predictor])


def _curves(ax: Axes, effect: TermEffect, effect_label: str) -> tuple[str, str]:
    """Draw a smooth's curve, or each series with its forecast. Return the axes' labels."""
    x = effect.grid.iloc[:, 0]
    places = pd.Series(axes.drawable(x)).to_numpy()
    # A smooth's grid has one column. A series' has the time, and then which series it is.
    is_series = effect.grid.shape[1] > 1
    series = effect.grid.iloc[:, 1] if is_series else np.zeros(len(x))
    ax.axhline(0, color="0.4", linewidth=1, linestyle="--")
    entries: LegendEntries = {}
    rows_of_series = effect.grid.groupby(series, observed=True, sort=False).indices
    for j, (name, rows) in enumerate(rows_of_series.items()):
        style: dict[str, Any] = {
            "color": f"C{j}",
            "alpha": 0.25 / np.sqrt(len(rows_of_series)),
            "linewidth": 0,
        }
        ax.fill_between(places[rows], *effect.limits[:, rows], **style)
        # The forecast is dotted, from the last fitted time on.
        last = np.flatnonzero(~effect.ahead[rows])[-1] if is_series else len(rows) - 1
        for part, dashes in [(rows[last:], ":"), (rows[: last + 1], "-")]:
            [entries[str(name)]] = ax.plot(places[part], effect.values[part], dashes, c=f"C{j}")
    ax.set_ylim(*_heights_to_show(effect))
    if effect.residuals is not None and effect.seen is not None:
        axes.note_points_beyond(ax, effect.residuals)
        size = len(effect.residuals)
        style = {"alpha": float(np.clip(12 / np.sqrt(size), 0.05, 0.7)), "rasterized": size > 5000}
        ax.scatter(effect.seen.iloc[:, 0], effect.residuals, 6, "0.3", linewidths=0, **style)
    if len(entries) > 1:
        axes.legend_above(ax, entries, str(effect.grid.columns[1]))
    x_label = f"{x.name} (dotted: forecast)" if is_series else str(x.name)
    return x_label, effect_label


def _heights_to_show(effect: TermEffect) -> tuple[float, float]:
    """Return the limits of a curve's axis: its band, but for any flare, and the near residuals."""
    least = min(np.nanmin(effect.values), 0)
    greatest = max(np.nanmax(effect.values), 0)
    headroom = _HEADROOM * max(greatest - least, 1)
    shown = np.append(effect.limits, [least, greatest]).clip(least - headroom, greatest + headroom)
    if effect.residuals is not None:
        margin = _MARGIN * (np.nanmax(shown) - np.nanmin(shown))
        near = effect.residuals.clip(np.nanmin(shown) - margin, np.nanmax(shown) + margin)
        shown = np.append(shown, near)
    bottom, top = np.nanmin(shown), np.nanmax(shown)
    padding = 0.05 * (top - bottom) or 0.05  # A term whose sd is 0 has no height at all.
    return bottom - padding, top + padding


def _surface(ax: Axes, effect: TermEffect, effect_label: str) -> tuple[str, str]:
    """Draw an effect over two coordinates, with the data's sites. Return the axes' labels."""
    assert effect.seen is not None
    grid = _plane(effect.grid)
    values = np.where(_is_far(grid, _plane(effect.seen)), np.nan, effect.values)
    shape = (len(np.unique(grid[:, 0])), -1)
    x = effect.grid.iloc[:, 0].to_numpy().reshape(shape)
    y = effect.grid.iloc[:, 1].to_numpy().reshape(shape)
    reach = np.nanmax(np.abs(values))
    mesh = ax.pcolormesh(
        x, y, values.reshape(shape), cmap="RdBu_r", vmin=-reach, vmax=reach, shading="nearest"
    )
    sites = effect.seen
    ax.scatter(sites.iloc[:, 0], sites.iloc[:, 1], 2, "0.2", linewidths=0, rasterized=True)
    if effect.grid.shape[1] > 2:
        effect_label += ", at the third's median"
    ax.figure.colorbar(mesh, ax=ax, label=effect_label)
    return str(effect.grid.columns[0]), str(effect.grid.columns[1])


def _plane(coordinates: pd.DataFrame) -> np.ndarray:
    """Return the first two coordinates as floats."""
    return coordinates.iloc[:, :2].apply(pd.to_numeric).to_numpy(float)


def _is_far(grid: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Tell which points of a grid are too far from every site of the data to be drawn."""
    sides = np.ptp(grid, axis=0)
    sites = KDTree(np.unique(seen, axis=0) / sides)
    to_self_and_neighbour, _ = sites.query(sites.data, 2)
    usual_spacing = np.median(to_self_and_neighbour[:, 1])
    to_nearest_site, _ = sites.query(grid / sides)
    return to_nearest_site > max(_TOO_FAR, 1.5 * usual_spacing)


def _ranked(ax: Axes, effect: TermEffect, effect_label: str) -> tuple[str, str]:
    """Draw the levels' effects from the least to the greatest. Return the axes' labels."""
    order = np.argsort(effect.values)
    places = np.arange(len(effect.values))
    ax.axvline(0, color="0.4", linewidth=1, linestyle="--")
    lower, upper = effect.limits[:, order]
    ax.hlines(places, lower, upper, "C0", linewidth=1, alpha=0.5)
    ax.plot(effect.values[order], places, "o", color="C0", markersize=2.5)
    if len(places) > _MOST_NAMED:
        return effect_label, "rank"
    ax.set_yticks(places, effect.grid.iloc[order, 0], parse_math=False, fontsize="x-small")
    return effect_label, ""


@on_one_thread
def acf(
    fit: Regression,
    idata: InferenceResult | None = None,
    *,
    time: str,
    groups: str | None = None,
    lags: int = 20,
    random_seed: Seed = 0,
    ax: Axes | None = None,
) -> Axes:
    """Plot the autocorrelation of the quantile residuals.

    The band is that of independent residuals. Fitted effects leave slightly negative ones, which
    ``check(time=...)`` allows for.

    Parameters
    ----------
    fit : CMPResults, Posterior or CMPRegression
        A fit, a posterior or, with ``idata``, the model that was sampled.
    idata : InferenceData or DataTree, optional
        The model's posterior.
    time : str
        A column of numbers, dates or periods. A lag counts the times that were observed, and the
        residuals at one time are pooled.
    groups : str, optional
        A factor whose levels are separate series.
    lags : int
    random_seed : int or numpy.random.Generator
        For the randomisation that breaks the ties between counts.
    ax : matplotlib.axes.Axes, optional
        By default, the axes of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    estimates = estimates_of(fit, idata)
    check_positive_integer(lags, "lags")
    neighbours_by_lag = in_time(estimates, time, groups, lags)
    rows, residuals = panels.residuals(estimates, random_seed)
    values = [neighbours.correlation(rows, residuals) for neighbours in neighbours_by_lag]
    n_pairs = [neighbours.pairs.shape[1] for neighbours in neighbours_by_lag]
    reach = special.ndtri(0.975) / np.sqrt(n_pairs)
    places = 1 + np.arange(len(values))
    ax = axes.get_axes(ax)
    band = ax.bar(places, 2 * reach, 1, -reach, color="0.88")
    ax.use_sticky_edges = False
    ax.axhline(0, color="0.2", linewidth=1)
    ax.vlines(places, 0, values, "C0")
    ax.plot(places, values, "o", color="C0", markersize=4)
    ax.locator_params("x", integer=True)
    within = "" if groups is None else f", within {groups}"
    axes.label(ax, f"lag in {time}{within}", "autocorrelation of residuals", estimates.title)
    axes.legend_above(ax, {"pointwise 95% band": band})
    return ax
