"""Zero-inflated, hurdle and truncated forms of a frozen distribution.

However they are combined, the result is with probability psi a count confined to [lower, upper],
and otherwise 0. psi is held as its log-odds, which keeps both it and 1 - psi accurate.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, log_expit, logit
from scipy.stats.distributions import rv_frozen

from pymc_cmp._storage import State
from pymc_cmp.counts import Derivatives, Moments, zeros
from pymc_cmp.counts.moments import mix
from pymc_cmp.counts.scan import least_count
from pymc_cmp.stats import parents
from pymc_cmp.stats.base import CountDistribution, shape_moments
from pymc_cmp.stats.negative_binomial import NegativeBinomial
from pymc_cmp.stats.parents import Parent

# By SciPy's name for each distribution: its parameters, and how to confine it.
_PARENTS: dict[str, tuple[str, Callable[..., Parent]]] = {
    "cmpmu": ("mu, phi", parents.cmpmu),
    "cmpmean": ("mu, phi", parents.cmpmean),
    "cmp": ("lam, nu", parents.cmp),
    "poisson": ("mu", parents.poisson),
    "nbinom": ("n, p", NegativeBinomial),
}
_PREFIX = "modified_"
# A probability that misses q by no more than its own rounding has reached it.
_SLACK = 2.0**-50


class _Modified(CountDistribution, kind="stats.modified"):
    """A parent's parameters are followed by lower, upper and the log-odds of psi."""

    _domain = "the parameters of dist must be valid, and psi and the bounds not NaN"

    def __init__(self, name: str, **options: Any) -> None:
        shapes, self._parent = _PARENTS[name.removeprefix(_PREFIX)]
        super().__init__(**{"name": name, "shapes": f"{shapes}, lower, upper, log_odds"} | options)

    def _state(self) -> State:
        return super()._state() | {"name": self.name}

    def _argcheck(self, *shapes: Any) -> np.ndarray:
        *_, lower, upper, log_odds = shapes
        return self._parent(*shapes[:-1]).exists() & (lower <= upper) & ~np.isnan(log_odds)

    def _get_support(self, *shapes: Any) -> tuple[np.ndarray, np.ndarray]:
        *_, lower, upper, log_odds = np.broadcast_arrays(*shapes)
        ends = np.where(log_odds < np.inf, 0, lower), np.where(log_odds > -np.inf, upper, 0)
        return tuple(np.where(self._argcheck(*shapes), ends, np.nan))

    def _centre(self, *shapes: Any) -> np.ndarray:
        return self._parent(*shapes[:-1]).centre()

    def _logpmf(self, k: Any, *shapes: Any) -> np.ndarray:
        return _mix(self._parent(*shapes[:-1]).log_pmf(k), k == 0, shapes[-1])

    def _log_mass(self, start: Any, stop: Any, *shapes: Any, **named: Any) -> np.ndarray:
        log_count = self._parent(*shapes[:-1]).log_mass(start, stop)
        return _mix(log_count, (start <= 0) & (stop >= 0), shapes[-1])

    def _logcdf(self, k: Any, *shapes: Any, **named: Any) -> np.ndarray:
        return _refine(super()._logcdf(k, *shapes), super()._logsf, k, *shapes)

    def _logsf(self, k: Any, *shapes: Any, **named: Any) -> np.ndarray:
        return _refine(super()._logsf(k, *shapes), super()._logcdf, k, *shapes)

    def _ppf(self, q: Any, *shapes: Any) -> np.ndarray:
        def reached(y: Any, q: Any, *row: Any) -> np.ndarray:
            return self._cdf(y, *row) >= q * (1 - _SLACK)

        return least_count(reached, self._centre(*shapes), q, *shapes)

    def _isf(self, q: Any, *shapes: Any) -> np.ndarray:
        def reached(y: Any, q: Any, *row: Any) -> np.ndarray:
            return self._sf(y, *row) <= q * (1 + _SLACK)

        return least_count(reached, self._centre(*shapes), q, *shapes)

    def _stats(self, *shapes: Any, moments: str = "mv") -> tuple[np.ndarray, ...]:
        count = Moments._make([*self._parent(*shapes[:-1]).cumulants(), {}])
        psi, rest = zeros.log_shares(Derivatives(shapes[-1]))
        return shape_moments(*mix((psi, count), (rest, Moments.certain(0)))[:4])

    def _entropy(self, *shapes: Any) -> np.ndarray:
        *own, lower, upper, _ = shapes
        positive = self._parent(*own, np.maximum(lower, 1), np.maximum(upper, 1)).entropy()
        # That of whether the count is 0, plus that of the count when it is not.
        log_p = np.maximum(
            [self._logcdf(0, *shapes), self._logsf(0, *shapes)], -np.finfo(float).max
        )
        return np.exp(log_p[1]) * positive - (np.exp(log_p) * log_p).sum(axis=0)

    def _draw(self, rng: np.random.Generator, size: Any, *shapes: Any, **named: Any) -> np.ndarray:
        counts = self._parent(*shapes[:-1]).draw(rng, size)
        return np.where(rng.random(size) < expit(shapes[-1]), counts, 0)


