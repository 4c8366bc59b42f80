"""A forest plot of ratios."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, NamedTuple, Protocol, cast

import numpy as np
import pandas as pd

from pymc_cmp._blas import on_one_thread
from pymc_cmp._messages import as_label, check_alpha, suggestion
from pymc_cmp.plots import axes
from pymc_cmp.regression import Estimates, estimates_of

if TYPE_CHECKING:
    from collections.abc import Iterable

    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from pymc_cmp._typing import InferenceResult
    from pymc_cmp.plots._types import Regression

# A row needs this many inches.
_LINE = 0.22
# A new figure grows to hold this many rows.
_MOST_ROWS = 80
# The columns of a table that can be plotted, in order of preference.
_COLUMNS = "ratio", "odds_ratio", "difference", "estimate", "slope"
# A term with one of these functions is a curve. No one of its coefficients can change alone.
_BASIS = re.compile(r"(?<![\w.`])(bs|ns|cr|cs|cc|poly)\(")


class SupportsEstimates(Protocol):
    """An object with estimates of its own, as a bootstrap has."""

    def __estimates__(self) -> Estimates: ...


class _Forest(NamedTuple):
    """What a forest plot shows."""

    table: pd.DataFrame
    column: str  # Its limits are in the columns that add "_ci_lower" and "_ci_upper".
    x_label: str
    title: str


@on_one_thread
def forest(
    fit: Regression | pd.DataFrame | SupportsEstimates,
    idata: InferenceResult | None = None,
    *,
    select: str | Iterable[str] | None = None,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """Plot ratios with their intervals on a log axis, and print them beside it.

    Parameters
    ----------
    fit : CMPResults, Posterior, Bootstrap, CMPRegression or DataFrame
        A fit, a bootstrap or, with ``idata``, the model that was sampled, for the rate ratios of
        the mean's terms. Or a table from ``pairs`` or ``contrast``, with its own intervals and
        scale.
    idata : InferenceData or DataTree, optional
        The model's posterior.
    select : str or list, optional
        The labels of the rows to show. By default all but the intercept and the coefficients of
        curves: smooths, splines and polynomials. Those are no ratios; `fitted` draws a curve.
    alpha : float
        The coefficients' intervals have level ``1 - alpha``.
    ax : matplotlib.axes.Axes, optional
        By default, the axes of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    check_alpha(alpha)
    selected = None
    if select is not None:
        selected = [select] if isinstance(select, str) else list(select)
    if isinstance(fit, pd.DataFrame):
        table, name, x_label, title = _from_table(fit)
    elif idata is None and hasattr(fit, "__estimates__"):
        table, name, x_label, title = _from_estimates(fit.__estimates__(), alpha, selected)
    else:
        table, name, x_label, title = _from_estimates(estimates_of(fit, idata), alpha, selected)
    if selected is not None:
        for label in selected:
            if label not in table.index:
                raise ValueError(f"There is no {label!r}. {suggestion(str(label), table.index)}")
        table = table.loc[selected]
    if not 0 < len(table) <= _MOST_ROWS:
        raise ValueError(f"That is {len(table)} rows. Choose from 1 to {_MOST_ROWS} with select=.")

    is_new_figure = ax is None
    ax = axes.get_axes(ax)
    places = np.arange(len(table))
    if is_new_figure:
        cast("Figure", ax.figure).set_size_inches(7.5, 1.5 + _LINE * max(len(table), 4))
    value, lower, upper = table[[name, f"{name}_ci_lower", f"{name}_ci_upper"]].to_numpy().T
    is_ratio = name.endswith("ratio")
    ax.axvline(1 if is_ratio else 0, color="0.4", linewidth=1, linestyle="--")
    ax.hlines(places, lower, upper, "C0", linewidth=2)
    ax.plot(value, places, "s", color="C0", markersize=5)
    if is_ratio:
        axes.rescale(ax, "x", "log")
    labels = [_row_label(key) for key in table.index]
    ax.set_yticks(places, labels, parse_math=False, fontsize="small")
    ax.set_ylim(len(table) - 0.4, -0.6)
    right = ax.secondary_yaxis("right")
    right.set_yticks(places, list(map(_text, value, lower, upper)), fontsize="small")
    right.tick_params(length=0)
    axes.label(ax, x_label, "", title)
    return ax


def _from_table(table: pd.DataFrame) -> _Forest:
    """Describe a table of contrasts, which brings its own intervals."""
    columns = [name for name in _COLUMNS if f"{name}_ci_lower" in table]
    if not columns:
        raise ValueError("Pass a table from pairs() or contrast(), or a fit.")
    column = columns[0]
    facts = table.attrs.get("facts", {})
    kind = facts.get("Intervals", "")
    if not facts.get("Adjustment", "none").startswith("none"):
        kind += " simultaneous"
    x_label = f"{column.replace('_', ' ')}, with {kind.strip()} interval".replace("  ", " ")
    return _Forest(table, column, x_label, table.attrs.get("title", ""))


def _from_estimates(estimates: Estimates, alpha: float, selected: list[str] | None) -> _Forest:
    """Describe the rate ratios of the mean's terms.

    The coefficients of a basis are shown only if they are ``selected``, or are all that there is.
    """
    table = _rate_ratios(estimates, alpha)
    title = estimates.title
    mean = estimates.design.predictors["mu"]
    bases = [term for term in mean.terms if _BASIS.search(term) and len(mean.terms[term]) > 1]
    is_of_basis = table.index.isin([mean.columns[j] for term in bases for j in mean.terms[term]])
    x_label = "ratio of lam" if estimates.family.is_canonical else "rate ratio"
    if is_of_basis.all() or table.index[is_of_basis].isin(selected or []).any():
        x_label = "exp(coefficient)"
    elif is_of_basis.any() and selected is None:
        table = table[~is_of_basis]
        title += f"; not shown: {', '.join(bases)}"
    if estimates.family is not estimates.family.core:
        x_label += " of the count part"
    x_label += f", with {axes.level(alpha)} interval"
    return _Forest(table, "ratio", x_label, title)


def _row_label(key: object) -> str:
    return ": ".join(as_label(part) for part in key) if isinstance(key, tuple) else str(key)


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
    """Return exp(coefficient) with its limits, but for the intercept, smooths and their lines."""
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
