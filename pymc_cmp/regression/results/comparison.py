"""Tests of nested fits, and tables of fits side by side."""

from collections.abc import Collection
from itertools import compress, pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymc_cmp._messages import listing, warn
from pymc_cmp.problems import BoundaryWarning, EdgeWarning, FamilyChoiceWarning, FitWarning
from pymc_cmp.regression.data import CENSORED, TRUNCATED
from pymc_cmp.regression.design import Design
from pymc_cmp.regression.families import FAMILIES
from pymc_cmp.regression.inference.likelihood_ratio import (
    at_fitted_variances,
    by_likelihoods,
    has_same_mean,
    misleading_dispersion,
    table_facts,
)
from pymc_cmp.regression.likelihood import Specification
from pymc_cmp.regression.likelihood.arguments import FALLBACK, PREFERRED
from pymc_cmp.regression.optimize import estimate
from pymc_cmp.regression.reports import captioned
from pymc_cmp.regression.results.fit import CMPResults

# AICs this close belong to one model, written in two ways.
_TIE = 1e-6
_RESTRICTED = (
    "A restricted likelihood can be compared only with another such, of the same fixed effects."
)


def anova(*fits: CMPResults) -> pd.DataFrame:
    """Test each of a sequence of nested fits against the one before it.

    Parameters
    ----------
    *fits : CMPResults
        Two or more fits to the same rows, from ``fit`` or ``baseline``; they are sorted by size.
        They must be of one family, except that a Poisson fit is nested in the others, and have
        the same bounds. A fit without zero inflation, or a group effect, is nested in one with it.
        Where the default chose CMPmu for some and CMPmean for others, those that named no family
        are refitted to match, with a warning.

    Returns
    -------
    pandas.DataFrame
        A row for each fit, with its number of parameters ``n_params``, ``llf``, ``aic``, the
        likelihood-ratio ``statistic``, its ``df`` and ``pvalue``, and ``phi`` if that is one
        number. Quasi-Poisson fits have ``deviance``, ``F`` and ``scale`` instead; each F test
        uses the scale of the larger fit of its pair, and ``n_params`` counts the scale.
        Where the smaller fit is on the boundary of the larger, a last column ``note`` says whether
        the p-value was corrected for that, or is conservative. One model written in two ways has
        0 ``df`` and no p-value. Fits by REML have F for a ``statistic``, with ``df_denom``; two in
        a row may differ in their fixed effects or in the rest, but not in both.

    Raises
    ------
    ValueError
        If the fits are not nested, or not of the same rows.
    """
    if len(fits) < 2 or not all(isinstance(fit, CMPResults) for fit in fits):
        raise TypeError("anova takes two or more fits, as in anova(small.fit(), large.fit()).")
    for fit in fits:
        fit.__estimates__().design.require_likelihood("anova", "Use the larger fit's wald_test().")
    if len({fit.reml for fit in fits}) > 1:
        raise ValueError(
            "Some of these fits are by REML and some by maximum likelihood, which cannot be "
            "compared. Use reml=True for all; for the Poisson, through update(family='Poisson')."
        )
    warn(max(reversed(fits), key=_size).__estimates__().not_robust("anova", "wald_test()"))
    ordered: list[Any] = _integrated_alike(_in_one_family(sorted(fits, key=_size)))
    boundaries = [0, *(_nesting(small, large) for small, large in pairwise(ordered))]
    for fit in ordered:
        if not fit.converged:
            warn(
                BoundaryWarning(f"{_label(fit)} has no interior maximum, so its tests may mislead.")
            )
    largest, index = ordered[-1].__estimates__(), pd.Index(map(_label, ordered), name="model")
    row = _likelihood_row if largest.family.has_likelihood else _quasi_row
    table = pd.DataFrame(map(row, [None, *ordered], ordered, boundaries), index)
    if "note" in table:
        table["note"] = table["note"].fillna("")
    if "phi" in table and table["phi"].isna().all():
        table = table.drop(columns="phi")
    if not _are_comparable(ordered):
        table[["llf", "aic"]] = np.nan
    sizes = {"the added terms": table.pop("size").max()} if "size" in table else {}
    return captioned(table, "Tests of nested fits", table_facts(largest, sizes))


def _are_comparable(fits: Collection[CMPResults]) -> bool:
    """Tell whether the likelihoods are all plain, or all restricted by the same fixed effects."""
    return all(
        a.reml == b.reml and (not a.reml or has_same_mean(a, b))
        for a, b in pairwise(fit.__estimates__().design for fit in fits)
    )


