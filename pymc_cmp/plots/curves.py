"""The fitted mean and its bands, over the data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from pymc_cmp._blas import on_one_thread
from pymc_cmp._messages import check_alpha, listing, show, warns_once
from pymc_cmp.plots import axes, multiples
from pymc_cmp.regression import (
    Estimates,
    Variables,
    drawn_as_times,
    estimates_of,
    is_categorical,
    typical,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pymc_cmp._typing import InferenceResult
    from pymc_cmp.plots._types import LegendEntries, Regression

_Groups = Literal["fitted", "typical", "new"]

_GRID = 100  # The number of points along a curve.
_AREA = 14  # The area of one observation's point, in square points.
_MOST_AREA = 160  # The area of the point of the most tied observations.
_MAX_CURVES = 10  # The length of matplotlib's cycle of colours.
_HEADROOM = 3  # The y axis ends within this many times the highest mean, and as many Poisson sds.


class _Data(NamedTuple):
    """Each training row's x, the height of its point, if points are drawn, and its weight."""

    x: pd.Series
    counts: np.ndarray | None
    weights: np.ndarray


class _Curve(NamedTuple):
    """The mean and its bands along x, at one level of ``by``, and a mask of its rows."""

    name: str
    grid: pd.api.extensions.ExtensionArray | pd.Index | np.ndarray
    mean: np.ndarray
    bands: dict[str, np.ndarray]
    is_on_curve: np.ndarray


