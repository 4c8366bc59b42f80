"""Adjust a family of comparisons, so that the chance of any false one is the stated one.

Each function takes the statistics of one family, the factor of their covariance, their degrees of
freedom and the family's alpha. It returns the p-values, and the alpha for each single interval.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import interpolate, optimize, special, stats

from pymc_cmp.regression.estimates.uncertainty import critical_value, f_tail, two_sided
from pymc_cmp.regression.inference.simultaneous import LargestStatistic

Adjusted = tuple[np.ndarray, np.ndarray | float]
# Points for each of Dunnett's integrals, which are then good to about 1e-4.
_POINTS = 20_000
# It takes one for each comparison, and several for the intervals, so serves only this many.
_FEW = 8
# No range of normals is wider than this; and with more degrees of freedom than this, t is normal.
_WIDEST, _AS_NORMAL = 15.0, 1e7


def _none(z: np.ndarray, factor: np.ndarray, df: np.ndarray, alpha: float) -> Adjusted:
    return two_sided(z, df), alpha


def _holm(z: np.ndarray, factor: np.ndarray, df: np.ndarray, alpha: float) -> Adjusted:
    """Step down from Bonferroni's bound, which the intervals keep."""
    single = two_sided(z, df)
    order, adjusted = np.argsort(single), np.empty(len(z))
    adjusted[order] = np.maximum.accumulate(single[order] * np.arange(len(z), 0, -1))
    return adjusted.clip(max=1), alpha / len(z)


def _bonferroni(z: np.ndarray, factor: np.ndarray, df: np.ndarray, alpha: float) -> Adjusted:
    return (len(z) * two_sided(z, df)).clip(max=1), alpha / len(z)


def _sidak(z: np.ndarray, factor: np.ndarray, df: np.ndarray, alpha: float) -> Adjusted:
    with np.errstate(divide="ignore"):
        return -np.expm1(len(z) * np.log1p(-two_sided(z, df))), 1 - (1 - alpha) ** (1 / len(z))


def _fdr(z: np.ndarray, factor: np.ndarray, df: np.ndarray, alpha: float) -> Adjusted:
    return stats.false_discovery_control(two_sided(z, df)), alpha / len(z)


def _scheffe(z: np.ndarray, factor: np.ndarray, df: np.ndarray, alpha: float) -> Adjusted:
    rank = np.linalg.matrix_rank(factor / np.linalg.norm(factor, axis=1, keepdims=True), 1e-6)
    critical = np.sqrt(rank * special.fdtri(rank, np.minimum(df, 1e9), 1 - alpha))
    return f_tail(z**2 / rank, rank, df), two_sided(critical, df)


def _by_largest(
    tail: Callable[[float, float], float], z: np.ndarray, df: np.ndarray, alpha: float
) -> Adjusted:
    """Adjust by the distribution of the largest statistic, within the bounds that always hold."""

    def bounded(x: float, df: float) -> float:
        return np.clip(tail(x, df), single := two_sided(x, df), len(z) * single)

    def each(df: float) -> float:
        ends = critical_value(alpha, df) - 1e-3, critical_value(alpha / len(z), df) + 1e-3
        critical = optimize.brentq(lambda x: bounded(x, df) - alpha, *ends, xtol=1e-8)
        return float(two_sided(critical, df))

    values, places = np.unique(df.astype(np.float32), return_inverse=True)
    pvalues = np.array(list(map(bounded, np.abs(z), df)))
    return pvalues, np.array([each(float(x)) for x in values])[places]


@cache
def _range_tail(levels: int) -> Callable[[np.ndarray], np.ndarray]:
    """Interpolate the probability that the range of so many normals exceeds a value."""
    ranges = np.linspace(0, _WIDEST, 600)
    tails = stats.studentized_range.sf(ranges, levels, np.inf)
    return interpolate.make_interp_spline(ranges, tails, k=7)


def _tukey(z: np.ndarray, factor: np.ndarray, df: np.ndarray, alpha: float) -> Adjusted:
    """Average the range's tail over the estimated sd, far sooner than SciPy's double integral."""
    levels = round(0.5 + np.sqrt(0.25 + 2 * len(z)))

    def tail(x: float, df: float) -> float:
        if df > _AS_NORMAL:
            return stats.studentized_range.sf(x * np.sqrt(2), levels, np.inf)
        low, high = np.log(special.chdtri(df, [1 - 1e-15, 1e-15]) / df)
        logs = np.linspace(low, high, 100 + int(900 / df))  # of the estimated variance
        weights = special.softmax(df / 2 * (logs - np.exp(logs)))
        return weights @ _range_tail(levels)((x * np.sqrt(2 * np.exp(logs))).clip(max=_WIDEST))

    return _by_largest(tail, z, df, alpha)


def _dunnett(z: np.ndarray, factor: np.ndarray, df: np.ndarray, alpha: float) -> Adjusted:
    if len(z) > _FEW:
        largest = LargestStatistic(factor)
        return largest.pvalues(z, df), largest.single_alphas(alpha, df)
    unit = factor / np.linalg.norm(factor, axis=1, keepdims=True)
    options = {"maxpts": _POINTS, "allow_singular": True, "random_state": 0}

    def tail(x: float, df: float) -> float:
        ends = np.full(len(z), x)
        # SciPy's t takes no infinite df.
        inside = stats.multivariate_t.cdf(
            ends, None, unit @ unit.T, min(df, _AS_NORMAL), lower_limit=-ends, **options
        )
        return 1 - inside

    return _by_largest(tail, z, df, alpha)


METHODS = {
    "tukey": _tukey,
    "dunnett": _dunnett,
    "bonferroni": _bonferroni,
    "sidak": _sidak,
    "scheffe": _scheffe,
    "holm": _holm,
    "fdr": _fdr,
    "none": _none,
}
# What a table says of each, given its family of comparisons and their kind.
WORDS = {
    name: f"{name.capitalize()}'s, of the p-values and the intervals, for {{0}}" for name in METHODS
} | {
    "holm": "Holm's of the p-values and Bonferroni's of the intervals, for {0}",
    "fdr": "the false discovery rate of the p-values and Bonferroni's of the intervals, for {0}",
    "none": "none: each {1} stands on its own",
}


def adjust(
    method: str, z: np.ndarray, factor: np.ndarray, df: np.ndarray, alpha: float
) -> Adjusted:
    """Apply a method to the comparisons that have a statistic; the others' p-values are NaN."""
    pvalues, is_known = np.full(len(z), np.nan), np.isfinite(z)
    function = METHODS[method if is_known.sum() > 1 else "none"]
    pvalues[is_known], own = function(z[is_known], factor[is_known], df[is_known], alpha)
    each = np.full(len(z), alpha)
    each[is_known] = own
    return pvalues, each
