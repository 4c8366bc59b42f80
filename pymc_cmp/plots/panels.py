"""Draw each check on given axes. All that they know of a model is its `FittedCounts`."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from pymc_cmp._messages import counted
from pymc_cmp.plots import axes
from pymc_cmp.regression import FittedCounts, Moments, drawn_as_times, in_band_order, is_categorical

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from numpy.typing import ArrayLike

    from pymc_cmp._typing import Seed
    from pymc_cmp.plots._types import LegendEntries

# The probabilities at the ends of a 95% band.
_LEVELS = np.array([0.025, 0.975])
# A rootogram with more counts than this groups them.
_MAX_BARS = 50
# More names than this would run into each other on an axis.
_MAX_NAMES = 25
# Beyond this many, points are drawn as an image, to keep a PDF small.
_MAX_VECTOR_POINTS = 5_000
# Fitted means get a log axis if the largest is this many times their median.
_SKEWED = 8
# Squared deviations are divided by 1 - leverage. The leverage is capped here, short of 1.
_MAX_LEVERAGE = 0.9
_FITTED = "fitted mean"


def fitted_mean(counts: FittedCounts) -> pd.Series:
    """Return each row's mean, named for an axis."""
    return pd.Series(counts.mean(), name=_FITTED)


def against(counts: FittedCounts, x: str | ArrayLike) -> pd.Series:
    """Return what ``x`` stands for, as numbers, dates or levels."""
    if isinstance(x, str) and x == "fitted" and not counts.reads(x):
        return fitted_mean(counts)
    column = counts.covariate(x) if isinstance(x, str) else counts.by_row(x)
    column = column.reset_index(drop=True).infer_objects()
    if isinstance(column.dtype, pd.ArrowDtype) or column.nunique() > _MAX_NAMES:
        column = axes.drawable(drawn_as_times(column))
    is_missing = column.isna() | column.isin([np.inf, -np.inf])
    if is_missing.any():
        raise ValueError(
            f"{column.name!r} is missing or infinite in {is_missing.sum()} of the fitted rows. "
            "Fill those in, and pass the values as x."
        )
    if column.dtype.kind in "iuf":
        return column.astype(float)
    if column.dtype.kind == "M":
        return column.dt.tz_localize(None)
    return in_band_order(column.astype("category").cat.remove_unused_categories())


def residuals(counts: FittedCounts, seed: Seed) -> tuple[np.ndarray, np.ndarray]:
    """Return each observation's row and its quantile residual, which must be finite."""
    rows, values = counts.quantile_residuals(seed)
    impossible_rows = rows[~np.isfinite(values)]
    if len(impossible_rows):
        row = impossible_rows[0]
        raise ValueError(
            f"The model gives no probability to the count {counts.response[row]:.0f} in row "
            f"{row} (counting from 0), so it has no residual. Check the model's bounds, and "
            "that the estimates are for these data."
        )
    return rows, values