def _in_one_family(fits: list[CMPResults]) -> list[CMPResults]:
    """Refit those whose default family is not the others'."""
    if not {PREFERRED, FALLBACK} <= {fit.family for fit in fits}:
        return fits
    for target, other in [(FALLBACK, PREFERRED), (PREFERRED, FALLBACK)]:
        choices = [fit.model.__choice__() for fit in fits if fit.family == other]
        if all(x.reason and (target == FALLBACK or x.is_switch) for x in choices):
            odd = listing(_label(fit) for fit in fits if fit.family == other)
            text = (
                f"The default did not choose one family for these fits, so all are compared as "
                f"{target}: {odd} was refitted. Name family={target!r} to do without this."
            )
            warn(FamilyChoiceWarning(text))
            return [_refit(fit, target) if fit.family == other else fit for fit in fits]
    return fits


def _integrated_alike(fits: list[CMPResults]) -> list[CMPResults]:
    """Refit those with fewer nodes of quadrature than another."""
    designs = [fit.__estimates__().design for fit in fits]
    most = max(design.nodes for design in designs)
    is_odd = [bool(design.random) and design.nodes < most for design in designs]
    if any(is_odd):
        odd = listing(map(_label, compress(fits, is_odd)))
        warn(FitWarning(f"{odd} was refitted with quadrature={most}, as another of the fits has."))
    return [_refit(x, x.family, most) if odd else x for x, odd in zip(fits, is_odd, strict=True)]


def _refit(fit: CMPResults, family: str, nodes: int = 1) -> CMPResults:
    point = fit.__estimates__()
    spec = Specification(
        point.spec.designer, FAMILIES[family], max(nodes, point.design.nodes), fit.reml
    )
    return CMPResults(fit.model, spec.family, spec.designer, estimate(spec.design, spec.family))


def _size(fit: CMPResults) -> int:
    return round(fit.nobs - fit.df_resid)


def _llf(fit: CMPResults, measure: str = "llf") -> float:
    """Return the log-likelihood or a criterion; NaN if the search found no maximum."""
    llf = np.nan if fit.__estimates__().maximum.status == "stalled" else fit.llf
    cost = {"aic": 2, "bic": float(np.log(fit.nobs))}.get(measure)
    return llf if cost is None else cost * _size(fit) - 2 * llf


def _likelihood_row(small: Any, fit: Any, on_boundary: int) -> dict[str, Any]:
    point, test = (
        fit.__estimates__(),
        dict.fromkeys(["statistic", "df", "df_denom", "pvalue"], np.nan),
    )
    more: dict[str, Any] = {"phi": fit.params.get("phi", np.nan)}
    if small is not None:
        smaller = small.__estimates__().design
        if _are_comparable([small, fit]):
            found = by_likelihoods(point, smaller, _llf(small), on_boundary)
        elif small.family == fit.family and _n_others(smaller) == _n_others(point.design):
            found = at_fitted_variances(point, smaller)
        else:
            raise ValueError(
                f"{_label(small)!r} and {_label(fit)!r} differ in their fixed effects and in other "
                "terms too, which REML cannot test at once. Put between them a fit with the larger "
                "one's fixed effects and the smaller one's other terms."
            )
        warn(found.note.warning if found.note else None)
        if small.family != fit.family and has_same_mean(smaller, point.design):
            warn(misleading_dispersion(point, found.pvalue))
        test = {name: getattr(found, name) for name in test}
        more |= {"size": found.size} | ({"note": str(found.note)} if found.note else {})
    if not fit.reml:
        del test["df_denom"]
    return {"n_params": _size(fit), "llf": _llf(fit), "aic": _llf(fit, "aic")} | test | more


def _n_others(design: Design) -> int:
    return design.layout.size - len(design.predictors["mu"].columns)


def _quasi_row(small: Any, fit: Any, on_boundary: int) -> dict[str, float]:
    test = dict.fromkeys(["F", "df", "pvalue"], np.nan)
    if small is not None:
        df = _size(fit) - _size(small)
        ratio = max(small.deviance - fit.deviance, 0) / (df or np.nan) / fit.scale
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
    others += [f", {term}" for term in spec.design.absorbed.values()]
    return f"{spec.family.title}: {texts['mu']}{''.join(others)}"


def _bounds(fit: CMPResults, roles: tuple[str, ...]) -> dict[str, bytes]:
    bounds = fit.__estimates__().design.table.bounds
    return {role: bounds[role].tobytes() for role in roles if role in bounds}


