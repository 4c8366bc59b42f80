"""Recognise data that cannot tell a model's parameters apart."""

import numpy as np

from pymc_cmp._messages import show
from pymc_cmp.regression.data import TRUNCATED
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.families import Family


def check_design(design: TrainingDesign, family: Family) -> None:
    """Raise if the data cannot tell the parameters apart."""
    _check_parameters(design)
    _check_counts(design, family)
    _check_groups(design, family)
    for predictor in design.predictors.values():
        _ = predictor.basis  # Raises for collinear terms.


def _check_parameters(design: TrainingDesign) -> None:
    """Raise if there are too many parameters or none, or if two have the same name."""
    names = design.layout.names
    predictors = design.predictors.values()
    n_rows = len(design.response)
    if design.absorbed and design.n_parameters > design.n_counts:
        raise ValueError(
            f"With the absorbed factors there are {design.n_parameters} parameters for {n_rows} "
            "rows. Absorb fewer, or coarser ones."
        )
    most_columns = max(len(predictor.columns) for predictor in predictors)
    if len(names) > design.n_counts or most_columns > n_rows:
        widths = {
            term: len(columns)
            for predictor in predictors
            for term, columns in predictor.terms.items()
        }
        widest = max(widths, key=lambda term: widths[term])
        culprit = f" ({widest!r} alone has {widths[widest]})" if widths[widest] > 1 else ""
        raise ValueError(
            f"There are more terms than rows: {len(names)} parameters{culprit}, counting the "
            f"dispersion, for {n_rows} rows. Simplify the formula."
        )
    if not design.layout.size:
        raise ValueError("The formulas leave nothing to estimate. Add a term or an intercept.")
    if len(set(names)) < len(names):
        repeated = max(names, key=names.count)
        raise ValueError(f"A column has the name of another parameter, {repeated!r}. Rename it.")


def _check_counts(design: TrainingDesign, family: Family) -> None:
    """Raise if the counts, or their bounds, leave a predictor with nothing to describe."""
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


def _check_groups(design: TrainingDesign, family: Family) -> None:
    """Raise if a factor has a level for each count, unless it stands in for a dispersion."""
    for grouping in design.groups.values():
        stands_for_dispersion = (
            "phi" not in family.labels and grouping.predictor == "mu" and len(grouping.columns) == 1
        )
        if len(grouping.levels) == design.n_counts and not stands_for_dispersion:
            raise ValueError(
                f"The grouping factor {grouping.factor!r} has as many levels as there are rows, so "
                "its effects cannot be told from the counts' own variation. Drop its term, or keep "
                "only an intercept in the mean, with family='Poisson'."
            )


def confounded(design: TrainingDesign) -> list[tuple[str, str]]:
    """List the random effects that the fixed terms already give to every level.

    Each is the key of a term, and the name of one of its columns.
    """
    return [
        (key, name)
        for key, term in design.by_level.items()
        for name, column in zip(term.columns, term.matrix.T, strict=True)
        if design.spans_levels(term.predictor, term.codes, column)
    ]
