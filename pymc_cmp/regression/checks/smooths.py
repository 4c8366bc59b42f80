"""Warnings on smooths: terms that overlap, covariates with far values, and curves that miss.

The first two show in the design. A curve that misses leaves a pattern in the residuals, and each
possible cause is a score test of the columns that would mend it:

- a ``by`` factor that is not in the formula: a constant for each of its levels;
- a covariate whose values are crowded: a spline of their ranks;
- too small a basis: one of twice the size.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_cmp._messages import as_label, listing, show
from pymc_cmp.problems import AliasWarning, FitWarning
from pymc_cmp.regression.checks.score_tests import ScoreTest, ScoreTester
from pymc_cmp.regression.checks.spacing import evener_covariate, is_crowded, main_range
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.design.overlaps import Overlap
from pymc_cmp.regression.formula import bases
from pymc_cmp.regression.formula.smooths import SmoothTerms
from pymc_cmp.regression.likelihood import Specification
from pymc_cmp.regression.optimize import Maximum
from pymc_cmp.regression.terms import Smooth

# A curve misses a pattern if a test's p-value is below this.
_SIGNIFICANT = 0.001
# A basis is tested once this share of it is in use.
_MOSTLY_USED = 0.6
# Values are far if the gap before them is this many times the span of the rest. From about there a
# P-spline is straight over the rest; the other bases last to some hundreds.
_FAR = 20.0
# From this multiple they are detached, and are named only if the curve misses.
_DETACHED = 2.0
# Beside detached values, this p-value is enough to say that it does.
_SUSPECT = 0.05
# A curve over crowded values is tested against a spline of their ranks, with this many knots.
_RANK_KNOTS = 6


class _TrainingSmooth:
    """One smooth of a formula, on the training rows.

    Attributes
    ----------
    written : SmoothTerms
        The smooth as the formula has it.
    name : str
        Its label in messages.
    covariates : ndarray
        What it is a function of, with a column for each argument.
    by : ndarray, pandas.Categorical or None
        The numbers that multiply it, or the factor whose levels each have a curve.
    curves : dict of Smooth
        The design's term for each of its curves.
    """

    def __init__(self, design: TrainingDesign, written: SmoothTerms) -> None:
        self.written = written
        self.table = design.table
        self.predictor = written.call.predictor
        self.name = design.term_label(self.predictor, written.name)
        self.covariates, self.by = written.covariates(self.table.frame, self.table.index)
        self.curves = {
            key: term
            for key, term in design.smooths.items()
            if term.predictor == self.predictor and term.factor in written.keys
        }

    def multiplier(self, curve: Smooth) -> np.ndarray:
        """Return, as a column, what one of the curves is multiplied by in each row."""
        if isinstance(self.by, np.ndarray):
            return self.by[:, None]
        has_curve = curve.matrix.any(axis=1)
        return has_curve[:, None]

    def as_given(self, j: int) -> pd.Series:
        """Return covariate ``j`` as the user would know it: a date as a date."""
        column = self.written.call.arguments[j].strip("`")
        if column in self.table.frame:
            return self.table.frame[column]
        return pd.Series(self.covariates[:, j])


class _Cause(NamedTuple):
    """A reason for which a curve may miss, with the test that points to it."""

    test: ScoreTest
    warning: FitWarning


def smooth_problems(spec: Specification, maximum: Maximum | None = None) -> list[FitWarning]:
    """Return at most one warning for each smooth, and one for each overlap that is unidentified.

    Without a converged ``maximum`` there are only those that the design itself shows.
    """
    problems: list[FitWarning] = [
        _unidentified(spec, overlap) for overlap in spec.overlaps if overlap.by_level
    ]
    for predictor in spec.design.predictors:
        to_test = []
        for written in spec.designer.formulas.smooths:
            if written.call.predictor != predictor:
                continue
            smooth = _TrainingSmooth(spec.design, written)
            if problem := _far_values(smooth):
                problems.append(problem)
            else:
                to_test.append(smooth)
        if maximum is not None:
            problems += _misfits(spec.design, to_test, ScoreTester(spec, maximum, predictor))
    return problems


# What the design alone shows


def _unidentified(spec: Specification, overlap: Overlap) -> AliasWarning:
    """Name the terms that share a line with a smooth's levels, and the ways to part them."""
    # Unlike a design's ``by_level``, this is the one smooth that has a curve for each level.
    by_level = overlap.by_level
    assert by_level
    assert by_level.curve

    def labelled(names: list[str]) -> str:
        return " and ".join(spec.design.term_label(overlap.predictor, name) for name in names)

    terms = [term for term in overlap.terms if term != "Intercept"]
    # An interaction such as h:x would hold the line again if x alone were dropped.
    formula = spec.designer.formulas.terms[overlap.predictor]
    interactions: list[str] = []
    for term in terms:
        for containing in formula.containing(term):
            if containing not in terms and containing not in interactions:
                interactions.append(containing)
    other_smooths = [smooth.name for smooth in overlap.sides if smooth is not by_level]
    rivals = labelled([*terms, *interactions, *other_smooths])

    remedy = f"Drop {rivals}, as the levels' curves hold a common trend already."
    arguments = by_level.call.arguments
    if other_smooths and overlap.needs_reference and not by_level.curve.has_reference:
        remedy += (
            f" Or write by=ordered({by_level.by}), for a curve of the first level and the others' "
            "differences from it."
        )
    elif interactions and not other_smooths and len(arguments) == 1:
        remedy += f" Or add {by_level.by}:{arguments[0]}, for a slope in each level."
    return AliasWarning(
        f"The data cannot tell {rivals} from {labelled([by_level.name])}: any straight line can be "
        "moved from the one to all the levels of the other. So these terms are not identified, and "
        f"have no test or plot of their own; predictions and marginal means hold. {remedy}"
    )


