"""Adjust a family of comparisons, so that the chance of any false one is the stated one.

For m comparisons, with statistics z and single p-values p, the adjusted p-value is:

- Bonferroni: m p.
- Sidak (1967): 1 - (1 - p)^m.
- Holm (1979): for the j-th smallest, (m - j + 1) p, and no less than any before it.
- The false discovery rate: that of Benjamini and Hochberg (1995).
- Scheffe (1953): P(F > z^2 / r), where F has the rank r of the comparisons as its numerator's df.
- Tukey: P(the studentised range of the levels > sqrt(2) |z|), for all pairs.
- Dunnett (1955): P(max |T| > |z|), for a multivariate t with the comparisons' own correlations.

Each method also gives the alpha at which to take each single interval so that all hold together.
Holm's and the false discovery rate have no intervals of their own, and take Bonferroni's.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import interpolate, optimize, special, stats

from pymc_cmp.regression.estimates.uncertainty import critical_value, f_tail, two_sided
from pymc_cmp.regression.inference.simultaneous import BRACKET_MARGIN, LargestStatistic

# Points for each of Dunnett's integrals, which are then good to about 1e-4.
_DUNNETT_POINTS = 20_000
# An integral is needed for each comparison, and several for the intervals. So beyond this many
# comparisons `LargestStatistic` is used, which serves them all with one set of points.
_MOST_INTEGRATED = 8
# The range of any number of normals is, in effect, never wider than this.
_WIDEST_RANGE = 15.0
# With more degrees of freedom than this, t is taken as normal.
_DF_AS_NORMAL = 1e7
# This stands for infinite degrees of freedom in the quantile of F, which needs finite ones.
HUGE_DF = 1e9
# A singular value of the standardised comparisons below this does not count towards their rank.
_RANK_TOLERANCE = 1e-6
# The distribution of an estimated variance is integrated between these tail probabilities.
_NEGLECTED_TAIL = 1e-15


class _Comparisons(NamedTuple):
    """One family: each comparison's statistic, row of the covariance factor, and df."""

    z: np.ndarray
    factor: np.ndarray
    df: np.ndarray

    @property
    def size(self) -> int:
        """The number of comparisons."""
        return len(self.z)

    def single_pvalues(self) -> np.ndarray:
        """Return each comparison's p-value on its own."""
        return two_sided(self.z, self.df)

    def correlation_factor(self) -> np.ndarray:
        """Return the factor with rows of length 1, which is that of the correlation matrix."""
        return self.factor / np.linalg.norm(self.factor, axis=1, keepdims=True)


class Adjusted(NamedTuple):
    """The adjusted p-values, and the alpha of each single interval (or one alpha for them all)."""

    pvalues: np.ndarray
    alphas: np.ndarray | float


def _none(family: _Comparisons, alpha: float) -> Adjusted:
    return Adjusted(family.single_pvalues(), alpha)


def _bonferroni(family: _Comparisons, alpha: float) -> Adjusted:
    pvalues = family.size * family.single_pvalues()
    return Adjusted(pvalues.clip(max=1), alpha / family.size)


def _sidak(family: _Comparisons, alpha: float) -> Adjusted:
    with np.errstate(divide="ignore"):
        pvalues = -np.expm1(family.size * np.log1p(-family.single_pvalues()))
    return Adjusted(pvalues, 1 - (1 - alpha) ** (1 / family.size))


def _holm(family: _Comparisons, alpha: float) -> Adjusted:
    single = family.single_pvalues()
    order = np.argsort(single)
    pvalues = np.empty(family.size)
    pvalues[order] = np.maximum.accumulate(single[order] * np.arange(family.size, 0, -1))
    return Adjusted(pvalues.clip(max=1), alpha / family.size)


def _fdr(family: _Comparisons, alpha: float) -> Adjusted:
    return Adjusted(stats.false_discovery_control(family.single_pvalues()), alpha / family.size)


def _scheffe(family: _Comparisons, alpha: float) -> Adjusted:
    rank = np.linalg.matrix_rank(family.correlation_factor(), _RANK_TOLERANCE)
    critical = np.sqrt(rank * special.fdtri(rank, np.minimum(family.df, HUGE_DF), 1 - alpha))
    return Adjusted(f_tail(family.z**2 / rank, rank, family.df), two_sided(critical, family.df))


def _tukey(family: _Comparisons, alpha: float) -> Adjusted:
    """Adjust by the studentised range.

    The tail of the range of normals is averaged over the distribution of the estimated variance,
    which takes far less time than SciPy's double integral.
    """
    n_levels = round(0.5 + np.sqrt(0.25 + 2 * family.size))  # k levels make k (k - 1) / 2 pairs.

    def tail(critical: float, df: float) -> float:
        if df > _DF_AS_NORMAL:
            return stats.studentized_range.sf(critical * np.sqrt(2), n_levels, np.inf)
        # The estimated variance over the true one, v, is chi-squared over its degrees of freedom.
        # So log v has a density in proportion to exp(df / 2 (log v - v)), which is wider, and needs
        # more nodes, with few degrees of freedom.
        low, high = np.log(special.chdtri(df, [1 - _NEGLECTED_TAIL, _NEGLECTED_TAIL]) / df)
        log_v = np.linspace(low, high, 100 + int(900 / df))
        weights = special.softmax(df / 2 * (log_v - np.exp(log_v)))
        ranges = critical * np.sqrt(2 * np.exp(log_v))
        return weights @ _range_tail(n_levels)(ranges.clip(max=_WIDEST_RANGE))

    return _by_largest_statistic(tail, family, alpha)


