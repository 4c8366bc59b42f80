"""Refit a model without each of its terms in turn."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_cmp._messages import listing, warn
from pymc_cmp.problems import AliasWarning, BoundaryWarning, ConvergenceWarning
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.estimates.point import PointEstimate
from pymc_cmp.regression.estimates.uncertainty import f_tail
from pymc_cmp.regression.inference.likelihood_ratio import (
    Nested,
    at_fitted_variances,
    by_likelihoods,
    has_same_mean,
    table_facts,
)
from pymc_cmp.regression.inference.smooths import SmoothTest, overlap_notes, smooth_tests
from pymc_cmp.regression.likelihood import Specification
from pymc_cmp.regression.optimize import highest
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
    smooths = smooth_tests(point)
    unidentified = point.spec.unidentified
    warn(*map(AliasWarning, overlap_notes(point.spec)))
    for label, design, on_boundary in _smaller(point.spec):
        if label in unidentified:
            rows[label] = np.nan, np.nan, np.nan, np.nan, np.nan, np.nan, "not identified"
            continue
        value, is_comparable = np.nan, not design.reml or has_same_mean(design, point.design)
        if is_comparable and (found := highest(design, point.family)).status != "stalled":
            value = found.value
        if label in smooths:
            test = _of_smooth(point, smooths[label])
        elif is_comparable:
            test = by_likelihoods(point, design, value, on_boundary)
        else:
            test = at_fitted_variances(point, design)
        aic = 2 * design.n_parameters - 2 * value
        note, sizes[label] = str(test.note or "Wood's test" * (label in smooths)), test.size
        rows[label] = test.df, test.df_denom, value, aic, test.statistic, test.pvalue, note
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="dropped"), _COLUMNS)
    if (failed := table["statistic"][1:].drop(unidentified, errors="ignore").isna()).any():
        remedy = point.family.domain if point.family.has_edge else "Use wald_test_terms()."
        text = f"Without {listing(failed.index[failed])} the fit did not converge, so it gets NaN."
        warn(ConvergenceWarning(f"{text} {remedy}"))
    unused = ["note"] * (not table["note"].any()) + ["df_denom"] * (not point.design.reml)
    return captioned(table.drop(columns=unused), "Deletions", table_facts(point, sizes))


def _of_smooth(point: PointEstimate, test: SmoothTest) -> Nested:
    """Give the summary's test, as a likelihood ratio has no known distribution here."""
    df, ratio = point.degrees.most, test.statistic / test.rank
    statistic = ratio if point.design.reml else test.statistic
    return Nested(statistic, test.rank, df, f_tail(ratio, test.rank, df))


def _smaller(spec: Specification) -> Iterator[tuple[str, TrainingDesign, int]]:
    """Yield each term's label, the design without it, and the variances that it sets to 0."""
    design = spec.design
    for name in design.predictors:
        for term in spec.designer.formulas.terms[name].outermost():
            smaller = design.replacing(name, spec.designer.without(name, term))
            yield design.term_label(name, term), smaller, 0
    for key, own in design.latent.items():
        smaller = replace(design, latent={k: x for k, x in design.latent.items() if k != key})
        if own.is_smooth:
            rest = spec.designer.without(own.predictor, own.factor)
            smaller = smaller.replacing(own.predictor, rest)
        label = design.term_label(own.predictor, str(own))
        yield label, smaller.identified(), own.n_variances