def _mix(log_count: np.ndarray, includes_zero: Any, log_odds: Any) -> np.ndarray:
    with np.errstate(invalid="ignore"):  # rows with bad parameters
        count = Derivatives(np.asarray(log_count))
        whole = zeros.with_zeros(count, includes_zero, Derivatives(log_odds))
    return np.minimum(whole.value, 0)


def _refine(log_p: np.ndarray, log_other: Callable[..., np.ndarray], *columns: Any) -> np.ndarray:
    """Take a tail that is near 1 from the other tail, which keeps the accuracy of its log."""
    log_p = np.array(log_p)
    large = log_p > np.log(0.9)
    other = log_other(*(np.broadcast_to(column, large.shape)[large] for column in columns))
    log_p[large] = np.log1p(-np.exp(other))
    return log_p


class _Form(NamedTuple):
    """A frozen distribution, taken apart."""

    parent: str
    shapes: list[np.ndarray]
    lower: Any
    upper: Any
    log_odds: Any
    random_state: Any

    def truncated(self, lower: Any, upper: Any) -> "_Form":
        """Condition on the whole numbers from lower to upper."""
        first, last = np.maximum(lower, self.lower), np.minimum(upper, self.upper)
        keeps_zeros = (lower <= 0) & (upper >= 0) & (self.log_odds != np.inf)
        is_empty = first > last
        _refuse(
            is_empty & ~keeps_zeros, "dist has no possible count from {:g} to {:g}", lower, upper
        )
        parent = _PARENTS[self.parent][1](*self.shapes, self.lower, self.upper)
        kept = Derivatives(parent.log_mass(first, last) if np.any(keeps_zeros) else np.zeros(()))
        log_odds = zeros.logit_within(Derivatives(self.log_odds), kept, keeps_zeros).value
        return self._replace(
            lower=np.where(is_empty, 0, first),
            upper=np.where(is_empty, 0, last),
            log_odds=np.where(np.isnan(self.log_odds), np.nan, log_odds),
        )

    def inflated(self, psi: ArrayLike) -> "_Form":
        """Replace the count by 0, with probability 1 - psi."""
        psi = np.asarray(psi, float)
        _refuse((psi < 0) | (psi > 1), "psi must be between 0 and 1, but is {:g}", psi)
        log_count, log_zero = (
            _mix(log_expit(s * self.log_odds), s < 0, logit(psi)) for s in (1, -1)
        )
        return self._replace(log_odds=log_count - log_zero)

    def frozen(self) -> rv_frozen:
        shapes = *self.shapes, self.lower, self.upper, self.log_odds
        frozen = _Modified(name=_PREFIX + self.parent)(*shapes)
        frozen.random_state = self.random_state
        return frozen


def _refuse(is_bad: Any, message: str, *values: Any) -> None:
    if np.any(is_bad):
        index = tuple(int(i) for i in np.argwhere(is_bad)[0])
        shown = (np.broadcast_to(value, np.shape(is_bad))[index] for value in values)
        where = f" in row {index[0] if len(index) == 1 else index} (counting from 0)" * bool(index)
        raise ValueError(f"{message.format(*shown)}{where}.")