def _check_rows(one: CMPResults, other: CMPResults) -> None:
    """Raise unless two likelihoods are of the same observations."""
    pair = f"{_label(one)!r} and {_label(other)!r}"
    a, b = (fit.__estimates__().design for fit in (one, other))
    if not (np.array_equal(a.response, b.response) and np.array_equal(a.weights, b.weights)):
        remedy = "Give both the same frame, with incomplete rows dropped beforehand."
        if a.table.uninformative or b.table.uninformative:
            remedy = "Make the smaller model from the one that dropped levels, by its update()."
        raise ValueError(
            f"{pair} were not fitted to the same rows ({one.nobs} and {other.nobs} "
            f"observations). {remedy}"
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
            f"{pair} are of families that are not nested. Name one family for both, or use "
            "compare() or the AIC."
        )
    if bounds[0] != bounds[1] or (zeros[0] != zeros[1] and zeros != [None, "zero_inflation"]):
        raise ValueError(f"{pair} are not nested: their zeros or bounds differ. Use compare().")
    # A predictor that the smaller model lacks is there at the value that switches it off.
    off, on_boundary = {"phi": outer.family.poisson_phi, "psi": np.inf}, 0
    is_nested = True
    for name, big in outer.design.predictors.items():
        if little := inner.design.predictors.get(name):
            is_nested &= outer.design.spans(name, np.c_[little.basis.q, little.offset - big.offset])
        else:
            is_nested &= big.reaches(off[name])
            on_boundary += len(big.columns) * bool(np.isinf(off[name]))
    for term in inner.design.absorbed.values():
        is_nested &= outer.design.spans_levels(term.predictor, term.codes)
    variances = _new_variances(inner.design, outer.design)
    if not is_nested or variances is None:
        raise ValueError(
            f"{pair} are not nested: one must be the other with terms added. Compare their "
            "AIC, by maximum likelihood."
        )
    return on_boundary + variances


def _new_variances(small: Design, large: Design) -> int | None:
    """Count the larger design's variances that are 0 in the smaller; None if it is not nested."""
    taken: dict[str, list[np.ndarray]] = {key: [] for key in large.groups}
    for few in small.groups.values():
        for block in set(few.blocks):
            # The finest factor first, so that a factor that both have is its own match.
            for key, many in sorted(large.groups.items(), key=lambda item: -len(item[1].levels)):
                if (columns := many.embedding(few, block)) is not None:
                    taken[key].append(columns / np.linalg.norm(columns, axis=0).clip(1e-300))
                    break
            else:
                return None
    ranks = [np.linalg.matrix_rank(np.hstack(parts), 1e-9) for parts in taken.values() if parts]
    for key, term in small.structured.items():
        if key not in large.structured or not term.is_same(large.structured[key]):
            return None
    added = (term for key, term in large.random.items() if key not in small.structured)
    return sum(term.n_variances for term in added) - int(sum(ranks))


def _check_comparable(fits: dict[str, CMPResults]) -> None:
    for fit in fits.values():
        fit.__estimates__().design.require_likelihood("An AIC", "Compare by cross_validate().")
    for one, other in pairwise(fits.values()):
        _check_rows(one, other)
        if _bounds(one, CENSORED) != _bounds(other, CENSORED):
            raise ValueError(
                f"{_label(one)!r} and {_label(other)!r} are censored differently, so their "
                "likelihoods are of different events. Give both the same censored=."
            )


def ranked(fits: dict[str, CMPResults]) -> pd.DataFrame:
    """Return the table of ``compare(short=True)``."""
    _check_comparable(fits)
    if not _are_comparable(fits.values()):
        raise ValueError(f"{_RESTRICTED} Fit them all by maximum likelihood.")
    rows = {}
    for name, fit in fits.items():
        criteria = _llf(fit, "aic"), np.nan, _llf(fit, "bic"), _llf(fit)
        rows[name] = [*criteria, _size(fit), fit.converged, _reservation(fit)]
    columns = ["AIC", "dAIC", "BIC", "LogLik", "n_params", "Converged", "note"]
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="model"), columns)
    table = table.assign(dAIC=table["AIC"] - table["AIC"].min()).sort_values("AIC", kind="stable")
    return table if table["note"].any() else table.drop(columns="note")


def _reservation(fit: CMPResults) -> str:
    """Say in a few words why a fit is not to be taken as it stands; empty if it is."""
    point = fit.__estimates__()
    if not point.family.has_likelihood:
        return "no likelihood"
    if not fit.converged:
        return "on the boundary" if point.maximum.status == "boundary" else "no maximum was found"
    if caution := point.family.caution(point.at(point.design)):
        return "leans on its edge" if isinstance(caution, EdgeWarning) else "mu is not the mean"
    return ""


def side_by_side(fits: dict[str, CMPResults]) -> pd.DataFrame:
    """Return the table of ``compare``."""
    _check_comparable(fits)
    parts: dict[str, dict[str, None]] = {"mu": {}, "phi": {}, "psi": {}}
    for fit in fits.values():
        layout = fit.__estimates__().design.layout
        for name, written in layout.written.items():
            parts[name] |= dict.fromkeys(x for x in written if x not in layout.hidden)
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
    if not _are_comparable(fits.values()):
        warn(FitWarning(f"{_RESTRICTED} For criteria, fit all by maximum likelihood."))
        footer[:] = np.nan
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
