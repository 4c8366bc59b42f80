"""Refit a model without each of its terms in turn."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_cmp._messages import listing, warn
from pymc_cmp.problems import BoundaryWarning, ConvergenceWarning
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.estimates.point import PointEstimate
from pymc_cmp.regression.inference.likelihood_ratio import (
    at_fitted_variances,
    by_likelihoods,
    has_same_mean,
    table_facts,
)
from pymc_cmp.regression.likelihood import Specification
from pymc_cmp.regression.optimize import maximize
from pymc_cmp.regression.reports import captioned

_COLUMNS = ["df", "df_denom", "llf", "aic", "statistic", "pvalue", "note"]


def drop1(point: PointEstimate) -> pd.DataFrame:
    """Return the table of ``CMPResults.drop1``."""
    if not point.family.has_likelihood:
        raise ValueError(
            "A quasi-Poisson fit has no likelihood to take ratios of. Use wald_test_terms(), or "
            "anova() for F tests."
        )
    point.require_maximum("drop1")
    if point.maximum.status != "converged":
        warn(BoundaryWarning("The fit has no interior maximum, so its tests may mislead."))
    size, llf = point.design.n_parameters, point.maximum.value
    rows, sizes = {"<none>": (np.nan, np.nan, llf, 2 * size - 2 * llf, np.nan, np.nan, "")}, {}
    for label, design, on_boundary in _smaller(point.spec):
        if design.reml and not has_same_mean(design, point.design):
            value, test = np.nan, at_fitted_variances(point, design)
        else:
            found = maximize(design, point.family)
            value = np.nan if found.status == "stalled" else found.value
            test = by_likelihoods(point, design, value, on_boundary)
        aic, note, sizes[label] = 2 * (size - test.df) - 2 * value, str(test.note or ""), test.size
        rows[label] = test.df, test.df_denom, value, aic, test.statistic, test.pvalue, note
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="dropped"), _COLUMNS)
    if (failed := table["statistic"][1:].isna()).any():
        remedy = point.family.domain if point.family.has_edge else "Use wald_test_terms()."
        text = f"Without {listing(failed.index[failed])} the fit did not converge, so it gets NaN."
        warn(ConvergenceWarning(f"{text} {remedy}"))
    unused = ["note"] * (not table["note"].any()) + ["df_denom"] * (not point.design.reml)
    return captioned(table.drop(columns=unused), "Deletions", table_facts(point, sizes))


def _smaller(spec: Specification) -> Iterator[tuple[str, TrainingDesign, int]]:
    """Yield each term's label, the design without it, and the variances that it sets to 0."""
    design = spec.design
    for name in design.predictors:
        for term in spec.designer.formulas.terms[name].outermost():
            smaller = design.replacing(name, spec.designer.without(name, term))
            yield design.term_label(name, term), smaller, 0
    for key, own in design.latent.items():
        smaller = replace(design, latent={k: x for k, x in design.latent.items() if k != key})
        label = design.term_label(own.predictor, str(own))
        yield label, smaller.identified(), len(own.columns) * own.is_random
