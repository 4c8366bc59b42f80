"""What the package's SciPy distributions share."""

from collections.abc import Callable
from typing import Any, ClassVar, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import rv_discrete

from pymc_cmp._private import scipy as internals
from pymc_cmp._storage import State, Stored
from pymc_cmp.counts.scan import MOST_TERMS, NEGLIGIBLE, weighted_sum
from pymc_cmp.stats.parents import Numbers

Shape: TypeAlias = tuple[int, ...]
"""The shape of an array of draws."""

RandomState: TypeAlias = np.random.Generator | np.random.RandomState
"""The source of random numbers that a SciPy distribution holds."""


class CountDistribution(Stored, rv_discrete):
    """A distribution whose positive counts have one peak.

    A subclass gives `_log_mass`, `_centre` and `_draw`, and SciPy's own hooks ``_argcheck``,
    ``_logpmf``, ``_ppf``, ``_isf``, ``_stats`` and ``_entropy``.

    SciPy calls the parameters *shapes*. It passes them by position, as ``*shapes``, except in
    `scipy.stats.make_distribution`, where they come as ``**named``.
    """

    # What the parameters must satisfy, for the error from `rvs`.
    _domain: ClassVar[str]

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.vecentropy = self._entropy  # SciPy would call it once for each row.
        # Not as _munp, which SciPy's newer interface would prefer to the exact mean and variance.
        self.generic_moment = self._raw_moment

    def _state(self) -> State:
        return {"seed": self.random_state}

    def _restore(self, state: State) -> None:
        type(self).__init__(self, **state)

    def _log_mass(
        self, start: Numbers, stop: Numbers, *shapes: np.ndarray, **named: np.ndarray
    ) -> np.ndarray:
        """Return log P(start <= Y <= stop)."""
        raise NotImplementedError

    def _centre(self, *shapes: np.ndarray) -> np.ndarray:
        """Return a place in the bulk of the positive counts, from which sums work outwards."""
        raise NotImplementedError

    def _draw(
        self, rng: np.random.Generator, size: Shape, *shapes: np.ndarray, **named: np.ndarray
    ) -> np.ndarray:
        """Draw an array of counts, with which the parameters broadcast."""
        raise NotImplementedError

    def _pmf(self, k: Numbers, *shapes: np.ndarray, **named: np.ndarray) -> np.ndarray:
        return np.exp(self._logpmf(k, *shapes, **named))

    def _logcdf(self, k: Numbers, *shapes: np.ndarray, **named: np.ndarray) -> np.ndarray:
        return self._log_mass(0, np.floor(k), *shapes, **named)

    def _cdf(self, k: Numbers, *shapes: np.ndarray, **named: np.ndarray) -> np.ndarray:
        return np.exp(self._logcdf(k, *shapes, **named))

    def _logsf(self, k: Numbers, *shapes: np.ndarray, **named: np.ndarray) -> np.ndarray:
        return self._log_mass(np.floor(k) + 1, np.inf, *shapes, **named)

    def _sf(self, k: Numbers, *shapes: np.ndarray, **named: np.ndarray) -> np.ndarray:
        return np.exp(self._logsf(k, *shapes, **named))

    def _raw_moment(self, n: int, *shapes: np.ndarray) -> np.ndarray:
        """Return E[Y^n]."""
        return self.expect(lambda y: y**n, shapes)

    def _rvs(
        self, *shapes: np.ndarray, size: Shape, random_state: RandomState, **named: np.ndarray
    ) -> np.ndarray:
        if isinstance(random_state, np.random.Generator):
            rng = random_state
        else:  # SciPy's default is a RandomState, from which we take a seed of 128 bits.
            rng = np.random.default_rng(random_state.randint(2**32, size=4, dtype="u4"))
        return self._draw(rng, size, *shapes, **named)

    def rvs(
        self, *args: ArrayLike, random_state: int | RandomState | None = None, **kwargs: Any
    ) -> np.ndarray:
        """Draw counts, as `scipy.stats.rv_discrete.rvs` does."""
        shapes = internals.shapes(self, *args, **kwargs)
        if not np.all(self._argcheck(*shapes)):
            raise ValueError(f"Domain error in arguments: {self._domain}.")
        return super().rvs(*args, random_state=random_state, **kwargs)

    def expect(self, *args: Any, **kwargs: Any) -> np.ndarray:
        """Return an expected value, as `scipy.stats.rv_discrete.expect` does, but for each row.

        ``func`` gets counts along a first axis, followed by the axes of the parameters.
        ``tolerance`` is relative to the sum, and ``chunksize`` has no effect.
        """
        return self._expected_value(*args, **kwargs)

    def _expected_value(
        self,
        func: Callable[[np.ndarray], ArrayLike] | None = None,
        args: tuple[ArrayLike, ...] = (),
        loc: Numbers = 0,
        lb: Numbers | None = None,
        ub: Numbers | None = None,
        conditional: bool = False,
        maxcount: int = MOST_TERMS,
        tolerance: float = NEGLIGIBLE,
        chunksize: int = 32,
    ) -> np.ndarray:
        """Sum func(y + loc) P(Y = y) over lb <= y + loc <= ub. The arguments are SciPy's.

        If ``conditional``, the sum is divided by the probability of that range.
        """
        shapes = [np.asarray(shape, float) for shape in internals.shapes(self, *args)]
        start, stop = self._get_support(*shapes)
        if lb is not None:
            start = np.maximum(start, np.ceil(np.subtract(lb, loc)))
        if ub is not None:
            stop = np.minimum(stop, np.floor(np.subtract(ub, loc)))
        exists, centre, start, stop, _ = np.broadcast_arrays(
            self._argcheck(*shapes), self._centre(*shapes), start, stop, loc
        )
        log_divisor = self._log_mass(start, stop, *shapes) if conditional else 0.0

        # A row that has no answer is given no weight, so that it does not hold up the others.
        exists = exists & (log_divisor > -np.inf)
        log_divisor = np.where(exists, log_divisor, np.inf)
        centre = np.where(exists, centre, 0)

        def value(y: np.ndarray) -> ArrayLike:
            return y + loc if func is None else func(y + loc)

        def log_weight(y: np.ndarray) -> np.ndarray:
            return self._logpmf(y, *shapes) - log_divisor

        def sum_between(lower: np.ndarray, upper: np.ndarray) -> Numbers:
            if not (lower <= upper).any():
                return 0.0
            return weighted_sum(value, log_weight, centre, lower, upper, maxcount, tolerance)

        # Extra zeros may lie far from the other counts, where a sum from the centre would not go.
        at_zero = sum_between(start, np.minimum(stop, 0))
        above_zero = sum_between(np.maximum(start, 1), stop)
        return np.where(exists, at_zero + above_zero, np.nan)[()]


def shape_moments(
    mean: np.ndarray, variance: np.ndarray, third: np.ndarray, fourth: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Turn the first four cumulants into the mean, variance, skewness and excess kurtosis."""
    with np.errstate(all="ignore"):  # a variance of 0 leaves the shape undefined
        return mean, variance, third / variance**1.5, fourth / variance**2
