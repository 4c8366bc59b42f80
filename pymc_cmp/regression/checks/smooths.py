"""Warnings on smooths: terms that overlap, covariates with far values, and curves that miss."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, special

from pymc_cmp._messages import as_label, listing, show
from pymc_cmp.problems import AliasWarning, FitWarning
from pymc_cmp.regression.design.overlaps import Overlap, unit_columns
from pymc_cmp.regression.formula import bases
from pymc_cmp.regression.formula.smooths import SmoothTerms
from pymc_cmp.regression.likelihood import Specification
from pymc_cmp.regression.optimize import Maximum
from pymc_cmp.regression.terms import Smooth

# A basis is tested once this share of it is in use. A curve misses at this p-value.
_USED, _SIGNIFICANT = 0.6, 0.001
# Values are far if the gap before them is this many times the span of the rest. From about there a
# P-spline is straight over the rest; the other bases last to some hundreds.
_FAR = 20.0
# From this multiple they are named if the curve misses, for which this p-value is then enough.
_DETACHED, _SUSPECT = 2.0, 0.05
# The rest must have this many distinct values, or they are a design's few doses.
_LEAST_REST = 5
# Values are crowded if the middle half of them take up less than this share of their range. For
# 1,000 normal ones it is 0.2, and for exponential ones 0.15.
_CROWDED = 0.125
# A curve over crowded values is tested against a spline of their ranks, with this many knots.
_RANK_KNOTS = 6
# A direction among columns of length 1 is rounding if it is shorter than this.
_COLLINEAR = 1e-10


def smooth_problems(spec: Specification, found: Maximum | None = None) -> list[FitWarning]:
    """Return at most one warning for each smooth, and one for each overlap that is unidentified.

    Without a converged maximum there are only those that the design itself shows.
    """
    problems: list[FitWarning] = [_unidentified(spec, x) for x in spec.overlaps if x.by_level]
    for name in spec.design.predictors:
        sides = [side for side in spec.designer.formulas.smooths if side.call.predictor == name]
        untroubled = []
        for smooth in (_Fitted(spec, side) for side in sides):
            if problem := _far_values(smooth):
                problems.append(problem)
            else:
                untroubled.append(smooth)
        if found:
            problems += _misfits(untroubled, _Residuals(spec, found, name))
    return problems


def _unidentified(spec: Specification, overlap: Overlap) -> AliasWarning:
    """Name the terms that share a line with a smooth's levels, and the ways to part them."""
    side = overlap.by_level
    assert side
    assert side.curve
    # An interaction such as h:x would hold the line again if x alone were dropped.
    formula = spec.designer.formulas.terms[overlap.predictor]
    terms = [term for term in overlap.terms if term != "Intercept"]
    interactions = [x for term in terms for x in formula.containing(term) if x not in terms]
    smooths = [other.name for other in overlap.sides if other is not side]

    def named(names: list[str]) -> str:
        return " and ".join(spec.design.term_label(overlap.predictor, name) for name in names)

    common = named([*terms, *dict.fromkeys(interactions), *smooths])
    remedy = f"Drop {common}, as the levels' curves hold a common trend already."
    if smooths and overlap.needs_reference and not side.curve.has_reference:
        remedy += (
            f" Or write by=ordered({side.by}), for a curve of the first level and the others' "
            "differences from it."
        )
    elif interactions and not smooths and len(side.call.arguments) == 1:
        remedy += f" Or add {side.by}:{side.call.arguments[0]}, for a slope in each level."
    return AliasWarning(
        f"The data cannot tell {common} from {named([side.name])}: any straight line can be moved "
        "from the one to all the levels of the other. So these terms are not identified, and have "
        f"no test or plot of their own; predictions and marginal means hold. {remedy}"
    )


