"""SciPy's negative binomial confined to a range, with tails that do not underflow."""

from typing import Any

import numpy as np

from pymc_cmp.counts import negative_binomial
from pymc_cmp.counts.scan import weighted_sum
from pymc_cmp.stats.parents import Parent

# Moments in closed form are used while they magnify rounding errors by less than this.
_MOST_CANCELLATION = 1e4


class NegativeBinomial(Parent):
    """The failures before the n-th success, where p is the probability of a success."""

    def __init__(self, n: Any, p: Any, lower: Any, upper: Any) -> None:
        self.n, self.p, *bounds = np.broadcast_arrays(n, p, lower, upper)
        super().__init__(*bounds)
        with np.errstate(all="ignore"):
            self._mean = self.n * (1 - self.p) / self.p
            self._at = {"mu": np.log(self._mean), "phi": np.log(self.n)}

    def _rows(self, rows: np.ndarray) -> "NegativeBinomial":
        columns = self.n, self.p, self.lower, self.upper
        return NegativeBinomial(*(np.broadcast_to(x, rows.shape)[rows] for x in columns))

    def exists(self) -> np.ndarray:
        """Tell which rows have valid parameters."""
        return (self.n > 0) & (self.n < np.inf) & (self.p > 0) & (self.p <= 1)

    def centre(self) -> np.ndarray:
        """Return the count in range that is nearest to the unconfined mean."""
        return np.clip(self._mean, self.lower, self.upper)

    def free_log_pmf(self, k: Any) -> np.ndarray:
        """Return log P(Y = k) without the bounds."""
        found = negative_binomial.log_pmf(k, self._at, False).value
        return np.where(self._mean == 0, np.where(k == 0, 0, -np.inf), found)

    def free_log_mass(self, start: Any, stop: Any) -> np.ndarray:
        """Return log P(start <= Y <= stop) without the bounds."""
        found = negative_binomial.log_mass(start, stop, self._at, False).value
        return np.where(self._mean == 0, np.where((start <= 0) & (stop >= 0), 0, -np.inf), found)

    @np.errstate(all="ignore")
    def cumulants(self, order: int) -> tuple[np.ndarray, ...]:
        """Return the first four cumulants, of which only the first ``order`` need be accurate."""
        found = negative_binomial.moments(self._at, self.lower, self.upper)
        result = np.array([np.broadcast_to(x, np.shape(found.mean)) for x in found[:4]])
        result = result.reshape(4, *self.n.shape)
        shift = (1 + (result[0] - self._mean) ** 2 / np.abs(result[1])) ** (order / 2)
        cancellation = (1 - self.free_log_mass(self.lower, self.upper)) * shift
        if (rows := np.asarray(~(cancellation < _MOST_CANCELLATION))).any():
            part = self._rows(rows)
            centre = np.floor(part.centre())
            mean = centre + part.expect(lambda y: y - centre)
            m2, m3, m4 = (
                part.expect(lambda y, j=j: (y - mean) ** j) if j <= order else 0 * mean
                for j in (2, 3, 4)
            )
            result[:, rows] = mean, m2, m3, m4 - 3 * m2**2
        return tuple(result)

    def expect(self, function: Any) -> np.ndarray:
        """Return the expected value of a function, by summing."""
        return weighted_sum(function, self.log_pmf, self.centre(), self.lower, self.upper)

    def entropy(self) -> np.ndarray:
        """Return the entropy."""
        # A sum costs every row as many terms as the widest needs, so like is summed with like.
        widths, result = np.round(np.log2(np.sqrt(self.n + 1) / self.p)), np.empty(self.n.shape)
        for width in np.unique(widths):
            part = self._rows(rows := np.asarray(widths == width))
            total = part.expect(np.ones_like)  # Far in a tail, rounding keeps it from 1.
            result[rows] = np.log(total) - part.expect(part.log_pmf) / total
        return result

    def draw(self, rng: np.random.Generator, size: tuple[int, ...]) -> np.ndarray:
        """Draw counts, from the same random numbers as SciPy's own."""
        n, p, lower = (np.broadcast_to(x, size or 1) for x in (self.n, self.p, self.lower))
        least = np.where(p < 1, lower, 0)  # At a mean of 0 the count is its limit.
        counts = negative_binomial.draw(
            rng, self._at, least, self.upper, lambda rows: rng.negative_binomial(n[rows], p[rows])
        )
        return np.maximum(counts, lower).astype(np.int64).reshape(size)
