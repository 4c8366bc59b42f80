"""The fitted mean and its bands, over the data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmp._messages import check_alpha, listing, show, warns_once
from pymc_cmp.plots import axes
from pymc_cmp.regression import (
    Estimates,
    Variables,
    drawn_as_times,
    estimates_of,
    is_categorical,
    typical,
)

_GRID = 100
_AREA, _MOST_AREA = 14, 160  # of one observation's point, and of any, in square points
_TALLEST_BAND = 20  # A band is cut off if it reaches this many times the greatest count or mean.
_MAX_CURVES = 10  # The length of matplotlib's cycle of colours.


@warns_once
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
    points: bool | str = True,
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
    points : bool or "raw"
        Whether to show partial residuals: each count times the curve's mean over its own fitted
        mean, which takes out what the other terms explain. "raw" takes out only the exposure.
    ax : matplotlib.axes.Axes, optional
        By default, the axes of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Notes
    -----
    Tied counts share one point, whose area grows with their number.

    If the rows differ in offset or exposure, the curves and the counts are both brought to the
    median one. Bounds that differ by row are held at their medians, for the curves alone. But an
    exposure, offset or bound whose column is also a covariate follows ``x``, ``by`` and ``at``.
    """
    estimates = estimates_of(fit, idata)
    check_alpha(alpha)
    interval = interval or ("both" if by is None else "mean")
    if interval not in ("mean", "count", "both"):
        raise ValueError(f"interval must be 'mean', 'count' or 'both', not {interval!r}.")
    if points not in (True, False, "raw"):
        raise ValueError(f"points must be True, False or 'raw', not {points!r}.")
    spelt = estimates.spec.designer.spelt
    by, at = spelt(by), {spelt(name): value for name, value in (at or {}).items()}
    x = _default_x(estimates, by) if x is None else spelt(x)
    column, weights = estimates.spec.designer.covariate(x), estimates.design.weights
    formulas = estimates.spec.designer.formulas
    if x in formulas.clocks.learnt and x not in formulas.covariates:  # The time of a series
        column = drawn_as_times(column)
    curves = _curves(estimates, x, by)
    held = _held(estimates, [x, by], at)
    rows = estimates.design.table.frame[[x] if by is None else [x, by]].assign(**held)
    extras = _typical_extras(estimates)
    factors = estimates.spec.designer.formulas.factors
    flat = {x, by} & (set(factors) - set(estimates.spec.designer.formulas.covariates))
    if groups is None and flat and not set(factors) <= set(rows):
        raise ValueError(
            f"{flat.pop()!r} has effects only, and to show them each factor needs a level. Choose "
            f"one for {listing(sorted(set(factors) - set(rows)))} with at=."
        )
    groups = groups or ("fitted" if set(factors) <= set(rows) else "typical")
    counts, level_name = _counts_at(estimates, rows, extras), f"{100 * (1 - alpha):g}%"
    response = estimates.design.response_name
    if counts is not estimates.design.response:
        is_chosen = _exposure_columns(estimates) & {x, by, *at}
        response += " at the curve's exposure" if is_chosen else " at the median exposure"
    if points and points != "raw":
        partial = _partial_residuals(estimates, estimates.spec.rows(rows, groups, **extras))
        if not np.allclose(partial, counts):
            counts, response = partial, f"{response}, with partial residuals"

    is_new = ax is None or not ax.has_data()
    ax, entries, tallies, shifts = axes.get_axes(ax), {}, {}, []
    for i, chosen in enumerate(curves.values()):
        seen = axes.drawable(column[chosen])
        shifts.append(0.6 * ((i + 0.5) / len(curves) - 0.5))
        if is_categorical(column):
            jitter = np.linspace(-0.15, 0.15, len(seen) + 2)[1:-1] / len(curves)
            seen = seen.cat.codes + shifts[i] + jitter
        ties = pd.Series(weights[chosen]).groupby([seen.to_numpy(), counts[chosen]], sort=False)
        tallies[f"C{i}"] = ties.sum()
    sizes = _scatter(ax, tallies) if points else {}
    is_also_factor = x in Variables(estimates.spec.designer).computed.values()
    is_also_factor |= groups == "fitted" and x in factors
    sources = estimates.spec.designer.sources
    is_bound = any(sources[role] == x for role in estimates.design.table.bounds)
    greatest = float(np.nanmax(counts))
    for i, (level, chosen) in enumerate(curves.items()):
        grid = _grid(column[chosen], is_discrete=is_also_factor or is_bound)
        new = pd.DataFrame({x: grid}).assign(**held, **({} if by is None else {by: level}))
        design = estimates.spec.rows(new, groups, **extras)
        mean, bands = estimates.bands(design, alpha)
        mean, reindex = design.table.reindex(mean), design.table.reindex
        bands = {k: reindex(band.T).T for k, band in bands.items() if interval in (k, "both")}
        grid = grid.codes + shifts[i] if is_categorical(column) else axes.drawable(grid)
        greatest = np.fmax.reduce(mean, initial=greatest)
        artists = _draw(ax, grid, mean, bands, f"C{i}", is_categorical(column))
        if by is None:
            entries = {"fitted mean": artists["line"]}
            entries |= {f"{level_name} interval, {name}": artists[name] for name in bands}
        else:
            entries[level if isinstance(level, str) else show(level)] = artists["line"]

    # Where a level has only zeros, its band can be so tall that all else would be a flat line.
    if ax.get_ylim()[1] > _TALLEST_BAND * greatest > 0 and is_new:
        ax.set_ylim(-0.05 * greatest, 1.5 * greatest)
    if is_categorical(column):
        axes.name_ticks(ax, column.cat.categories)
    whose = f", {groups} group" if factors and groups != "fitted" else ""
    where = ", ".join(f"{k} = {f'{v:.4g}' if isinstance(v, float) else v}" for k, v in held.items())
    title = estimates.title + whose + (where and f" at {where}")
    if by is not None:  # The legend has the levels.
        title += f", with {level_name} intervals for the {' and the '.join(bands)}"
    axes.label(ax, x, response, title)
    axes.legend_above(ax, entries | sizes, by)
    return ax