def _far_values(smooth: _TrainingSmooth) -> FitWarning | None:
    """Warn of the first of a smooth's covariates that has far values."""
    for j in range(smooth.covariates.shape[1]):
        if problem := _values_beyond_gap(smooth, j, _FAR):
            return problem
    return None


def _values_beyond_gap(smooth: _TrainingSmooth, j: int, ratio: float) -> FitWarning | None:
    """Name the rows in which covariate ``j`` lies outside its `main_range` for this ratio."""
    covariate = smooth.covariates[:, j]
    values = np.unique(covariate)
    low, high = main_range(values, ratio)
    far_rows = np.flatnonzero((covariate < low) | (covariate > high))
    if not len(far_rows):
        return None

    code = smooth.written.call.arguments[j]
    as_given = smooth.as_given(j)

    def shown(value: float) -> str:
        return as_label(as_given.iloc[(covariate == value).argmax()])

    remedy = "Correct or drop such rows; a code for a missing value should be NaN."
    if is_crowded(values[(low <= values) & (values <= high)]):
        remedy += f" If the values are real, smooth {evener_covariate(code, values)} instead."
    elif as_given.dtype.kind == "f":
        capped = code
        if low > values[0]:
            capped = f"pmax({capped}, {shown(low)})"
        if high < values[-1]:
            capped = f"pmin({capped}, {shown(high)})"
        remedy += f" If the values are real, smooth {capped} instead."

    labels = smooth.table.index[far_rows]
    where = f"in row {show(labels[0])}"
    if len(labels) > 1:
        where += f" (and far out in rows {listing(labels[1:], 5)})"
    return FitWarning(
        f"{code} is {shown(covariate[far_rows[0]])} {where}, far from its other values, which run "
        f"from {shown(low)} to {shown(high)}. That can flatten {smooth.name} where the data are. "
        f"{remedy}"
    )


# What the residuals show


def _misfits(
    design: TrainingDesign, smooths: list[_TrainingSmooth], tester: ScoreTester
) -> list[FitWarning]:
    """Name the likeliest cause of any pattern that each of a predictor's smooths leaves."""
    problems = []
    for smooth in smooths:
        if problem := _missing_factor(design, smooth, tester):
            problems.append(problem)
    if problems:  # The pattern of a missing factor could fail any other test.
        return problems

    for smooth in smooths:
        causes = _crowding(smooth, tester)
        if small_basis := _small_basis(smooth, tester):
            causes.append(small_basis)
        if causes:
            likeliest = max(causes, key=lambda cause: cause.test.excess)
            problems.append(likeliest.warning)
    return problems


