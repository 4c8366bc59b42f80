"""Tests of nested fits, and tables of fits side by side."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymc_cmp._messages import warn
from pymc_cmp.problems import BoundaryWarning
from pymc_cmp.regression.design import CENSORED, TRUNCATED
from pymc_cmp.regression.results.fit import CMPResults
from pymc_cmp.regression.results.likelihood_ratio import LikelihoodRatio, likelihood_ratio

# AICs this close belong to one model, written in two ways.
_TIE = 1e-6


def anova(*fits: CMPResults) -> pd.DataFrame:
    """Test each of a sequence of nested fits against the one before it.

    Parameters
    ----------
    *fits : CMPResults
        Two or more fits to the same rows, from ``fit`` or ``baseline``; they are sorted by size.
        They must be of one family, except that a Poisson fit is nested in the others, and have
        the same bounds. A fit without zero inflation, or a group effect, is nested in one with it.

    Returns
    -------
    pandas.DataFrame
        A row for each fit, with its number of parameters ``n_params``, ``llf``, ``aic``, the
        likelihood-ratio ``statistic``, its ``df`` and ``pvalue``, and ``phi`` if that is one
        number. Quasi-Poisson fits have ``deviance``, ``F`` and ``scale`` instead; each F test
        uses the scale of the larger fit of its pair, and ``n_params`` counts the scale.
        Where the smaller fit is on the boundary of the larger, a last column ``note`` says whether
        the p-value was corrected for that, or is conservative.

    Raises
    ------
    ValueError
        If the fits are not nested, or not of the same rows.
    """
    if len(fits) < 2 or not all(isinstance(fit, CMPResults) for fit in fits):
        raise TypeError("anova takes two or more fits, as in anova(small.fit(), large.fit()).")
    ordered: list[Any] = sorted(fits, key=_size)
    boundaries = [0, *(_nesting(small, large) for small, large in pairwise(ordered))]
    warn(ordered[-1].__estimates__().not_robust("anova", "wald_test()"))
    for fit in ordered:
        if not fit.converged:
            warn(
                BoundaryWarning(f"{_label(fit)} has no interior maximum, so its tests may mislead.")
            )
    row = _likelihood_row if ordered[0].__estimates__().family.has_likelihood else _quasi_row
    rows = list(map(row, [None, *ordered], ordered, boundaries))
    table = pd.DataFrame(rows, index=pd.Index(map(_label, ordered), name="model"))
    if "note" in table:
        table["note"] = table["note"].fillna("")
    return table.drop(columns="phi") if "phi" in table and table["phi"].isna().all() else table


def _size(fit: CMPResults) -> int:
    return fit.nobs - fit.df_resid


def _llf(fit: CMPResults, measure: str = "llf") -> float:
    """Return the log-likelihood or a criterion; NaN if the search found no maximum."""
    return np.nan if fit.__estimates__().maximum.status == "stalled" else getattr(fit, measure)


def _likelihood_row(small: Any, fit: Any, on_boundary: int) -> dict[str, Any]:
    test, note = (np.nan,) * 3, None
    if small is not None:
        test, note = likelihood_ratio(
            _llf(small), _llf(fit), _size(fit) - _size(small), on_boundary
        )
        warn(note.warning if note else None)
    row = {"n_params": _size(fit), "llf": _llf(fit), "aic": _llf(fit, "aic")}
    row |= dict(zip(LikelihoodRatio._fields, test, strict=True))
    return row | {"phi": fit.params.get("phi", np.nan)} | ({"note": str(note)} if note else {})


def _quasi_row(small: Any, fit: Any, on_boundary: int) -> dict[str, float]:
    test = dict.fromkeys(["F", "df", "pvalue"], np.nan)
    if small is not None:
        df = small.df_resid - fit.df_resid
        ratio = max(small.deviance - fit.deviance, 0) / df / fit.scale
        test = {"F": ratio, "df": df, "pvalue": special.fdtrc(df, fit.df_resid, ratio)}
    return {"n_params": _size(fit) + 1, "deviance": fit.deviance, **test, "scale": fit.scale}


def _label(fit: CMPResults) -> str:
    spec = fit.__estimates__().spec
    texts, words = spec.designer.formulas.texts, {"phi": "dispersion", "psi": "psi"}
    others = [
        f", {words[name]} {texts[name]}"
        for name, predictor in spec.design.predictors.items()
        if name in words and (predictor.columns not in ([], ["Intercept"]) or "|" in texts[name])
    ]
    return f"{spec.family.title}: {texts['mu']}{''.join(others)}"


def _bounds(fit: CMPResults, roles: tuple[str, ...]) -> dict[str, bytes]:
    bounds = fit.__estimates__().design.table.bounds
    return {role: bounds[role].tobytes() for role in roles if role in bounds}


def _check_rows(one: CMPResults, other: CMPResults) -> None:
    """Raise unless two likelihoods are of the same observations."""
    pair = f"{_label(one)!r} and {_label(other)!r}"
    a, b = (fit.__estimates__().design for fit in (one, other))
    if not (np.array_equal(a.response, b.response) and np.array_equal(a.weights, b.weights)):
        raise ValueError(
            f"{pair} were not fitted to the same rows ({one.nobs} and {other.nobs} "
            "observations). Give both the same frame, with incomplete rows dropped beforehand."
        )


def _nesting(small: CMPResults, large: CMPResults) -> int:
    """Raise unless one fit is nested in another; count the parameters that reach a boundary."""
    _check_rows(small, large)
    pair = f"{_label(small)!r} and {_label(large)!r}"
    inner, outer = (fit.__estimates__().spec for fit in (small, large))
    zeros = [spec.designer.options.get("zeros") for spec in (inner, outer)]
    bounds = [_bounds(fit, TRUNCATED + CENSORED) for fit in (small, large)]
    is_poisson = small.family == "Poisson" and outer.family.has_likelihood
    if small.family != large.family and not is_poisson:
        raise ValueError(
            f"{pair} are of families that are not nested. The default depends on the model: name "
            "family='CMPmean' for both, or use compare() or the AIC."
        )
    if bounds[0] != bounds[1] or (zeros[0] != zeros[1] and zeros != [None, "zero_inflation"]):
        raise ValueError(f"{pair} are not nested: their zeros or bounds differ. Use compare().")
    # A predictor that the smaller model lacks is there at the value that switches it off.
    off, on_boundary = {"phi": outer.family.poisson_phi, "psi": np.inf}, 0
    is_nested = _size(small) < _size(large)
    for name, big in outer.design.predictors.items():
        if little := inner.design.predictors.get(name):
            is_nested &= big.spans(np.column_stack([little.basis.q, little.offset - big.offset]))
        else:
            is_nested &= big.reaches(off[name])
            on_boundary += len(big.columns) * bool(np.isinf(off[name]))
    for few in inner.design.groups.values():
        is_nested &= any(many.contains(few) for many in outer.design.groups.values())
    widths = [sum(len(g.columns) for g in spec.design.groups.values()) for spec in (inner, outer)]
    on_boundary += widths[1] - widths[0]  # Each new variance was 0.
    if inner.design.groups and inner.design.nodes != outer.design.nodes:
        raise ValueError(
            f"{pair} were fitted with different quadrature=. Use the same for both; for the "
            "Poisson, through update(family='Poisson').fit()."
        )
    if not is_nested:
        raise ValueError(
            f"{pair} are not nested: one must be the other with terms added. Compare their AIC."
        )
    return on_boundary


def side_by_side(fits: dict[str, CMPResults]) -> pd.DataFrame:
    """Return the table of ``compare``."""
    for one, other in pairwise(fits.values()):
        _check_rows(one, other)
        if _bounds(one, CENSORED) != _bounds(other, CENSORED):
            raise ValueError(
                f"{_label(one)!r} and {_label(other)!r} are censored differently, so their "
                "likelihoods are of different events. Give both the same censored=."
            )
    parts: dict[str, dict[str, None]] = {"mu": {}, "phi": {}, "psi": {}}
    for fit in fits.values():
        layout = fit.__estimates__().design.layout
        for name, written in layout.written.items():
            parts[name] |= dict.fromkeys(written)
    components = {
        key: fit.variance_components()["estimate"] for key, fit in fits.items() if fit.cov_re
    }
    components = {key: x.set_axis(x.index.map(": ".join)) for key, x in components.items()}
    parts["groups"] = {name: None for x in components.values() for name in x.index}
    names = [name for part in parts.values() for name in part]
    measures = {"LogLik": "llf", "AIC": "aic", "BIC": "bic"}
    footer = pd.DataFrame(
        {key: {row: _llf(fit, name) for row, name in measures.items()} for key, fit in fits.items()}
    )
    quasi = {key: fit for key, fit in fits.items() if not fit.__estimates__().family.has_likelihood}
    if quasi:
        footer.loc["scale"] = pd.Series({key: vars(fit)["scale"] for key, fit in quasi.items()})
        footer = footer.loc[["scale", *measures]]
    footer.loc["Converged"] = [float(fit.converged) for fit in fits.values()]
    footer.loc["dAIC"] = gaps = footer.loc["AIC"] - footer.loc["AIC"].min()
    footer.loc["Best"] = (gaps < _TIE).astype(float)
    table = {}
    for key, fit in fits.items():
        estimates = pd.concat([fit.params, components[key]]) if key in components else fit.params
        table[key, "Est"] = [*estimates.reindex(names), *footer[key]]
        table[key, "Est/SE"] = [*fit.tvalues.reindex(names), *[np.nan] * len(footer)]
    return pd.DataFrame(table, index=[*names, *footer.index])
