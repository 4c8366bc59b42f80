"""Truncation and censoring. The bounds come with the predictors, as they may differ by row."""

from abc import abstractmethod
from typing import Any

import numpy as np
import pymc as pm

from pymc_cmp.counts.derivatives import IMPOSSIBLE, Derivatives, take
from pymc_cmp.counts.moments import Moments, mix
from pymc_cmp.problems import FitWarning, GeometricWarning, RunawayMeanWarning
from pymc_cmp.regression.data import CENSORED, TRUNCATED
from pymc_cmp.regression.design import RowParameters, TrainingDesign
from pymc_cmp.regression.families.base import FAR, Counts, Variable
from pymc_cmp.regression.families.wrapper import Wrapper

# Beyond any count that can be drawn.
_NO_BOUND = 4e15
# A search that ends with a mean this many times an upper bound was on its way to infinity.
_FAR_ABOVE = 100.0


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

    def is_beyond_bound(self, at: RowParameters) -> np.ndarray:
        _, upper = self._bounds(at)
        if not (upper < np.inf).any():
            return self.base.is_beyond_bound(at)
        mean = self.core.moments(at).mean  # It is NaN if it overflows, and past an edge.
        is_beyond = ~(mean < _FAR_ABOVE * (upper + 1)) & (upper < np.inf) & (self.margin(at) > 0)
        return is_beyond | self.base.is_beyond_bound(at)

    def boundaries(self, design: TrainingDesign, at: RowParameters) -> dict[str, FitWarning]:
        """Put down to a runaway mean the other predictors that only follow it."""
        problems = self.base.boundaries(design, at)
        rows = self.is_beyond_bound(at)
        if not (rows & ~self.base.is_beyond_bound(at)).any():
            return problems
        runaway = RunawayMeanWarning(self._why_infinite(design, rows))
        if isinstance(problems.get("phi"), GeometricWarning):
            del problems["phi"]
        return dict.fromkeys(self.labels, runaway) | problems

    @abstractmethod
    def _why_infinite(self, design: TrainingDesign, rows: np.ndarray) -> str:
        """Say, as the end of a sentence, why the mean of some rows has no limit, and what to do."""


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

    def _why_infinite(self, design: TrainingDesign, rows: np.ndarray) -> str:
        remedy = "let the priors hold it: find_map() or sample()"
        if "psi" in self.labels:
            remedy = f"fit the positive counts alone, with a lower bound of 1; or {remedy}"
        return (
            f"the mean before truncation goes to infinity, as {design.response_name!r}"
            f"{design.where(rows)} piles up at its upper bound more than any finite mean allows. "
            "Read the fitted probabilities and means, and not the coefficients that ran away. "
            "If a count at the bound stands for that many or more, use censored= in place of "
            f"truncated=. Otherwise {remedy}."
        )

    def boundaries(self, design: TrainingDesign, at: RowParameters) -> dict[str, FitWarning]:
        lower, upper = self._bounds(at)
        is_beyond = self.is_beyond_bound(at)
        if "psi" in self.labels and is_beyond.any():
            # psi rises to make up for what the bound cuts off. Judge it by what is then left.
            log_kept = np.maximum(self.core.log_mass(0, upper, at).value, np.finfo(float).min)
            at = at | {"psi": at["psi"] + np.where(is_beyond, log_kept, 0)}
        problems = super().boundaries(design, at)
        vanishing = (lower > 0) & (at["mu"] < -FAR) & (not self.is_canonical)
        if (vanishing & (design.response > lower)).any():
            runaway = RunawayMeanWarning(
                f"the mean before truncation goes to 0, as {design.response_name!r}"
                f"{design.where(vanishing)} has a longer tail above its least count than any "
                "positive mean allows. The limit is the logarithmic series. Read the fitted "
                "probabilities and means, and not the level of mu; or let the priors hold it: "
                "find_map() or sample()."
            )
            problems = dict.fromkeys(self.core.labels, runaway) | problems
        return problems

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

    def _why_infinite(self, design: TrainingDesign, rows: np.ndarray) -> str:
        return (
            f"the mean before censoring goes to infinity, as too few counts of "
            f"{design.response_name!r}{design.where(rows)} lie between the least and the censored "
            "ones to say how far those reach. Model only whether a count is censored, or let the "
            "priors hold the mean: find_map() or sample()."
        )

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
