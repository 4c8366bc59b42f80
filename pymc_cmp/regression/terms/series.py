"""Stationary Markov series: ``ar1`` for whole steps, and ``ou`` for any times.

Each effect is the one before it times their correlation, plus an innovation, so Q is tridiagonal.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from pymc_cmp._messages import reject
from pymc_cmp.regression.data import times
from pymc_cmp.regression.data.levels import code_levels
from pymc_cmp.regression.formula.calls import FieldCall
from pymc_cmp.regression.terms.base import Hyperparameter, Precision, TermInputs
from pymc_cmp.regression.terms.field import KrigedField
from pymc_cmp.regression.terms.ties import longest_tie

# Times within this share of a step of a whole number are whole.
_ROUNDING = 1e-6
# A derivative is the imaginary part after so small an imaginary step, which loses no digits.
_COMPLEX_STEP = 1e-30
_MOST_SHOWN = 6
# Q has entries of about range / gap, and factoring it cancels them. So no gap counts as less than
# this share of the range, the root of the rounding error: the error of each kind is then 1e-8.
_LEAST_GAP = 1e-8
# A search may start among near ties, in case they are a series of their own, unless they are within
# this share of the usual gap.
_FINEST_START = 1e-5


@dataclass(frozen=True, eq=False)
class Series(KrigedField):
    """The fitted levels are in order, of their series and then of time.

    Attributes
    ----------
    steps, series : ndarray
        For each level, unseen ones too: its time by the ``clock``, and which of the ``groups`` it
        belongs to, or a later number.
    edition : int
        That of the model's formulas.
    """

    steps: np.ndarray
    series: np.ndarray
    clock: times.Clock
    groups: pd.Index
    edition: int

    is_whole: ClassVar[bool]

    @classmethod
    def of(cls, call: FieldCall, rows: TermInputs) -> Self:
        frame, size, [name] = rows.table.frame, rows.table.size, call.columns
        known, subject = rows.known.get(call.label), f"The time {name!r}"
        assert isinstance(known, cls | None)
        if known and not {name, *call.within} <= set(frame):  # Each row is a series of its own.
            return known.on(np.zeros(size), len(known.groups) + np.arange(size))
        groups, series = pd.RangeIndex(1), np.zeros(size, np.intp)
        if call.within:
            groups, series = rows.code(call.label, call.within, known and known.groups)
        clock = rows.formulas.clocks.of(name, frame[name], subject)
        column = clock.on_face(frame[name], subject)
        steps = clock.steps(column, subject) if cls.is_whole else clock.elapsed(column)
        reject(~np.isfinite(steps), column, rows.table.index, subject, "It must be finite.")
        if cls.is_whole:
            remedy = (
                f"That is not a whole number of steps from {clock.first}, as {call.label} needs. "
                f"For any times, write {call.label.replace('ar1', 'ou', 1)}."
            )
            reject(
                abs(steps - steps.round()) > _ROUNDING, column, rows.table.index, subject, remedy
            )
            steps = steps.round()
        if known:
            return known.on(steps, series)
        codes = pd.factorize(series * size + pd.factorize(steps, sort=True)[0], sort=True)[0]
        first = np.unique(codes, return_index=True)[1]
        parts = [pd.Series(groups[series[first]])] * bool(call.within) + [column.iloc[first]]
        labels, order = code_levels(parts)
        own = steps[first], series[first], clock, groups, rows.formulas.edition
        term = cls("mu", call.label, np.ones((size, 1)), ["Intercept"], labels[order], codes, *own)
        if not term.links.size:
            raise ValueError(
                f"{call.label} has no series with two different times, so there is no correlation "
                "to estimate. Drop the term, or take what it groups by as (1 | g)."
            )
        return term

    def coordinates(self) -> tuple[np.ndarray, ...]:
        return self.steps[self.codes], self.series[self.codes]

    def on(self, *coordinates: Any) -> Self:
        steps, series = coordinates
        fitted = slice(len(self.levels))
        every = [np.r_[self.series[fitted], series], np.r_[self.steps[fitted], steps]]
        codes, levels = pd.MultiIndex.from_arrays(every).factorize()
        series, steps = (levels.get_level_values(j).to_numpy() for j in (0, 1))
        codes = codes[len(self.levels) :]
        return replace(
            self, matrix=np.ones((len(codes), 1)), codes=codes, steps=steps, series=series
        )

    @property
    def units(self) -> np.ndarray:
        return self.series[self.codes]

    def copied(self, copies: np.ndarray) -> Self:
        # The levels of each copy stay in the order of their series and their times.
        kept, codes = np.unique(self.codes + copies * len(self.levels), return_inverse=True)
        copy_of_level, original = np.divmod(kept, len(self.levels))
        series, groups = pd.factorize(self.series[original] + copy_of_level * len(self.groups))
        return replace(
            self,
            codes=codes,
            levels=pd.RangeIndex(len(kept)),
            steps=self.steps[original],
            series=series,
            groups=pd.RangeIndex(len(groups)),
        )

    def grid(self) -> tuple[Self, pd.DataFrame]:
        """Go on for a fifth as long again. Of many series, take the first few."""
        steps, series = [], []
        is_stepwise = self.is_whole or isinstance(self.clock, times.PeriodClock)
        for j in range(min(len(self.groups), _MOST_SHOWN)):
            own = self.steps[self.series == j]
            ahead = np.linspace(0, max(np.ptp(own) / 5, self._shortest_gap), 50)
            steps.append(np.union1d(own, own[-1] + (ahead.round() if is_stepwise else ahead)))
            series.append(np.full(len(steps[-1]), j))
        term = self.on(every := np.concatenate(steps), which := np.concatenate(series))
        shown = self.clock.after_steps(every) if self.is_whole else self.clock.after(every)
        frame = pd.DataFrame({"time": shown.array})
        name = (
            "series"
            if len(self.groups) <= _MOST_SHOWN
            else f"the first of {len(self.groups)} series"
        )
        frame[name] = pd.Categorical(self.groups.astype(str)[which])
        return term, frame

    @property
    def n_levels(self) -> int:
        return len(self.steps)

    @abstractmethod
    def correlations(self, theta: Any, gaps: np.ndarray) -> Any:
        """Return those across some gaps."""

    @cached_property
    def links(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.series[: len(self.levels)]) == 0) + np.array([[0], [1]])

    @cached_property
    def gaps(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct gaps between linked levels, and which each link has."""
        return np.unique(np.diff(self.steps)[self.links[0]], return_inverse=True)

    @property
    def _shortest_gap(self) -> float:
        """The shortest gap that is not a near tie."""
        return self.gaps[0][self.gaps[0] > self._longest_tie][0]

    @cached_property
    def _extent(self) -> float:
        """The length of the longest fitted series."""
        fitted = slice(len(self.levels))
        by_series = pd.Series(self.steps[fitted]).groupby(self.series[fitted])
        return float((by_series.max() - by_series.min()).max())

    @cached_property
    def _longest_tie(self) -> float:
        distinct, which = self.gaps
        return longest_tie(distinct[which])

    @cached_property
    def sites(self) -> np.ndarray:
        distinct, which = self.gaps
        is_new_site = np.ones(len(self.levels), bool)
        is_new_site[self.links[1]] = distinct[which] > self._longest_tie
        return (np.cumsum(is_new_site) - 1)[self.codes]

    def _median_gap(self, above: float = 0.0) -> float:
        """Return the median of the gaps that are longer than some length."""
        distinct, which = self.gaps
        return distinct[int(np.median(which[distinct[which] > above]))]

    @cached_property
    def _ends(self) -> sparse.csr_array:
        """The matrix that adds each link's value to the levels at its ends."""
        places = self.links.ravel(), np.tile(np.arange(self.links.shape[1]), 2)
        return sparse.csr_array(
            (np.ones(self.links.size), places), (len(self.levels), self.links.shape[1])
        )

    def precision(self, theta: Any) -> Precision:
        gaps, which = self.gaps
        r = self.correlations(theta, gaps)
        left = 1 - r * r
        diagonal = 1 + self._ends @ (r * r / left)[which]
        return Precision(
            diagonal[:, None], (-r / left)[which], -(np.log(left) @ np.bincount(which))
        )

    def precision_derivatives(self, theta: np.ndarray) -> dict[int, Precision]:
        moved = self.precision(theta + np.array([0, 1j * _COMPLEX_STEP]))
        return {1: Precision(*(np.imag(x) / _COMPLEX_STEP for x in moved))}

    def effects_precision(self, theta: Any) -> Precision:
        (diagonal, linked, log_det), scale = self.precision(theta), 1 / theta[0] ** 2
        return Precision(
            diagonal * scale, linked * scale, log_det + len(self.levels) * np.log(scale)
        )

    def _across(self, theta: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """Return the `correlations` for a θ, or for each of a stack of them."""
        return self.correlations(np.moveaxis(theta, -1, 0)[..., None], gaps)

    def _between(self, theta: np.ndarray, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Return the correlations of some pairs of levels; 0 for a level paired with itself."""
        gaps = np.abs(self.steps[one] - self.steps[other])
        is_linked = (self.series[one] == self.series[other]) & (one != other)
        return self._across(theta, np.where(is_linked, gaps, 1)) * is_linked

    @cached_property
    def _order(self) -> np.ndarray:
        return np.lexsort([self.steps, self.series])

    def realise(self, theta: np.ndarray, normals: np.ndarray) -> np.ndarray:
        order, found = self._order, np.empty(normals.shape)
        r = self._between(theta, order[:-1], order[1:])
        bands, shocks = [np.ones(len(order)), np.r_[-r, 0]], np.sqrt(1 - np.r_[0, r] ** 2)
        values = linalg.solve_banded((1, 0), bands, (normals[..., 0] * shocks).T)
        found[..., order, 0] = theta[0] * values.T
        return found

    def _neighbours(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Krige each unseen level from the fitted level on each side, under a θ or a stack.

        Returns those two levels, their weights, and the share of the variance that is left.
        """
        size = len(self.levels)
        unseen = np.arange(size, self.n_levels)
        after = np.cumsum(self._order < size)[np.argsort(self._order)][unseen]
        sides = np.array([after - 1, after]).clip(0, size - 1)
        a = self._between(theta, sides[0], unseen) * (after > 0)
        b = self._between(theta, sides[1], unseen) * (after < size)
        weights = np.array([a * (1 - b * b), b * (1 - a * a)]) / (1 - (a * b) ** 2)
        return sides, weights, 1 - weights[0] * a - weights[1] * b

    def kriging_weights(self, theta: np.ndarray) -> sparse.csr_array:
        sides, weights, _ = self._neighbours(theta)
        n_unseen = sides.shape[1]
        places = np.tile(np.arange(n_unseen), 2), sides.ravel()
        return sparse.csr_array((weights.ravel(), places), (n_unseen, len(self.levels)))

    def kriged(self, theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        sides, weights, _ = self._neighbours(theta)
        return weights[0] * effects[..., sides[0]] + weights[1] * effects[..., sides[1]]

    def variance_left(self, theta: np.ndarray) -> np.ndarray:
        return self._neighbours(theta)[2]

    def unseen_covariance(self, theta: np.ndarray, slopes: sparse.csr_array) -> np.ndarray:
        """Given the fitted effects, the unseen ones have their own part of the whole precision."""
        order = self._order
        r = self._between(theta, order[:-1], order[1:])
        innovation_variances = (1 - r**2).clip(1e-16)
        at_ends = r**2 / innovation_variances
        diagonal = 1 + np.r_[at_ends, 0] + np.r_[0, at_ends]
        linked = -r / innovation_variances
        whole = sparse.diags_array([linked, diagonal, linked], offsets=[-1, 0, 1], format="csr")
        unseen = np.argsort(order)[len(self.levels) :]
        factor = sparse.linalg.splu(whole[unseen][:, unseen].tocsc())
        return theta[0] ** 2 * (slopes @ factor.solve(slopes.T.toarray()))


def _power(base: Any, exponent: int) -> Any:
    """Raise by repeated squaring, which a tape can do for a negative base."""
    if exponent < 2:
        return base
    half = _power(base, exponent // 2)
    return half * half * base if exponent % 2 else half * half


@dataclass(frozen=True, eq=False)
class Autoregression(Series):
    """θ is the sd, and the inverse tanh of the correlation across one step."""

    spelling, is_whole = "ar1", True

    @cached_property
    def hyperparameters(self) -> list[Hyperparameter]:
        unit = f" ({self.clock.step_name})" if self.clock.step_name else ""
        return [Hyperparameter("sd", "sd"), Hyperparameter("rho", f"rho{unit}")]

    def correlations(self, theta: Any, gaps: np.ndarray) -> Any:
        rho = np.tanh(theta[1])
        return np.stack([_power(rho, int(gap)) for gap in gaps])

    def _across(self, theta: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        return np.tanh(theta[..., 1:]) ** gaps

    def reach(self, theta: np.ndarray) -> float:
        return 1 / (1 - np.tanh(theta[1]) + 1e-16) / self._extent

    def starts(self, sd: Any) -> list[np.ndarray]:
        gap = self._median_gap()
        rhos = np.array([0.6, 0.92, 0.5]) ** (1 / gap) * [1, 1, -1]
        return [np.array([sd, x]) for x in np.arctanh(rhos[: 3 if gap % 2 else 2])]


@dataclass(frozen=True, eq=False)
class OrnsteinUhlenbeck(Series):
    """θ is the sd, and the log of the range, over which the correlation falls by a factor of e."""

    spelling, is_whole = "ou", False
    is_continuous = True

    @cached_property
    def hyperparameters(self) -> list[Hyperparameter]:
        unit = f" ({self.clock.unit}s)" * bool(self.clock.unit)
        usual_gap = self._median_gap(above=self._longest_tie if self.edition > 3 else 0.0)
        ends = usual_gap, self._extent
        return [Hyperparameter("sd", "sd"), Hyperparameter("range", f"range{unit}", ends)]

    def correlations(self, theta: Any, gaps: np.ndarray) -> Any:
        # The root of a sum of squares is a floor that has a derivative, and spares longer gaps.
        return np.exp(-np.sqrt((gaps / np.exp(theta[1])) ** 2 + _LEAST_GAP**2))

    def reach(self, theta: np.ndarray) -> float:
        return np.exp(theta[1]) / self._extent

    def starts(self, sd: Any) -> list[np.ndarray]:
        """Start at a few times the usual gap, and at any other scale that the gaps have.

        Between two scales the likelihood is flat, so a search would not get from one to the other.
        """
        usual_gap = self._median_gap(above=self._longest_tie)
        ranges = [2 * usual_gap, 12 * usual_gap]
        if _FINEST_START * usual_gap < self._median_gap() <= self._longest_tie:
            ranges += [usual_gap / 2, 2 * self._median_gap()]
        distinct, which = self.gaps
        covered = np.cumsum(distinct * np.bincount(which))
        long_gap = distinct[np.searchsorted(covered, covered[-1] / 2)]  # Half the time is in such.
        if long_gap > max(ranges):
            ranges += [long_gap / 2, 2 * long_gap, 12 * long_gap]
        return [np.array([sd, np.log(x)]) for x in ranges]