@on_one_thread
@warns_once
def fitted(
    fit: Regression,
    idata: InferenceResult | None = None,
    *,
    x: str | None = None,
    by: str | None = None,
    at: Mapping[str, Any] | None = None,
    interval: str | None = None,
    alpha: float = 0.05,
    groups: _Groups | None = None,
    points: bool | str = True,
    ax: Axes | None = None,
) -> Axes:
    """Plot the exact mean against a covariate, with bands, over the data.

    Parameters
    ----------
    fit : CMPResults, Posterior or CMPRegression
        A fit, a posterior or, with ``idata``, the model that was sampled.
    idata : InferenceData or DataTree, optional
        The model's posterior.
    x : str, optional
        The covariate on the x axis; by default the first numeric one, or else the first.
    by : str, optional
        A covariate whose values each get a curve. More than four, up to 36, get a panel each, with
        its own scale; but the ``ax`` that you give takes up to ten together.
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
        Of several panels, the first. Its ``figure`` has the rest.

    Notes
    -----
    Tied counts share one point, whose area grows with their number. The curves set the height of
    the axis. A band may run off it, and any points that do are counted in a corner.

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

    # Choose what varies along and between the curves, and what is held.
    designer = estimates.spec.designer
    formulas = designer.formulas
    by = designer.spelt(by)
    at = {designer.spelt(name): value for name, value in (at or {}).items()}
    x = _default_x(estimates, by) if x is None else designer.spelt(x)
    varying = [x] if by is None else [x, by]
    column = designer.covariate(x)
    if x in formulas.clocks.learnt and x not in formulas.covariates:  # The time of a series
        column = drawn_as_times(estimates.design.table.frame[x])
    masks = _rows_of_curves(estimates, x, by, ax)
    held = _held(estimates, varying, at)
    rows_on_curves = estimates.design.table.frame[varying].assign(**held)
    extras = _typical_extras(estimates)
    groups = groups or _default_groups(estimates, varying, set(rows_on_curves))

    # Bring the counts to the curves.
    counts = _counts_at(estimates, rows_on_curves, extras)
    y_label = estimates.design.response_name
    if counts is not estimates.design.response:
        is_exposure_chosen = _exposure_columns(estimates) & {*varying, *at}
        y_label += " at the curve's exposure" if is_exposure_chosen else " at the median exposure"
    if points and points != "raw":
        partial = _partial_residuals(estimates, rows_on_curves, groups, extras)
        if not np.allclose(partial, counts):
            counts = partial
            y_label += ", with partial residuals"

    # Find each curve.
    is_discrete = _is_discrete(estimates, x, groups)
    curves = []
    for level, is_on_curve in masks.items():
        grid = _grid(column[is_on_curve], is_discrete)
        new_rows = pd.DataFrame({x: grid}).assign(**held)
        if by is not None:
            new_rows[by] = level
        mean, bands = _mean_and_bands(estimates, new_rows, groups, extras, alpha)
        bands = {name: band for name, band in bands.items() if interval in (name, "both")}
        name = level if isinstance(level, str) else show(level)
        curves.append(_Curve(name, grid, mean, bands, is_on_curve))

    title = _title(estimates, groups, held)
    if by is not None:  # The legend, or the panels, have the levels.
        title += f", with {axes.level(alpha)} intervals for the {' and the '.join(bands)}"
    data = _Data(column, counts if points else None, estimates.design.weights)
    if ax is None and len(curves) > multiples.MOST_TOGETHER:
        panels = multiples.new_panels(len(curves))
        for panel, curve in zip(panels, curves, strict=True):
            _draw_together(panel, [curve], data)
            axes.note_points_beyond(panel, _heights_of_points([curve], data))
        multiples.label(panels, [curve.name for curve in curves], x, y_label, f"{title}, by {by}")
        return panels[0]

    ax = axes.get_axes(ax)
    artists, size_entries = _draw_together(ax, curves, data)
    entries = {curve.name: drawn["line"] for curve, drawn in zip(curves, artists, strict=True)}
    if by is None:
        [drawn] = artists
        entries = {"fitted mean": drawn["line"]}
        entries |= {f"{axes.level(alpha)} interval, {name}": drawn[name] for name in bands}
    axes.label(ax, x, y_label, title)
    axes.legend_above(ax, entries | size_entries, by)
    axes.note_points_beyond(ax, _heights_of_points(curves, data))
    return ax


def _draw_together(
    ax: Axes, curves: list[_Curve], data: _Data
) -> tuple[list[LegendEntries], LegendEntries]:
    """Draw some curves over their points. Return each one's artists, and the points' legend."""
    was_empty = not ax.has_data()
    has_levels = is_categorical(data.x)
    size_entries: LegendEntries = {}
    if data.counts is not None:
        masks = [curve.is_on_curve for curve in curves]
        size_entries = _scatter(ax, _tally(data.x, data.counts, data.weights, masks))

    artists = []
    for i, curve in enumerate(curves):
        if has_levels:
            places = pd.Series(curve.grid).cat.codes.to_numpy() + _dodge(i, len(curves))
        else:
            places = axes.drawable(curve.grid)
        artists.append(_draw(ax, places, curve.mean, curve.bands, f"C{i}", has_levels))
    if has_levels:
        axes.name_ticks(ax, data.x.cat.categories)

    # An outlier, or the band of a stretch of zeros, can be so high that the curves would be flat.
    highest_mean = np.fmax.reduce(np.concatenate([curve.mean for curve in curves]), initial=0)
    ceiling = _HEADROOM * (highest_mean + np.sqrt(highest_mean) + 1)
    _, top = ax.get_ylim()
    if was_empty and top > ceiling:
        heights = _heights_of_points(curves, data)
        top = 1.05 * heights[heights < ceiling].max(initial=ceiling / 2)
        ax.set_ylim(-0.03 * top, top)
    return artists, size_entries


def _heights_of_points(curves: list[_Curve], data: _Data) -> np.ndarray:
    """Return the height of each point that is drawn with some curves."""
    if data.counts is None:
        return np.empty(0)
    return data.counts[np.any([curve.is_on_curve for curve in curves], axis=0)]


def _default_groups(
    estimates: Estimates, varying: list[str], known: set[str]
) -> Literal["fitted", "typical"]:
    """Take the fitted effects if every grouping column is ``known``, or else the typical ones."""
    formulas = estimates.spec.designer.formulas
    unknown_factors = set(formulas.factors) - known
    if not unknown_factors:
        return "fitted"
    for name in varying:
        if name in formulas.factors and name not in formulas.covariates:
            raise ValueError(
                f"{name!r} has effects only, and to show them each factor needs a level. Choose "
                f"one for {listing(sorted(unknown_factors))} with at=."
            )
    return "typical"


def _is_discrete(estimates: Estimates, x: str, groups: str) -> bool:
    """Tell whether a covariate also serves as a factor or a bound, and so has only its values."""
    designer = estimates.spec.designer
    makes_factor = x in Variables(designer).computed.values()
    finds_effects = groups == "fitted" and x in designer.formulas.factors
    is_bound = any(designer.sources[role] == x for role in estimates.design.table.bounds)
    return makes_factor or finds_effects or is_bound


def _mean_and_bands(
    estimates: Estimates, rows: pd.DataFrame, groups: _Groups, extras: dict[str, Any], alpha: float
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the mean and the bands in the rows of a curve, with NaN where a row has none.

    The bands are "mean" and any "count", each with its lower and upper limits: (2, rows).
    """
    design = estimates.spec.rows(rows, groups, **extras)
    mean, bands = estimates.bands(design, alpha)
    reindex = design.table.reindex
    return reindex(mean), {name: reindex(band.T).T for name, band in bands.items()}


