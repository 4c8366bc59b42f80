"""The effects of a grouping factor's levels."""

from typing import Any

import numpy as np

from pymc_cmp._messages import check_alpha, suggestion
from pymc_cmp.plots import axes
from pymc_cmp.plots.structured import scale
from pymc_cmp.regression import Estimates, estimates_of, term_effect

# A level's name needs this many inches. A new figure grows to hold this many of them.
_LINE, _MOST_NAMED = 0.11, 60


def caterpillar(
    fit: Any,
    idata: Any = None,
    *,
    group: str | None = None,
    term: str | None = None,
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
    """Plot each level's effect with its interval, from the least to the greatest.

    Parameters
    ----------
    fit : CMPResults or CMPRegression
        A fit or, with ``idata``, the model that was sampled.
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
    if term is None and group not in estimates.design.groups:
        term = "Intercept"
        effect = term_effect(estimates, group, alpha)
        centre, (lower, upper) = effect.values, effect.limits
    else:
        term = _choose("term", term, grouping.columns)
        centre, lower, upper = estimates.effects(group, alpha)[..., grouping.columns.index(term)]
    order, places = np.argsort(centre), np.arange(len(centre))

    is_own, ax = ax is None, axes.get_axes(ax)
    if is_own and len(places) <= _MOST_NAMED:
        ax.figure.set_figheight(max(ax.figure.get_figheight(), 1.4 * _LINE * len(places)))
    is_few = _LINE * len(places) <= ax.bbox.height / ax.figure.dpi
    ax.axvline(0, color="0.4", linewidth=1, linestyle="--")
    ax.hlines(places, lower[order], upper[order], "C0", linewidth=1.5 if is_few else 0.5, alpha=0.6)
    ax.plot(centre[order], places, "o", color="C0", markersize=4 if is_few else 1.5)
    if is_few:
        names = grouping.levels[order].astype(str)
        ax.set_yticks(
            places, names, parse_math=False, fontsize="small" if len(places) < 30 else "x-small"
        )
        ax.set_ylim(-1, len(places))
    on = scale(estimates, grouping.predictor)
    x = f"effect on {on}"
    if term != "Intercept":
        x += f", for each unit of {term}" if group in estimates.design.groups else f", {term} part"
    y = grouping.factor if is_few else f"rank of {grouping.factor}"
    axes.label(ax, x, y, f"{estimates.title}, with {100 * (1 - alpha):g}% intervals")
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
    if name is not None and name not in choices:
        raise ValueError(f"There is no {what} {name!r}. {suggestion(str(name), choices)}")
    return choices[0] if name is None else name
