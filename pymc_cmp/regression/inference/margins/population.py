r"""The error that a survey's average or total has because its rows are themselves a sample.

Another sample would give other estimates, and also other covariates and weights to average over. So
a sampling unit's influence is that on the estimates plus its own term in the sum, less for an
average its share of the result. The variance is the sum of the squared influences.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from pymc_cmp.regression.estimates.point import SamplingUnits
from pymc_cmp.regression.estimates.uncertainty import Linearised
from pymc_cmp.regression.estimates.unseen import covariance_root


class UnitTerms:
    """Gathers each sampling unit's term in each of some sums, a block of rows at a time."""

    def __init__(self, units: SamplingUnits, n_sums: int) -> None:
        self._units = units
        self._terms = sparse.csr_array((n_sums, len(units.influences)))
        self._weights = self._terms.copy()

    def add(
        self, rows: np.ndarray, sums: np.ndarray, weights: np.ndarray, values: np.ndarray
    ) -> None:
        """Take in some training rows, each with the sum that it is in, its weight and its value."""
        places = sums, self._units.codes[rows]
        self._terms += sparse.csr_array((weights * values, places), self._terms.shape)
        # The two sides of a slope have weights of opposite signs.
        self._weights += sparse.csr_array((np.abs(weights), places), self._terms.shape)

    @np.errstate(all="ignore")
    def added_to(self, estimates: Linearised, is_total: bool) -> Linearised:
        """Return the sums with the whole of their covariance."""
        terms = self._terms
        if not is_total:
            for_each_weight = np.nan_to_num(estimates.value / self._weights.sum(axis=1))
            terms = terms - sparse.diags_array(for_each_weight) @ self._weights
        terms = sparse.csr_array(terms * np.sqrt(self._units.correction))
        terms.data[~np.isfinite(terms.data)] = 0
        # The terms are split into their part along the estimates' influences, and the rest.
        along = terms @ self._units.influences
        totals = terms.sum(axis=1)
        squares = (terms @ terms.T).toarray() - np.outer(totals, totals) / terms.shape[1]
        factor = estimates.factor.copy()
        if factor.shape[1] >= along.shape[1]:
            factor[:, : along.shape[1]] += along
        rest = covariance_root(squares - along @ along.T)
        return replace(estimates, factor=np.hstack([factor, rest]))