def _title(estimates: Estimates, groups: str, held: dict[str, Any]) -> str:
    """Name the model, the group and the values at which the other covariates are held."""
    title = estimates.title
    if estimates.spec.designer.formulas.factors and groups != "fitted":
        title += f", {groups} group"
    settings = [
        f"{name} = {value:.4g}" if isinstance(value, float) else f"{name} = {value}"
        for name, value in held.items()
    ]
    if settings:
        title += f" at {', '.join(settings)}"
    return title


def _dodge(i: int, n_curves: int) -> float:
    """Return how far the ith curve stands beside a level's tick, so that curves do not overlap."""
    return 0.6 * ((i + 0.5) / n_curves - 0.5)


def _tally(
    column: pd.Series, counts: np.ndarray, weights: np.ndarray, curves: list[np.ndarray]
) -> list[pd.Series]:
    """Return, for each curve's mask of rows, the total weight at each distinct point (x, y)."""
    tallies = []
    for i, is_on_curve in enumerate(curves):
        if is_categorical(column):
            codes = column[is_on_curve].cat.codes
            jitter = np.linspace(-0.15, 0.15, len(codes) + 2)[1:-1] / len(curves)
            places = codes + _dodge(i, len(curves)) + jitter
        else:
            places = axes.drawable(column[is_on_curve])
        point = [pd.Series(places).to_numpy(), counts[is_on_curve]]
        tallies.append(pd.Series(weights[is_on_curve]).groupby(point, sort=False).sum())
    return tallies


def _scatter(ax: Axes, tallies: list[pd.Series]) -> LegendEntries:
    """Draw tied counts as one point, with an area in proportion; return the legend's entries."""
    from matplotlib.lines import Line2D

    all_tallies = np.concatenate(tallies)
    opacity = np.clip(15 / np.sqrt(len(all_tallies)), 0.05, 0.5)
    area_of_one = min(_AREA, _MOST_AREA / all_tallies.max())

    def area(tally: np.ndarray) -> np.ndarray:
        return np.maximum(tally * area_of_one, _AREA / 4)

    for i, tally in enumerate(tallies):
        x = tally.index.get_level_values(0)
        y = tally.index.get_level_values(1)
        ax.scatter(x, y, area(tally.to_numpy()), f"C{i}", alpha=opacity, linewidths=0)

    entries: LegendEntries = {}
    if all_tallies.max() > 1:
        color = "0.5" if len(tallies) > 1 else "C0"
        for n in (all_tallies.min(), all_tallies.max()):
            noun = "observations" if n > 1 else "observation"
            entries[f"{n:,.0f} {noun}"] = Line2D(
                [], [], ls="", marker="o", ms=float(area(n) ** 0.5), color=color, alpha=0.5, mew=0
            )
    return entries


def _default_x(estimates: Estimates, by: str | None) -> str:
    """Return the first covariate that is a number, or else the first of all."""
    names = [name for name in estimates.spec.designer.formulas.covariates if name != by]
    if not names:
        raise ValueError("The model has no covariate to put on the x axis. Try plots.rootogram.")
    return min(names, key=lambda name: is_categorical(estimates.spec.designer.covariate(name)))


def _rows_of_curves(
    estimates: Estimates, x: str, by: str | None, ax: Axes | None
) -> dict[object, np.ndarray]:
    """Return the mask of each curve's training rows, by its level of ``by``."""
    if by is None:
        return {None: np.ones(len(estimates.design.response), bool)}
    column = estimates.spec.designer.covariate(by)
    levels = column.drop_duplicates().sort_values()
    if by == x:
        raise ValueError("by must differ from x.")
    remedy = f"To choose one value, use at={{{by!r}: ...}}."
    multiples.check_room(len(levels), ax, _MAX_CURVES, f"{by!r} has {len(levels)} values", remedy)
    return {level: (column == level).to_numpy() for level in levels}


