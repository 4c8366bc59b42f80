"""Recognise data that cannot tell a model's parameters apart."""

import numpy as np

from pymc_cmp._messages import show
from pymc_cmp.regression.data import TRUNCATED
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.families import Family


def check_design(design: TrainingDesign, family: Family) -> None:
    """Raise if the data cannot tell the parameters apart."""
    names, predictors = design.layout.names, design.predictors.values()
    rows, size = len(design.response), len(names)
    if design.absorbed and design.n_parameters > design.n_counts:
        raise ValueError(
            f"With the absorbed factors there are {design.n_parameters} parameters for {rows} "
            "rows. Absorb fewer, or coarser ones."
        )
    if size > design.n_counts or max(len(p.columns) for p in predictors) > rows:
        terms = {term: columns for p in predictors for term, columns in p.terms.items()}
        largest = max(terms, key=lambda term: len(terms[term]))
        width = len(terms[largest])
        culprit = f" ({largest!r} alone has {width})" if width > 1 else ""
        raise ValueError(
            f"There are more terms than rows: {size} parameters{culprit}, counting the "
            f"dispersion, for {rows} rows. Simplify the formula."
        )
    if not design.layout.size:
        raise ValueError("The formulas leave nothing to estimate. Add a term or an intercept.")
    if len(set(names)) < size:
        twice = max(names, key=names.count)
        raise ValueError(f"A column has the name of another parameter, {twice!r}. Rename it.")
    if "psi" in design.predictors and np.min(design.table.bounds.get(TRUNCATED[0], 0)) > 0:
        raise ValueError(
            "truncated= leaves no room for a zero, so it cannot be combined with zero_inflation= "
            "or hurdle=. Drop one of them: a hurdle truncates its count part by itself."
        )
    if not design.response.any():
        raise ValueError(
            f"The response {design.response_name!r} is constant: it has no positive counts, so "
            "there is no mean to estimate."
        )
    if "phi" in family.labels and design.response.min() == design.response.max():
        raise ValueError(
            f"The response {design.response_name!r} is constant: every count is "
            f"{show(design.response[0])}, so there is no dispersion to estimate."
        )
    for grouping in design.groups.values():
        is_spare = grouping.predictor == "mu" and "phi" not in family.labels
        if len(grouping.levels) == design.n_counts and not (
            is_spare and len(grouping.columns) == 1
        ):
            raise ValueError(
                f"The grouping factor {grouping.factor!r} has as many levels as there are rows, so "
                "its effects cannot be told from the counts' own variation. Drop its term, or keep "
                "only an intercept in the mean, with family='Poisson'."
            )
    for predictor in predictors:
        _ = predictor.basis  # Raises for collinear terms.


def confounded(design: TrainingDesign) -> list[tuple[str, str]]:
    """List each random term and column whose effects the fixed terms give to every level."""
    return [
        (key, name)
        for key, term in design.by_level.items()
        for name, column in zip(term.columns, term.matrix.T, strict=True)
        if design.spans_levels(term.predictor, term.codes, column)
    ]