class _Fitted:
    """One smooth of a formula on the training rows, with the term of each of its curves."""

    def __init__(self, spec: Specification, side: SmoothTerms) -> None:
        self.side = side
        self.table = spec.design.table
        self.predictor = side.call.predictor
        self.name = spec.design.term_label(self.predictor, side.name)
        self.x, self.by = side.covariates(self.table.frame, self.table.index)
        self.terms = {
            key: term
            for key, term in spec.design.smooths.items()
            if term.predictor == self.predictor and term.factor in side.keys
        }

    def multiple(self, term: Smooth) -> np.ndarray:
        """Return, as a column, what a curve is multiplied by in each row."""
        is_number = isinstance(self.by, np.ndarray)
        return (self.by if is_number else term.matrix.any(axis=1))[:, None]

    def as_given(self, j: int) -> pd.Series:
        """Return covariate ``j`` as the user would know it: a date as a date."""
        column = self.side.call.arguments[j].strip("`")
        return self.table.frame[column] if column in self.table.frame else pd.Series(self.x[:, j])


class _Score(NamedTuple):
    """A score test: a chi-squared statistic and its degrees of freedom."""

    statistic: float
    df: int

    @property
    def pvalue(self) -> float:
        return special.chdtrc(self.df, self.statistic) if self.df else 1.0

    @property
    def excess(self) -> float:
        """The statistic in standard deviations, which ranks tests whose p-values underflow."""
        return (self.statistic - self.df) / np.sqrt(2 * max(self.df, 1))


class _Residuals:
    """Score tests of further columns in one predictor, at a maximum.

    With the rows' information W and scores s, the residuals r = s / sqrt(W) are about standard
    normal. Further columns Z are tested by the length of r in the span of what the model's own
    columns leave of sqrt(W) Z.
    """

    def __init__(self, spec: Specification, found: Maximum, name: str) -> None:
        self._design = spec.design
        self._family = spec.family
        self._found = found
        self._name = name

    @cached_property
    def _rows(self) -> tuple[np.ndarray, np.ndarray, float]:
        """sqrt(W), r, and the variance of r, which is taken to be at least 1."""
        design, name = self._design, self._name
        at = design.at(self._found.estimates)
        rows = self._family.log_pmf(design.response, at, True, design.log_factorial)
        information = np.abs(rows.second[name, name]) * design.weights
        root = np.sqrt(information.clip(1e-300))
        # Counts that vary more than the family allows would otherwise fail every test.
        spread = max(design.weights @ rows.first[name] ** 2 / information.sum(), 1)
        return root[:, None], rows.first[name] * design.weights / root, spread

    @cached_property
    def _smooths(self) -> dict[str, Smooth]:
        return {key: x for key, x in self._design.smooths.items() if x.predictor == self._name}

    def _sds(self, key: str) -> np.ndarray:
        """Return the prior sd of each of a curve's effects."""
        return self._smooths[key].whole_factor(self._design.theta(self._found.params)[key])

    @cached_property
    def _columns(self) -> np.ndarray:
        """The predictor's columns and then those of its smooths, times sqrt(W)."""
        curves = [term.matrix for term in self._smooths.values()]
        return self._rows[0] * np.hstack([self._design.predictors[self._name].matrix, *curves])

    @cached_property
    def _unpenalised_span(self) -> np.ndarray:
        """Curves that overlap have columns in common, which count once."""
        return linalg.orth(unit_columns(self._columns), _COLLINEAR)

    @cached_property
    def _penalised_span(self) -> tuple[np.ndarray, np.ndarray]:
        """The span and the residuals, with each effect's prior as one more row (Wood 2017, 5.8)."""
        effects = self._design.effects(self._found.estimates)
        sds = np.concatenate([self._sds(key) for key in self._smooths])
        standardised = np.concatenate([effects[key].ravel() for key in self._smooths]) / sds
        fixed = self._columns.shape[1] - len(sds)
        priors = np.eye(len(sds), fixed + len(sds), fixed)
        span = np.linalg.qr(np.vstack([self._columns * np.r_[np.ones(fixed), sds], priors]))[0]
        return span, np.r_[self._rows[1], -standardised]

    def has_levels(self, codes: np.ndarray) -> bool:
        """Tell whether the predictor gives each level of a factor an average of its own."""
        groups = (x for x in self._design.groups.values() if x.predictor == self._name)
        has_effects = any(x.is_within(codes) and "Intercept" in x.columns for x in groups)
        return has_effects or self._design.spans_levels(self._name, codes.astype(np.intp))

    def share_used(self, key: str) -> float:
        """Return roughly the share of a curve's penalised columns that the fit has used."""
        information = self._rows[0][:, 0] ** 2 @ self._smooths[key].matrix ** 2
        return (1 - 1 / (1 + information * self._sds(key) ** 2)).mean()

    def beyond_bases(self, columns: np.ndarray) -> _Score:
        """Test what the smooths could not give of some columns, even without their penalties."""
        root, residuals, _ = self._rows
        return self._test(
            unit_columns(root * columns), self._unpenalised_span, residuals, least=1e-6
        )

    def beyond_fit(self, columns: np.ndarray) -> _Score:
        """Test the directions of some columns that the smooths, as penalised, mostly leave out."""
        span, residuals = self._penalised_span
        axes = linalg.orth(self._rows[0] * columns)
        padded = np.pad(axes, [(0, len(span) - len(axes)), (0, 0)])
        return self._test(padded, span, residuals, least=0.5)

    def _test(
        self, columns: np.ndarray, span: np.ndarray, residuals: np.ndarray, least: float
    ) -> _Score:
        axes, sizes, _ = np.linalg.svd(columns - span @ (span.T @ columns), full_matrices=False)
        scores = residuals @ axes[:, sizes > least]
        return _Score(scores @ scores / self._rows[2], len(scores))