def _held(estimates: Estimates, varying: list[str], at: Mapping[str, Any]) -> dict[str, Any]:
    """Return the value of each covariate that does not vary: from ``at``, or else a typical one."""
    designer = estimates.spec.designer
    for name, value in at.items():
        designer.covariate(name)  # It refuses a column that the model does not read.
        if name in varying or np.ndim(value) or pd.isna(value):
            raise ValueError(f"at takes one value for each covariate but x and by; see {name!r}.")
    typical_values = {
        name: typical(designer.covariate(name), estimates.design.weights)
        for name in designer.formulas.covariates
        if name not in varying
    }
    return typical_values | dict(at)


def _typical_extras(estimates: Estimates) -> dict[str, Any]:
    """Return the median bounds, and ``offset=`` and ``exposure=`` for the median joint effect.

    One whose column is also a covariate is left out, for each row to read its own.
    """
    design = estimates.design
    designer = estimates.spec.designer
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
    """Rescale each count to the offset that it has in ``rows``.

    If no offset changes, this returns ``design.response`` itself, which `fitted` tests by ``is``.
    """
    design = estimates.design
    target = estimates.spec.rows(rows, "typical", **extras)
    change = target.table.reindex(target.predictors["mu"].offset) - design.predictors["mu"].offset
    change = np.nan_to_num(change)  # A row that needs a collinear column stays as it is.
    if np.allclose(change, 0):
        return design.response
    at = design.at(estimates.draws.mean(axis=0))
    at_both_offsets = at | {"mu": np.stack([at["mu"], at["mu"] + change])}
    mean_before, mean_after = estimates.family.moments(at_both_offsets).mean
    return design.response * mean_after / mean_before


def _partial_residuals(
    estimates: Estimates, rows: pd.DataFrame, groups: _Groups, extras: dict[str, Any]
) -> np.ndarray:
    """Rescale each count to the mean that it has in ``rows``, on its curve, if it has one."""
    design = estimates.design
    on_curves = estimates.spec.rows(rows, groups, **extras)
    centre = estimates.draws.mean(axis=0)
    fitted_mean = estimates.family_on(design).moments(design.at(centre)).mean
    curve_mean = estimates.family_on(on_curves).moments(on_curves.at(centre)).mean
    with np.errstate(all="ignore"):
        ratios = on_curves.table.reindex(curve_mean) / fitted_mean
        ratios = ratios.astype(np.float32)  # Rounded, so that ties stay ties.
    return design.response * np.where(np.isfinite(ratios), ratios, 1)


def _grid(
    seen: pd.Series, is_discrete: bool
) -> pd.api.extensions.ExtensionArray | pd.Index | np.ndarray:
    """Return the values of x along a curve, which span those ``seen`` in its rows."""
    if is_categorical(seen) or is_discrete or seen.nunique() <= 2:  # Nothing lies in between.
        return seen.drop_duplicates().sort_values().array
    if isinstance(seen.dtype, pd.PeriodDtype):
        return pd.period_range(seen.min(), seen.max())
    shares = np.linspace(0, 1, _GRID)
    return (seen.min() + (seen.max() - seen.min()) * pd.Series(shares)).to_numpy()


def _draw(
    ax: Axes,
    grid: np.ndarray,
    mean: np.ndarray,
    bands: dict[str, np.ndarray],
    color: str,
    is_levels: bool,
) -> LegendEntries:
    """Draw one curve or, over levels, its points. Return the "line" and each band by name."""
    artists: LegendEntries = {}
    for name, (lower, upper) in bands.items():
        if is_levels:
            width = 3 if name == "mean" else 9
            opacity = 1 if name == "mean" else 0.15
            artists[name] = ax.vlines(grid, lower, upper, color, linewidth=width, alpha=opacity)
        else:
            opacity = 0.3 if name == "mean" else 0.12
            artists[name] = ax.fill_between(
                grid, lower, upper, color=color, alpha=opacity, linewidth=0
            )
    [artists["line"]] = ax.plot(grid, mean, "o" if is_levels else "-", color=color)
    return artists
