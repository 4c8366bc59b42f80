"""SciPy's negative binomial confined to a range, with tails that do not underflow."""

from typing import Any

import numpy as np

from pymc_cmp.counts import negative_binomial
from pymc_cmp.counts.scan import weighted_sum
from pymc_cmp.kernel import Parametrisation
from pymc_cmp.stats.parents import Parent


class NegativeBinomial(Parent):
    """The failures before the n-th success, where p is the probability of a success."""

    def __init__(self, n: Any, p: Any, lower: Any, upper: Any) -> None:
        self.n, self.p, lower, upper = np.broadcast_arrays(n, p, lower, upper)
        is_valid = (self.n > 0) & (self.n < np.inf) & (self.p > 0) & (self.p <= 1)
        with np.errstate(all="ignore"):
            eta = np.where(is_valid, np.log(self.n * (1 - self.p) / self.p), np.nan)
            self._at = {"mu": eta, "phi": np.log(self.n)}
        super().__init__(Parametrisation.NegativeBinomial, (eta, self._at["phi"]), lower, upper)

    def _rows(self, rows: np.ndarray) -> "NegativeBinomial":
        columns = self.n, self.p, self.lower, self.upper
        return NegativeBinomial(*(np.broadcast_to(x, rows.shape)[rows] for x in columns))

    def cumulants(self) -> tuple[np.ndarray, ...]:
        """Return the first four cumulants."""
        return negative_binomial.moments(self._at, self.lower, self.upper)[:4]

    def expect(self, function: Any) -> np.ndarray:
        """Return the expected value of a function, by summing."""
        return weighted_sum(function, self.log_pmf, self.centre(), self.lower, self.upper)

    def entropy(self) -> np.ndarray:
        """Return the entropy."""
        # A sum costs every row as many terms as the widest needs, so like is summed with like.
        widths, result = np.round(np.log2(np.sqrt(self.n + 1) / self.p)), np.empty(self.n.shape)
        for width in np.unique(widths):
            part = self._rows(rows := np.asarray(widths == width))
            result[rows] = -part.expect(part.log_pmf)
        return result

    def draw(self, rng: np.random.Generator, size: tuple[int, ...]) -> np.ndarray:
        """Draw counts, from the same random numbers as SciPy's own."""
        n, p, lower = (np.broadcast_to(x, size or 1) for x in (self.n, self.p, self.lower))
        least = np.where(p < 1, lower, 0)  # At a mean of 0 the count is its limit.
        counts = negative_binomial.draw(
            rng, self._at, least, self.upper, lambda rows: rng.negative_binomial(n[rows], p[rows])
        )
        return np.maximum(counts, lower).astype(np.int64).reshape(size)