def _misfits(smooths: list[_Fitted], residuals: _Residuals) -> list[FitWarning]:
    """Name the likeliest cause of any pattern that each smooth leaves in the residuals."""
    missing = [problem for smooth in smooths if (problem := _missing_factor(smooth, residuals))]
    if missing:  # Its pattern could fail any other test.
        return missing
    problems = []
    for smooth in smooths:
        if causes := [*_crowding(smooth, residuals), *_small_basis(smooth, residuals)]:
            problems.append(max(causes, key=lambda cause: cause[0].excess)[1])
    return problems


def _missing_factor(smooth: _Fitted, residuals: _Residuals) -> FitWarning | None:
    """Test a constant for each level of ``by``, which the centred curves do not have."""
    if not isinstance(smooth.by, pd.Categorical) or residuals.has_levels(smooth.by.codes):
        return None
    test = residuals.beyond_fit(smooth.by.codes[:, None] == np.unique(smooth.by.codes))
    if test.pvalue >= _SIGNIFICANT:
        return None
    return FitWarning(
        f"Each curve of {smooth.name} is centred, so the model gives the levels of "
        f"{smooth.side.by} the same average, and the data do not (p = {test.pvalue:.1g}). Add "
        f"{smooth.side.by} to the formula as a term of its own."
    )


def _small_basis(smooth: _Fitted, residuals: _Residuals) -> list[tuple[_Score, FitWarning]]:
    """Test each curve that uses most of its basis against a basis of twice the k."""
    full = {key: x for key, x in smooth.terms.items() if residuals.share_used(key) >= _USED}
    if not full:
        return []
    richer = smooth.side.richer(smooth.x)
    tests = {key: residuals.beyond_bases(smooth.multiple(x) * richer) for key, x in full.items()}
    failed = {key: test for key, test in tests.items() if test.pvalue < _SIGNIFICANT}
    if not failed:
        return []
    subject, where = next(iter(failed)), ""
    if len(failed) > 1:
        subject, where = smooth.name, f" in {len(failed)} of its {len(smooth.terms)} curves"
    worst = max(failed.values(), key=lambda test: test.excess)
    warning = FitWarning(
        f"The basis of {subject} is too small{where}: the residuals follow functions that it lacks "
        f"(p = {worst.pvalue:.1g}). Double its k, or add a series or a field if they are only "
        "correlated."
    )
    return [(_together(list(failed.values())), warning)]


def _together(tests: list[_Score]) -> _Score:
    """Join tests on different rows."""
    return _Score(sum(test.statistic for test in tests), sum(test.df for test in tests))


def _is_crowded(values: np.ndarray) -> bool:
    """Tell whether most of some distinct values, in order, lie in a small part of their range."""
    lower, upper = np.quantile(values, [0.25, 0.75])
    extent = values[-1] - values[0]
    return upper - lower < _CROWDED * extent or np.diff(values).max() > extent / 2


