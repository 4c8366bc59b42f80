"""What the package's SciPy distributions share."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import rv_discrete

from pymc_cmp._private import scipy as internals
from pymc_cmp._storage import State, Stored
from pymc_cmp.counts.scan import MOST_TERMS, NEGLIGIBLE, weighted_sum


class CountDistribution(Stored, rv_discrete):
    """A distribution whose positive counts have one peak.

    SciPy passes the parameters by position, except in `scipy.stats.make_distribution`.
    """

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

    def _log_mass(self, start: Any, stop: Any, *shapes: Any, **named: Any) -> np.ndarray:
        """Return log P(start <= Y <= stop)."""
        raise NotImplementedError

    def _centre(self, *shapes: Any) -> np.ndarray:
        """Return a place in the bulk of the positive counts."""
        raise NotImplementedError

    def _draw(self, rng: np.random.Generator, size: Any, *shapes: Any, **named: Any) -> np.ndarray:
        raise NotImplementedError

    def _pmf(self, k: Any, *shapes: Any, **named: Any) -> np.ndarray:
        return np.exp(self._logpmf(k, *shapes, **named))

    def _logcdf(self, k: Any, *shapes: Any, **named: Any) -> np.ndarray:
        return self._log_mass(0, np.floor(k), *shapes, **named)

    def _cdf(self, k: Any, *shapes: Any, **named: Any) -> np.ndarray:
        return np.exp(self._logcdf(k, *shapes, **named))

    def _logsf(self, k: Any, *shapes: Any, **named: Any) -> np.ndarray:
        return self._log_mass(np.floor(k) + 1, np.inf, *shapes, **named)

    def _sf(self, k: Any, *shapes: Any, **named: Any) -> np.ndarray:
        return np.exp(self._logsf(k, *shapes, **named))

    def _raw_moment(self, n: int, *shapes: Any) -> Any:
        return self.expect(lambda y: y**n, shapes)

    def _rvs(self, *shapes: Any, size: Any, random_state: Any, **named: Any) -> np.ndarray:
        if not isinstance(random_state, np.random.Generator):  # SciPy's default is a RandomState
            random_state = np.random.default_rng(random_state.randint(2**32, size=4, dtype="u4"))
        return self._draw(random_state, size, *shapes, **named)

    def rvs(self, *args: Any, random_state: Any = None, **kwargs: Any) -> Any:
        """Draw counts, as `scipy.stats.rv_discrete.rvs` does."""
        if not np.all(self._argcheck(*internals.shapes(self, *args, **kwargs))):
            raise ValueError(f"Domain error in arguments: {self._domain}.")
        return super().rvs(*args, random_state=random_state, **kwargs)

    def expect(self, *args: Any, **kwargs: Any) -> Any:
        """Return an expected value, as `scipy.stats.rv_discrete.expect` does, but for each row.

        ``func`` gets counts along a first axis, followed by the axes of the parameters.
        ``tolerance`` is relative to the sum, and ``chunksize`` has no effect.
        """
        return self._expected_value(*args, **kwargs)

    def _expected_value(
        self,
        func: Callable[[np.ndarray], ArrayLike] | None = None,
        args: tuple = (),
        loc: Any = 0,
        lb: Any = None,
        ub: Any = None,
        conditional: bool = False,
        maxcount: int = MOST_TERMS,
        tolerance: float = NEGLIGIBLE,
        chunksize: int = 32,
    ) -> Any:
        shapes = [np.asarray(x, float) for x in internals.shapes(self, *args)]
        least, greatest = self._get_support(*shapes)
        start = least if lb is None else np.maximum(least, np.ceil(np.subtract(lb, loc)))
        stop = greatest if ub is None else np.minimum(greatest, np.floor(np.subtract(ub, loc)))
        exists, centre, start, stop, _ = np.broadcast_arrays(
            self._argcheck(*shapes), self._centre(*shapes), start, stop, loc
        )
        scale = self._log_mass(start, stop, *shapes) if conditional else 0.0
        exists = exists & (scale > -np.inf)
        scale, centre = np.where(exists, scale, np.inf), np.where(exists, centre, 0)

        def part(lower: np.ndarray, upper: np.ndarray) -> Any:
            if not (lower <= upper).any():
                return 0.0
            return weighted_sum(
                lambda y: y + loc if func is None else func(y + loc),
                lambda y: self._logpmf(y, *shapes) - scale,
                centre,
                lower,
                upper,
                maxcount,
                tolerance,
            )

        # Extra zeros may lie far from the other counts.
        total = part(start, np.minimum(stop, 0)) + part(np.maximum(start, 1), stop)
        return np.where(exists, total, np.nan)[()]


def shape_moments(mean: Any, variance: Any, third: Any, fourth: Any) -> tuple[np.ndarray, ...]:
    """Turn four cumulants into the mean, variance, skewness and excess kurtosis."""
    with np.errstate(all="ignore"):  # a variance of 0 leaves the shape undefined
        return mean, variance, third / variance**1.5, fourth / variance**2
