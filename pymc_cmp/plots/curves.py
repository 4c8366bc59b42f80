"""The fitted mean and its bands, over the data."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmp._messages import check_alpha, show
from pymc_cmp.plots import axes
from pymc_cmp.regression import Estimates, estimates_of, is_categorical, typical

_GRID = 100
_MAX_CURVES = 10  # The length of matplotlib's cycle of colours.


def fitted(
    fit: Any,
    idata: Any = None,
    *,
    x: str | None = None,
    by: str | None = None,
    at: Mapping[str, Any] | None = None,
    interval: str | None = None,
    alpha: float = 0.05,
    groups: Any = None,
    ax: Any = None,
) -> Any:
    """Plot the exact mean against a covariate, with bands, over the data.

    Parameters
    ----------
    fit : CMPResults or CMPRegression
        A fit or, with ``idata``, the model that was sampled.
    idata : InferenceData or DataTree, optional
        The model's posterior.
    x : str, optional
        The covariate on the x axis; by default the first numeric one, or else the first.
    by : str, optional
        A covariate with a few values, each of which gets a curve.
    at : dict, optional
        Where to hold the other covariates. By default a number is held at its median and a
        category at its commonest level, as the title says.
    interval : {"mean", "count", "both"}, optional
        A band for the mean, a paler one for a new count, or both. By default both, or with ``by``
        that for the mean.
    alpha : float
        The bands have level ``1 - alpha``.
    groups : {"fitted", "typical", "new"}, optional
        As in ``predict``. By default "fitted" if ``x``, ``by`` and ``at`` name every grouping
        column, and otherwise "typical".
    ax : matplotlib.axes.Axes, optional
        By default, the axes of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Notes
    -----
    If the rows differ in offset or exposure, the curves and the counts are both brought to the
    median one. Bounds that differ by row are held at their medians, for the curves alone.
    """
    estimates = estimates_of(fit, idata)
    check_alpha(alpha)
    interval = interval or ("both" if by is None else "mean")
    if interval not in ("mean", "count", "both"):
        raise ValueError(f"interval must be 'mean', 'count' or 'both', not {interval!r}.")
    x = _default_x(estimates, by) if x is None else x
    column, weights = estimates.spec.designer.covariate(x), estimates.design.weights
    curves = _curves(estimates, x, by)
    held = _held(estimates, [x, by], at or {})
    rows = estimates.design.table.frame[[x] if by is None else [x, by]].assign(**held)
    extras = _typical_extras(estimates)
    factors = estimates.spec.designer.formulas.factors
    groups = groups or ("fitted" if set(factors) <= set(rows) else "typical")
    counts = _counts_at(estimates, rows, extras)

    ax, entries = axes.get_axes(ax), {}
    for i, (level, chosen) in enumerate(curves.items()):
        seen, color = column[chosen], f"C{i}"
        grid = _grid(seen)
        new = pd.DataFrame({x: grid}).assign(**held, **({} if by is None else {by: level}))
        design = estimates.spec.rows(new, groups, **extras)
        mean, bands = estimates.bands(design, alpha)
        mean, spread = design.table.spread(mean), design.table.spread
        bands = {k: spread(band.T).T for k, band in bands.items() if interval in (k, "both")}
        if is_categorical(column):
            shift = 0.6 * ((i + 0.5) / len(curves) - 0.5)
            jitter = np.linspace(-0.15, 0.15, len(seen) + 2)[1:-1] / len(curves)
            seen, grid = seen.cat.codes + shift + jitter, grid.codes + shift
        sizes = 14 * np.minimum(np.sqrt(weights[chosen] / weights.min()), 12)
        opacity = np.clip(15 / np.sqrt(len(weights)), 0.05, 0.5)
        ax.scatter(seen, counts[chosen], sizes, color, alpha=opacity, linewidths=0)
        artists = _draw(ax, grid, mean, bands, color, is_categorical(column))
        if by is None:
            entries = {f"{100 * (1 - alpha):g}% interval, {name}": artists[name] for name in bands}
        else:
            entries[level if isinstance(level, str) else show(level)] = artists["line"]

    if is_categorical(column):
        axes.name_ticks(ax, column.cat.categories)
    response = estimates.design.response_name
    if counts is not estimates.design.response:
        response += " at the median exposure"
    whose = f", {groups} group" if factors and groups != "fitted" else ""
    where = ", ".join(f"{k} = {f'{v:.4g}' if isinstance(v, float) else v}" for k, v in held.items())
    axes.label(
        ax, x, response, textwrap.fill(estimates.title + whose + (where and f" at {where}"), 70)
    )
    if entries:
        axes.legend(ax, entries, by)
    return ax


def _default_x(estimates: Estimates, by: str | None) -> str:
    names = [name for name in estimates.spec.designer.formulas.covariates if name != by]
    if not names:
        raise ValueError("The model has no covariate to put on the x axis. Try plots.rootogram.")
    return min(names, key=lambda name: is_categorical(estimates.spec.designer.covariate(name)))


def _curves(estimates: Estimates, x: str, by: str | None) -> dict[Any, Any]:
    """Return the rows of each curve."""
    if by is None:
        return {None: np.ones(len(estimates.design.response), bool)}
    column = estimates.spec.designer.covariate(by)
    levels = column.drop_duplicates().sort_values()
    if by == x or len(levels) > _MAX_CURVES:
        raise ValueError(
            f"by must differ from x and have at most {_MAX_CURVES} values; {by!r} has "
            f"{len(levels)}. To choose one value, use at={{{by!r}: ...}}."
        )
    return {level: (column == level).to_numpy() for level in levels}


def _held(estimates: Estimates, varying: list[Any], at: Mapping[str, Any]) -> dict[str, Any]:
    for name, value in at.items():
        estimates.spec.designer.covariate(name)
        if name in varying or np.ndim(value) or pd.isna(value):
            raise ValueError(f"at takes one value for each covariate but x and by; see {name!r}.")
    return {
        name: typical(estimates.spec.designer.covariate(name), estimates.design.weights)
        for name in estimates.spec.designer.formulas.covariates
        if name not in varying
    } | dict(at)


def _typical_extras(estimates: Estimates) -> dict[str, Any]:
    """Return the median bounds, and ``offset=`` and ``exposure=`` for the median joint effect."""
    design, designer = estimates.design, estimates.spec.designer
    extras = {
        role: typical(design.table.extras[role], design.weights)
        for role in design.table.bounds
        if designer.sources[role] not in designer.formulas.covariates
    }
    if np.ndim(design.table.offset):
        extras |= {"offset": typical(design.table.offset, design.weights), "exposure": 1.0}
    return extras


def _counts_at(estimates: Estimates, rows: pd.DataFrame, extras: dict[str, Any]) -> np.ndarray:
    """Rescale each count to the offset that it has in ``rows``."""
    design, target = estimates.design, estimates.spec.rows(rows, "typical", **extras)
    change = target.table.spread(target.predictors["mu"].offset) - design.predictors["mu"].offset
    change = np.nan_to_num(change)  # A row that needs a collinear column stays as it is.
    if np.allclose(change, 0):
        return design.response
    at = design.at(estimates.draws.mean(axis=0))
    before, after = estimates.family.moments(
        at | {"mu": np.stack([at["mu"], at["mu"] + change])}
    ).mean
    return design.response * after / before


def _grid(seen: pd.Series) -> Any:
    if is_categorical(seen):
        return seen.drop_duplicates().sort_values().array
    if seen.nunique() <= 2:  # A 0/1 column has nothing in between.
        return np.unique(seen)
    ranks = np.linspace(0, 1, _GRID)
    return (seen.min() + (seen.max() - seen.min()) * pd.Series(ranks)).to_numpy()


def _draw(
    ax: Any, grid: Any, mean: np.ndarray, bands: dict[str, Any], color: str, is_levels: bool
) -> dict[str, Any]:
    artists = {}
    for name, band in bands.items():
        if is_levels:
            width, opacity = (3, 1) if name == "mean" else (9, 0.15)
            artists[name] = ax.vlines(grid, *band, color, linewidth=width, alpha=opacity)
        else:
            opacity = 0.3 if name == "mean" else 0.12
            artists[name] = ax.fill_between(grid, *band, color=color, alpha=opacity, linewidth=0)
    [artists["line"]] = ax.plot(grid, mean, "o" if is_levels else "-", color=color)
    return artists
