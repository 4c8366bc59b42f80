"""Tests of nested fits, and tables of fits side by side."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymc_cmp._messages import warn
from pymc_cmp.problems import BoundaryWarning
from pymc_cmp.regression.design import Predictor
from pymc_cmp.regression.results.fit import CMPResults
from pymc_cmp.regression.results.likelihood_ratio import likelihood_ratio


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
    ordered: list[Any] = sorted(fits, key=_size)
    for small, large in pairwise(ordered):
        _check_nested(small, large)
    for fit in ordered:
        if not fit.converged:
            warn(
                BoundaryWarning(f"{_label(fit)} has no interior maximum, so its tests may mislead.")
            )
    row = _likelihood_row if ordered[0].__estimates__().family.has_likelihood else _quasi_row
    rows = [row(small, large) for small, large in pairwise([None, *ordered])]
    table = pd.DataFrame(rows, index=pd.Index(map(_label, ordered), name="model"))
    return table.drop(columns="phi") if "phi" in table and table["phi"].isna().all() else table


def _size(fit: CMPResults) -> int:
    return fit.nobs - fit.df_resid


def _llf(fit: CMPResults, measure: str = "llf") -> float:
    """Return the log-likelihood or a criterion; NaN if the search found no maximum."""
    return np.nan if fit.__estimates__().maximum.status == "stalled" else getattr(fit, measure)


def _likelihood_row(small: Any, fit: Any) -> dict[str, float]:
    test = dict.fromkeys(["statistic", "df", "pvalue"], np.nan)
    if small is not None:
        test = likelihood_ratio(_llf(small), _llf(fit), small.df_resid - fit.df_resid)._asdict()
    measures = {"n_params": _size(fit), "llf": _llf(fit), "aic": _llf(fit, "aic")}
    return measures | test | {"phi": fit.params.get("phi", np.nan)}


def _quasi_row(small: Any, fit: Any) -> dict[str, float]:
    test = dict.fromkeys(["F", "df", "pvalue"], np.nan)
    if small is not None:
        df = small.df_resid - fit.df_resid
        ratio = max(small.deviance - fit.deviance, 0) / df / fit.scale
        test = {"F": ratio, "df": df, "pvalue": special.fdtrc(df, fit.df_resid, ratio)}
    return {"n_params": _size(fit) + 1, "deviance": fit.deviance, **test, "scale": fit.scale}


def _label(fit: CMPResults) -> str:
    label, phi = (
        f"{fit.family}: {fit.model.formula}",
        fit.__estimates__().design.predictors.get("phi"),
    )
    if phi is None or phi.columns in ([], ["Intercept"]):
        return label
    return f"{label}, dispersion {fit.model.dispersion}"


def _check_nested(small: CMPResults, large: CMPResults) -> None:
    pair = f"{_label(small)!r} and {_label(large)!r}"
    inner, outer = (fit.__estimates__().spec for fit in (small, large))
    if not (
        np.array_equal(inner.design.response, outer.design.response)
        and np.array_equal(inner.design.weights, outer.design.weights)
    ):
        raise ValueError(
            f"{pair} were not fitted to the same rows ({small.nobs} and {large.nobs} "
            "observations). Give both the same frame, with incomplete rows dropped beforehand."
        )
    if small.family != large.family and not (
        small.family == "Poisson" and outer.family.has_likelihood
    ):
        raise ValueError(
            f"{pair} are of families that are not nested. Name the same family= for both, or use "
            "compare() or the AIC."
        )
    poisson = {"phi": Predictor.fixed(0.0, inner.design.table.size)}
    little, big = (poisson | spec.design.predictors for spec in (inner, outer))
    if _size(small) == _size(large) or not all(
        big[name].spans(np.column_stack([p.basis.q, p.offset - big[name].offset]))
        for name, p in little.items()
    ):
        raise ValueError(
            f"{pair} are not nested: one must be the other with terms added. Compare their AIC."
        )


def side_by_side(fits: dict[str, CMPResults], names: list[str]) -> pd.DataFrame:
    """Return the table of ``compare``, with a row for each of these parameters."""
    table, measures = {}, {"LogLik": "llf", "AIC": "aic", "BIC": "bic"}
    is_quasi = {key: not fit.__estimates__().family.has_likelihood for key, fit in fits.items()}
    if any(is_quasi.values()):
        measures = {"scale": "scale"} | measures
    for key, fit in fits.items():
        footer = [
            _llf(fit, name) if name != "scale" or is_quasi[key] else np.nan
            for name in measures.values()
        ]
        table[key, "Est"] = [*fit.params.reindex(names), *footer, float(fit.converged)]
        table[key, "Est/SE"] = [*fit.tvalues.reindex(names), *[np.nan] * (len(footer) + 1)]
    return pd.DataFrame(table, index=[*names, *measures, "Converged"])
