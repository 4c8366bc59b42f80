"""Smooths, series and fields; and the dependence that is left in the residuals."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial import KDTree

from pymc_cmp._messages import check_alpha, check_positive_integer, listing, suggestion, warn
from pymc_cmp.plots import axes, panels
from pymc_cmp.problems import AliasWarning
from pymc_cmp.regression import TermEffect, estimates_of, in_time, is_categorical, term_effect

_MOST_PANELS, _MOST_NAMED = 12, 25
# A surface is blank this far from the data, as a share of its sides, unless the sites are few.
_TOO_FAR = 0.1


def terms(
    fit: Any, idata: Any = None, *, select: Any = None, alpha: float = 0.05, figure: Any = None
) -> Any:
    """Draw what each smooth, series and field adds to its predictor.

    A curve has its partial residuals, a series its forecast, and a surface its sites. The areas of
    a map and the levels of a known covariance are ranked. Curves that are not identified, as those
    of ``s(x) + s(x, by=g)`` for an unordered ``g``, are left out.

    Parameters
    ----------
    fit : CMPResults or CMPRegression
        A fit or, with ``idata``, the model that was sampled.
    idata : InferenceData or DataTree, optional
        The model's posterior.
    select : str or list of str, optional
        Terms, as the summary names them. By default all, up to 12.
    alpha : float
        The bands have level ``1 - alpha``.
    figure : matplotlib.figure.Figure or SubFigure, optional
        An empty one to draw on; by default a new one.

    Returns
    -------
    matplotlib.figure.Figure
    """
    estimates = estimates_of(fit, idata)
    check_alpha(alpha)
    if not (known := estimates.design.structured):
        raise ValueError("The model has no smooth or field. For groups, use plots.caterpillar.")
    keys = list(known) if select is None else [select] if isinstance(select, str) else list(select)
    for key in set(keys) - set(known):
        raise ValueError(f"There is no term {key!r}. {suggestion(str(key), known)}")
    keys = _identified(keys, estimates.spec.unidentified)
    if not 0 < len(keys) <= _MOST_PANELS:
        raise ValueError(f"That is {len(keys)} panels. Choose up to {_MOST_PANELS} with select=.")
    columns = 2 if len(keys) == 4 else min(len(keys), 3)
    rows = -(-len(keys) // columns)
    figure = axes.get_figure(figure, (1.5 + 4 * columns, 3.8 * rows))
    for j, key in enumerate(keys):
        ax, effect = figure.add_subplot(rows, columns, j + 1), term_effect(estimates, key, alpha)
        on = f"effect on {scale(estimates, known[key].predictor)}"
        coordinates = [name for name, x in effect.grid.items() if not is_categorical(x)]
        draw = (_ranked, _curves, _surface)[min(len(coordinates), 2)]
        axes.label(ax, *draw(ax, effect, on), key)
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


def scale(estimates: Any, predictor: str) -> str:
    """Name that of a predictor."""
    names = {"mu": "log lam" if estimates.family.is_canonical else "log mu", "psi": "logit psi"}
    return names.get(predictor, estimates.design.labels[predictor])


def _curves(ax: Any, effect: TermEffect, on: str) -> tuple[str, str]:
    x = effect.grid.iloc[:, 0]
    places = axes.drawable(x).to_numpy()
    is_series = effect.grid.shape[1] > 1
    series = effect.grid.iloc[:, 1] if is_series else np.zeros(len(x))
    ax.axhline(0, color="0.4", linewidth=1, linestyle="--")
    entries, each = {}, effect.grid.groupby(series, observed=True, sort=False).indices
    for j, (name, rows) in enumerate(each.items()):
        style = {"color": f"C{j}", "alpha": 0.25 / np.sqrt(len(each)), "linewidth": 0}
        ax.fill_between(places[rows], *effect.limits[:, rows], **style)
        last = np.flatnonzero(~effect.ahead[rows])[-1] if is_series else len(rows) - 1
        for part, dashes in [(rows[last:], ":"), (rows[: last + 1], "-")]:
            [entries[str(name)]] = ax.plot(places[part], effect.values[part], dashes, c=f"C{j}")
    if effect.residuals is not None and effect.seen is not None:
        size = len(effect.residuals)
        style = {"alpha": float(np.clip(12 / np.sqrt(size), 0.05, 0.7)), "rasterized": size > 5000}
        ax.scatter(effect.seen.iloc[:, 0], effect.residuals, 6, "0.3", linewidths=0, **style)
    if len(entries) > 1:
        axes.legend_above(ax, entries, str(effect.grid.columns[1]))
    return str(x.name) + " (dotted: forecast)" * is_series, on


def _surface(ax: Any, effect: TermEffect, on: str) -> tuple[str, str]:
    assert effect.seen is not None
    grid, seen = (
        x.iloc[:, :2].apply(pd.to_numeric).to_numpy(float) for x in (effect.grid, effect.seen)
    )
    sides, shape = np.ptp(grid, axis=0), (len(np.unique(grid[:, 0])), -1)
    sites = KDTree(np.unique(seen, axis=0) / sides)
    far = max(_TOO_FAR, 1.5 * np.median(sites.query(sites.data, 2)[0][:, 1]))
    values = np.where(sites.query(grid / sides)[0] > far, np.nan, effect.values)
    reach, (x, y) = np.nanmax(np.abs(values)), (effect.grid.iloc[:, j].to_numpy() for j in (0, 1))
    cells = (own.reshape(shape) for own in (x, y, values))
    mesh = ax.pcolormesh(*cells, cmap="RdBu_r", vmin=-reach, vmax=reach, shading="nearest")
    ax.scatter(*(effect.seen.iloc[:, j] for j in (0, 1)), 2, "0.2", linewidths=0, rasterized=True)
    ax.figure.colorbar(
        mesh, ax=ax, label=on + ", at the third's median" * (effect.grid.shape[1] > 2)
    )
    return str(effect.grid.columns[0]), str(effect.grid.columns[1])


def _ranked(ax: Any, effect: TermEffect, on: str) -> tuple[str, str]:
    order, places = np.argsort(effect.values), np.arange(len(effect.values))
    ax.axvline(0, color="0.4", linewidth=1, linestyle="--")
    ax.hlines(places, *effect.limits[:, order], "C0", linewidth=1, alpha=0.5)
    ax.plot(effect.values[order], places, "o", color="C0", markersize=2.5)
    if len(places) > _MOST_NAMED:
        return on, "rank"
    ax.set_yticks(places, effect.grid.iloc[order, 0], parse_math=False, fontsize="x-small")
    return on, ""


def acf(
    fit: Any,
    idata: Any = None,
    *,
    time: str,
    groups: str | None = None,
    lags: int = 20,
    random_seed: Any = 0,
    ax: Any = None,
) -> Any:
    """Plot the autocorrelation of the quantile residuals.

    The band is that of independent residuals. Fitted effects leave slightly negative ones, which
    ``check(time=...)`` allows for.

    Parameters
    ----------
    fit : CMPResults or CMPRegression
        A fit or, with ``idata``, the model that was sampled.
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
    near, found = in_time(estimates, time, groups, lags), panels.residuals(estimates, random_seed)
    values, places = [x.correlation(*found) for x in near], 1 + np.arange(len(near))
    reach = special.ndtri(0.975) / np.sqrt([x.pairs.shape[1] for x in near])
    band = (ax := axes.get_axes(ax)).bar(places, 2 * reach, 1, -reach, color="0.88")
    ax.use_sticky_edges = False
    ax.axhline(0, color="0.2", linewidth=1)
    ax.vlines(places, 0, values, "C0")
    ax.plot(places, values, "o", color="C0", markersize=4)
    ax.locator_params("x", integer=True)
    within = "" if groups is None else f", within {groups}"
    axes.label(ax, f"lag in {time}{within}", "autocorrelation of residuals", estimates.title)
    axes.legend_above(ax, {"pointwise 95% band": band})
    return ax