def _scatter(ax: Any, tallies: dict[str, pd.Series]) -> dict[str, Any]:
    """Draw tied counts as one point, with an area in proportion; return the legend's entries."""
    from matplotlib.lines import Line2D

    every = np.concatenate(list(tallies.values()))
    opacity = np.clip(15 / np.sqrt(len(every)), 0.05, 0.5)

    def area(tally: Any) -> Any:
        return np.maximum(tally * min(_AREA, _MOST_AREA / every.max()), _AREA / 4)

    for color, tally in tallies.items():
        x, y = (tally.index.get_level_values(k) for k in (0, 1))
        ax.scatter(x, y, area(tally.to_numpy()), color, alpha=opacity, linewidths=0)
    style: dict[str, Any] = {"color": "0.5" if len(tallies) > 1 else "C0", "alpha": 0.5, "mew": 0}
    return {
        f"{n:,.0f} observation{'s' * int(n > 1)}": Line2D(
            [], [], ls="", marker="o", ms=area(n) ** 0.5, **style
        )
        for n in (every.min(), every.max())
        if every.max() > 1
    }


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
    """Return the median bounds, and ``offset=`` and ``exposure=`` for the median joint effect.

    One whose column is also a covariate is left out, for each row to read its own.
    """
    design, designer = estimates.design, estimates.spec.designer
    sources = {role: source for role, source in designer.sources.items() if role != "weights"}
    extras = {
        role: typical(design.table.extras[role], design.weights)
        for role, source in sources.items()
        if source not in designer.formulas.covariates
    }
    if {"offset", "exposure"} <= extras.keys():
        extras |= {"offset": typical(design.table.offset, design.weights), "exposure": 1.0}
    return extras


def _exposure_columns(estimates: Estimates) -> set[str]:
    """Name the columns that the mean's exposure and offsets read."""
    designer = estimates.spec.designer
    terms = designer.formulas.terms["mu"]
    sources = (designer.sources.get(role) for role in ("exposure", "offset"))
    in_formula = {name for label in terms.offsets for name in terms.reads[label]}
    return in_formula | {source for source in sources if isinstance(source, str)}


def _counts_at(estimates: Estimates, rows: pd.DataFrame, extras: dict[str, Any]) -> np.ndarray:
    """Rescale each count to the offset that it has in ``rows``."""
    design, target = estimates.design, estimates.spec.rows(rows, "typical", **extras)
    change = target.table.reindex(target.predictors["mu"].offset) - design.predictors["mu"].offset
    change = np.nan_to_num(change)  # A row that needs a collinear column stays as it is.
    if np.allclose(change, 0):
        return design.response
    at = design.at(estimates.draws.mean(axis=0))
    before, after = estimates.family.moments(
        at | {"mu": np.stack([at["mu"], at["mu"] + change])}
    ).mean
    return design.response * after / before


def _partial_residuals(estimates: Estimates, shown: Any) -> np.ndarray:
    """Rescale each count to the mean that its row has on the curve, if it has one."""
    centre, design = estimates.draws.mean(axis=0), estimates.design
    own, there = (estimates.family_on(x).moments(x.at(centre)).mean for x in (design, shown))
    with np.errstate(all="ignore"):
        ratios = (shown.table.reindex(there) / own).astype(np.float32)  # So that ties stay ties.
    return design.response * np.where(np.isfinite(ratios), ratios, 1)


def _grid(seen: pd.Series, is_discrete: bool) -> Any:
    if is_categorical(seen):
        return seen.drop_duplicates().sort_values().array
    if is_discrete or seen.nunique() <= 2:  # These have nothing in between.
        return seen.drop_duplicates().sort_values().array
    if isinstance(seen.dtype, pd.PeriodDtype):
        return pd.period_range(seen.min(), seen.max())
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
