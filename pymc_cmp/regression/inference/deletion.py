"""Refit a model without each of its terms in turn, as R's ``drop1`` does.

A term is tested by the ratio of the two likelihoods, with two exceptions. A smooth has Wood's test.
Under REML a fixed term of the mean has an F test, since restricted likelihoods with different fixed
effects cannot be compared.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_cmp._messages import listing, warn
from pymc_cmp.problems import AliasWarning, BoundaryWarning, ConvergenceWarning
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.estimates.point import PointEstimate
from pymc_cmp.regression.estimates.uncertainty import f_tail
from pymc_cmp.regression.inference.likelihood_ratio import (
    NestedTest,
    at_fitted_variances,
    by_likelihoods,
    has_same_mean,
    table_facts,
)
from pymc_cmp.regression.inference.smooths import SmoothTest, overlap_notes, smooth_tests
from pymc_cmp.regression.likelihood import Specification
from pymc_cmp.regression.optimize import highest
from pymc_cmp.regression.reports import captioned


class _Deletion(NamedTuple):
    """A term's label, the design without the term, and the number of variances thus set to 0."""

    label: str
    design: TrainingDesign
    n_on_boundary: int


class _Row(NamedTuple):
    """A row of the table. The fields are its columns."""

    df: float = np.nan
    df_denom: float = np.nan
    llf: float = np.nan
    aic: float = np.nan
    statistic: float = np.nan
    pvalue: float = np.nan
    note: str = ""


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
    smooths = smooth_tests(point)
    unidentified = point.spec.unidentified
    warn(*map(AliasWarning, overlap_notes(point.spec)))

    rows = {"<none>": _Row(llf=point.maximum.value, aic=_aic(point.design, point.maximum.value))}
    true_sizes = {}
    for deletion in _deletions(point.spec):
        label = deletion.label
        if label in unidentified:
            rows[label] = _Row(note="not identified")
        else:
            rows[label], true_sizes[label] = _test_deletion(point, deletion, smooths.get(label))
    table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="dropped"), _Row._fields)

    has_failed = table["statistic"].iloc[1:].drop(unidentified, errors="ignore").isna()
    if has_failed.any():
        terms = listing(has_failed.index[has_failed])
        remedy = point.family.domain if point.family.has_edge else "Use wald_test_terms()."
        text = f"Without {terms} the fit did not converge, so it gets NaN. {remedy}"
        warn(ConvergenceWarning(text))
    if not table["note"].any():
        table = table.drop(columns="note")
    if not point.design.reml:
        table = table.drop(columns="df_denom")
    return captioned(table, "Deletions", table_facts(point, true_sizes))


def _aic(design: TrainingDesign, llf: float) -> float:
    return 2 * design.n_parameters - 2 * llf


def _test_deletion(
    point: PointEstimate, deletion: _Deletion, smooth_test: SmoothTest | None
) -> tuple[_Row, float]:
    """Refit without one term. Return its row of the table, and the true size of its test."""
    smaller = deletion.design
    is_comparable = not smaller.reml or has_same_mean(smaller, point.design)
    llf = np.nan
    if is_comparable:
        maximum = highest(smaller, point.family)
        if maximum.status != "stalled":
            llf = maximum.value

    if smooth_test is not None:
        test = _as_nested(point, smooth_test)
        note = "Wood's test"
    else:
        if is_comparable:
            test = by_likelihoods(point, smaller, llf, deletion.n_on_boundary)
        else:
            test = at_fitted_variances(point, smaller)
        note = str(test.note or "")
    row = _Row(test.df, test.df_denom, llf, _aic(smaller, llf), test.statistic, test.pvalue, note)
    return row, test.size


def _as_nested(point: PointEstimate, test: SmoothTest) -> NestedTest:
    """Restate a smooth's test for this table. A likelihood ratio would have no known null."""
    df_denom = point.degrees.most
    f_statistic = test.statistic / test.rank
    shown = f_statistic if point.design.reml else test.statistic
    return NestedTest(shown, test.rank, df_denom, f_tail(f_statistic, test.rank, df_denom))


def _deletions(spec: Specification) -> Iterator[_Deletion]:
    """Yield each fixed term that no interaction contains, and then each latent term."""
    design = spec.design
    for name in design.predictors:
        for fixed_term in spec.designer.formulas.terms[name].outermost():
            smaller = design.replacing(name, spec.designer.without(name, fixed_term))
            yield _Deletion(design.term_label(name, fixed_term), smaller, n_on_boundary=0)
    for key, term in design.latent.items():
        others = dict(design.latent)
        del others[key]
        smaller = replace(design, latent=others)
        if term.is_smooth:  # Its unpenalised part is among the fixed terms, and goes too.
            predictor = spec.designer.without(term.predictor, term.factor)
            smaller = smaller.replacing(term.predictor, predictor)
        label = design.term_label(term.predictor, str(term))
        yield _Deletion(label, smaller.identified(), term.n_variances)
