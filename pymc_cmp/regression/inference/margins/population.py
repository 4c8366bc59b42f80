"""The error that a survey's average or total has because its rows are themselves a sample.

Another sample would give other estimates, and also other covariates and weights to average over.
This is Taylor linearisation with both sources, as for predictive margins (Graubard and Korn 1999).

Let a sum be S = sum_i w_i m_i, where m_i is row i's fitted value. Sampling unit u has the term
t_u = sum of w_i m_i over its rows; for an average, S times its share of the weights is subtracted.
Its influence on S is t_u plus its influence through the estimates, and the variance is the sum of
squared influences.

Let U hold the units' influences on the estimates, in coordinates where U'U = I, and let F be the
covariance factor of the sums by the delta method. Let T hold the terms, with a row for each sum and
a column for each unit. The influences are then F U' + T. Splitting T into its part along U and the
rest gives the covariance

    (F + T U)(F + T U)' + (T T' - T U U' T'),

in which T T' is taken about the mean of the terms.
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
        # Both have the shape (sums, units): the total of w_i m_i, and the total of |w_i|.
        self._terms = sparse.csr_array((n_sums, len(units.influences)))
        self._weights = self._terms.copy()

    def add(
        self, rows: np.ndarray, sums: np.ndarray, weights: np.ndarray, values: np.ndarray
    ) -> None:
        """Take in a block of rows.

        Each argument has an entry for each row of the block: its position among the training rows,
        the sum that it belongs to, its weight w_i in that sum, and its fitted value m_i.
        """
        positions = (sums, self._units.codes[rows])
        shape = self._terms.shape
        self._terms += sparse.csr_array((weights * values, positions), shape)
        # The two sides of a slope have weights of opposite signs, which must not cancel.
        self._weights += sparse.csr_array((np.abs(weights), positions), shape)

    @np.errstate(all="ignore")
    def added_to(self, sums: Linearised, is_total: bool) -> Linearised:
        """Return the sums with a covariance that allows for the sampling of the rows too."""
        terms = self._terms
        if not is_total:
            per_unit_weight = np.nan_to_num(sums.value / self._weights.sum(axis=1))
            terms = terms - sparse.diags_array(per_unit_weight) @ self._weights
        terms = sparse.csr_array(terms * np.sqrt(self._units.correction))
        terms.data[~np.isfinite(terms.data)] = 0

        along_estimates = terms @ self._units.influences  # T U
        totals = terms.sum(axis=1)
        n_units = terms.shape[1]
        centred_squares = (terms @ terms.T).toarray() - np.outer(totals, totals) / n_units

        # F starts with the columns of the estimates' root, which are those of U.
        factor = sums.factor.copy()
        n_columns = along_estimates.shape[1]
        if factor.shape[1] >= n_columns:
            factor[:, :n_columns] += along_estimates
        remainder = covariance_root(centred_squares - along_estimates @ along_estimates.T)
        return replace(sums, factor=np.hstack([factor, remainder]))
