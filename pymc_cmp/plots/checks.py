"""Plots that set the counts against the distribution that the model gives them."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from pymc_cmp._messages import check_positive_integer
from pymc_cmp.plots import axes
from pymc_cmp.regression import Estimates, estimates_of, is_categorical

_LEVELS = np.array([0.025, 0.975])
_MAX_BARS = 50


def _distribution(fit: Any, idata: Any) -> Estimates:
    estimates = estimates_of(fit, idata)
    if not estimates.family.has_likelihood:
        raise ValueError("A quasi-Poisson fit has no distribution to check.")
    return estimates


def rootogram(fit: Any, idata: Any = None, *, max_count: int | None = None, ax: Any = None) -> Any:
    """Hang the observed frequency of each count from the expected one, on a square-root scale.

    A bar that ends below zero is a count that the model expects too seldom. Under a good model few
    end beyond the dotted lines at 1 and -1. A wide range of counts is grouped, but zero always
    has a bar of its own.

    Parameters
    ----------
    fit : CMPResults or CMPRegression
        A fit or, with ``idata``, the model that was sampled.
    idata : InferenceData or DataTree, optional
        The model's posterior.
    max_count : int, optional
        The largest count to show; by default just past the largest observed.
    ax : matplotlib.axes.Axes, optional
        By default, the axes of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    estimates = _distribution(fit, idata)
    y, weights = estimates.design.response, estimates.design.weights
    if max_count is not None and not (max_count >= 0 and float(max_count).is_integer()):
        raise ValueError(f"max_count must be a count, not {max_count!r}.")
    margin = 1 + np.ptp(y) // 20
    last = y.max() + margin if max_count is None else max_count
    first = 0 if last < _MAX_BARS or last < y.min() else max(y.min() - margin, 0)
    size = last - first + 1
    width = 1 if size <= _MAX_BARS else np.ceil(size / np.clip(weights.sum() // 4, 15, _MAX_BARS))
    starts = np.arange(first, last + 1, width)
    if first == 0 and width > 1:  # Too many zeros and too few ones would cancel in one bar.
        starts = np.r_[0, np.arange(1, last + 1, width)]
    ends = np.where(starts == 0, 0, starts + width - 1)
    observed, expected = np.sqrt(
        [
            [
                weights @ ((a <= y) & (y <= b)),
                weights @ np.exp(estimates.log_mass(a, b, len(starts))),
            ]
            for a, b in zip(starts, ends, strict=True)
        ]
    ).T

    ax, centres = axes.get_axes(ax), (starts + ends) / 2
    centres[starts == 0] = min(0, 0.5 - width / 4)
    bars = ax.bar(
        centres,
        observed,
        0.9 * np.where(starts == 0, max(1, width / 2), width),
        expected - observed,
        color="0.75",
    )
    for bar in bars:
        bar.sticky_edges.y.clear()
    [line] = ax.plot(centres, expected, "o-", color="C0", markersize=4)
    ax.axhline(0, color="0.2", linewidth=1)
    for limit in (-1, 1):
        ax.axhline(limit, color="0.4", linewidth=0.8, linestyle=":")
    ax.locator_params("x", integer=True)
    axes.label(ax, estimates.design.response_name, "square root of frequency", estimates.title)
    axes.legend(ax, {"expected": line, "observed": bars})
    return ax


def residuals(
    fit: Any, idata: Any = None, *, x: str | None = None, random_seed: Any = 0, ax: Any = None
) -> Any:
    """Plot the randomised quantile residuals, which are standard normal under a good model.

    Parameters
    ----------
    fit : CMPResults or CMPRegression
        A fit or, with ``idata``, the model that was sampled.
    idata : InferenceData or DataTree, optional
        The model's posterior.
    x : str, optional
        A covariate to plot them against, or ``"fitted"`` for the fitted mean. By default they are
        set against normal quantiles, with a pointwise 95% band.
    random_seed : int or numpy.random.Generator
        For the randomisation that breaks the ties between counts.
    ax : matplotlib.axes.Axes, optional
        By default, the axes of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    estimates = _distribution(fit, idata)
    column = None if x is None else _against(estimates, x)
    rows, values = estimates.quantile_residuals(random_seed)
    ax, size = axes.get_axes(ax), len(values)
    if column is None:
        ranks = np.arange(1, size + 1)
        places, values = special.ndtri((ranks - 0.5) / size), np.sort(values)
        few = np.unique(np.searchsorted(places, np.linspace(places[0], places[-1], 200)))
        band = special.betaincinv(ranks[few], size + 1 - ranks[few], _LEVELS[:, None])
        ax.fill_between(places[few], *special.ndtri(band), color="0.88", linewidth=0)
        ax.plot(places[[0, -1]], places[[0, -1]], color="0.2", linewidth=1)
    else:
        places = (column.cat.codes if is_categorical(column) else column).to_numpy()[rows]
        ax.axhspan(*special.ndtri(_LEVELS), color="0.93", linewidth=0, zorder=0)
        ax.axhline(0, color="0.2", linewidth=1)
    ax.scatter(places, values, 14, "C0", alpha=0.7, linewidths=0, zorder=3)
    if column is not None and is_categorical(column):
        axes.name_ticks(ax, column.cat.categories)
    name = "normal quantile" if column is None else str(column.name)
    axes.label(ax, name, "quantile residual", estimates.title)
    return ax


def _against(estimates: Estimates, x: str) -> pd.Series:
    if x == "fitted" and x not in estimates.design.table.frame:
        return pd.Series(estimates.mean(), name="fitted mean")
    return estimates.spec.designer.covariate(x)


def pit(
    fit: Any, idata: Any = None, *, bins: int = 10, random_seed: Any = 0, ax: Any = None
) -> Any:
    """Plot a histogram of the randomised probability integral transform of the counts.

    It is flat under a good model, with about 95% of the bars ending in the grey band. A U means
    that the counts vary more than the model says, and a hump that they vary less.

    Parameters
    ----------
    fit : CMPResults or CMPRegression
        A fit or, with ``idata``, the model that was sampled.
    idata : InferenceData or DataTree, optional
        The model's posterior.
    bins : int
        The number of bars.
    random_seed : int or numpy.random.Generator
        For the randomisation that breaks the ties between counts.
    ax : matplotlib.axes.Axes, optional
        By default, the axes of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    estimates = _distribution(fit, idata)
    check_positive_integer(bins, "bins")
    _, values = estimates.quantile_residuals(random_seed)
    ax, size = axes.get_axes(ax), len(values)
    ax.hist(
        special.ndtr(values), bins, range=(0, 1), density=True, color="C0", alpha=0.7, rwidth=0.95
    )
    band = stats.binom.ppf(_LEVELS, size, 1 / bins) * bins / size
    ax.axhspan(*band, color="0.88", linewidth=0, zorder=0)
    ax.axhline(1, color="0.2", linewidth=1)
    ax.set_xlim(0, 1)
    axes.label(ax, "randomised PIT", "density", estimates.title)
    return ax


def dispersion(
    fit: Any, idata: Any = None, *, x: str = "fitted", bins: int | None = None, ax: Any = None
) -> Any:
    """Compare the ratio of variance to mean, in groups of rows, with what the model expects.

    The observed ratio is a group's average of (y - mean)^2 / mean, times n / (n - k) for the k
    coefficients of the mean. The model's comes with an approximate 95% interval for the observed
    one. A trend that the model misses calls for a dispersion formula.

    Parameters
    ----------
    fit : CMPResults or CMPRegression
        A fit or, with ``idata``, the model that was sampled.
    idata : InferenceData or DataTree, optional
        The model's posterior.
    x : str
        What to group the rows by: a covariate, or ``"fitted"`` for the fitted mean.
    bins : int, optional
        The most groups to make of a number. By default one for every 12 observations, up to 8.
    ax : matplotlib.axes.Axes, optional
        By default, the axes of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    estimates = _distribution(fit, idata)
    design, column = estimates.design, _against(estimates, x)
    bins = min(max(design.nobs // 12, 1), 8) if bins is None else bins
    check_positive_integer(bins, "bins")
    group = _group(column, design.weights, bins)
    totals = np.bincount(group, design.weights)
    shares = design.weights / totals[group]

    def average(values: np.ndarray) -> np.ndarray:
        return np.array([np.bincount(group, shares * row) for row in np.atleast_2d(values)])

    moments, mean = estimates.family.moments(estimates.fitted()), estimates.mean()
    inflation = design.nobs / max(design.nobs - len(design.predictors["mu"].columns), 1)
    [observed] = inflation * average((design.response - mean) ** 2 / mean)
    # A squared deviation has the variance k4 + 2 k2^2. Match a gamma to the group's average.
    ratios = average(moments.variance / moments.mean)
    noise = average((moments.fourth + 2 * moments.variance**2) / moments.mean**2) / totals
    expected = np.nanmean(ratios, axis=0)
    scale = (np.nanmean(noise, axis=0) + np.nanvar(ratios, axis=0)) / expected
    band = scale * special.gammaincinv(expected / scale, _LEVELS[:, None])

    ax = axes.get_axes(ax)
    if is_categorical(column):
        places = np.arange(len(totals))
        axes.name_ticks(ax, column.cat.categories)
    else:
        places = column.groupby(group).median().to_numpy()
    entries = {
        "observed": ax.scatter(places, observed, 30, "0.1", zorder=3),
        "model, with 95% interval": (
            ax.vlines(places, *band, "C0", linewidth=7, alpha=0.3),
            ax.plot(places, expected, "_", color="C0", markersize=14, markeredgewidth=2)[0],
        ),
        "Poisson": ax.axhline(1, color="0.4", linewidth=1, linestyle="--"),
    }
    ax.set_ylim(0, 1.25 * ax.get_ylim()[1])  # Room for the legend.
    axes.label(ax, str(column.name), "variance / mean", estimates.title)
    axes.legend(ax, entries)
    return ax


def _group(column: pd.Series, weights: np.ndarray, bins: int) -> np.ndarray:
    """Assign the rows to groups of about equal weight, keeping equal values together."""
    if is_categorical(column):
        return column.cat.codes.to_numpy()
    values = column.to_numpy()
    if values.dtype.kind == "f":  # Fitted means of equal rows may differ in their last bits.
        mantissa, exponent = np.frexp(values)
        values = np.ldexp(mantissa.round(12), exponent)
    value = np.unique(values, return_inverse=True)[1]
    totals = np.bincount(value, weights)
    if len(totals) <= bins:
        return value
    middles = (totals.cumsum() - totals / 2) / totals.sum()
    return np.unique((middles * bins).astype(int), return_inverse=True)[1][value]