@cache
def _range_tail(n_levels: int) -> Callable[[np.ndarray], np.ndarray]:
    """Return a spline for the chance that the range of so many standard normals exceeds a value."""
    ranges = np.linspace(0, _WIDEST_RANGE, 600)
    tails = stats.studentized_range.sf(ranges, n_levels, np.inf)
    return interpolate.make_interp_spline(ranges, tails, k=7)


def _dunnett(family: _Comparisons, alpha: float) -> Adjusted:
    """Adjust by the multivariate t distribution of the comparisons."""
    if family.size > _MOST_INTEGRATED:
        largest = LargestStatistic(family.factor)
        pvalues = largest.pvalues(family.z, family.df)
        return Adjusted(pvalues, largest.single_alphas(alpha, family.df))
    factor = family.correlation_factor()
    correlations = factor @ factor.T

    def tail(critical: float, df: float) -> float:
        limits = np.full(family.size, critical)
        all_within = stats.multivariate_t.cdf(
            limits,
            shape=correlations,
            df=min(df, _DF_AS_NORMAL),  # SciPy's t takes no infinite df.
            lower_limit=-limits,
            maxpts=_DUNNETT_POINTS,
            allow_singular=True,
            random_state=0,
        )
        return 1 - all_within

    return _by_largest_statistic(tail, family, alpha)


def _by_largest_statistic(
    tail: Callable[[float, float], float], family: _Comparisons, alpha: float
) -> Adjusted:
    """Adjust by ``tail(c, df)``, the chance that the largest absolute statistic exceeds c."""

    def bounded_tail(critical: float, df: float) -> float:
        """Keep an inexact integral between the single p-value and Bonferroni's bound."""
        single = two_sided(critical, df)
        return np.clip(tail(critical, df), single, family.size * single)

    def single_alpha(df: float) -> float:
        lowest = critical_value(alpha, df) - BRACKET_MARGIN
        highest = critical_value(alpha / family.size, df) + BRACKET_MARGIN
        critical = optimize.brentq(
            lambda c: bounded_tail(c, df) - alpha, lowest, highest, xtol=1e-8
        )
        return float(two_sided(critical, df))

    pvalues = [bounded_tail(abs(z), df) for z, df in zip(family.z, family.df, strict=True)]
    # Degrees of freedom that agree to single precision share one search.
    distinct_df, positions = np.unique(family.df.astype(np.float32), return_inverse=True)
    alphas = np.array([single_alpha(float(df)) for df in distinct_df])
    return Adjusted(np.array(pvalues), alphas[positions])


METHODS: dict[str, Callable[[_Comparisons, float], Adjusted]] = {
    "tukey": _tukey,
    "dunnett": _dunnett,
    "bonferroni": _bonferroni,
    "sidak": _sidak,
    "scheffe": _scheffe,
    "holm": _holm,
    "fdr": _fdr,
    "none": _none,
}


def adjust(
    method: str, z: np.ndarray, factor: np.ndarray, df: np.ndarray, alpha: float
) -> Adjusted:
    """Adjust one family of comparisons.

    Parameters
    ----------
    method : str
        A key of `METHODS`.
    z, df : ndarray, shape (m,)
        The statistics and their degrees of freedom. A comparison whose statistic is not finite is
        left out of the family: its p-value is NaN, and its interval is not adjusted.
    factor : ndarray, shape (m, k)
        The factor of the comparisons' covariance.
    alpha : float
        The chance that any of the intervals misses.
    """
    is_tested = np.isfinite(z)
    family = _Comparisons(z[is_tested], factor[is_tested], df[is_tested])
    adjusted = METHODS[method if family.size > 1 else "none"](family, alpha)
    pvalues = np.full(len(z), np.nan)
    pvalues[is_tested] = adjusted.pvalues
    alphas = np.full(len(z), alpha)
    alphas[is_tested] = adjusted.alphas
    return Adjusted(pvalues, alphas)


def describe(method: str, family: str, noun: str) -> str:
    """Return a caption's line on a method, given words such as "3 ratios" and "ratio"."""
    if method == "none":
        return f"none: each {noun} stands on its own"
    if method in ("holm", "fdr"):
        name = "Holm's" if method == "holm" else "the false discovery rate"
        return f"{name} of the p-values and Bonferroni's of the intervals, for {family}"
    return f"{method.capitalize()}'s, of the p-values and the intervals, for {family}"