def _missing_factor(
    design: TrainingDesign, smooth: _TrainingSmooth, tester: ScoreTester
) -> FitWarning | None:
    """Test a constant for each level of ``by``, which the centred curves do not have."""
    if not isinstance(smooth.by, pd.Categorical):
        return None
    codes = smooth.by.codes
    if _has_level_averages(design, smooth.predictor, codes):
        return None
    indicators = codes[:, None] == np.unique(codes)
    test = tester.beyond_fit(indicators)
    if test.pvalue >= _SIGNIFICANT:
        return None
    factor = smooth.written.by
    return FitWarning(
        f"Each curve of {smooth.name} is centred, so the model gives the levels of {factor} the "
        f"same average, and the data do not (p = {test.pvalue:.1g}). Add {factor} to the formula "
        "as a term of its own."
    )


def _has_level_averages(design: TrainingDesign, predictor: str, codes: np.ndarray) -> bool:
    """Tell whether a predictor gives each level of a factor an average of its own."""
    has_group_effects = any(
        term.predictor == predictor and term.is_within(codes) and "Intercept" in term.columns
        for term in design.groups.values()
    )
    return has_group_effects or design.spans_levels(predictor, codes.astype(np.intp))


def _crowding(smooth: _TrainingSmooth, tester: ScoreTester) -> list[_Cause]:
    """Test the curves against a spline of the ranks of each covariate whose values are crowded.

    One penalty holds over the whole range, so a long, empty tail stiffens the curve where the
    data are.
    """
    causes = []
    for j, code in enumerate(smooth.written.call.arguments):
        covariate = smooth.covariates[:, j]
        values, ranks = np.unique(covariate, return_inverse=True)
        if len(values) < 3 or not is_crowded(values):
            continue

        distinct_ranks = np.arange(len(values), dtype=float)[:, None]
        basis = bases.build("cr", distinct_ranks, min(_RANK_KNOTS, len(values)))
        spline = basis(distinct_ranks)[ranks, 1:]  # The first column is the constant.
        tests = [
            tester.beyond_fit(smooth.multiplier(curve) * spline) for curve in smooth.curves.values()
        ]
        test = ScoreTest.combined(tests)

        detached = _values_beyond_gap(smooth, j, _DETACHED)
        if test.pvalue >= (_SUSPECT if detached else _SIGNIFICANT):
            continue
        furthest = np.abs(covariate - np.median(values)).argmax()
        warning = detached or FitWarning(
            f"{smooth.name} is too stiff where most of the data are, and misses a pattern there "
            f"(p = {test.pvalue:.1g}). The values of {code} crowd into a small part of their "
            f"range, which reaches {as_label(smooth.as_given(j).iloc[furthest])} in row "
            f"{show(smooth.table.index[furthest])}. Smooth {evener_covariate(code, values)} "
            "instead."
        )
        causes.append(_Cause(test, warning))
    return causes


def _small_basis(smooth: _TrainingSmooth, tester: ScoreTester) -> _Cause | None:
    """Test each curve that uses most of its basis against a basis of twice the k."""
    mostly_used = [key for key in smooth.curves if tester.share_used(key) >= _MOSTLY_USED]
    if not mostly_used:
        return None
    richer_basis = smooth.written.richer(smooth.covariates)
    failed = {}
    for key in mostly_used:
        test = tester.beyond_bases(smooth.multiplier(smooth.curves[key]) * richer_basis)
        if test.pvalue < _SIGNIFICANT:
            failed[key] = test
    if not failed:
        return None

    if len(failed) == 1:
        [key] = failed
        finding = f"The basis of {key} is too small"
    else:
        finding = (
            f"The basis of {smooth.name} is too small in {len(failed)} of its "
            f"{len(smooth.curves)} curves"
        )
    worst = max(failed.values(), key=lambda test: test.excess)
    warning = FitWarning(
        f"{finding}: the residuals follow functions that it lacks (p = {worst.pvalue:.1g}). Double "
        "its k, or add a series or a field if they are only correlated."
    )
    return _Cause(ScoreTest.combined(list(failed.values())), warning)
