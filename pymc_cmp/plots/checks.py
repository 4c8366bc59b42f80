"""Plots that set the counts against the distribution that the model gives them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pymc_cmp._blas import on_one_thread
from pymc_cmp._messages import check_positive_integer
from pymc_cmp.plots import axes, panels
from pymc_cmp.plots.model_counts import ModelCounts, is_model
from pymc_cmp.regression import FittedCounts, estimates_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from numpy.typing import ArrayLike

    from pymc_cmp._typing import InferenceResult, Seed
    from pymc_cmp.plots._types import Canvas, Model, Regression


def _counts(
    fit: Regression | Model, idata: InferenceResult | None, var_name: str | None
) -> FittedCounts:
    """Return the counts of any kind of model, with the distribution that it gives them."""
    if is_model(fit):
        return ModelCounts(fit, idata, var_name)
    estimates = estimates_of(fit, idata)
    if not estimates.family.has_likelihood:
        raise ValueError("A quasi-Poisson fit has no distribution to check.")
    if var_name not in (None, estimates.response_name):
        raise ValueError(f"The response is {estimates.response_name!r}, not {var_name!r}.")
    return estimates


@on_one_thread
def check(
    fit: Regression | Model,
    idata: InferenceResult | None = None,
    *,
    random_seed: Seed = 0,
    var_name: str | None = None,
    figure: Canvas | None = None,
) -> Canvas:
    """Draw four plots, of what the table of ``fit.check()`` tests.

    They are `dispersion`; the `rootogram`, for the zeros; and the `residuals` against normal
    quantiles, for uniformity and outliers, and against the fitted mean, for a trend.

    Parameters
    ----------
    fit : CMPResults, Posterior, CMPRegression, pymc.Model or bambi.Model
        A fit, a posterior or, with ``idata``, the model that was sampled.
    idata : InferenceData or DataTree, optional
        The model's posterior.
    random_seed : int or numpy.random.Generator
        For the randomisation that breaks the ties between counts.
    var_name : str, optional
        The observed variable to check, if a PyMC model has several.
    figure : matplotlib.figure.Figure or SubFigure, optional
        An empty one to draw on; by default a new one.

    Returns
    -------
    matplotlib.figure.Figure
    """
    counts = _counts(fit, idata, var_name)
    mean = panels.fitted_mean(counts)
    rows, values = panels.residuals(counts, random_seed)
    figure = axes.get_figure(figure, (9, 7))
    dispersion_ax, zeros_ax, uniformity_ax, trend_ax = figure.subplots(2, 2).flat
    panels.dispersion(dispersion_ax, counts, mean, None, "Dispersion")
    observed_zeros = counts.weights @ (counts.response == 0)
    expected_zeros = counts.weights @ np.exp(counts.log_mass(0, 0))
    title = f"Zeros: {observed_zeros:,.0f} observed, {expected_zeros:,.1f} expected"
    panels.rootogram(zeros_ax, counts, None, title)
    panels.quantiles(uniformity_ax, values, "Uniformity and outliers")
    panels.trend(trend_ax, mean, rows, values, "Trend")
    figure.suptitle(
        axes.wrap(f"{counts.response_name}: {counts.title}", figure.bbox.width, figure),
        parse_math=False,
    )
    return figure


@on_one_thread
def rootogram(
    fit: Regression | Model,
    idata: InferenceResult | None = None,
    *,
    max_count: int | None = None,
    var_name: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Hang the observed frequency of each count from the expected one, on a square-root scale.

    A bar that ends below zero is a count that the model expects too seldom. Under a good model few
    end beyond the dotted lines at 1 and -1. A wide range of counts is grouped, but zero always
    has a bar of its own.

    Parameters
    ----------
    fit : CMPResults, Posterior, CMPRegression, pymc.Model or bambi.Model
        A fit, a posterior or, with ``idata``, the model that was sampled.
    idata : InferenceData or DataTree, optional
        The model's posterior.
    max_count : int, optional
        The largest count to show; by default just past the largest observed.
    var_name : str, optional
        The observed variable to check, if a PyMC model has several.
    ax : matplotlib.axes.Axes, optional
        By default, the axes of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if max_count is not None and not (max_count >= 0 and float(max_count).is_integer()):
        raise ValueError(f"max_count must be a count, not {max_count!r}.")
    counts = _counts(fit, idata, var_name)
    ax = axes.get_axes(ax)
    panels.rootogram(ax, counts, max_count, counts.title)
    return ax


@on_one_thread
def residuals(
    fit: Regression | Model,
    idata: InferenceResult | None = None,
    *,
    x: str | ArrayLike | None = None,
    random_seed: Seed = 0,
    var_name: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot the randomised quantile residuals, which are standard normal under a good model.

    Outliers are ringed: a good model has any in at most 5% of data sets (Bonferroni's limit).

    Parameters
    ----------
    fit : CMPResults, Posterior, CMPRegression, pymc.Model or bambi.Model
        A fit, a posterior or, with ``idata``, the model that was sampled.
    idata : InferenceData or DataTree, optional
        The model's posterior.
    x : str or array_like, optional
        What to plot them against, with their means in groups: any column of the data (or a
        ``pm.Data``), ``"fitted"`` for the fitted mean, or a value for each row. A Series is paired
        by its index. By default they are set against normal quantiles, with a pointwise 95% band.
    random_seed : int or numpy.random.Generator
        For the randomisation that breaks the ties between counts.
    var_name : str, optional
        The observed variable to check, if a PyMC model has several.
    ax : matplotlib.axes.Axes, optional
        By default, the axes of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    counts = _counts(fit, idata, var_name)
    column = None if x is None else panels.against(counts, x)
    rows, values = panels.residuals(counts, random_seed)
    ax = axes.get_axes(ax)
    if column is None:
        panels.quantiles(ax, values, counts.title)
    else:
        panels.trend(ax, column, rows, values, counts.title)
    return ax


@on_one_thread
def pit(
    fit: Regression | Model,
    idata: InferenceResult | None = None,
    *,
    bins: int = 10,
    random_seed: Seed = 0,
    var_name: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a histogram of the randomised probability integral transform of the counts.

    It is flat under a good model, with about 95% of the bars ending in the grey band. A U means
    that the counts vary more than the model says, and a hump that they vary less.

    Parameters
    ----------
    fit : CMPResults, Posterior, CMPRegression, pymc.Model or bambi.Model
        A fit, a posterior or, with ``idata``, the model that was sampled.
    idata : InferenceData or DataTree, optional
        The model's posterior.
    bins : int
        The number of bars.
    random_seed : int or numpy.random.Generator
        For the randomisation that breaks the ties between counts.
    var_name : str, optional
        The observed variable to check, if a PyMC model has several.
    ax : matplotlib.axes.Axes, optional
        By default, the axes of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    check_positive_integer(bins, "bins")
    counts = _counts(fit, idata, var_name)
    _, values = panels.residuals(counts, random_seed)
    ax = axes.get_axes(ax)
    panels.pit(ax, values, bins, counts.title)
    return ax


@on_one_thread
def dispersion(
    fit: Regression | Model,
    idata: InferenceResult | None = None,
    *,
    x: str | ArrayLike = "fitted",
    bins: int | None = None,
    var_name: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Compare the ratio of variance to mean, in groups of rows, with what the model expects.

    The observed ratio is a group's average of (y - mean)^2 / mean, over 1 - h. Here h is the rows'
    average leverage: the share of their variance that the coefficients and any group effects have
    absorbed. The model's ratio comes with an approximate 95% interval for the observed one. A trend
    that the model misses calls for a dispersion formula.

    Parameters
    ----------
    fit : CMPResults, Posterior, CMPRegression, pymc.Model or bambi.Model
        A fit, a posterior or, with ``idata``, the model that was sampled.
    idata : InferenceData or DataTree, optional
        The model's posterior.
    x : str or array_like
        What to group the rows by, given as in `residuals`.
    bins : int, optional
        The most groups for a numeric ``x``. By default one for every 12 observations, up to 8.
    var_name : str, optional
        The observed variable to check, if a PyMC model has several.
    ax : matplotlib.axes.Axes, optional
        By default, the axes of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if bins is not None:
        check_positive_integer(bins, "bins")
    counts = _counts(fit, idata, var_name)
    column = panels.against(counts, x)
    ax = axes.get_axes(ax)
    panels.dispersion(ax, counts, column, bins, counts.title)
    return ax
