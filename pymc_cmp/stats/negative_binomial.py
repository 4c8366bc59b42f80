"""SciPy's negative binomial confined to a range, with tails that do not underflow."""

from typing import Any

import numpy as np
from scipy.special import betaln, xlog1py
from scipy.stats import nbinom

from pymc_cmp.stats.parents import Parent
from pymc_cmp.stats.scan import least_count, weighted_sum

# Below this a probability nears the end of float64, and its log is found without it.
_TINY = 1e-280
# That far out, the continued fraction of a tail has converged in under half as many levels.
_DEPTH = 20
# Moments in closed form are used while they magnify rounding errors by less than this.
_MOST_CANCELLATION = 1e4
# Bounds that remove less probability than this change no moment.
_UNNOTICED = 1e-30
# Draws outside the range are repeated this often, before the slower inversion of the CDF.
_ROUNDS = 20


class NegativeBinomial(Parent):
    """The failures before the n-th success, where p is the probability of a success."""

    def __init__(self, n: Any, p: Any, lower: Any, upper: Any) -> None:
        self.n, self.p, *bounds = np.broadcast_arrays(n, p, lower, upper)
        super().__init__(*bounds)

    def _rows(self, rows: np.ndarray) -> "NegativeBinomial":
        columns = self.n, self.p, self.lower, self.upper
        return NegativeBinomial(*(np.broadcast_to(x, rows.shape)[rows] for x in columns))

    def exists(self) -> np.ndarray:
        """Tell which rows have valid parameters."""
        return (self.n > 0) & (self.n < np.inf) & (self.p > 0) & (self.p <= 1)

    def centre(self) -> np.ndarray:
        """Return the count in range that is nearest to the unconfined mean."""
        return np.clip(nbinom.mean(self.n, self.p), self.lower, self.upper)

    def free_log_pmf(self, k: Any) -> np.ndarray:
        """Return log P(Y = k) without the bounds."""
        pmf = nbinom.pmf(k, self.n, self.p)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(pmf > _TINY, np.log(pmf), _log_far_pmf(k, self.n, self.p))

    def _log_tail(self, k: Any, upper: bool) -> np.ndarray:
        """Return log P(Y >= k), or log P(Y <= k)."""
        tail = nbinom.sf(k - 1, self.n, self.p) if upper else nbinom.cdf(k, self.n, self.p)
        result = np.array(np.log(tail))
        if (far := np.asarray((tail < _TINY) & (k >= 0) & (k < np.inf))).any():
            k, rows = np.broadcast_to(k, far.shape)[far], self._rows(far)
            result[far] = _log_far_tail(k, rows.n, rows.p, upper)
        return result

    def free_log_mass(self, start: Any, stop: Any) -> np.ndarray:
        """Return log P(start <= Y <= stop) without the bounds."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            # Take the difference of the two tails on the side where they are smaller.
            above, below = self._log_tail(start, True), self._log_tail(stop, False)
            beyond = np.where(
                above < below, self._log_tail(stop + 1, True), self._log_tail(start - 1, False)
            )
            tail = np.minimum(above, below)
            mass = tail + np.log1p(-np.exp(beyond - tail))
        return np.where((start > stop) | (tail == -np.inf), -np.inf, mass)

    def cumulants(self, order: int) -> tuple[np.ndarray, ...]:
        """Return the first four cumulants, of which only the first ``order`` need be accurate."""
        n, p, lower, upper = self.n, self.p, self.lower, self.upper
        with np.errstate(all="ignore"):
            # Weighted by y (y - 1) ... (y - j + 1), y - j is a negative binomial with n + j.
            norm, factor, falling = self.free_log_mass(lower, upper), 1.0, np.zeros((4, *n.shape))
            for j in range(1, max(order, 2) + 1):
                factor *= (n + j - 1) * (1 - p) / p
                mass = NegativeBinomial(n + j, p, 0, np.inf).log_mass(lower - j, upper - j)
                falling[j - 1] = factor * np.exp(mass - norm)
            f1, f2, f3, f4 = falling
            result = _cumulants(f1, f2 + f1, f3 + 3 * f2 + f1, f4 + 6 * f3 + 7 * f2 + f1)
            cancellation = (1 - norm) * (1 + f1**2 / np.abs(result[1])) ** (order / 2)
            m, v, skewness, kurtosis = nbinom.stats(n, p, moments="mvsk")
            is_free = (norm > -_UNNOTICED) & (v > 0)
            result = np.where(is_free, [m, v, skewness * v**1.5, kurtosis * v**2], result)
        if (rows := np.asarray(~is_free & ~(cancellation < _MOST_CANCELLATION))).any():
            part = self._rows(rows)
            centre = np.floor(part.centre())
            mean = centre + part.expect(lambda y: y - centre)
            central = [part.expect(lambda y, j=j: (y - mean) ** j) for j in range(2, order + 1)]
            result[:, rows] = _cumulants(0 * mean, *central, *[0 * mean] * (4 - order))
            result[0, rows] = mean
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
            total = part.expect(
                np.ones_like
            )  # not quite 1 far in a tail, by a rounding of the norm
            result[rows] = np.log(total) - part.expect(part.log_pmf) / total
        return result

    def draw(self, rng: np.random.Generator, size: tuple[int, ...]) -> np.ndarray:
        """Draw counts."""
        counts, pending = np.zeros(size, np.int64), np.ones(size, bool)
        for _ in range(_ROUNDS):
            rows = self._rows(pending)
            counts[pending] = drawn = rng.negative_binomial(rows.n, rows.p)
            pending[pending] = (drawn < rows.lower) | (drawn > rows.upper)
        rows = self._rows(pending)
        counts[pending] = least_count(
            lambda y, log_u, *row: NegativeBinomial(*row).log_mass(y + 1, np.inf) < log_u,
            rows.centre(),
            -rng.standard_exponential(rows.n.shape),
            *(rows.n, rows.p, rows.lower, rows.upper),
        )
        return counts


def _cumulants(m1: Any, m2: Any, m3: Any, m4: Any) -> np.ndarray:
    """Return cumulants from raw moments."""
    k2, k3 = m2 - m1**2, m3 - 3 * m1 * m2 + 2 * m1**3
    return np.array([m1, k2, k3, m4 - 4 * k3 * m1 - 3 * k2**2 - 6 * k2 * m1**2 - m1**4])


def _log_far_pmf(k: Any, n: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Return log p(k). SciPy's logpmf subtracts log-gammas, which cancel when n is large."""
    return n * np.log(p) + xlog1py(k, -p) - np.log(n + k) - betaln(n, k + 1)


def _log_far_tail(k: np.ndarray, n: np.ndarray, p: np.ndarray, upper: bool) -> np.ndarray:
    """Return a far tail by the continued fraction of the incomplete beta function I_x(a, b)."""
    a, b, x = (k, n, 1 - p) if upper else (n, k + 1, p)
    fraction = 1.0
    for m in range(_DEPTH, -1, -1):
        c = a + 2 * m
        fraction = 1 + (m + 1) * (b - m - 1) * x / ((c + 1) * (c + 2)) / fraction
        fraction = 1 - (a + m) * (a + b + m) * x / (c * (c + 1)) / fraction
    return _log_far_pmf(k, n, p) + np.log((1 if upper else (1 - p) * (n + k) / n) / fraction)
