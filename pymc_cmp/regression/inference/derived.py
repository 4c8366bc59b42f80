"""A user's function of the coefficients, and each level's own coefficients."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmp._messages import check_alpha, listing, suggestion, warn
from pymc_cmp.problems import AliasWarning, FitWarning
from pymc_cmp.regression.estimates import Estimates, quantities
from pymc_cmp.regression.formula import canonical
from pymc_cmp.regression.reports import captioned


class _Coefficients(pd.Series):
    """Also finds a name that is spelt another way, as ``I(x^2)`` for ``I(x ** 2)``."""

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str) and key not in self.index:
            spelt = {canonical(name): name for name in self.index}
            if canonical(key) not in spelt:
                raise KeyError(f"There is no coefficient {key!r}. {suggestion(key, self.index)}")
            key = spelt[canonical(key)]
        return super().__getitem__(key)


def derive(estimates: Estimates, function: Callable[..., Any], alpha: float) -> pd.DataFrame:
    """Return the table of ``CMPResults.derive``."""
    check_alpha(alpha)
    if not callable(function):
        raise TypeError("Pass a function of the coefficients, as in lambda b: b['x'] / b['z'].")
    layout = estimates.design.layout
    index = pd.Index(layout.shown)
    places = pd.Index(layout.names).get_indexer(index)

    def call(params: np.ndarray) -> Any:
        return function(_Coefficients(np.where(places < 0, np.nan, params[places]), index))

    def values(params: np.ndarray) -> np.ndarray:
        found = call(params)
        return np.ravel(
            np.array(list(found.values()) if isinstance(found, Mapping) else found, float)
        )

    first = call(estimates.draws[0])
    if first is None or isinstance(first, str):
        raise TypeError(f"The function must return numbers, not {first!r}.")
    labels = list(first.keys()) if isinstance(first, Mapping | pd.Series) else None
    table = pd.DataFrame(estimates.apply(values).columns("", alpha), labels)
    if (is_nan := table["estimate"].isna()).any():
        text = f"The function is NaN in rows {listing(table.index[is_nan], 5)}"
        if layout.dropped:
            warn(AliasWarning(f"{text}; {listing(layout.dropped, 5)} were dropped as collinear."))
        else:
            warn(FitWarning(f"{text}, at the estimates or under some draws."))
    elif table["se"].isna().any():
        estimates.explain_errors()
    return captioned(table, "Functions of the coefficients", estimates.provenance())


def group_coefficients(estimates: Estimates, key: str | None, alpha: float) -> pd.DataFrame:
    """Predict rows that each have a 1 in one column, for the coefficient and for one level."""
    check_alpha(alpha)
    design = estimates.design
    if not design.groups:
        raise ValueError("The model has no group effects. Add a term such as (1 + x | g).")
    if (key := next(iter(design.groups)) if key is None else key) not in design.groups:
        raise ValueError(f"There is no group {key!r}. {suggestion(str(key), design.groups)}")
    term = design.groups[key]
    name = term.predictor
    levels, columns = np.divmod(np.arange(np.prod(term.shape)), term.shape[1])
    # Each stands on a fitted row of its level, so the factor's other terms have that level too.
    row_of_level = np.unique(term.codes, return_index=True)[1]
    rows = design.only(key).take(row_of_level[levels])
    unit_effects = replace(rows.latent[key], matrix=np.eye(term.shape[1])[columns])
    is_same = np.array(term.columns, object)[:, None] == np.array(
        rows.predictors[name].columns, object
    )
    rows = rows.replacing(name, replace(rows.predictors[name], matrix=1.0 * is_same[columns]))
    rows = replace(rows, latent=rows.latent | {key: unit_effects})
    coefficients = estimates.each(rows, quantities.predictor(name))
    index = pd.MultiIndex.from_product([term.levels, term.columns], names=[term.factor, "term"])
    table = pd.DataFrame(coefficients.columns("", alpha), index)
    if table["se"].isna().any():
        estimates.explain_errors()
    facts = estimates.provenance()
    if alone := [x for x, has in zip(term.columns, is_same.any(axis=1), strict=True) if not has]:
        facts["Effects alone"] = f"{listing(alone)}: the formula has no coefficient of that name"
    return captioned(table, f"Coefficients of each {term.factor}", facts)
