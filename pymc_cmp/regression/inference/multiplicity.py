"""Adjust a family of comparisons, so that the chance of any false one is the stated one.

Each function takes the statistics of one family, the root of their covariance, the degrees of
freedom and the family's alpha. It returns the p-values, and the alpha for each single interval.
"""

from collections.abc import Callable

import numpy as np
from scipy import optimize, special, stats

from pymc_cmp.regression.estimates.uncertainty import critical_value

Adjusted = tuple[np.ndarray, float]
# Points for each of Dunnett's integrals, which are then good to about 1e-4.
_POINTS = 20_000


def two_sided(z: np.ndarray | float, df: float) -> np.ndarray:
    """Return the p-value of a single test."""
    return 2 * special.stdtr(df, -np.abs(z))


def _none(z: np.ndarray, root: np.ndarray, df: float, alpha: float) -> Adjusted:
    return two_sided(z, df), alpha


def _holm(z: np.ndarray, root: np.ndarray, df: float, alpha: float) -> Adjusted:
    """Step down from Bonferroni's bound, which the intervals keep."""
    single = two_sided(z, df)
    order, adjusted = np.argsort(single), np.empty(len(z))
    adjusted[order] = np.maximum.accumulate(single[order] * np.arange(len(z), 0, -1))
    return adjusted.clip(max=1), alpha / len(z)


def _by_largest(tail: Callable[[float], float], z: np.ndarray, df: float, alpha: float) -> Adjusted:
    """Adjust by the distribution of the largest statistic, within the bounds that always hold."""

    def bounded(x: float) -> float:
        return np.clip(tail(x), single := two_sided(x, df), len(z) * single)

    ends = critical_value(alpha, df) - 1e-3, critical_value(alpha / len(z), df) + 1e-3
    critical = optimize.brentq(lambda x: bounded(x) - alpha, *ends, xtol=1e-8)
    return np.array([bounded(x) for x in np.abs(z)]), float(two_sided(critical, df))


def _tukey(z: np.ndarray, root: np.ndarray, df: float, alpha: float) -> Adjusted:
    levels = round(0.5 + np.sqrt(0.25 + 2 * len(z)))
    return _by_largest(
        lambda x: stats.studentized_range.sf(x * np.sqrt(2), levels, df), z, df, alpha
    )


def _dunnett(z: np.ndarray, root: np.ndarray, df: float, alpha: float) -> Adjusted:
    unit = root / np.linalg.norm(root, axis=1, keepdims=True)
    options = {"maxpts": _POINTS, "allow_singular": True, "random_state": 0}

    def tail(x: float) -> float:
        ends = np.full(len(z), x)
        # SciPy's t takes no infinite df, and this many give the normal to six digits.
        inside = stats.multivariate_t.cdf(
            ends, None, unit @ unit.T, min(df, 1e7), lower_limit=-ends, **options
        )
        return 1 - inside

    return _by_largest(tail, z, df, alpha)


METHODS = {"tukey": _tukey, "dunnett": _dunnett, "holm": _holm, "none": _none}
# What a table says of each, given its family of comparisons.
WORDS = {
    "tukey": "Tukey's, of the p-values and the intervals, for {}",
    "dunnett": "Dunnett's, of the p-values and the intervals, for {}",
    "holm": "Holm's of the p-values and Bonferroni's of the intervals, for {}",
    "none": "none: each ratio stands on its own",
}


def adjust(method: str, z: np.ndarray, root: np.ndarray, df: float, alpha: float) -> Adjusted:
    """Apply a method to the comparisons that have a statistic; the others' p-values are NaN."""
    pvalues, is_known = np.full(len(z), np.nan), np.isfinite(z)
    function = METHODS[method if is_known.sum() > 1 else "none"]
    pvalues[is_known], each = function(z[is_known], root[is_known], df, alpha)
    return pvalues, each
