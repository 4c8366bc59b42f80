"""The continued fraction of the incomplete beta function, with its derivatives.

I_x(a, b) = x^a (1 - x)^(b - 1) / (a B(a, b)) times the fraction, which converges fast for
x < (a + 1) / (a + b + 2). In this form, in the odds of x, it stays accurate when a or b is huge.
"""

import numpy as np

from pymc_cmp.counts.derivatives import Derivatives

# It takes some tens of pairs of terms, and more only as the cube root of the lesser of a and b.
_MOST_PAIRS = 5000
_TOLERANCE = 1e-14


def log_fraction(a: Derivatives, b: Derivatives, odds: Derivatives) -> Derivatives:
    """Return the log of 1 / (1 + d1 / (1 + d2 / ...)), by Lentz's method."""
    one = Derivatives(np.ones(1))
    below, above, total = Derivatives(np.zeros(1)), one, Derivatives(np.zeros(1))
    for n in range(_MOST_PAIRS):
        middle = odds * (a + (2 * n + 1)).inverse()
        odd = middle * (a + n) * (a + 2 * n).inverse() * (b * -1.0 + (n + 1))
        even = middle * (a + b + n) * (a + (2 * n + 2)).inverse() * (n + 1.0)
        for term in (odd, even):
            below, above = (term * below + 1.0).inverse(), term * above.inverse() + 1.0
            total = total - (change := (below * above).log())
        # With a whole b the fraction ends, but its derivatives by b do not.
        parts = [change.value, *change.first.values(), *change.second.values()]
        if not any((np.abs(part) > _TOLERANCE * (n + 1)).any() for part in parts):
            break
    return total