def _take_apart(dist: rv_frozen) -> _Form:
    name = dist.dist.name if isinstance(dist, rv_frozen) else ""
    if name.removeprefix(_PREFIX) not in _PARENTS:
        raise TypeError(
            "dist must be cmpmu, cmpmean, cmp, or SciPy's poisson or nbinom, frozen with its "
            f"parameters as in stats.cmpmean(5, 0), but is {name or type(dist).__name__}."
        )
    names = dist.dist.shapes.split(", ")
    given = dict(zip([*names, "loc"], dist.args, strict=False)) | dist.kwds
    if np.any(given.get("loc", 0)):
        raise ValueError("dist must not be shifted: leave out its loc.")
    unmodified = [0.0, np.inf, np.inf] if name in _PARENTS else []
    values = [given[key] for key in names] + unmodified
    *shapes, lower, upper, log_odds = (np.array(value, float) for value in values)
    return _Form(name.removeprefix(_PREFIX), shapes, lower, upper, log_odds, dist.random_state)


def zero_inflated(psi: ArrayLike, dist: rv_frozen) -> rv_frozen:
    """Return a count from ``dist`` with probability ``psi``, and otherwise a zero.

    This is `~pymc_cmp.ZeroInflated` for SciPy. ``dist`` can give zeros too.

    Parameters
    ----------
    psi : array_like
        Probability of using ``dist``. It broadcasts with the parameters of ``dist``.
    dist : frozen scipy.stats distribution
        From `cmpmu`, `cmpmean`, `cmp`, SciPy's ``poisson`` or ``nbinom``, `zero_inflated`, `hurdle`
        or `truncated`.

    Returns
    -------
    frozen scipy.stats distribution

    Examples
    --------
    The mean is ``psi`` times that of ``dist``:

    >>> stats.zero_inflated([0.5, 0.9], stats.cmpmean(10, 1)).mean().round(6)
    array([5., 9.])
    """
    return _take_apart(dist).inflated(psi).frozen()


def hurdle(psi: ArrayLike, dist: rv_frozen) -> rv_frozen:
    """Return a positive count from ``dist`` with probability ``psi``, and otherwise a zero.

    This is `~pymc_cmp.Hurdle` for SciPy. Zeros may be rarer than in ``dist``, as well as commoner.

    Parameters
    ----------
    psi : array_like
        Probability of a positive count. It broadcasts with the parameters of ``dist``.
    dist : frozen scipy.stats distribution
        The distribution before its zeros are removed: any that `zero_inflated` takes.

    Returns
    -------
    frozen scipy.stats distribution

    Examples
    --------
    The share of zeros does not depend on ``dist``:

    >>> stats.hurdle(0.75, stats.cmpmean([0.1, 40], 0)).pmf(0).round(6)
    array([0.25, 0.25])
    """
    return _take_apart(dist).truncated(1, np.inf).inflated(psi).frozen()


def truncated(
    dist: rv_frozen, lower: ArrayLike | None = None, upper: ArrayLike | None = None
) -> rv_frozen:
    """Return ``dist`` given that the count is from ``lower`` to ``upper``.

    This is ``pm.Truncated`` for SciPy. It stays accurate however far into a tail the bounds lie.

    Parameters
    ----------
    dist : frozen scipy.stats distribution
        Any that `zero_inflated` takes. Extra zeros are kept only if the bounds include 0.
    lower, upper : array_like, optional
        Inclusive bounds. They broadcast with the parameters of ``dist``.

    Returns
    -------
    frozen scipy.stats distribution

    Examples
    --------
    A count of 1,000 is all but impossible at a mean of 2, and 1,001 is 500 times less likely still:

    >>> stats.truncated(stats.cmpmean(2, 0), lower=1000).pmf([999, 1000, 1001]).round(3)
    array([0.   , 0.998, 0.002])
    """
    first = np.ceil(np.asarray(0 if lower is None else lower, float))
    last = np.floor(np.asarray(np.inf if upper is None else upper, float))
    return _take_apart(dist).truncated(first, last).frozen()
