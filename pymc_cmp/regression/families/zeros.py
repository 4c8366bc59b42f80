"""Zero inflation (Lambert 1992) and hurdles (Mullahy 1986).

With probability psi a count comes from the count part, whose pmf is Q, and otherwise it is 0:

    P(Y = y) = psi Q(y) + (1 - psi) [y = 0].

Under zero inflation Q is the base family. Under a hurdle it is that family without its zeros.

The predictor ``at["psi"]`` is the logit of psi. Let r = psi Q(y) / P(Y = y) be the probability that
y came from the count part, which is 1 unless y = 0. Then the derivatives of log P(Y = y) are

    d/d logit = r - psi,    d/d a = r d log Q(y) / d a,

for each predictor a of the base. `pymc_cmp.counts.zeros` finds these and the second derivatives
by the chain rule.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from pymc_cmp import distributions
from pymc_cmp.counts import zeros
from pymc_cmp.counts.derivatives import Derivatives
from pymc_cmp.counts.moments import Moments, mix
from pymc_cmp.distributions.modified import is_plain
from pymc_cmp.problems import FitWarning, NoExcessZerosWarning, SeparationWarning
from pymc_cmp.regression.data import CENSORED
from pymc_cmp.regression.design import RowParameters, TrainingDesign
from pymc_cmp.regression.families.base import (
    FAR,
    Counts,
    Family,
    Limit,
    PoissonFit,
    RowTensors,
    Variable,
)
from pymc_cmp.regression.families.bounds import Positive
from pymc_cmp.regression.families.wrapper import Wrapper

# A search starts with psi no nearer than this to 0 or 1, where the likelihood is flat.
_LEAST_SHARE = 0.03
# The first step of a logistic regression divides by psi (1 - psi). This floor keeps it modest.
_LEAST_VARIANCE = 0.1
# A steep start has psi = 1/2 at this quantile of a covariate, counted from either end.
_END_QUANTILE = 0.03
# Its logit has one of these slopes, per sd of the covariate.
_STEEP_SLOPES = (2.0, 6.0)
# To bound the cost, only the first so many columns of psi's matrix are tried.
_MOST_STEEP_COLUMNS = 20


class ZeroInflated(Wrapper):
    """With probability psi a count, which may be 0 too, and otherwise a 0.

    Attributes
    ----------
    count : Family
        The count part: the base itself, or under a hurdle its positive counts.
    option : str
        The argument of ``CMPRegression`` that asks for this wrapper.
    """

    adjective = "zero-inflated"
    option = "zero_inflation"
    is_hurdle = False

    def __init__(self, base: Family) -> None:
        super().__init__(base)
        self.count = Positive(base) if self.is_hurdle else base
        self.labels = base.labels | {"psi": "psi"}
        self.is_proportional = self.count.is_proportional
        no_extra_zeros = Limit("psi", np.inf, may_be_global=not self.is_hurdle)
        self.limits = (no_extra_zeros, *base.limits)

    def log_pmf(
        self,
        y: Counts,
        at: RowParameters,
        derivatives: bool = False,
        log_factorial: Counts | None = None,
    ) -> Derivatives:
        count = self.count.log_pmf(y, at, derivatives, log_factorial)
        logit = Derivatives.of("psi", at["psi"], derivatives)
        mixture = zeros.with_zeros(count, y == 0, logit)
        if (self.edge_margin(at) > 0).all():
            return mixture
        return self._keep_barrier(mixture, self.base.log_pmf(y, at, derivatives, log_factorial), at)

    def log_mass(
        self, lower: Counts, upper: Counts, at: RowParameters, derivatives: bool = False
    ) -> Derivatives:
        count = self.count.log_mass(lower, upper, at, derivatives)
        logit = Derivatives.of("psi", at["psi"], derivatives)
        has_zero = (lower <= 0) & (upper >= 0)
        return self._keep_barrier(zeros.with_zeros(count, has_zero, logit), count, at)

    def log_mass_within(
        self,
        start: Counts,
        stop: Counts,
        lower: Counts,
        upper: Counts,
        at: RowParameters,
        derivatives: bool = False,
    ) -> Derivatives:
        count = self.count.log_mass_within(start, stop, lower, upper, at, derivatives)
        logit = self._logit_within(at, lower, upper, derivatives)
        has_zero = (start <= 0) & (stop >= 0)
        return self._keep_barrier(zeros.with_zeros(count, has_zero, logit), count, at)

    def _keep_barrier(
        self, mixture: Derivatives, barrier: Derivatives, at: RowParameters
    ) -> Derivatives:
        """Give the rows past an edge the base's barrier, which the extra zeros would hide."""
        is_inside = self.edge_margin(at) > 0
        return mixture if is_inside.all() else mixture.where(is_inside, barrier)

    def _logit_within(
        self, at: RowParameters, lower: Counts, upper: Counts, derivatives: bool
    ) -> Derivatives:
        """Return the log-odds of the count part against an extra zero, given a range."""
        logit = Derivatives.of("psi", at["psi"], derivatives)
        is_confined = np.any(lower > 0) or np.any(upper < np.inf)
        if not is_confined:
            return logit
        log_kept = self.count.log_mass(lower, upper, at, derivatives)
        has_zero = (lower <= 0) & (upper >= 0)
        return zeros.logit_within(logit, log_kept, has_zero)

    def moments(self, at: RowParameters, lower: Counts = 0, upper: Counts = np.inf) -> Moments:
        logit = self._logit_within(at, lower, upper, derivatives=True)
        log_psi, log_rest = zeros.log_shares(logit)
        return mix((log_psi, self.count.moments(at, lower, upper)), (log_rest, Moments.certain(0)))

    def draw(
        self, rng: np.random.Generator, at: RowParameters, lower: Counts = 0, upper: Counts = np.inf
    ) -> np.ndarray:
        logit = self._logit_within(at, lower, upper, derivatives=False)
        # A hurdle's count part needs a range to draw from even where upper is 0. Such draws are
        # then thrown away.
        counts = self.count.draw(rng, at, lower, np.maximum(upper, 1))
        is_from_count_part = rng.random(counts.shape) < special.expit(logit.value)
        return np.where(is_from_count_part & (counts <= upper), counts, 0)

    def parameters(self, at: RowParameters) -> dict[str, np.ndarray]:
        return self.base.parameters(at) | {"psi": special.expit(at["psi"])}

    def variable(self, at: RowTensors) -> Variable:
        """Use our own zeros, which are exact and fast, or else PyMC's general mixture."""
        psi = pt.sigmoid(at["psi"])
        count = self.base.unnamed_variable(at)
        if is_plain(count):
            distribution = distributions.Hurdle if self.is_hurdle else distributions.ZeroInflated
            return distribution, {"psi": psi, "dist": count}
        if self.is_hurdle:
            count = pm.Truncated.dist(count, lower=1)
        weights = pt.stack([1 - psi, psi], axis=-1)
        return pm.Mixture, {"w": weights, "comp_dists": [pm.DiracDelta.dist(0), count]}

    def starts(self, design: TrainingDesign, poisson: PoissonFit) -> list[RowParameters]:
        """Return a start for each way to explain the zeros, as each can have its own maximum.

        1. Every zero is an extra one, and psi follows its covariates. A hurdle needs no other.
        2. Hardly any zero is an extra one.
        3. Every zero is an extra one, and psi is the same in all rows.
        4. The extra zeros lie at one end of a covariate.
        """
        psi_predictor = design.predictors["psi"]
        if psi_predictor.offset[0] == np.inf:  # psi is held at 1, so its start does not matter.
            return [start | {"psi": np.zeros(1)} for start in self.base.starts(design, poisson)]

        is_positive = design.response > 0
        positive_weights = design.weights * is_positive
        share = np.clip(positive_weights.sum() / design.nobs, _LEAST_SHARE, 1 - _LEAST_SHARE)
        flat_logit = np.array([special.logit(share)])
        # The working response of a logistic regression's first step.
        variance = max(share * (1 - share), _LEAST_VARIANCE)
        sloped_logit = flat_logit + (is_positive - share) / variance

        from_positives = self.base.starts(design.weighing(positive_weights), poisson)
        if self.is_hurdle:
            return [start | {"psi": sloped_logit} for start in from_positives]

        from_all_rows = self.base.starts(design, poisson)[0]
        starts = [
            from_positives[0] | {"psi": sloped_logit},
            from_all_rows | {"psi": special.logit([1 - _LEAST_SHARE])},
        ]
        if not psi_predictor.is_shared:
            starts.append(from_positives[0] | {"psi": flat_logit})
            steep_logit = self._steep_logit(design, from_all_rows)
            if steep_logit is not None:
                starts.append(from_all_rows | {"psi": steep_logit})
        return starts

    def _steep_logit(self, design: TrainingDesign, at: RowParameters) -> np.ndarray | None:
        """Return the best logit that puts extra zeros at one end of a covariate alone.

        A steep psi makes a maximum of its own, which no search from a gentle slope need reach.
        The result is None unless it fits better than the base family does ``at`` its start.
        """
        # A row gains log(psi + (1 - psi) / Q(0)) if it is a 0. Otherwise it gains log psi, which
        # is the same formula with an infinite Q(0).
        log_pmf = self.base.log_pmf(design.response, at).value
        log_zero = np.where(design.response == 0, log_pmf, np.inf)

        def gain(logit: np.ndarray) -> float:
            return design.weights @ (np.logaddexp(0, -logit - log_zero) - np.logaddexp(0, -logit))

        matrix = design.predictors["psi"].matrix
        covariates = matrix[:, matrix.std(axis=0) > 0].T[:_MOST_STEEP_COLUMNS]
        both_ways = [*covariates, *-covariates]
        logits = (
            slope * (covariate - np.quantile(covariate, _END_QUANTILE)) / covariate.std()
            for covariate in both_ways
            for slope in _STEEP_SLOPES
        )
        best = max(logits, key=gain, default=None)
        if best is not None and gain(best) > 0:
            return best
        return None

    def prior(self, name: str, design: TrainingDesign) -> tuple[float, float]:
        if name == "psi":
            return 0.0, 2.5
        return self.base.prior(name, design)

    def rough_mean(self, at: RowParameters) -> np.ndarray:
        return self.count.rough_mean(at) / (1 + np.exp(-at["psi"]))

    def boundaries(self, design: TrainingDesign, at: RowParameters) -> dict[str, FitWarning]:
        problems = self.count.boundaries(design, at)
        if problem := self._psi_boundary(design, at):
            problems["psi"] = problem
        return problems

    def _psi_boundary(self, design: TrainingDesign, at: RowParameters) -> FitWarning | None:
        """Warn if psi was on its way to 0 or to 1 in some rows."""
        response = repr(design.response_name)
        # A zero may have been recorded at a lower censoring bound.
        censored_at = design.table.bounds.get(CENSORED[0], 0)
        may_be_zero = design.response <= np.maximum(censored_at, 0)
        if not may_be_zero.any():
            return NoExcessZerosWarning(
                f"psi goes to 1, as {response} has no zeros. Drop {self.option}=; if a zero could "
                "not have been recorded, use truncated=(1, None)."
            )

        logit = np.broadcast_to(at["psi"], may_be_zero.shape)
        goes_to_0 = logit < -FAR
        goes_to_1 = logit > FAR
        if goes_to_1.all():
            return NoExcessZerosWarning(
                f"psi goes to 1, as {response} has no excess zeros: no more than the count part "
                f"gives by itself. The fit is that of the model without {self.option}=."
            )

        destinations = []
        if goes_to_0.any():
            destinations.append(f"to 0{design.describe_rows(goes_to_0)}")
        if goes_to_1.any():
            destinations.append(f"to 1{design.describe_rows(goes_to_1)}")
        if not destinations:
            return None
        ending = (
            f"psi goes {' and '.join(destinations)}. Give {self.option}= fewer terms, or let the "
            "priors hold them: find_map() or sample()."
        )
        is_separated = goes_to_0.any() or not may_be_zero[goes_to_1].any()
        if is_separated:
            return SeparationWarning(f"the zeros are separated, and {ending}")
        return NoExcessZerosWarning(f"some rows have no excess zeros, and {ending}")

    def summary_lines(self, shared: dict[str, float]) -> dict[str, str]:
        event = "a positive count" if self.is_hurdle else "the count part, not of an extra zero"
        meaning = f"the probability of {event}"
        if "psi" in shared:
            meaning = f"{special.expit(shared['psi']):.4g}, {meaning}"
        return self.base.summary_lines(shared) | {
            "P(count part)": meaning,
            "Sign of psi": "its terms are those of that logit, opposite to glmmTMB's ziformula",
        }


class Hurdle(ZeroInflated):
    """With probability psi a positive count, and otherwise a 0."""

    adjective = "hurdle"
    option = "hurdle"
    is_hurdle = True
