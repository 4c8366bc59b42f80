"""Truncation and censoring, between a least count L and a greatest count U.

Write Q for the probabilities of the base family. For L <= y <= U,

    truncated:  P(Y = y) = Q(y) / Q(L..U)
    censored:   P(Y = L) = Q(0..L),    P(Y = U) = Q(U..inf),    and otherwise P(Y = y) = Q(y).

So each is a `log_mass_within` or a `log_mass` of the base, which also gives its derivatives.

The bounds may differ by row, so they come in ``at``, beside the predictors.
"""

from abc import abstractmethod

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from pymc_cmp.counts.derivatives import IMPOSSIBLE, Derivatives, take
from pymc_cmp.counts.moments import Moments, mix
from pymc_cmp.problems import FitWarning, GeometricWarning, RunawayMeanWarning
from pymc_cmp.regression.data import CENSORED, TRUNCATED
from pymc_cmp.regression.design import RowParameters, TrainingDesign
from pymc_cmp.regression.families.base import FAR, Counts, RowTensors, Variable
from pymc_cmp.regression.families.wrapper import Wrapper

# A finite stand-in for no upper bound: it is beyond any count that can be drawn.
_NO_BOUND = 4e15
# A search that ends with a mean this many times an upper bound was on its way to infinity.
_FAR_ABOVE = 100.0
# A rough mean may be divided by P(Y > 0) if that is above this. A smaller one has too few digits.
_LEAST_POSITIVE_SHARE = 1e-3