def _crowding(smooth: _Fitted, residuals: _Residuals) -> list[tuple[_Score, FitWarning]]:
    """Test the curves against a spline of the ranks of each covariate whose values are crowded.

    One penalty holds over the whole range, so a long, empty tail stiffens the curve where the
    data are.
    """
    causes = []
    for j, code in enumerate(smooth.side.call.arguments):
        values, ranks = np.unique(smooth.x[:, j], return_inverse=True)
        if len(values) < 3 or not _is_crowded(values):
            continue
        points = np.arange(len(values), dtype=float)[:, None]
        spline = bases.build("cr", points, min(_RANK_KNOTS, len(values)))(points)[ranks, 1:]
        terms = smooth.terms.values()
        test = _together([residuals.beyond_fit(smooth.multiple(x) * spline) for x in terms])
        detached = _far_in(smooth, j, _DETACHED)
        if test.pvalue >= (_SUSPECT if detached else _SIGNIFICANT):
            continue
        row = np.abs(smooth.x[:, j] - np.median(values)).argmax()
        warning = detached or FitWarning(
            f"{smooth.name} is too stiff where most of the data are, and misses a pattern there "
            f"(p = {test.pvalue:.1g}). The values of {code} crowd into a small part of their "
            f"range, which reaches {as_label(smooth.as_given(j).iloc[row])} in row "
            f"{show(smooth.table.index[row])}. Smooth {_evener(code, values)} instead."
        )
        causes.append((test, warning))
    return causes


def _evener(code: str, values: np.ndarray) -> str:
    """Name a transformation under which some distinct values are not crowded."""
    if values[0] > 0 and not _is_crowded(np.log(values)):
        return f"log({code})"
    if values[0] == 0 and not _is_crowded(np.log1p(values)):
        return f"log1p({code})"
    return "a column of their ranks"


def _last_before_gap(values: np.ndarray, ratio: float) -> float:
    """Return the last of some distinct values, in order, before a wide gap in their upper half.

    A gap is wide at ``ratio`` times the span from the lower quartile up to it. The quartile, and
    not the least value, as there may be far values on that side too.
    """
    places = np.arange(max((len(values) - 1) // 2, _LEAST_REST - 1), len(values) - 1)
    is_wide = np.diff(values)[places] > ratio * (values[places] - values[len(values) // 4])
    return values[places[is_wide.argmax()]] if is_wide.any() else values[-1]


def _far_values(smooth: _Fitted) -> FitWarning | None:
    """Warn of the first covariate that has far values."""
    problems = (_far_in(smooth, j, _FAR) for j in range(smooth.x.shape[1]))
    return next(filter(None, problems), None)


def _far_in(smooth: _Fitted, j: int, ratio: float) -> FitWarning | None:
    """Name the rows in which covariate ``j`` lies beyond a wide gap, on either side."""
    x, given = smooth.x[:, j], smooth.as_given(j)
    values = np.unique(x)
    low = -_last_before_gap(-values[::-1], ratio)
    high = _last_before_gap(values, ratio)
    rows = np.flatnonzero((x < low) | (x > high))
    if not len(rows):
        return None
    code = capped = smooth.side.call.arguments[j]
    far, least, most = (
        as_label(given.iloc[(x == end).argmax()]) for end in (x[rows[0]], low, high)
    )
    labels = smooth.table.index[rows]
    others = f" (and far out in rows {listing(labels[1:], 5)})" if len(rows) > 1 else ""
    remedy = "Correct or drop such rows; a code for a missing value should be NaN."
    if _is_crowded(values[(low <= values) & (values <= high)]):
        remedy += f" If the values are real, smooth {_evener(code, values)} instead."
    elif given.dtype.kind == "f":
        capped = f"pmax({capped}, {least})" if low > values[0] else capped
        capped = f"pmin({capped}, {most})" if high < values[-1] else capped
        remedy += f" If the values are real, smooth {capped} instead."
    return FitWarning(
        f"{code} is {far} in row {show(labels[0])}{others}, far from its other values, which run "
        f"from {least} to {most}. That can flatten {smooth.name} where the data are. {remedy}"
    )
