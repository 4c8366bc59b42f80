"""Score tests of further columns in a predictor that has smooths.

Let W be the rows' information on the predictor, and s their scores. The residuals r = s / sqrt(W)
are about standard normal. To test further columns Z:

1. Take out of sqrt(W) Z its projection on the model's own columns, also times sqrt(W).
2. Keep the directions in which enough is left.
3. The squared length of r in those directions, over the variance of r, is about chi-squared, with
   a degree of freedom for each direction.

The model's own columns count either without their penalties, or with each effect's prior as one
more row, as in penalised least squares (Wood 2017).
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from pymc_cmp.regression.design.overlaps import unit_columns
from pymc_cmp.regression.likelihood import Specification
from pymc_cmp.regression.optimize import Maximum
from pymc_cmp.regression.terms import Smooth

# A direction among columns of length 1 is rounding if it is shorter than this.
_COLLINEAR = 1e-10
# A direction of length 1 is outside the unpenalised bases if they leave this much of it.
_OUTSIDE_BASES = 1e-6
# The penalised fit leaves a little of every direction. It mostly leaves one out from this much on.
_OUTSIDE_FIT = 0.5


class ScoreTest(NamedTuple):
    """A chi-squared statistic and its degrees of freedom."""

    statistic: float
    df: int

    @classmethod
    def combined(cls, tests: Sequence["ScoreTest"]) -> "ScoreTest":
        """Join tests that are independent, as those on different rows are."""
        return cls(sum(test.statistic for test in tests), sum(test.df for test in tests))

    @property
    def pvalue(self) -> float:
        """The chi-squared's upper tail; 1 if there was nothing to test."""
        return special.chdtrc(self.df, self.statistic) if self.df else 1.0

    @property
    def excess(self) -> float:
        """The statistic in standard deviations, which ranks tests whose p-values underflow."""
        return (self.statistic - self.df) / np.sqrt(2 * max(self.df, 1))


class _Working(NamedTuple):
    """The rows as those of a weighted least-squares problem."""

    root_weights: np.ndarray  # sqrt(W), as a column
    residuals: np.ndarray  # r
    variance: float  # of r, and at least 1


class _Regression(NamedTuple):
    """What further columns are tested against."""

    span: np.ndarray  # an orthonormal basis of the model's own columns
    residuals: np.ndarray  # one for each row of that basis


class ScoreTester:
    """Tests further columns in one predictor, at a maximum. It computes nothing until asked."""

    def __init__(self, spec: Specification, maximum: Maximum, predictor: str) -> None:
        self._design = spec.design
        self._family = spec.family
        self._maximum = maximum
        self._predictor = predictor

    def beyond_bases(self, columns: np.ndarray) -> ScoreTest:
        """Test what the smooths could not give of some columns, even without their penalties."""
        weighted = unit_columns(self._working.root_weights * columns)
        return self._test(weighted, self._unpenalised, _OUTSIDE_BASES)

    def beyond_fit(self, columns: np.ndarray) -> ScoreTest:
        """Test the directions of some columns that the smooths, as penalised, mostly leave out."""
        directions = linalg.orth(self._working.root_weights * columns)
        n_prior_rows = len(self._penalised.span) - len(directions)
        padded = np.pad(directions, [(0, n_prior_rows), (0, 0)])
        return self._test(padded, self._penalised, _OUTSIDE_FIT)

    def share_used(self, key: str) -> float:
        """Return roughly the share of a curve's penalised columns that the fit has used.

        Each column counts as the effective degrees of freedom that it would have by itself:
        I sd^2 / (1 + I sd^2), for the information I on its effect, and that effect's prior sd.
        """
        information = self._working.root_weights[:, 0] ** 2 @ self._smooths[key].matrix ** 2
        return (1 - 1 / (1 + information * self._prior_sds(key) ** 2)).mean()

    def _test(self, columns: np.ndarray, model: _Regression, least_left: float) -> ScoreTest:
        """Test the directions of some weighted columns of which the model leaves enough."""
        left_over = columns - model.span @ (model.span.T @ columns)
        directions, lengths, _ = np.linalg.svd(left_over, full_matrices=False)
        scores = model.residuals @ directions[:, lengths > least_left]
        return ScoreTest(scores @ scores / self._working.variance, df=len(scores))

    @cached_property
    def _working(self) -> _Working:
        design = self._design
        at = design.at(self._maximum.estimates)
        log_pmf = self._family.log_pmf(design.response, at, True, design.log_factorial)
        scores = log_pmf.first[self._predictor]
        information = np.abs(log_pmf.second[self._predictor, self._predictor]) * design.weights
        root_weights = np.sqrt(information.clip(1e-300))
        # Counts that vary more than the family allows would otherwise fail every test.
        variance = max(design.weights @ scores**2 / information.sum(), 1)
        return _Working(root_weights[:, None], scores * design.weights / root_weights, variance)

    @cached_property
    def _smooths(self) -> dict[str, Smooth]:
        """The predictor's curves, by their keys."""
        smooths = self._design.smooths
        return {key: term for key, term in smooths.items() if term.predictor == self._predictor}

    def _prior_sds(self, key: str) -> np.ndarray:
        """Return the prior sd of each of a curve's effects."""
        theta = self._design.theta(self._maximum.params)[key]
        return self._smooths[key].whole_factor(theta)

    @cached_property
    def _model_columns(self) -> np.ndarray:
        """The predictor's columns and then those of its smooths, times sqrt(W)."""
        fixed = self._design.predictors[self._predictor].matrix
        curves = [term.matrix for term in self._smooths.values()]
        return self._working.root_weights * np.hstack([fixed, *curves])

    @cached_property
    def _unpenalised(self) -> _Regression:
        """The model without its penalties. Columns that curves have in common count once."""
        span = linalg.orth(unit_columns(self._model_columns), _COLLINEAR)
        return _Regression(span, self._working.residuals)

    @cached_property
    def _penalised(self) -> _Regression:
        """The model with its effects standardised, and a row that observes each of those as 0."""
        effects = self._design.effects(self._maximum.estimates)
        sds = np.concatenate([self._prior_sds(key) for key in self._smooths])
        standardised = np.concatenate([effects[key].ravel() for key in self._smooths]) / sds

        n_fixed = self._model_columns.shape[1] - len(sds)
        data_rows = self._model_columns * np.concatenate([np.ones(n_fixed), sds])
        prior_rows = np.eye(len(sds), n_fixed + len(sds), k=n_fixed)
        span, _ = np.linalg.qr(np.vstack([data_rows, prior_rows]))
        return _Regression(span, np.concatenate([self._working.residuals, -standardised]))