class Bounded(Wrapper):
    """A count with a least and a greatest value.

    Attributes
    ----------
    roles : tuple of str
        The keys in ``at`` of the lower and the upper bound. Either may be missing from it.
    """

    roles: tuple[str, str]

    def _bounds(
        self, at: RowParameters, lower: Counts = 0, upper: Counts = np.inf
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's least and greatest count, within the range from lower to upper."""
        lower_key, upper_key = self.roles
        least = np.maximum(at.get(lower_key, 0), lower)
        most = np.minimum(at.get(upper_key, np.inf), upper)
        return least, most

    def _pymc_arguments(self, at: RowTensors) -> dict[str, TensorVariable | None]:
        """Return the arguments of ``pm.Truncated`` or ``pm.Censored``."""

        def finite_bound(key: str) -> TensorVariable | None:
            if key not in at:
                return None
            # PyMC's own tails have no gradient at an infinite bound. -1 is below any count.
            return at[key].clip(-1.0, _NO_BOUND).squeeze()

        lower_key, upper_key = self.roles
        return {
            "dist": self.base.unnamed_variable(at),
            "lower": finite_bound(lower_key),
            "upper": finite_bound(upper_key),
        }

    def is_beyond_bound(self, at: RowParameters) -> np.ndarray:
        _, most = self._bounds(at)
        has_upper_bound = most < np.inf
        if not has_upper_bound.any():
            return self.base.is_beyond_bound(at)
        # A mean of NaN has either overflowed, which counts as far above, or is past an edge.
        mean = self.core.moments(at).mean
        is_far_above = ~(mean < _FAR_ABOVE * (most + 1))
        is_beyond = is_far_above & has_upper_bound & (self.edge_margin(at) > 0)
        return is_beyond | self.base.is_beyond_bound(at)

    def boundaries(self, design: TrainingDesign, at: RowParameters) -> dict[str, FitWarning]:
        """Blame a mean that runs away past these bounds, also for the predictors that follow it."""
        problems = self.base.boundaries(design, at)
        is_beyond = self.is_beyond_bound(at)
        is_beyond_only_here = is_beyond & ~self.base.is_beyond_bound(at)
        if not is_beyond_only_here.any():
            return problems
        runaway = RunawayMeanWarning(self._why_infinite(design, is_beyond))
        if isinstance(problems.get("phi"), GeometricWarning):
            del problems["phi"]
        return dict.fromkeys(self.labels, runaway) | problems

    @abstractmethod
    def _why_infinite(self, design: TrainingDesign, rows: np.ndarray) -> str:
        """Say, as the end of a sentence, why the mean runs away in some rows, and what to do."""


class Truncated(Bounded):
    """A count that is only ever seen between its bounds."""

    adjective = "truncated"
    roles = TRUNCATED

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
        least, most = self._bounds(at, lower, upper)
        return self.base.log_mass_within(start, stop, least, most, at, derivatives)

    def moments(self, at: RowParameters, lower: Counts = 0, upper: Counts = np.inf) -> Moments:
        least, most = self._bounds(at, lower, upper)
        return self.base.moments(at, least, most)

    def draw(
        self, rng: np.random.Generator, at: RowParameters, lower: Counts = 0, upper: Counts = np.inf
    ) -> np.ndarray:
        least, most = self._bounds(at, lower, upper)
        return self.base.draw(rng, at, least, most)

    def variable(self, at: RowTensors) -> Variable:
        return pm.Truncated, self._pymc_arguments(at)

    def exists(self, at: RowParameters) -> np.ndarray:
        """Tell which rows have a distribution. Under an upper bound no mean is too large."""
        _, most = self._bounds(at)
        is_valid = self.core.log_mass_within(0, np.inf, 0, most, at).value == 0
        return is_valid & ((most < np.inf) | self.base.exists(at))

    def boundaries(self, design: TrainingDesign, at: RowParameters) -> dict[str, FitWarning]:
        """Also recognise a mean that goes to 0 below a lower bound."""
        least, most = self._bounds(at)
        is_beyond = self.is_beyond_bound(at)
        if "psi" in self.labels and is_beyond.any():
            # psi rises to make up for what the upper bound cuts off the count part. So judge it by
            # its logit among the counts that are kept.
            log_kept = np.maximum(self.core.log_mass(0, most, at).value, np.finfo(float).min)
            at = at | {"psi": at["psi"] + np.where(is_beyond, log_kept, 0)}
        problems = super().boundaries(design, at)

        if self.is_canonical:  # Its predictor is not the log of the mean.
            return problems
        is_vanishing = (least > 0) & (at["mu"] < -FAR)
        if not (is_vanishing & (design.response > least)).any():
            return problems
        runaway = RunawayMeanWarning(
            f"the mean before truncation goes to 0, as {design.response_name!r}"
            f"{design.describe_rows(is_vanishing)} has a longer tail above its least count than "
            "any positive mean allows. The limit is the logarithmic series. Read the fitted "
            "probabilities and means, and not the level of mu; or let the priors hold it: "
            "find_map() or sample()."
        )
        return dict.fromkeys(self.core.labels, runaway) | problems

    def _why_infinite(self, design: TrainingDesign, rows: np.ndarray) -> str:
        remedy = "let the priors hold it: find_map() or sample()"
        if "psi" in self.labels:
            remedy = f"fit the positive counts alone, with a lower bound of 1; or {remedy}"
        return (
            f"the mean before truncation goes to infinity, as {design.response_name!r}"
            f"{design.describe_rows(rows)} piles up at its upper bound more than any finite mean "
            "allows. Read the fitted probabilities and means, and not the coefficients that ran "
            "away. If a count at the bound stands for that many or more, use censored= in place "
            f"of truncated=. Otherwise {remedy}."
        )


class Positive(Truncated):
    """The count part of a hurdle model: truncated below at 1, whatever bounds ``at`` holds."""

    def _bounds(
        self, at: RowParameters, lower: Counts = 0, upper: Counts = np.inf
    ) -> tuple[np.ndarray, np.ndarray]:
        return np.maximum(lower, 1), np.asarray(upper)

    def rough_mean(self, at: RowParameters) -> np.ndarray:
        """Divide the base's rough mean by P(Y > 0), unless that is tiny in some row."""
        log_zero = self.base.log_pmf(0.0, at, log_factorial=0.0).value
        positive_share = -np.expm1(log_zero)
        if (positive_share > _LEAST_POSITIVE_SHARE).all():
            return self.base.rough_mean(at) / positive_share
        return self.moments(at).mean


class Censored(Bounded):
    """A count that is recorded at its bound whenever it is at or beyond it."""

    adjective = "censored"
    roles = CENSORED

    def _true_range(self, at: RowParameters, lower: Counts, upper: Counts) -> tuple[Counts, Counts]:
        """Return the range of the true counts that are recorded as from lower to upper."""
        least, most = self._bounds(at)
        start, stop = self._bounds(at, lower, upper)
        true_start = np.where(start == least, 0, start)
        true_stop = np.where(stop == most, np.inf, stop)
        is_empty = start > stop
        # A stop of -1 keeps an empty range empty, even if an end was just moved out to a tail.
        return true_start, np.where(is_empty, -1, true_stop)

    def log_pmf(
        self,
        y: Counts,
        at: RowParameters,
        derivatives: bool = False,
        log_factorial: Counts | None = None,
    ) -> Derivatives:
        """Take the base's log-pmf, and sum its tails only for the rows that are censored."""
        uncensored = self.base.log_pmf(y, at, derivatives, log_factorial)
        least, most = self._bounds(at)
        is_censored = (y >= most) | ((y <= least) & (least > 0))
        shape = np.broadcast_shapes(uncensored.value.shape, is_censored.shape)
        is_censored = np.broadcast_to(is_censored, shape)
        if not is_censored.any():
            return uncensored
        counts = np.broadcast_to(y, shape)[is_censored]
        tails = self.log_mass(counts, counts, take(at, is_censored), derivatives)
        return uncensored.put(is_censored, tails)

    def log_mass(
        self, lower: Counts, upper: Counts, at: RowParameters, derivatives: bool = False
    ) -> Derivatives:
        start, stop = self._true_range(at, lower, upper)
        return self.base.log_mass(start, stop, at, derivatives)

    def moments(self, at: RowParameters, lower: Counts = 0, upper: Counts = np.inf) -> Moments:
        """Mix a pile of counts at each bound with the counts between the two."""
        least, most = self._bounds(at)

        def pile_at(bound: np.ndarray, has_pile: np.ndarray) -> tuple[Derivatives, Moments]:
            is_included = has_pile & (lower <= bound) & (bound <= upper)
            log_weight = self.log_mass(bound, bound, at, derivatives=True)
            return log_weight.where(is_included, IMPOSSIBLE), Moments.certain(bound)

        # A lower bound of 0 censors nothing. Two equal bounds make a single pile.
        lower_pile = pile_at(least, has_pile=least > 0)
        upper_pile = pile_at(most, has_pile=(least < most) | (most == 0))

        start = np.maximum(np.where(least > 0, least + 1, 0), lower)
        stop = np.minimum(most - 1, upper)
        log_between = self.base.log_mass(start, stop, at, derivatives=True)
        return mix(lower_pile, upper_pile, (log_between, self.base.moments(at, start, stop)))

    def draw(
        self, rng: np.random.Generator, at: RowParameters, lower: Counts = 0, upper: Counts = np.inf
    ) -> np.ndarray:
        start, stop = self._true_range(at, lower, upper)
        true_counts = self.base.draw(rng, at, start, stop)
        least, most = self._bounds(at)
        return np.clip(true_counts, least, most).astype(np.int64)

    def variable(self, at: RowTensors) -> Variable:
        return pm.Censored, self._pymc_arguments(at)

    def quantile(self, p: float, at: RowParameters, upper_tail: bool = False) -> np.ndarray:
        least, most = self._bounds(at)
        return np.clip(self.base.quantile(p, at, upper_tail), least, most)

    def _why_infinite(self, design: TrainingDesign, rows: np.ndarray) -> str:
        return (
            "the mean before censoring goes to infinity, as too few counts of "
            f"{design.response_name!r}{design.describe_rows(rows)} lie between the least and the "
            "censored ones to say how far those reach. Model only whether a count is censored, or "
            "let the priors hold the mean: find_map() or sample()."
        )
