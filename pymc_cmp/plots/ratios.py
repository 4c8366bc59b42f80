"""A forest plot of ratios."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_cmp._messages import as_label, check_alpha, suggestion
from pymc_cmp.plots import axes
from pymc_cmp.regression import Estimates, estimates_of

# A row needs this many inches, and a new figure grows to hold this many.
_LINE, _MOST_ROWS = 0.22, 80
_COLUMNS = "ratio", "odds_ratio", "difference", "estimate", "slope"


def forest(
    fit: Any, idata: Any = None, *, select: Any = None, alpha: float = 0.05, ax: Any = None
) -> Any:
    """Plot ratios with their intervals on a log axis, and print them beside it.

    Parameters
    ----------
    fit : CMPResults, Bootstrap, CMPRegression or DataFrame
        A fit, a bootstrap or, with ``idata``, the model that was sampled, for the rate ratios of
        the mean's terms. Or a table from ``pairs`` or ``contrast``, with its own intervals and
        scale.
    idata : InferenceData or DataTree, optional
        The model's posterior.
    select : str or list, optional
        The labels of the rows to show. By default all but the intercept and any smooths.
    alpha : float
        The coefficients' intervals have level ``1 - alpha``.
    ax : matplotlib.axes.Axes, optional
        By default, the axes of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    check_alpha(alpha)
    if isinstance(table := fit, pd.DataFrame):
        if not (names := [x for x in _COLUMNS if f"{x}_ci_lower" in table]):
            raise ValueError("Pass a table from pairs() or contrast(), or a fit.")
        facts, name = table.attrs.get("facts", {}), names[0]
        title, adjustment = table.attrs.get("title", ""), facts.get("Adjustment", "none")
        level = facts.get("Intervals", "") + " simultaneous" * (not adjustment.startswith("none"))
        x = f"{name.replace('_', ' ')}, with {level.strip()} interval".replace("  ", " ")
    else:
        is_own = idata is None and hasattr(fit, "__estimates__")
        estimates = fit.__estimates__() if is_own else estimates_of(fit, idata)
        table, name, title = _rate_ratios(estimates, alpha), "ratio", estimates.title
        x = "ratio of lam" if estimates.family.is_canonical else "rate ratio"
        x += " of the count part" * (estimates.family is not estimates.family.core)
        x += f", with {100 * (1 - alpha):g}% interval"
    if select is not None:
        for label in (select := [select] if isinstance(select, str) else list(select)):
            if label not in table.index:
                raise ValueError(f"There is no {label!r}. {suggestion(str(label), table.index)}")
        table = table.loc[select]
    if not 0 < len(table) <= _MOST_ROWS:
        raise ValueError(f"That is {len(table)} rows. Choose from 1 to {_MOST_ROWS} with select=.")
    is_new, ax, places = ax is None, axes.get_axes(ax), np.arange(len(table))
    if is_new:
        ax.figure.set_size_inches(7.5, 1.5 + _LINE * max(len(table), 4))
    value, lower, upper = table[[name, f"{name}_ci_lower", f"{name}_ci_upper"]].to_numpy().T
    ax.axvline(int(is_ratio := name.endswith("ratio")), color="0.4", linewidth=1, linestyle="--")
    ax.hlines(places, lower, upper, "C0", linewidth=2)
    ax.plot(value, places, "s", color="C0", markersize=5)
    if is_ratio:
        axes.rescale(ax, "x", "log")
    labels = [": ".join(map(as_label, x)) if isinstance(x, tuple) else str(x) for x in table.index]
    ax.set_yticks(places, labels, parse_math=False, fontsize="small")
    ax.set_ylim(len(table) - 0.4, -0.6)
    right = ax.secondary_yaxis("right")
    right.set_yticks(places, list(map(_text, value, lower, upper)), fontsize="small")
    right.tick_params(length=0)
    axes.label(ax, x, "", title)
    return ax


def _text(*numbers: float) -> str:
    """Print an estimate and its limits to three digits, or as many as tell them apart."""
    if np.isnan(numbers[0]):
        return "not estimable"
    for digits in range(3, 9):
        texts = [f"{x:#.{digits}g}".removesuffix(".") for x in numbers]
        if len(set(texts)) == len(set(map(str, numbers))):
            break
    return "{} ({} to {})".format(*texts)


def _rate_ratios(estimates: Estimates, alpha: float) -> pd.DataFrame:
    mean = estimates.design.predictors["mu"]
    hidden = {
        j for key in ("Intercept", *estimates.design.smooths) for j in mean.terms.get(key, [])
    }
    hidden |= {j for j, name in enumerate(mean.columns) if name in estimates.spec.unidentified}
    places = [j for j in range(len(mean.columns)) if j not in hidden]
    if not places:
        raise ValueError("The mean has no coefficient but its intercept, and so no ratio to plot.")
    ratios = estimates.apply(lambda params: params[places]).exp()
    return pd.DataFrame(ratios.columns("ratio", alpha), [mean.columns[j] for j in places])
