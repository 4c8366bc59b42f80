"""Tests of nested fits, and tables of fits side by side."""

from collections.abc import Collection, Iterable
from itertools import pairwise
from typing import cast

import numpy as np
import pandas as pd
from scipy import special

from pymc_cmp._blas import on_one_thread
from pymc_cmp._messages import listing, warn
from pymc_cmp.problems import BoundaryWarning, EdgeWarning, FamilyChoiceWarning, FitWarning
from pymc_cmp.regression.design import Design
from pymc_cmp.regression.families import FAMILIES
from pymc_cmp.regression.inference.likelihood_ratio import (
    NestedTest,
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
from pymc_cmp.regression.results.baseline import BaselineResults
from pymc_cmp.regression.results.fit import CMPResults
from pymc_cmp.regression.results.nesting import (
    label,
    require_nested,
    require_same_events,
)

# AICs this close belong to one model, written in two ways.
_TIE = 1e-6

_RESTRICTED = (
    "A restricted likelihood can be compared only with another such, of the same fixed effects."
)


def _n_parameters(fit: CMPResults) -> int:
    return round(fit.nobs - fit.df_resid)


def _log_likelihood(fit: CMPResults) -> float:
    """Return a fit's log-likelihood, or NaN if the search found no maximum."""
    return np.nan if fit.__estimates__().maximum.status == "stalled" else fit.llf


def _aic(fit: CMPResults) -> float:
    """Return the AIC. Unlike ``fit.aic``, this has a value under REML, and none if it stalled."""
    return 2 * _n_parameters(fit) - 2 * _log_likelihood(fit)


def _bic(fit: CMPResults) -> float:
    """Return the BIC, on the same terms as `_aic`."""
    return float(np.log(fit.nobs)) * _n_parameters(fit) - 2 * _log_likelihood(fit)


def _are_comparable(fits: Collection[CMPResults]) -> bool:
    """Tell whether the likelihoods are all plain, or all restricted by the same fixed effects."""
    for first, second in pairwise(fit.__estimates__().design for fit in fits):
        if first.reml != second.reml:
            return False
        if first.reml and not has_same_mean(first, second):
            return False
    return True


# Tests of nested fits


@on_one_thread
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
    ordered = sorted(fits, key=_n_parameters)
    warn(ordered[-1].__estimates__().not_robust("anova", "wald_test()"))

    ordered = _with_same_quadrature(_in_one_family(ordered))
    boundary_counts = [require_nested(small, large) for small, large in pairwise(ordered)]
    for fit in ordered:
        if not fit.converged:
            warn(
                BoundaryWarning(f"{label(fit)} has no interior maximum, so its tests may mislead.")
            )

    largest = ordered[-1].__estimates__()
    if largest.family.has_likelihood:
        rows = [_likelihood_row(ordered[0], None)]
        for (small, large), on_boundary in zip(pairwise(ordered), boundary_counts, strict=True):
            rows.append(_likelihood_row(large, _nested_test(small, large, on_boundary)))
    else:  # Only a quasi-Poisson baseline is nested in another.
        baselines = cast(list[BaselineResults], ordered)
        rows = [_quasi_row(None, baselines[0])]
        rows += [_quasi_row(small, large) for small, large in pairwise(baselines)]
    table = pd.DataFrame(rows, index=pd.Index(map(label, ordered), name="model"))

    if "note" in table:
        table["note"] = table["note"].fillna("")
    if "phi" in table and table["phi"].isna().all():
        table = table.drop(columns="phi")
    if not _are_comparable(ordered):
        table[["llf", "aic"]] = np.nan
    # How often a test at 5% would really reject belongs in the caption, not in a column.
    true_sizes = {}
    if "size" in table:
        true_sizes["the added terms"] = table.pop("size").max()
    return captioned(table, "Tests of nested fits", table_facts(largest, true_sizes))


def _in_one_family(fits: list[CMPResults]) -> list[CMPResults]:
    """Return the fits in one family, if it was only the default's choice that parted them.

    The CMPmu fits (`PREFERRED`) become CMPmean (`FALLBACK`) if none of them named its family.
    Failing that the reverse is done, if the default chose each CMPmean though CMPmu had a maximum.
    """
    preferred = [fit for fit in fits if fit.family == PREFERRED]
    fallen_back = [fit for fit in fits if fit.family == FALLBACK]
    if not preferred or not fallen_back:
        return fits

    # A choice has a reason only if the user named no family.
    fallback_choices = (fit.model.__choice__() for fit in fallen_back)
    if all(fit.model.__choice__().reason for fit in preferred):
        target = FALLBACK
        to_refit = preferred
    elif all(choice.reason and choice.is_switch for choice in fallback_choices):
        target = PREFERRED
        to_refit = fallen_back
    else:
        return fits
    warn(
        FamilyChoiceWarning(
            "The default did not choose one family for these fits, so all are compared as "
            f"{target}: {listing(map(label, to_refit))} was refitted. Name family={target!r} to "
            "do without this."
        )
    )
    return [_refit(fit, target) if fit in to_refit else fit for fit in fits]


def _with_same_quadrature(fits: list[CMPResults]) -> list[CMPResults]:
    """Return the fits, with any that has fewer nodes of quadrature than another refitted."""
    most_nodes = max(fit.__estimates__().design.nodes for fit in fits)
    to_refit = []
    for fit in fits:
        design = fit.__estimates__().design
        if design.random and design.nodes < most_nodes:
            to_refit.append(fit)
    if to_refit:
        warn(
            FitWarning(
                f"{listing(map(label, to_refit))} was refitted with quadrature={most_nodes}, as "
                "another of the fits has."
            )
        )
    return [_refit(fit, fit.family, most_nodes) if fit in to_refit else fit for fit in fits]


def _refit(fit: CMPResults, family: str, least_nodes: int = 1) -> CMPResults:
    """Fit the same formulas and rows again, in a family and with at least so many nodes."""
    point = fit.__estimates__()
    nodes = max(least_nodes, point.design.nodes)
    spec = Specification(point.spec.designer, FAMILIES[family], nodes, fit.reml)
    return CMPResults(fit.model, spec.family, spec.designer, estimate(spec.design, spec.family))


def _likelihood_row(fit: CMPResults, test: NestedTest | None) -> dict[str, float | str]:
    """Return a fit's row of `anova`, with its test against any smaller fit before it."""
    row: dict[str, float | str] = {
        "n_params": _n_parameters(fit),
        "llf": _log_likelihood(fit),
        "aic": _aic(fit),
        "statistic": test.statistic if test else np.nan,
        "df": test.df if test else np.nan,
        "df_denom": test.df_denom if test else np.nan,
        "pvalue": test.pvalue if test else np.nan,
        "phi": fit.params.get("phi", np.nan),
    }
    if not fit.reml:
        del row["df_denom"]
    if test:
        row["size"] = test.size
        if test.note:
            row["note"] = str(test.note)
    return row


def _nested_test(small: CMPResults, large: CMPResults, on_boundary: int) -> NestedTest:
    """Test a fit against a smaller one that is nested in it, and warn if the test may mislead.

    ``on_boundary`` counts the parameters of the larger that are on a boundary in the smaller.
    """
    point = large.__estimates__()
    smaller = small.__estimates__().design
    if _are_comparable([small, large]):
        test = by_likelihoods(point, smaller, _log_likelihood(small), on_boundary)
    elif small.family == large.family and _n_beyond_mean(smaller) == _n_beyond_mean(point.design):
        test = at_fitted_variances(point, smaller)
    else:
        raise ValueError(
            f"{label(small)!r} and {label(large)!r} differ in their fixed effects and in other "
            "terms too, which REML cannot test at once. Put between them a fit with the larger "
            "one's fixed effects and the smaller one's other terms."
        )
    if test.note:
        warn(test.note.warning)
    if small.family != large.family and has_same_mean(smaller, point.design):
        warn(misleading_dispersion(point, test.pvalue))
    return test


def _n_beyond_mean(design: Design) -> int:
    """Count the parameters that are not coefficients of the mean."""
    return design.layout.size - len(design.predictors["mu"].columns)


def _quasi_row(small: BaselineResults | None, fit: BaselineResults) -> dict[str, float | str]:
    """Return a quasi-Poisson fit's row of `anova`, with its F test against any smaller fit."""
    statistic = df = pvalue = np.nan
    if small is not None:
        df = _n_parameters(fit) - _n_parameters(small)
        if df:
            statistic = max(small.deviance - fit.deviance, 0) / df / fit.scale
        pvalue = special.fdtrc(df, fit.df_resid, statistic)
    return {
        "n_params": _n_parameters(fit) + 1,  # The scale counts too.
        "deviance": fit.deviance,
        "F": statistic,
        "df": df,
        "pvalue": pvalue,
        "scale": fit.scale,
    }


# Tables of fits that need not be nested


def _require_criteria(fits: Collection[CMPResults]) -> None:
    """Raise unless the fits all have likelihoods of the same events."""
    for fit in fits:
        fit.__estimates__().design.require_likelihood("An AIC", "Compare by cross_validate().")
    for first, second in pairwise(fits):
        require_same_events(first, second)


def ranked(fits: dict[str, CMPResults]) -> pd.DataFrame:
    """Return a row for each fit, from the best AIC down: the table of ``compare(short=True)``."""
    _require_criteria(fits.values())
    if not _are_comparable(fits.values()):
        raise ValueError(f"{_RESTRICTED} Fit them all by maximum likelihood.")
    rows = [
        {
            "AIC": _aic(fit),
            "BIC": _bic(fit),
            "LogLik": _log_likelihood(fit),
            "n_params": _n_parameters(fit),
            "Converged": fit.converged,
            "note": _reservation(fit),
        }
        for fit in fits.values()
    ]
    table = pd.DataFrame(rows, index=pd.Index(list(fits), name="model"))
    table.insert(1, "dAIC", table["AIC"] - table["AIC"].min())
    table = table.sort_values("AIC", kind="stable")
    return table if table["note"].any() else table.drop(columns="note")


def _reservation(fit: CMPResults) -> str:
    """Say in a few words why a fit is not to be taken as it stands; empty if it is."""
    point = fit.__estimates__()
    if not point.family.has_likelihood:
        return "no likelihood"
    if not fit.converged:
        return "on the boundary" if point.maximum.status == "boundary" else "no maximum was found"
    caution = point.family.caution(point.at(point.design))
    if not caution:
        return ""
    return "leans on its edge" if isinstance(caution, EdgeWarning) else "mu is not the mean"


def side_by_side(fits: dict[str, CMPResults]) -> pd.DataFrame:
    """Return the table of ``compare``: two columns for each fit, with estimates and criteria."""
    _require_criteria(fits.values())
    variances = {key: _variance_estimates(fit) for key, fit in fits.items() if fit.cov_re}
    names = _coefficient_names(fits.values())
    names += dict.fromkeys(name for estimates in variances.values() for name in estimates.index)
    footer = _criteria_footer(fits)

    columns = {}
    for key, fit in fits.items():
        estimates = pd.concat([fit.params, variances[key]]) if key in variances else fit.params
        columns[key, "Est"] = [*estimates.reindex(names), *footer[key]]
        columns[key, "Est/SE"] = [*fit.tvalues.reindex(names), *np.full(len(footer), np.nan)]
    return pd.DataFrame(columns, index=[*names, *footer.index])


def _coefficient_names(fits: Iterable[CMPResults]) -> list[str]:
    """List each coefficient that any of the fits shows, once, one predictor after another."""
    by_predictor: dict[str, list[str]] = {"mu": [], "phi": [], "psi": []}
    for fit in fits:
        layout = fit.__estimates__().design.layout
        for predictor, written in layout.written.items():
            by_predictor[predictor] += [name for name in written if name not in layout.hidden]
    return [name for names in by_predictor.values() for name in dict.fromkeys(names)]


def _variance_estimates(fit: CMPResults) -> pd.Series:
    """Return a fit's sds and correlations, under labels such as "id: sd(Intercept)"."""
    estimates = fit.variance_components()["estimate"]
    return estimates.set_axis(estimates.index.map(": ".join))


def _criteria_footer(fits: dict[str, CMPResults]) -> pd.DataFrame:
    """Return the rows that go below the estimates, with a column for each fit."""
    footer = pd.DataFrame(
        {
            key: {"LogLik": _log_likelihood(fit), "AIC": _aic(fit), "BIC": _bic(fit)}
            for key, fit in fits.items()
        }
    )
    if not _are_comparable(fits.values()):
        warn(FitWarning(f"{_RESTRICTED} For criteria, fit all by maximum likelihood."))
        footer[:] = np.nan

    scales = {
        key: cast(BaselineResults, fit).scale
        for key, fit in fits.items()
        if not fit.__estimates__().family.has_likelihood
    }
    if scales:
        footer.loc["scale"] = pd.Series(scales)
        footer = footer.loc[["scale", "LogLik", "AIC", "BIC"]]
    footer.loc["Converged"] = [float(fit.converged) for fit in fits.values()]
    aic_gaps = footer.loc["AIC"] - footer.loc["AIC"].min()
    footer.loc["dAIC"] = aic_gaps
    footer.loc["Best"] = (aic_gaps < _TIE).astype(float)
    return footer
