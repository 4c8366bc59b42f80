"""SciPy's negative binomial confined to a range, with tails that do not underflow."""

import numpy as np

from pymc_cmp.counts import negative_binomial
from pymc_cmp.counts.scan import weighted_sum
from pymc_cmp.kernel import Parametrisation
from pymc_cmp.stats.parents import Numbers, Parent


class NegativeBinomial(Parent):
    """The failures before the n-th success, where p is the probability of a success.

    The kernel's eta is the log of the mean, n (1 - p) / p, and its phi is log n.
    """

    def __init__(self, n: Numbers, p: Numbers, lower: Numbers, upper: Numbers) -> None:
        self.n, self.p, lower, upper = np.broadcast_arrays(n, p, lower, upper)
        is_valid = (self.n > 0) & (self.n < np.inf) & (self.p > 0) & (self.p <= 1)
        with np.errstate(all="ignore"):
            eta = np.where(is_valid, np.log(self.n * (1 - self.p) / self.p), np.nan)
            phi = np.log(self.n)
        super().__init__(Parametrisation.NegativeBinomial, eta, phi, lower, upper)
        self._predictors = {"mu": eta, "phi": phi}

    def _select(self, is_selected: np.ndarray) -> "NegativeBinomial":
        """Return the distribution of the rows that a mask selects."""
        n, p, lower, upper = (
            np.broadcast_to(parameter, is_selected.shape)[is_selected]
            for parameter in (self.n, self.p, self.lower, self.upper)
        )
        return NegativeBinomial(n, p, lower, upper)

    def cumulants(self) -> tuple[np.ndarray, ...]:
        """Return the first four cumulants."""
        moments = negative_binomial.moments(self._predictors, self.lower, self.upper)
        return moments.mean, moments.variance, moments.third, moments.fourth

    def entropy(self) -> np.ndarray:
        """Return the entropy, -E[log P(Y)], by summing over the counts."""
        # A sum costs every row as many terms as the widest needs. So rows are summed together
        # only if their spreads are near the same power of 2. The spread here is at least the sd,
        # sqrt(n (1 - p)) / p, and at least 1 / p, the scale of the geometric tail.
        spread_classes = np.round(np.log2(np.sqrt(self.n + 1) / self.p))
        entropies = np.empty(self.n.shape)
        for spread_class in np.unique(spread_classes):
            is_in_class = np.asarray(spread_classes == spread_class)
            rows = self._select(is_in_class)
            entropies[is_in_class] = -weighted_sum(
                rows.log_pmf, rows.log_pmf, rows.centre(), rows.lower, rows.upper
            )
        return entropies

    def draw(self, rng: np.random.Generator, size: tuple[int, ...]) -> np.ndarray:
        """Draw an array of counts, from the same random numbers as SciPy's own."""
        shape = size or (1,)
        n = np.broadcast_to(self.n, shape)
        p = np.broadcast_to(self.p, shape)
        lower = np.broadcast_to(self.lower, shape)

        def draw_unconfined(rows: np.ndarray) -> np.ndarray:
            return rng.negative_binomial(n[rows], p[rows])

        # At p = 1 every draw is 0. It is let through, and then raised to its limit, which is lower.
        least = np.where(p < 1, lower, 0)
        counts = negative_binomial.draw(rng, self._predictors, least, self.upper, draw_unconfined)
        return np.maximum(counts, lower).astype(np.int64).reshape(size)
