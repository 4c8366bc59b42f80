"""Truncation and censoring. The bounds come with the predictors, as they may differ by row."""

from typing import Any

import numpy as np
import pymc as pm

from pymc_cmp.counts.derivatives import IMPOSSIBLE, Derivatives, take
from pymc_cmp.counts.moments import Moments, mix
from pymc_cmp.regression.data import CENSORED, TRUNCATED
from pymc_cmp.regression.design import RowParameters
from pymc_cmp.regression.families.base import Counts, Variable
from pymc_cmp.regression.families.wrapper import Wrapper

# Beyond any count that can be drawn.
_NO_BOUND = 4e15


class Bounded(Wrapper):
    """A count with a least and a greatest value."""

    roles: tuple[str, str]

    def _bounds(
        self, at: RowParameters, lower: Counts = 0, upper: Counts = np.inf
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the bounds, narrowed to a range."""
        least, most = self.roles
        return np.maximum(at.get(least, 0), lower), np.minimum(at.get(most, np.inf), upper)

    def _constants(self, at: dict[str, Any]) -> list[Any]:
        """Return the bounds for PyMC, whose own tails have no gradient at an infinite one."""
        return [at[k].clip(-1.0, _NO_BOUND).squeeze() if k in at else None for k in self.roles]


class Truncated(Bounded):
    """A count that is only ever seen between its bounds."""

    adjective, roles = "truncated", TRUNCATED

    def variable(self, at: dict[str, Any]) -> Variable:
        lower, upper = self._constants(at)
        return pm.Truncated, {"dist": self.base.component(at), "lower": lower, "upper": upper}

    def log_pmf(
        self,
        y: Counts,
        at: RowParameters,
        derivatives: bool = False,
        log_factorial: Counts | None = None,
    ) -> Derivatives:
        return self.log_mass(y, y, at, derivatives)

    def log_mass(
        self, lower: Counts, upper: Counts, at: RowParameters, derivatives: bool = False
    ) -> Derivatives:
        return self.log_mass_within(lower, upper, 0, np.inf, at, derivatives)

    def log_mass_within(
        self,
        start: Counts,
        stop: Counts,
        lower: Counts,
        upper: Counts,
        at: RowParameters,
        derivatives: bool = False,
    ) -> Derivatives:
        bounds = self._bounds(at, lower, upper)
        return self.base.log_mass_within(start, stop, *bounds, at, derivatives)

    def exists(self, at: RowParameters) -> np.ndarray:
        """Under an upper bound no mean is too large."""
        _, upper = self._bounds(at)
        is_valid = self.core.log_mass_within(0, np.inf, 0, upper, at).value == 0
        return is_valid & ((upper < np.inf) | self.base.exists(at))

    def moments(self, at: RowParameters, lower: Counts = 0, upper: Counts = np.inf) -> Moments:
        return self.base.moments(at, *self._bounds(at, lower, upper))

    def draw(
        self, rng: np.random.Generator, at: RowParameters, lower: Counts = 0, upper: Counts = np.inf
    ) -> np.ndarray:
        return self.base.draw(rng, at, *self._bounds(at, lower, upper))


class Positive(Truncated):
    """A count that is not 0, as in a hurdle model."""

    def _bounds(
        self, at: RowParameters, lower: Counts = 0, upper: Counts = np.inf
    ) -> tuple[np.ndarray, np.ndarray]:
        return np.maximum(lower, 1), np.asarray(upper)

    def rough_mean(self, at: RowParameters) -> np.ndarray:
        share = -np.expm1(self.base.log_pmf(0.0, at, log_factorial=0.0).value)
        return self.base.rough_mean(at) / share if (share > 1e-3).all() else self.moments(at).mean


class Censored(Bounded):
    """A count that is recorded at its bound whenever it is at or beyond it."""

    adjective, roles = "censored", CENSORED

    def variable(self, at: dict[str, Any]) -> Variable:
        lower, upper = self._constants(at)
        return pm.Censored, {"dist": self.base.component(at), "lower": lower, "upper": upper}

    def _hidden(self, at: RowParameters, lower: Counts, upper: Counts) -> tuple[Counts, Counts]:
        """Return the range of true counts that are recorded in a range."""
        (least, most), (start, stop) = self._bounds(at), self._bounds(at, lower, upper)
        stop = np.where(start > stop, -1, np.where(stop == most, np.inf, stop))
        return np.where(start == least, 0, start), stop

    def log_pmf(
        self,
        y: Counts,
        at: RowParameters,
        derivatives: bool = False,
        log_factorial: Counts | None = None,
    ) -> Derivatives:
        plain, (least, most) = (
            self.base.log_pmf(y, at, derivatives, log_factorial),
            self._bounds(at),
        )
        rows = (y >= most) | ((y <= least) & (least > 0))
        shape = np.broadcast_shapes(plain.value.shape, rows.shape)
        if not (rows := np.broadcast_to(rows, shape)).any():
            return plain
        counts = np.broadcast_to(y, shape)[rows]
        return plain.put(rows, self.log_mass(counts, counts, take(at, rows), derivatives))

    def log_mass(
        self, lower: Counts, upper: Counts, at: RowParameters, derivatives: bool = False
    ) -> Derivatives:
        return self.base.log_mass(*self._hidden(at, lower, upper), at, derivatives)

    def moments(self, at: RowParameters, lower: Counts = 0, upper: Counts = np.inf) -> Moments:
        (least, most), parts = self._bounds(at), []
        for bound, is_extra in [(least, least > 0), (most, (least < most) | (most == 0))]:
            is_extra = is_extra & (lower <= bound) & (bound <= upper)
            weight = self.log_mass(bound, bound, at, True).where(is_extra, IMPOSSIBLE)
            parts.append((weight, Moments.certain(bound)))
        between = np.maximum(np.where(least > 0, least + 1, 0), lower), np.minimum(most - 1, upper)
        return mix(
            *parts, (self.base.log_mass(*between, at, True), self.base.moments(at, *between))
        )

    def draw(
        self, rng: np.random.Generator, at: RowParameters, lower: Counts = 0, upper: Counts = np.inf
    ) -> np.ndarray:
        counts = self.base.draw(rng, at, *self._hidden(at, lower, upper))
        return np.clip(counts, *self._bounds(at)).astype(np.int64)

    def quantile(self, p: float, at: RowParameters, upper_tail: bool = False) -> np.ndarray:
        return np.clip(self.base.quantile(p, at, upper_tail), *self._bounds(at))
