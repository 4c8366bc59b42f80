"""Zero-inflated, hurdle and truncated forms of a frozen distribution.

However they are combined, the result is with probability psi a count C from a parent distribution
that is confined to [lower, upper], and otherwise 0:

    P(Y in A) = psi P(C in A | lower <= C <= upper) + (1 - psi) [0 in A].

So one class serves for all, and each of the public functions only changes lower, upper and psi.
psi is held as its log-odds, which keeps both it and 1 - psi accurate.

The arithmetic of zeros is in `pymc_cmp.counts`, which works on `Derivatives`. Here those hold only
a value.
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
from pymc_cmp.stats.base import CountDistribution, RandomState, Shape, shape_moments
from pymc_cmp.stats.negative_binomial import NegativeBinomial
from pymc_cmp.stats.parents import Numbers, Parent


class _ParentKind(NamedTuple):
    """A distribution that can be modified."""

    shapes: str  # the names of its parameters, as SciPy lists them
    confine: Callable[..., Parent]  # takes those parameters, and then lower and upper


# By SciPy's name for each distribution.
_PARENTS = {
    "cmpmu": _ParentKind("mu, phi", parents.cmpmu),
    "cmpmean": _ParentKind("mu, phi", parents.cmpmean),
    "cmp": _ParentKind("lam, nu", parents.cmp),
    "poisson": _ParentKind("mu", parents.poisson),
    "nbinom": _ParentKind("n, p", NegativeBinomial),
}
# A modified distribution is named by this and its parent's name.
_PREFIX = "modified_"
# A probability that misses q by no more than its own rounding has reached it.
_SLACK = 2.0**-50
# A tail that holds more than this is taken from the other tail.
_LARGE_TAIL = 0.9


class _Modified(CountDistribution, kind="stats.modified"):
    """A modified distribution. Its parameters are the parent's, then lower, upper and log_odds."""

    _domain = "the parameters of dist must be valid, and psi and the bounds not NaN"

    def __init__(self, name: str, **options: Any) -> None:
        parent = _PARENTS[name.removeprefix(_PREFIX)]
        self._confine = parent.confine
        defaults = {"name": name, "shapes": f"{parent.shapes}, lower, upper, log_odds"}
        super().__init__(**(defaults | options))

    def _state(self) -> State:
        return super()._state() | {"name": self.name}

    def _split(self, shapes: tuple[np.ndarray, ...]) -> tuple[Parent, np.ndarray]:
        """Return the confined count and the log-odds of psi, given all the parameters."""
        *of_count, log_odds = shapes
        return self._confine(*of_count), log_odds

    def _argcheck(self, *shapes: np.ndarray) -> np.ndarray:
        count, log_odds = self._split(shapes)
        *_, lower, upper, _ = shapes
        return count.exists() & (lower <= upper) & ~np.isnan(log_odds)

    def _get_support(self, *shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        *_, lower, upper, log_odds = np.broadcast_arrays(*shapes)
        least = np.where(log_odds < np.inf, 0, lower)  # There are extra zeros unless psi is 1,
        greatest = np.where(log_odds > -np.inf, upper, 0)  # and nothing else if psi is 0.
        return tuple(np.where(self._argcheck(*shapes), (least, greatest), np.nan))

    def _centre(self, *shapes: np.ndarray) -> np.ndarray:
        count, _ = self._split(shapes)
        return count.centre()

    def _logpmf(self, k: np.ndarray, *shapes: np.ndarray) -> np.ndarray:
        count, log_odds = self._split(shapes)
        return _with_extra_zeros(count.log_pmf(k), k == 0, log_odds)

    def _log_mass(
        self, start: Numbers, stop: Numbers, *shapes: np.ndarray, **named: np.ndarray
    ) -> np.ndarray:
        count, log_odds = self._split(shapes)
        includes_zero = (start <= 0) & (stop >= 0)
        return _with_extra_zeros(count.log_mass(start, stop), includes_zero, log_odds)

    def _logcdf(self, k: Numbers, *shapes: np.ndarray, **named: np.ndarray) -> np.ndarray:
        return _accurate_near_one(super()._logcdf(k, *shapes), super()._logsf, k, *shapes)

    def _logsf(self, k: Numbers, *shapes: np.ndarray, **named: np.ndarray) -> np.ndarray:
        return _accurate_near_one(super()._logsf(k, *shapes), super()._logcdf, k, *shapes)

    def _ppf(self, q: np.ndarray, *shapes: np.ndarray) -> np.ndarray:
        def has_reached(y: np.ndarray, q: np.ndarray, *shapes: np.ndarray) -> np.ndarray:
            return self._cdf(y, *shapes) >= q * (1 - _SLACK)

        return least_count(has_reached, self._centre(*shapes), q, *shapes)

    def _isf(self, q: np.ndarray, *shapes: np.ndarray) -> np.ndarray:
        def has_reached(y: np.ndarray, q: np.ndarray, *shapes: np.ndarray) -> np.ndarray:
            return self._sf(y, *shapes) <= q * (1 + _SLACK)

        return least_count(has_reached, self._centre(*shapes), q, *shapes)

    def _stats(self, *shapes: np.ndarray, moments: str = "mv") -> tuple[np.ndarray, ...]:
        count, log_odds = self._split(shapes)
        mean, variance, third, fourth = count.cumulants()
        of_count = Moments(mean, variance, third, fourth, slopes={})
        log_psi, log_one_minus_psi = zeros.log_shares(Derivatives(log_odds))
        mixture = mix((log_psi, of_count), (log_one_minus_psi, Moments.certain(0)))
        return shape_moments(mixture.mean, mixture.variance, mixture.third, mixture.fourth)

    def _entropy(self, *shapes: np.ndarray) -> np.ndarray:
        """Return P(Y > 0) times the entropy of a positive count, plus that of whether Y is 0."""
        *of_parent, lower, upper, _ = shapes
        # If upper is 0, any valid range will do, as P(Y > 0) is 0.
        positive_count = self._confine(*of_parent, np.maximum(lower, 1), np.maximum(upper, 1))
        # The logs of P(Y = 0) and P(Y > 0), kept finite so that 0 log 0 is 0.
        log_p = np.maximum(
            [self._logcdf(0, *shapes), self._logsf(0, *shapes)], -np.finfo(float).max
        )
        p_positive = np.exp(log_p[1])
        return p_positive * positive_count.entropy() - (np.exp(log_p) * log_p).sum(axis=0)

    def _draw(
        self, rng: np.random.Generator, size: Shape, *shapes: np.ndarray, **named: np.ndarray
    ) -> np.ndarray:
        count, log_odds = self._split(shapes)
        draws = count.draw(rng, size)
        is_count = rng.random(size) < expit(log_odds)
        return np.where(is_count, draws, 0)


def _with_extra_zeros(
    log_under_count: np.ndarray, includes_zero: np.ndarray | bool, log_odds: np.ndarray
) -> np.ndarray:
    """Return the log-probability of an event, given that under the count and psi's log-odds."""
    with np.errstate(invalid="ignore"):  # rows with bad parameters
        under_count = Derivatives(np.asarray(log_under_count))
        under_mixture = zeros.with_zeros(under_count, includes_zero, Derivatives(log_odds))
    return np.minimum(under_mixture.value, 0)


def _accurate_near_one(
    log_tail: np.ndarray, log_other_tail: Callable[..., np.ndarray], *arguments: Numbers
) -> np.ndarray:
    """Where a tail is near 1, take it as 1 less the other tail, which keeps its log accurate."""
    log_tail = np.array(log_tail)
    is_large = log_tail > np.log(_LARGE_TAIL)
    in_those_rows = [np.broadcast_to(argument, is_large.shape)[is_large] for argument in arguments]
    log_tail[is_large] = np.log1p(-np.exp(log_other_tail(*in_those_rows)))
    return log_tail


class _Form(NamedTuple):
    """A frozen distribution, taken apart into the quantities at the top of this module."""

    parent: str  # a key of _PARENTS
    shapes: list[np.ndarray]  # the parent's parameters
    lower: np.ndarray
    upper: np.ndarray
    log_odds: np.ndarray
    random_state: RandomState

    def truncated(self, lower: Numbers, upper: Numbers) -> "_Form":
        """Condition on the whole numbers from lower to upper.

        The count keeps the part of its range that is in the new one. The extra zeros stay if the
        new range includes 0, and the odds of psi then fall by the share that the count keeps.
        """
        first = np.maximum(lower, self.lower)
        last = np.minimum(upper, self.upper)
        loses_count = first > last
        keeps_zeros = (lower <= 0) & (upper >= 0) & (self.log_odds != np.inf)
        message = "dist has no possible count from {:g} to {:g}"
        _refuse(loses_count & ~keeps_zeros, message, lower, upper)

        count = _PARENTS[self.parent].confine(*self.shapes, self.lower, self.upper)
        # Without extra zeros psi is 1, whatever the count keeps.
        log_kept = count.log_mass(first, last) if np.any(keeps_zeros) else np.zeros(())
        log_odds = zeros.logit_within(
            Derivatives(self.log_odds), Derivatives(log_kept), keeps_zeros
        )
        # Where only the extra zeros are left, psi is 0, but the count still needs a valid range.
        return self._replace(
            lower=np.where(loses_count, 0, first),
            upper=np.where(loses_count, 0, last),
            log_odds=np.where(np.isnan(self.log_odds), np.nan, log_odds.value),
        )

    def inflated(self, psi: ArrayLike) -> "_Form":
        """Replace the value by an extra zero, with probability 1 - psi."""
        psi = np.asarray(psi, float)
        _refuse((psi < 0) | (psi > 1), "psi must be between 0 and 1, but is {:g}", psi)
        # The value is the count only if both the old psi and the new one choose it.
        new_log_odds = logit(psi)
        log_count = _with_extra_zeros(
            log_expit(self.log_odds), includes_zero=False, log_odds=new_log_odds
        )
        log_extra_zero = _with_extra_zeros(
            log_expit(-self.log_odds), includes_zero=True, log_odds=new_log_odds
        )
        return self._replace(log_odds=log_count - log_extra_zero)

    def frozen(self) -> rv_frozen:
        """Put the parts together as a frozen SciPy distribution."""
        distribution = _Modified(name=_PREFIX + self.parent)
        frozen = distribution(*self.shapes, self.lower, self.upper, self.log_odds)
        frozen.random_state = self.random_state
        return frozen


def _refuse(is_bad: np.ndarray, message: str, *values: Numbers) -> None:
    """Raise if any row is bad, with the first such row's ``values`` put into the message."""
    if not np.any(is_bad):
        return
    index = tuple(int(position) for position in np.argwhere(is_bad)[0])
    text = message.format(*(np.broadcast_to(value, np.shape(is_bad))[index] for value in values))
    if index:  # A scalar has no row.
        row = index[0] if len(index) == 1 else index
        text += f" in row {row} (counting from 0)"
    raise ValueError(f"{text}.")


def _take_apart(dist: rv_frozen) -> _Form:
    """Read a frozen distribution, which may already be modified."""
    name = dist.dist.name if isinstance(dist, rv_frozen) else ""
    parent = name.removeprefix(_PREFIX)
    if parent not in _PARENTS:
        raise TypeError(
            "dist must be cmpmu, cmpmean, cmp, or SciPy's poisson or nbinom, frozen with its "
            f"parameters as in stats.cmpmean(5, 0), but is {name or type(dist).__name__}."
        )
    parameter_names = dist.dist.shapes.split(", ")
    given = dict(zip([*parameter_names, "loc"], dist.args, strict=False)) | dist.kwds
    if np.any(given.get("loc", 0)):
        raise ValueError("dist must not be shifted: leave out its loc.")

    values = [given[parameter] for parameter in parameter_names]
    is_unmodified = name == parent
    if is_unmodified:
        values += [0.0, np.inf, np.inf]  # No bounds, and a psi of 1.
    *shapes, lower, upper, log_odds = (np.array(value, float) for value in values)
    return _Form(parent, shapes, lower, upper, log_odds, dist.random_state)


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