def _bars(counts: FittedCounts, max_count: int | None) -> tuple[np.ndarray, float]:
    """Return the least count of each bar of a rootogram, and the number of counts in a bar."""
    y = counts.response
    margin = 1 + np.ptp(y) // 20
    last = y.max() + margin if max_count is None else max_count
    first = 0 if last < _MAX_BARS or last < y.min() else max(y.min() - margin, 0)
    n_counts = last - first + 1
    width = 1
    if n_counts > _MAX_BARS:
        n_bars = np.clip(counts.weights.sum() // 4, 15, _MAX_BARS)
        width = np.ceil(n_counts / n_bars)
    if first == 0 and width > 1:  # Too many zeros and too few ones would cancel in one bar.
        return np.r_[0, np.arange(1, last + 1, width)], width
    return np.arange(first, last + 1, width), width


def rootogram(ax: Axes, counts: FittedCounts, max_count: int | None, title: str) -> None:
    """Hang the roots of the observed frequencies from those of the expected (Tukey 1977)."""
    y = counts.response
    starts, width = _bars(counts, max_count)
    ends = np.where(starts == 0, 0, starts + width - 1)
    observed = np.empty(len(starts))
    expected = np.empty(len(starts))
    for j, (start, end) in enumerate(zip(starts, ends, strict=True)):
        observed[j] = np.sqrt(counts.weights @ ((start <= y) & (y <= end)))
        expected[j] = np.sqrt(counts.weights @ np.exp(counts.log_mass(start, end, len(starts))))

    # Among wide bars, the bar of zero is half as wide, and moves left to make room.
    centres = (starts + ends) / 2
    centres[starts == 0] = min(0, 0.5 - width / 4)
    widths = 0.9 * np.where(starts == 0, max(1, width / 2), width)
    bars = ax.bar(centres, observed, widths, expected - observed, color="0.75")
    for bar in bars:
        bar.sticky_edges.y.clear()
    [line] = ax.plot(centres, expected, "o-", color="C0", markersize=4)
    ax.axhline(0, color="0.2", linewidth=1)
    # A frequency is about Poisson, so its root has an sd of about 1/2, and 1 is two sds.
    limits = [ax.axhline(limit, color="0.4", linewidth=0.8, linestyle=":") for limit in (-1, 1)]
    ax.locator_params("x", integer=True)
    x_label = counts.response_name
    if width > 1:
        x_label += f", in bars of {width:,.0f}"
    axes.label(ax, x_label, "square root of frequency", title)
    axes.legend_above(ax, {"expected": line, "observed": bars, "95% limits": limits[0]})


def quantiles(ax: Axes, values: np.ndarray, title: str) -> None:
    """Set the residuals against normal quantiles."""
    size = len(values)
    ranks = np.arange(1, size + 1)
    places = special.ndtri((ranks - 0.5) / size)
    # The kth of n uniforms is Beta(k, n + 1 - k). Some 200 ranks are enough to draw the band.
    in_band = np.unique(np.searchsorted(places, np.linspace(places[0], places[-1], 200)))
    k = ranks[in_band]
    limits = special.ndtri(special.betaincinv(k, size + 1 - k, _LEVELS[:, None]))
    band = ax.fill_between(places[in_band], *limits, color="0.85", linewidth=0)
    ax.plot(places[[0, -1]], places[[0, -1]], color="0.2", linewidth=1, zorder=4)
    outliers = _points(ax, places, np.sort(values), 0.7)
    axes.label(ax, "normal quantile", "quantile residual", title)
    axes.legend_above(ax, {"pointwise 95% band": band} | outliers)


def trend(ax: Axes, column: pd.Series, rows: np.ndarray, values: np.ndarray, title: str) -> None:
    """Set the residuals against a column, with their means in groups of rows."""
    size = len(values)
    column = column.iloc[rows]
    group = _group(column, np.ones(size), int(np.clip(np.sqrt(size) / 2, 2, 20)))
    centres = _centres(ax, column, group)
    group_sizes = np.bincount(group)
    means = np.bincount(group, values) / group_sizes
    reach = special.ndtri(_LEVELS[1]) / np.sqrt(group_sizes)  # Each residual has a variance of 1.
    ax.axhline(0, color="0.2", linewidth=1, zorder=4)
    style: dict[str, Any] = {"color": "C1", "zorder": 5}
    band: Artist
    if is_categorical(column):
        places = centres[group] + np.random.default_rng(0).uniform(-0.25, 0.25, size)
        band = ax.vlines(centres, means - reach, means + reach, linewidth=3, alpha=0.6, **style)
    else:
        places = column.to_numpy()
        band = ax.fill_between(centres, means - reach, means + reach, lw=0, alpha=0.3, **style)
    [line] = ax.plot(centres, means, "o" if is_categorical(column) else "o-", ms=3, **style)
    outliers = _points(ax, places, values, float(np.clip(15 / np.sqrt(size), 0.1, 0.7)))
    axes.label(ax, str(column.name), "quantile residual", title)
    axes.legend_above(ax, {"mean, with 95% interval": (band, line)} | outliers)


def _points(ax: Axes, places: np.ndarray, values: np.ndarray, opacity: float) -> LegendEntries:
    """Draw the residuals and ring the outliers; return the legend's entry for any."""
    size = len(values)
    style: dict[str, Any] = {"rasterized": size > _MAX_VECTOR_POINTS, "zorder": 3}
    area = np.clip(300 / np.sqrt(size), 4, 14)
    ax.scatter(places, values, area, "C0", alpha=opacity, linewidths=0, **style)
    limit = -special.ndtri(_LEVELS[0] / size)  # Bonferroni's
    is_out = np.abs(values) > limit
    if not is_out.any():
        return {}
    [rings] = ax.plot(places[is_out], values[is_out], "o", color="C3", mfc="none", ms=6, **style)
    number = counted(int(is_out.sum()), "outlier")
    return {f"{number}, beyond \N{PLUS-MINUS SIGN}{limit:.1f}": rings}


def pit(ax: Axes, values: np.ndarray, bins: int, title: str) -> None:
    """Draw a histogram of the residuals on the uniform scale."""
    size = len(values)
    uniforms = special.ndtr(values)
    ax.hist(uniforms, bins, range=(0, 1), density=True, color="C0", alpha=0.6, rwidth=0.95)
    limits = stats.binom.ppf(_LEVELS, size, 1 / bins) * bins / size
    band = ax.axhspan(*limits, color="0.85", linewidth=0, zorder=0)
    line = ax.axhline(1, color="0.2", linewidth=1)
    ax.set_xlim(0, 1)
    axes.label(ax, "randomised PIT", "density", title)
    axes.legend_above(ax, {"uniform, with 95% band for a bar": (band, line)})


class _Ratios(NamedTuple):
    """Variance over mean, in each group of rows."""

    observed: np.ndarray
    expected: np.ndarray
    band: np.ndarray  # The lower and the upper limits for the observed ratio


def _dispersion_ratios(
    counts: FittedCounts, moments: Moments, mean: np.ndarray, kept: np.ndarray, group: np.ndarray
) -> _Ratios:
    """Compare each group's average of (y - mean)^2 / mean with that of variance / mean.

    The first is divided by 1 - h, for the share h of the variance that the fit has absorbed. Its
    band is that of a gamma with the same mean and variance. ``group`` numbers the ``kept`` rows.
    """
    weights = counts.weights[kept]
    totals = np.bincount(group, weights)
    shares = weights / totals[group]

    def average_ratio(numerators: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Return each group's average of a ratio, draws by groups."""
        # A draw in which a row is a certain zero has no ratio for that row's group.
        positive_means = np.where(means > 0, means, np.nan)
        ratios = np.atleast_2d(numerators[..., kept] / positive_means[..., kept])
        return np.array([np.bincount(group, shares * draw) for draw in ratios])

    expected_by_draw = average_ratio(moments.variance, moments.mean)
    expected = np.nanmean(expected_by_draw, axis=0)
    [leverage] = average_ratio(counts.mean_variance(), mean) / expected
    unabsorbed = 1 - np.minimum(leverage, _MAX_LEVERAGE)
    [observed] = average_ratio((counts.response - mean) ** 2, mean) / unabsorbed

    # A squared deviation has the variance k4 + 2 k2^2, in the count's cumulants.
    variance_of_square = moments.fourth + 2 * moments.variance**2
    noise = average_ratio(variance_of_square, moments.mean**2) / (totals * unabsorbed)
    # A gamma's scale is its variance over its mean, and its shape is its mean over its scale.
    scale = (np.nanmean(noise, axis=0) + np.nanvar(expected_by_draw, axis=0)) / expected
    band = scale * special.gammaincinv(expected / scale, _LEVELS[:, None])
    return _Ratios(observed, expected, band)


def dispersion(
    ax: Axes, counts: FittedCounts, column: pd.Series, bins: int | None, title: str
) -> None:
    """Compare variance over mean, in groups of rows, with what the model expects."""
    moments = counts.moments()
    mean = np.nanmean(moments.mean, axis=0)
    kept = mean > 0  # A certain zero has no ratio.
    column = column[kept]
    weights = counts.weights[kept]
    group = _group(column, weights, bins or int(np.clip(weights.sum() // 12, 1, 8)))
    ratios = _dispersion_ratios(counts, moments, mean, kept, group)

    places = _centres(ax, column, group)
    lower, upper = ratios.band
    points = ax.scatter(places, ratios.observed, 30, "0.1", zorder=3)
    band = ax.vlines(places, lower, upper, "C0", linewidth=7, alpha=0.3)
    [marks] = ax.plot(places, ratios.expected, "_", color="C0", markersize=14, markeredgewidth=2)
    poisson = ax.axhline(1, color="0.4", linewidth=1, linestyle="--")
    ax.set_ylim(bottom=0, auto=None)
    axes.label(ax, str(column.name), "variance / mean", title)
    axes.legend_above(
        ax, {"observed": points, "model, with 95% interval": (band, marks), "Poisson": poisson}
    )


def _centres(ax: Axes, column: pd.Series, group: np.ndarray) -> np.ndarray:
    """Return the place of each group, and give the x axis the names or the scale that suits."""
    if is_categorical(column):
        names = column.cat.remove_unused_categories().cat.categories
        axes.name_ticks(ax, names)
        step = math.ceil(len(names) / _MAX_NAMES)
        for k, tick in enumerate(ax.xaxis.get_major_ticks()):
            tick.set_visible(k % step == 0)
        return np.arange(len(names))
    if column.name == _FITTED and column.min() > 0 and column.max() > _SKEWED * column.median():
        from matplotlib import ticker

        ax.set_xscale("log")
        ax.set_xlim(column.min() / 1.2, column.max() * 1.2)
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 3)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.tick_params("x", which="minor", labelbottom=False)
    return column.groupby(group).median().to_numpy()


def _group(column: pd.Series, weights: np.ndarray, bins: int) -> np.ndarray:
    """Assign the rows to groups of about equal weight, keeping equal values together."""
    if is_categorical(column):
        return np.unique(column.cat.codes, return_inverse=True)[1]
    values = column.to_numpy()
    if values.dtype.kind == "f":  # Fitted means of equal rows may differ in their last bits.
        mantissa, exponent = np.frexp(values)
        values = np.ldexp(mantissa.round(12), exponent)
    _, rank_of_row = np.unique(values, return_inverse=True)
    totals = np.bincount(rank_of_row, weights)
    if len(totals) <= bins:
        return rank_of_row
    # Each distinct value goes to the bin that holds the middle of its weight.
    middles = (totals.cumsum() - totals / 2) / totals.sum()
    _, group_of_rank = np.unique((middles * bins).astype(int), return_inverse=True)
    return group_of_rank[rank_of_row]
