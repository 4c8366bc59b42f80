"""The effects of a grouping factor's levels."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import numpy as np

from pymc_cmp._blas import on_one_thread
from pymc_cmp._messages import check_alpha, suggestion
from pymc_cmp.plots import axes
from pymc_cmp.plots.structured import scale
from pymc_cmp.regression import Estimates, estimates_of, term_effect

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from pymc_cmp._typing import InferenceResult
    from pymc_cmp.plots._types import Regression

# A level's name needs this many inches.
_LINE = 0.11
# A new figure grows to hold the names of this many levels.
_MOST_NAMED = 60


@on_one_thread
def caterpillar(
    fit: Regression,
    idata: InferenceResult | None = None,
    *,
    group: str | None = None,
    term: str | None = None,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """Plot each level's effect with its interval, from the least to the greatest.

    Parameters
    ----------
    fit : CMPResults, Posterior or CMPRegression
        A fit, a posterior or, with ``idata``, the model that was sampled.
    idata : InferenceData or DataTree, optional
        The model's posterior.
    group, term : str, optional
        A key of ``random_effects``, and one of its columns. By default the first of each, but for
        ``bym2`` each area's whole effect. Curves, series and surfaces are drawn by `terms`.
    alpha : float
        The intervals have level ``1 - alpha``. Those of a fit's groups take its estimates as known.
    ax : matplotlib.axes.Axes, optional
        By default, the axes of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    estimates = estimates_of(fit, idata)
    check_alpha(alpha)
    group = _choose_group(estimates, group)
    grouping = estimates.design.random[group]
    # A field, such as bym2, may have several columns. By default their whole effect is drawn.
    if term is None and group not in estimates.design.groups:
        term = "Intercept"
        effect = term_effect(estimates, group, alpha)
        centre = effect.values
        lower, upper = effect.limits
    else:
        term = _choose("term", term, grouping.columns)
        centre, lower, upper = estimates.effects(group, alpha)[..., grouping.columns.index(term)]
    order = np.argsort(centre)
    places = np.arange(len(centre))

    is_new_figure = ax is None
    ax = axes.get_axes(ax)
    if is_new_figure and len(places) <= _MOST_NAMED:
        figure = cast("Figure", ax.figure)
        figure.set_figheight(max(figure.get_figheight(), 1.4 * _LINE * len(places)))
    names_fit = _LINE * len(places) <= ax.bbox.height / ax.figure.dpi
    ax.axvline(0, color="0.4", linewidth=1, linestyle="--")
    ax.hlines(
        places, lower[order], upper[order], "C0", linewidth=1.5 if names_fit else 0.5, alpha=0.6
    )
    ax.plot(centre[order], places, "o", color="C0", markersize=4 if names_fit else 1.5)
    if names_fit:
        names = grouping.levels[order].astype(str)
        ax.set_yticks(
            places, names, parse_math=False, fontsize="small" if len(places) < 30 else "x-small"
        )
        ax.set_ylim(-1, len(places))
    x_label = f"effect on {scale(estimates, grouping.predictor)}"
    if term != "Intercept":
        is_slope = group in estimates.design.groups
        x_label += f", for each unit of {term}" if is_slope else f", {term} part"
    y_label = grouping.factor if names_fit else f"rank of {grouping.factor}"
    axes.label(ax, x_label, y_label, f"{estimates.title}, with {axes.level(alpha)} intervals")
    return ax


def _choose_group(estimates: Estimates, name: str | None) -> str:
    """Return the key of a term whose levels have no order; for any other, name its own plot."""
    design = estimates.design
    ranked = [key for key, term in design.by_level.items() if not term.is_kriged]
    if name is None and not ranked:
        name = next(iter(design.structured | design.absorbed), None)
        if name is None:
            raise ValueError("The model has no group effects to plot. Add a term such as (1 | g).")
    if name in design.structured and name not in ranked:
        raise ValueError(
            f"{name} is a curve, a series or a surface, with no group effects to rank. Draw it "
            "with plots.terms."
        )
    if name in design.absorbed:
        raise ValueError(
            f"{name!r} is absorbed, so its effects have no intervals to plot. They are in "
            "absorbed_effects; for group effects, write (1 | g) in place of absorb=."
        )
    return _choose("group", name, ranked)


def _choose(what: str, name: str | None, choices: list[str]) -> str:
    """Return ``name`` if it is one of the choices, or the first of them if it is None."""
    if name is not None and name not in choices:
        raise ValueError(f"There is no {what} {name!r}. {suggestion(str(name), choices)}")
    return choices[0] if name is None else name
