"""A user's functions of the coefficients, and each level's own coefficients."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_cmp._messages import check_alpha, listing, suggestion, warn
from pymc_cmp.problems import AliasWarning, FitWarning
from pymc_cmp.regression.design import Design, TrainingDesign
from pymc_cmp.regression.estimates import Draws, Estimates, quantities
from pymc_cmp.regression.estimates.uncertainty import Sampled
from pymc_cmp.regression.formula import canonical
from pymc_cmp.regression.inference.constraints import Hypothesis, read_constraints
from pymc_cmp.regression.reports import captioned

Numbers: TypeAlias = ArrayLike | Mapping[Any, ArrayLike]
"""What a user's function of the coefficients returns: one number, several, or some by name."""


class _Coefficients(pd.Series):
    """A Series that also finds a name spelt another way, as ``I(x^2)`` for ``I(x ** 2)``."""

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str) and key not in self.index:
            by_spelling = {canonical(name): name for name in self.index}
            if canonical(key) not in by_spelling:
                raise KeyError(f"There is no coefficient {key!r}. {suggestion(key, self.index)}")
            key = by_spelling[canonical(key)]
        return super().__getitem__(key)


def combinations(drawn: Draws, hypothesis: Hypothesis, alpha: float) -> pd.DataFrame:
    """Return the table of ``Posterior.t_test``."""
    check_alpha(alpha)
    layout = drawn.design.layout
    matrix, right_sides, labels = read_constraints(hypothesis, layout.shown)
    by_name = pd.DataFrame(matrix, columns=layout.shown)
    dropped = [name for name in layout.dropped if by_name[name].any()]
    if dropped:
        raise ValueError(f"{listing(dropped)} was dropped as collinear, so it has no draws.")
    coefficients = drawn.draws[:, : len(layout.names)]
    left_sides = Sampled.of(by_name[layout.names].to_numpy() @ coefficients.T)
    table = pd.DataFrame(left_sides.columns("", alpha), labels)
    table["prob_above"] = (left_sides.draws > right_sides[:, None]).mean(axis=1)
    return captioned(table, "Linear combinations", drawn.provenance())


def derive(
    estimates: Estimates, function: Callable[[pd.Series], Numbers], alpha: float
) -> pd.DataFrame:
    """Return the table of ``CMPResults.derive``."""
    check_alpha(alpha)
    if not callable(function):
        raise TypeError("Pass a function of the coefficients, as in lambda b: b['x'] / b['z'].")
    layout = estimates.design.layout
    shown_names = pd.Index(layout.shown)
    positions = pd.Index(layout.names).get_indexer(shown_names)  # -1 where a column was dropped

    def call(params: np.ndarray) -> Numbers:
        coefficients = np.where(positions < 0, np.nan, params[positions])
        return function(_Coefficients(coefficients, shown_names))

    def as_vector(params: np.ndarray) -> np.ndarray:
        result = call(params)
        numbers = list(result.values()) if isinstance(result, Mapping) else result
        return np.ravel(np.array(numbers, float))

    # A first call shows what the function returns, and whether its results have names.
    example = call(estimates.draws[0])
    if example is None or isinstance(example, str):
        raise TypeError(f"The function must return numbers, not {example!r}.")
    labels = list(example.keys()) if isinstance(example, Mapping | pd.Series) else None

    table = pd.DataFrame(estimates.apply(as_vector).columns("", alpha), labels)
    is_nan = table["estimate"].isna()
    if is_nan.any():
        text = f"The function is NaN in rows {listing(table.index[is_nan], 5)}"
        if layout.dropped:
            warn(AliasWarning(f"{text}; {listing(layout.dropped, 5)} were dropped as collinear."))
        else:
            warn(FitWarning(f"{text}, at the estimates or under some draws."))
    elif table["se"].isna().any():
        estimates.explain_errors()
    return captioned(table, "Functions of the coefficients", estimates.provenance())


def group_coefficients(estimates: Estimates, key: str | None, alpha: float) -> pd.DataFrame:
    """Return the table of ``CMPResults.group_coefficients``, for the group term with this key.

    A level's coefficient is the fixed coefficient plus the level's effect of the same name.
    """
    check_alpha(alpha)
    design = estimates.design
    if not design.groups:
        raise ValueError("The model has no group effects. Add a term such as (1 + x | g).")
    if key is None:
        key = next(iter(design.groups))
    if key not in design.groups:
        raise ValueError(f"There is no group {key!r}. {suggestion(str(key), design.groups)}")
    term = design.groups[key]

    coefficients = estimates.in_each_row(
        _unit_rows(design, key), quantities.predictor(term.predictor)
    )
    index = pd.MultiIndex.from_product([term.levels, term.columns], names=[term.factor, "term"])
    table = pd.DataFrame(coefficients.columns("", alpha), index)
    if table["se"].isna().any():
        estimates.explain_errors()

    facts = estimates.provenance()
    fixed_columns = design.predictors[term.predictor].columns
    without_fixed = [column for column in term.columns if column not in fixed_columns]
    if without_fixed:
        names = listing(without_fixed)
        facts["Effects alone"] = f"{names}: the formula has no coefficient of that name"
    return captioned(table, f"Coefficients of each {term.factor}", facts)


def _unit_rows(design: TrainingDesign, key: str) -> Design:
    """Return a row for each level and column of a group term, whose predictor is that coefficient.

    The row has a 1 in that column, among both the fixed terms and the group's, and 0 elsewhere.
    """
    term = design.groups[key]
    n_levels, n_columns = term.shape
    level_of_row, column_of_row = np.divmod(np.arange(n_levels * n_columns), n_columns)
    # Each copies a fitted row of its level, so the factor's other terms have that level too.
    fitted_row_of_level = np.unique(term.codes, return_index=True)[1]
    rows = design.only(key).take(fitted_row_of_level[level_of_row])

    predictor = rows.predictors[term.predictor]
    is_same_name = np.array(term.columns, object)[:, None] == np.array(predictor.columns, object)
    unit_predictor = replace(predictor, matrix=is_same_name[column_of_row].astype(float))
    unit_effects = replace(rows.latent[key], matrix=np.eye(n_columns)[column_of_row])
    rows = rows.replacing(term.predictor, unit_predictor)
    return replace(rows, latent=rows.latent | {key: unit_effects})
