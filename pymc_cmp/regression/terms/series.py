"""Stationary Markov series: ``ar1`` for whole steps, and ``ou`` for any times.

Across a gap d in time, two effects of one series have the correlation

    r = rho ** d    for ar1,        r = exp(-d / range)    for ou.

Each u is the one before it times r, plus an innovation of variance 1 - r². So Q is tridiagonal.
Starting from the identity, each *link* between successive times adds

    r² / (1 - r²)    to the diagonal at both of its ends,
    -r / (1 - r²)    between them, and
    -log(1 - r²)     to the log-determinant.

Λ is the sd. With ``ar1(t | g)``, each level of g has a series of its own, with the same θ.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from pymc_cmp._messages import reject
from pymc_cmp.regression.data import rounding, times
from pymc_cmp.regression.data.levels import code_levels
from pymc_cmp.regression.formula.calls import FieldCall
from pymc_cmp.regression.terms.base import ArrayOrTraced, Hyperparameter, Precision, TermInputs
from pymc_cmp.regression.terms.field import KrigedField
from pymc_cmp.regression.terms.ties import longest_tie

# Times within this share of a step of a whole number are whole.
_ROUNDING = 1e-6
# A derivative is the imaginary part after so small an imaginary step, which loses no digits.
_COMPLEX_STEP = 1e-30
# A plot of more series than this could not be read.
_MOST_SHOWN = 6
# Q has entries of about range / gap, and factoring it cancels them. So no gap counts as less than
# this share of the range, the root of the rounding error. That floor and the cancellation then
# each cause an error of about 1e-8.
_LEAST_GAP = 1e-8
# A search may start among near ties, in case they are a series of their own, unless they are within
# this share of the usual gap.
_FINEST_START = 1e-5


class Gaps(NamedTuple):
    """The ``distinct`` gaps in time, in rising order, and the number of the gap of each link."""

    distinct: np.ndarray
    of_link: np.ndarray


class _Neighbours(NamedTuple):
    """The kriging of U unseen levels, each from the fitted levels before and after it.

    Attributes
    ----------
    sides : ndarray of shape (2, U)
        The numbers of those two levels. Where one is missing, any level stands in, with no weight.
    weights : ndarray of shape (2, ..., U)
    variance_left : ndarray of shape (..., U)
    """

    sides: np.ndarray
    weights: np.ndarray
    variance_left: np.ndarray


@dataclass(frozen=True, eq=False)
class Series(KrigedField):
    """A level is a time in a series. The fitted levels are in order, of series and then of time.

    Attributes
    ----------
    steps : ndarray of shape (n_levels,)
        The time of each level, unseen ones too, by the ``clock``.
    series : ndarray of shape (n_levels,)
        Which of the ``groups`` each level belongs to, or a later number for an unseen group.
    clock : Clock
        Turns the user's times into numbers, and back.
    groups : Index
        The labels of the fitted series.
    edition : int
        The edition of the rules by which the model's formulas are read: see `formulas.EDITION`.
    is_whole : bool
        Whether the times must be whole numbers of steps.
    """

    steps: np.ndarray
    series: np.ndarray
    clock: times.Clock
    groups: pd.Index
    edition: int

    is_whole: ClassVar[bool]

    @abstractmethod
    def correlations(self, theta: ArrayOrTraced, gaps: np.ndarray) -> np.ndarray:
        """Return the correlation r across each of a vector of gaps, given a θ of shape (2,).

        θ may be complex, for `precision_derivatives`, or traced, for `effects_precision`.
        """

    # Its rows

    @classmethod
    def of(cls, call: FieldCall, inputs: TermInputs) -> Self:
        frame = inputs.table.frame
        n_rows = inputs.table.size
        [name] = call.columns
        trained = inputs.trained.get(call.label)
        assert isinstance(trained, cls | None)
        if trained and not {name, *call.within} <= set(frame):  # Each row is a series of its own.
            return trained.on(np.zeros(n_rows), len(trained.groups) + np.arange(n_rows))

        if call.within:
            fitted_groups = trained.groups if trained else None
            groups, series = inputs.code(call.label, call.within, fitted_groups)
        else:
            groups = pd.RangeIndex(1)
            series = np.zeros(n_rows, np.intp)
        clock, column, steps = cls._read_times(call, inputs)
        # Dates and whole numbers are exact.
        if cls.is_continuous and isinstance(clock.first, float) and inputs.formulas.edition > 3:
            if trained:
                steps = rounding.matched(steps, trained.steps, clock.first)
            else:
                steps = rounding.merged(steps, clock.first)
        if trained:
            return trained.on(steps, series)

        time_ranks, _ = pd.factorize(steps, sort=True)
        # A rank is below n_rows, so this key sorts by series and then by time.
        codes, _ = pd.factorize(series * n_rows + time_ranks, sort=True)
        _, first_rows = np.unique(codes, return_index=True)
        label_parts = [column.iloc[first_rows]]
        if call.within:
            label_parts.insert(0, pd.Series(groups[series[first_rows]]))
        labels, label_codes = code_levels(label_parts)
        term = cls(
            predictor="mu",
            factor=call.label,
            matrix=np.ones((n_rows, 1)),
            columns=["Intercept"],
            levels=labels[label_codes],
            codes=codes,
            steps=steps[first_rows],
            series=series[first_rows],
            clock=clock,
            groups=groups,
            edition=inputs.formulas.edition,
        )
        if not term.links.size:
            raise ValueError(
                f"{call.label} has no series with two different times, so there is no correlation "
                "to estimate. Drop the term, or take what it groups by as (1 | g)."
            )
        return term

    @classmethod
    def _read_times(
        cls, call: FieldCall, inputs: TermInputs
    ) -> tuple[times.Clock, pd.Series, np.ndarray]:
        """Return the clock of a call's times, the times as it shows them, and as numbers."""
        [name] = call.columns
        subject = f"The time {name!r}"
        table = inputs.table
        clock = inputs.formulas.clocks.of(name, table.frame[name], subject)
        column = clock.on_face(table.frame[name], subject)
        steps = clock.steps(column, subject) if cls.is_whole else clock.elapsed(column)
        reject(~np.isfinite(steps), column, table.index, subject, "It must be finite.")
        if cls.is_whole:
            remedy = (
                f"That is not a whole number of steps from {clock.first}, as {call.label} needs. "
                f"For any times, write {call.label.replace('ar1', 'ou', 1)}."
            )
            reject(abs(steps - steps.round()) > _ROUNDING, column, table.index, subject, remedy)
            steps = steps.round()
        return clock, column, steps

    def coordinates(self) -> tuple[np.ndarray, ...]:
        return self.steps[self.codes], self.series[self.codes]

    def on(self, *coordinates: np.ndarray) -> Self:
        new_steps, new_series = coordinates
        n_fitted = len(self.levels)
        all_series = np.r_[self.series[:n_fitted], new_series]
        all_steps = np.r_[self.steps[:n_fitted], new_steps]
        codes, distinct = pd.MultiIndex.from_arrays([all_series, all_steps]).factorize()
        return replace(
            self,
            matrix=np.ones((len(new_steps), 1)),
            codes=codes[n_fitted:],
            series=distinct.get_level_values(0).to_numpy(),
            steps=distinct.get_level_values(1).to_numpy(),
        )

    @property
    def n_levels(self) -> int:
        return len(self.steps)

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
        """Return the term on the first few series, each with a forecast, and a frame of times."""
        n_groups = len(self.groups)
        steps_by_series = [self._steps_to_show(j) for j in range(min(n_groups, _MOST_SHOWN))]
        steps = np.concatenate(steps_by_series)
        lengths = [len(shown) for shown in steps_by_series]
        series = np.repeat(np.arange(len(lengths)), lengths)

        shown_times = self.clock.after_steps(steps) if self.is_whole else self.clock.after(steps)
        frame = pd.DataFrame({"time": shown_times.array})
        heading = "series" if n_groups <= _MOST_SHOWN else f"the first of {n_groups} series"
        frame[heading] = pd.Categorical(self.groups.astype(str)[series])
        return self.on(steps, series), frame

    def _steps_to_show(self, series: int) -> np.ndarray:
        """Return the times of one series, and more that go on for a fifth as long again."""
        steps = self.steps[self.series == series]
        ahead = np.linspace(0, max(np.ptp(steps) / 5, self._shortest_gap), 50)
        if self.is_whole or isinstance(self.clock, times.PeriodClock):
            ahead = ahead.round()
        return np.union1d(steps, steps[-1] + ahead)

    # The gaps between the fitted times

    @cached_property
    def links(self) -> np.ndarray:
        earlier = np.flatnonzero(np.diff(self.series[: len(self.levels)]) == 0)
        return np.array([earlier, earlier + 1])

    @cached_property
    def gaps(self) -> Gaps:
        """The gaps between linked levels. A correlation is found once for each distinct gap."""
        return Gaps(*np.unique(np.diff(self.steps)[self.links[0]], return_inverse=True))

    @cached_property
    def _longest_tie(self) -> float:
        """The longest gap that is a near tie, or 0."""
        distinct, of_link = self.gaps
        return longest_tie(distinct[of_link])

    @property
    def _shortest_gap(self) -> float:
        """The shortest gap that is not a near tie."""
        distinct = self.gaps.distinct
        return distinct[distinct > self._longest_tie][0]

    def _median_gap(self, above: float = 0.0) -> float:
        """Return the median of the gaps that are longer than some length."""
        distinct, of_link = self.gaps
        is_long = distinct[of_link] > above
        return distinct[int(np.median(of_link[is_long]))]

    @cached_property
    def _extent(self) -> float:
        """The length of the longest fitted series."""
        n_fitted = len(self.levels)
        by_series = pd.Series(self.steps[:n_fitted]).groupby(self.series[:n_fitted])
        return float((by_series.max() - by_series.min()).max())

    @cached_property
    def sites(self) -> np.ndarray:
        distinct, of_link = self.gaps
        is_new_site = np.ones(len(self.levels), bool)
        is_new_site[self.links[1]] = distinct[of_link] > self._longest_tie
        return (np.cumsum(is_new_site) - 1)[self.codes]

    # Q

    @cached_property
    def _incidence(self) -> sparse.csr_array:
        """The (L, n_links) matrix that adds each link's value to the levels at its two ends."""
        n_links = self.links.shape[1]
        levels = self.links.ravel()
        links = np.tile(np.arange(n_links), 2)
        shape = len(self.levels), n_links
        return sparse.csr_array((np.ones(2 * n_links), (levels, links)), shape)

    def precision(self, theta: ArrayOrTraced) -> Precision:
        """Return Q. θ may be complex or traced, as the next two methods need."""
        distinct, of_link = self.gaps
        r = self.correlations(theta, distinct)
        innovation_variances = 1 - r * r
        diagonal = 1 + self._incidence @ (r * r / innovation_variances)[of_link]
        diagonal = diagonal[:, None]
        linked = (-r / innovation_variances)[of_link]
        log_det = -(np.log(innovation_variances) @ np.bincount(of_link))
        return Precision(diagonal, linked, log_det)

    def precision_derivatives(self, theta: np.ndarray) -> dict[int, Precision]:
        stepped = self.precision(theta + np.array([0, 1j * _COMPLEX_STEP]))
        return {1: Precision(*(np.imag(part) / _COMPLEX_STEP for part in stepped))}

    def effects_precision(self, theta: ArrayOrTraced) -> Precision:
        diagonal, linked, log_det = self.precision(theta)
        inverse_variance = 1 / theta[0] ** 2
        return Precision(
            diagonal * inverse_variance,
            linked * inverse_variance,
            log_det + len(self.levels) * np.log(inverse_variance),
        )

    # Draws and kriging, over the fitted and the unseen levels together

    def _stacked_correlations(self, theta: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """Return the `correlations`, of shape (..., n_gaps), given a θ of shape (..., 2)."""
        return self.correlations(np.moveaxis(theta, -1, 0)[..., None], gaps)

    def _correlations_between(
        self, theta: np.ndarray, levels: np.ndarray, partners: np.ndarray
    ) -> np.ndarray:
        """Return each level's correlation with its partner; 0 for a level paired with itself."""
        gaps = np.abs(self.steps[levels] - self.steps[partners])
        is_linked = (self.series[levels] == self.series[partners]) & (levels != partners)
        return self._stacked_correlations(theta, np.where(is_linked, gaps, 1)) * is_linked

    @cached_property
    def _order(self) -> np.ndarray:
        """All the levels, in the order of their series and then of time."""
        return np.lexsort([self.steps, self.series])

    def _successive_correlations(self, theta: np.ndarray) -> np.ndarray:
        """Return each level's correlation with the next in `_order`: 0 where a series ends."""
        return self._correlations_between(theta, self._order[:-1], self._order[1:])

    def realise(self, theta: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """Run the recursion u[t] - r u[t - 1] = innovation, as a bidiagonal solve."""
        r = self._successive_correlations(theta)
        innovations = normals[..., 0] * np.sqrt(1 - np.r_[0, r] ** 2)
        bands = [np.ones(self.n_levels), np.r_[-r, 0]]
        u = linalg.solve_banded((1, 0), bands, innovations.T).T
        effects = np.empty(normals.shape)
        effects[..., self._order, 0] = theta[0] * u
        return effects

    def _neighbours(self, theta: np.ndarray) -> _Neighbours:
        """Krige the unseen levels, given a θ of shape (..., 2).

        A Markov series needs only the nearest fitted level on each side. If an unseen level has the
        correlations a and b with those two, their own correlation is a b.
        """
        n_fitted = len(self.levels)
        unseen = np.arange(n_fitted, self.n_levels)
        positions = np.argsort(self._order)[unseen]
        n_fitted_before = np.cumsum(self._order < n_fitted)[positions]
        sides = np.array([n_fitted_before - 1, n_fitted_before]).clip(0, n_fitted - 1)
        a = self._correlations_between(theta, sides[0], unseen) * (n_fitted_before > 0)
        b = self._correlations_between(theta, sides[1], unseen) * (n_fitted_before < n_fitted)
        weights = np.array([a * (1 - b * b), b * (1 - a * a)]) / (1 - (a * b) ** 2)
        return _Neighbours(sides, weights, 1 - weights[0] * a - weights[1] * b)

    def kriging_weights(self, theta: np.ndarray) -> sparse.csr_array:
        sides, weights, _ = self._neighbours(theta)
        n_unseen = sides.shape[1]
        rows = np.tile(np.arange(n_unseen), 2)
        shape = n_unseen, len(self.levels)
        return sparse.csr_array((weights.ravel(), (rows, sides.ravel())), shape)

    def kriged(self, theta: np.ndarray, effects: np.ndarray) -> np.ndarray:
        sides, weights, _ = self._neighbours(theta)
        return weights[0] * effects[..., sides[0]] + weights[1] * effects[..., sides[1]]

    def variance_left(self, theta: np.ndarray) -> np.ndarray:
        return self._neighbours(theta).variance_left

    def unseen_covariance(self, theta: np.ndarray, slopes: sparse.csr_array) -> np.ndarray:
        """Return the sums' covariance, from the unseen levels' block of the Q of all the levels.

        That block is the precision of the unseen levels given the fitted ones.
        """
        r = self._successive_correlations(theta)
        innovation_variances = (1 - r**2).clip(1e-16)
        at_ends = r**2 / innovation_variances
        diagonal = 1 + np.r_[at_ends, 0] + np.r_[0, at_ends]
        linked = -r / innovation_variances
        whole = sparse.diags_array([linked, diagonal, linked], offsets=[-1, 0, 1], format="csr")
        unseen = np.argsort(self._order)[len(self.levels) :]
        factor = sparse.linalg.splu(whole[unseen][:, unseen].tocsc())
        return theta[0] ** 2 * (slopes @ factor.solve(slopes.T.toarray()))


def _power(base: np.ndarray, exponent: int) -> np.ndarray:
    """Raise to a positive power by repeated squaring, which can be traced for a negative base."""
    if exponent < 2:
        return base
    half = _power(base, exponent // 2)
    return half * half * base if exponent % 2 else half * half


@dataclass(frozen=True, eq=False)
class Autoregression(Series):
    """θ is the sd, and the inverse tanh of the correlation rho across one step."""

    spelling = "ar1"
    is_whole = True

    @cached_property
    def hyperparameters(self) -> list[Hyperparameter]:
        unit = f" ({self.clock.step_name})" if self.clock.step_name else ""
        return [Hyperparameter("sd", "sd"), Hyperparameter("rho", f"rho{unit}")]

    def correlations(self, theta: ArrayOrTraced, gaps: np.ndarray) -> np.ndarray:
        rho = np.tanh(theta[1])
        return np.stack([_power(rho, int(gap)) for gap in gaps])

    def _stacked_correlations(self, theta: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        return np.tanh(theta[..., 1:]) ** gaps

    def reach(self, theta: np.ndarray) -> float:
        rho = np.tanh(theta[1])
        # Near rho = 1, the correlation falls by a factor of e in about 1 / (1 - rho) steps.
        return 1 / (1 - rho + 1e-16) / self._extent

    def starts(self, sd: float | np.ndarray) -> list[np.ndarray]:
        """Return starts with a moderate, a high and a negative correlation across the usual gap."""
        gap = self._median_gap()
        moderate, high, alternating = np.array([0.6, 0.92, 0.5]) ** (1 / gap)
        rhos = [moderate, high]
        if gap % 2:  # Across an even gap, no rho gives a negative correlation.
            rhos.append(-alternating)
        return [np.array([sd, linked_rho]) for linked_rho in np.arctanh(rhos)]


@dataclass(frozen=True, eq=False)
class OrnsteinUhlenbeck(Series):
    """θ is the sd, and the log of the range, over which the correlation falls by a factor of e."""

    spelling = "ou"
    is_whole = False
    is_continuous = True

    @cached_property
    def hyperparameters(self) -> list[Hyperparameter]:
        unit = f" ({self.clock.unit}s)" if self.clock.unit else ""
        # Up to edition 3, the default prior counted near ties as gaps.
        usual_gap = self._median_gap(above=self._longest_tie if self.edition > 3 else 0.0)
        ends = usual_gap, self._extent
        return [Hyperparameter("sd", "sd"), Hyperparameter("range", f"range{unit}", ends)]

    def correlations(self, theta: ArrayOrTraced, gaps: np.ndarray) -> np.ndarray:
        in_ranges = gaps / np.exp(theta[1])
        # The root of a sum of squares is a floor that has a derivative, and spares longer gaps.
        return np.exp(-np.sqrt(in_ranges**2 + _LEAST_GAP**2))

    def reach(self, theta: np.ndarray) -> float:
        return np.exp(theta[1]) / self._extent

    def starts(self, sd: float | np.ndarray) -> list[np.ndarray]:
        """Return starts at a few times the usual gap, and at any other scale that the gaps have.

        Between two scales the likelihood is flat, so a search would not get from one to the other.
        """
        usual_gap = self._median_gap(above=self._longest_tie)
        ranges = [2 * usual_gap, 12 * usual_gap]

        gap_with_ties = self._median_gap()
        if _FINEST_START * usual_gap < gap_with_ties <= self._longest_tie:
            ranges += [usual_gap / 2, 2 * gap_with_ties]

        # Half of all the time lies in gaps that are at least this long.
        distinct, of_link = self.gaps
        time_covered = np.cumsum(distinct * np.bincount(of_link))
        long_gap = distinct[np.searchsorted(time_covered, time_covered[-1] / 2)]
        if long_gap > max(ranges):
            ranges += [long_gap / 2, 2 * long_gap, 12 * long_gap]
        return [np.array([sd, np.log(length)]) for length in ranges]
