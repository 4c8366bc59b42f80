"""Set fits against each other: tests of nested models, and families side by side."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymc_cmp.kernel import Parametrisation
from pymc_cmp.regression.messages import suggestion, warn
from pymc_cmp.regression.model import CMPRegression
from pymc_cmp.regression.results import CMPResults, likelihood_ratio


def anova(*fits: CMPResults) -> pd.DataFrame:
    """Test each of a sequence of nested fits against the one before it.

    Parameters
    ----------
    *fits : CMPResults
        Two or more fits to the same rows, from ``fit`` or ``baseline``; they are sorted by size.
        They must be of one family, except that a Poisson fit is nested in the COM-Poisson ones.

    Returns
    -------
    pandas.DataFrame
        A row for each fit, with its number of parameters ``n_params``, ``llf``, ``aic``, the
        likelihood-ratio ``statistic``, its ``df`` and ``pvalue``, and ``phi`` if that is one
        number. Quasi-Poisson fits have ``deviance``, ``F`` and ``scale`` instead; each F test
        uses the scale of the larger fit of its pair, and ``n_params`` counts the scale.

    Raises
    ------
    ValueError
        If the fits are not nested, or not of the same rows.
    """
    if len(fits) < 2 or not all(isinstance(fit, CMPResults) for fit in fits):
        raise TypeError("anova takes two or more fits, as in anova(small.fit(), large.fit()).")
    ordered: list[Any] = sorted(fits, key=lambda fit: len(fit.params))
    for small, large in pairwise(ordered):
        _check_nested(small, large)
    for fit in ordered:
        if not fit.converged:
            warn(f"{_label(fit)} has no interior maximum, so its tests may mislead.")
    row = _likelihood_row if ordered[0]._has_likelihood else _quasi_row
    rows = [row(small, large) for small, large in pairwise([None, *ordered])]
    table = pd.DataFrame(rows, index=pd.Index(map(_label, ordered), name="model"))
    return table.drop(columns="phi") if "phi" in table and table["phi"].isna().all() else table


def _likelihood_row(small: Any, fit: Any) -> dict[str, float]:
    test = dict.fromkeys(["statistic", "df", "pvalue"], np.nan)
    if small is not None:
        test = likelihood_ratio(small.llf, fit.llf, small.df_resid - fit.df_resid)._asdict()
    measures = {"n_params": len(fit.params), "llf": fit.llf, "aic": fit.aic}
    return measures | test | {"phi": fit.params.get("phi", np.nan)}


def _quasi_row(small: Any, fit: Any) -> dict[str, float]:
    test = dict.fromkeys(["F", "df", "pvalue"], np.nan)
    if small is not None:
        df = small.df_resid - fit.df_resid
        ratio = max(small.deviance - fit.deviance, 0) / df / fit.scale
        test = {"F": ratio, "df": df, "pvalue": special.fdtrc(df, fit.df_resid, ratio)}
    return {"n_params": len(fit.params) + 1, "deviance": fit.deviance, **test, "scale": fit.scale}


def _label(fit: CMPResults) -> str:
    label = f"{fit.family}: {fit.model.formula}"
    if fit._design.dispersion.columns in ([], ["Intercept"]):
        return label
    return f"{label}, dispersion {fit.model.dispersion}"


def _check_nested(small: CMPResults, large: CMPResults) -> None:
    pair = f"{_label(small)!r} and {_label(large)!r}"
    inner, outer = small._design, large._design
    if not (
        np.array_equal(inner.response, outer.response)
        and np.array_equal(inner.weights, outer.weights)
    ):
        raise ValueError(
            f"{pair} were not fitted to the same rows ({small.nobs} and {large.nobs} "
            "observations). Give both the same frame, with incomplete rows dropped beforehand."
        )
    if small.family != large.family and not (small.family == "Poisson" and large._has_likelihood):
        raise ValueError(f"{pair} are of families that are not nested. Use compare() or the AIC.")
    if len(small.params) == len(large.params) or not all(
        big.spans(np.column_stack([little.basis.q, little.offset - big.offset]))
        for little, big in [(inner.mean, outer.mean), (inner.dispersion, outer.dispersion)]
    ):
        raise ValueError(
            f"{pair} are not nested: one must be the other with terms added. Compare their AIC."
        )


def compare(
    formula: str,
    data: Any,
    *,
    families: Sequence[str] = ("Poisson", "CMP", "CMPmu", "quasi-Poisson"),
    **options: Any,
) -> pd.DataFrame:
    """Fit one formula in several families, and set the results side by side.

    Parameters
    ----------
    formula : str
    data : DataFrame
    families : sequence of str
        Any of "Poisson", "quasi-Poisson", "CMP", "CMPmu" and "CMPmean".
    **options
        ``dispersion``, ``offset``, ``exposure``, ``weights`` or ``missing``, as in
        `CMPRegression`.

    Returns
    -------
    pandas.DataFrame
        Two columns for each family, ``Est`` and ``Est/SE``. The rows are the parameters, then
        the quasi-Poisson ``scale``, ``LogLik``, ``AIC`` and ``BIC``. The coefficients of CMP are
        those of log lam, so they are on another scale than the rest.
    """
    families = [families] if isinstance(families, str) else list(families)
    if not families or "family" in options:
        raise ValueError("Name what to compare in families=, such as ['Poisson', 'CMPmean'].")
    known = [*Parametrisation.__members__, "Poisson", "quasi-Poisson"]
    for family in families:
        if family not in known:
            raise ValueError(f"There is no family {family!r}. {suggestion(str(family), known)}")
    model = CMPRegression(formula, data, **options)
    measures = {"scale": "scale", "LogLik": "llf", "AIC": "aic", "BIC": "bic"}
    if "quasi-Poisson" not in families:
        del measures["scale"]
    names, table = model._design.names, {}
    for family in families:
        if family in Parametrisation.__members__:
            model.family, model._family = family, Parametrisation[family]
            fit = model.fit()
        else:
            fit = model.baseline(family)
        footer = [
            np.nan if name == "scale" and fit._has_likelihood else getattr(fit, name)
            for name in measures.values()
        ]
        table[family, "Est"] = [*fit.params.reindex(names), *footer]
        table[family, "Est/SE"] = [*fit.tvalues.reindex(names), *[np.nan] * len(footer)]
    return pd.DataFrame(table, index=[*names, *measures])
