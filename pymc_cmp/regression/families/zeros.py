"""Zero inflation and hurdles. The predictor psi is the logit of the count part's probability."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import special

from pymc_cmp import distributions
from pymc_cmp.counts import zeros
from pymc_cmp.counts.derivatives import Derivatives
from pymc_cmp.counts.moments import Moments, mix
from pymc_cmp.problems import FitWarning, NoExcessZerosWarning, SeparationWarning
from pymc_cmp.regression.data import CENSORED
from pymc_cmp.regression.design import RowParameters, TrainingDesign
from pymc_cmp.regression.families.base import FAR, Counts, Family, Limit, PoissonFit, Variable
from pymc_cmp.regression.families.bounds import Positive
from pymc_cmp.regression.families.wrapper import Wrapper

# A search starts with psi no nearer than this to 0 or 1, where the likelihood is flat.
_LEAST_SHARE = 0.03
# A steep start has psi = 1/2 at this quantile of one of so many columns, and these slopes per sd.
_END, _MOST_ENDS, _STEEP = 0.03, 20, (2.0, 6.0)


class ZeroInflated(Wrapper):
    """With probability psi a count, which may be 0 too, and otherwise a 0."""

    adjective, option, is_hurdle = "zero-inflated", "zero_inflation", False

    def __init__(self, base: Family) -> None:
        super().__init__(base)
        self.count = Positive(base) if self.is_hurdle else base
        self.labels, self.is_proportional = base.labels | {"psi": "psi"}, self.count.is_proportional
        self.limits = (Limit("psi", np.inf, may_be_global=not self.is_hurdle), *base.limits)

    def log_pmf(
        self,
        y: Counts,
        at: RowParameters,
        derivatives: bool = False,
        log_factorial: Counts | None = None,
    ) -> Derivatives:
        count = self.count.log_pmf(y, at, derivatives, log_factorial)
        result = zeros.with_zeros(count, y == 0, Derivatives.of("psi", at["psi"], derivatives))
        if (self.margin(at) > 0).all():
            return result
        return self._barred(result, self.base.log_pmf(y, at, derivatives, log_factorial), at)

    def log_mass(
        self, lower: Counts, upper: Counts, at: RowParameters, derivatives: bool = False
    ) -> Derivatives:
        count = self.count.log_mass(lower, upper, at, derivatives)
        has_zero = (lower <= 0) & (upper >= 0)
        logit = Derivatives.of("psi", at["psi"], derivatives)
        return self._barred(zeros.with_zeros(count, has_zero, logit), count, at)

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
        return self._barred(zeros.with_zeros(count, has_zero, logit), count, at)

    def _logit_within(
        self, at: RowParameters, lower: Counts, upper: Counts, derivatives: bool
    ) -> Derivatives:
        """Return the log-odds of the count part against an extra zero, given a range."""
        logit = Derivatives.of("psi", at["psi"], derivatives)
        if not (np.any(lower > 0) or np.any(upper < np.inf)):
            return logit
        log_kept = self.count.log_mass(lower, upper, at, derivatives)
        return zeros.logit_within(logit, log_kept, (lower <= 0) & (upper >= 0))

    def moments(self, at: RowParameters, lower: Counts = 0, upper: Counts = np.inf) -> Moments:
        count, zero = zeros.log_shares(self._logit_within(at, lower, upper, True))
        return mix((count, self.count.moments(at, lower, upper)), (zero, Moments.certain(0)))

    def rough_mean(self, at: RowParameters) -> np.ndarray:
        return self.count.rough_mean(at) / (1 + np.exp(-at["psi"]))

    def draw(
        self, rng: np.random.Generator, at: RowParameters, lower: Counts = 0, upper: Counts = np.inf
    ) -> np.ndarray:
        logit = self._logit_within(at, lower, upper, False)
        counts = self.count.draw(rng, at, lower, np.maximum(upper, 1))  # A hurdle needs room.
        is_count = rng.random(counts.shape) < special.expit(logit.value)
        return np.where(is_count & (counts <= upper), counts, 0)

    def parameters(self, at: RowParameters) -> dict[str, np.ndarray]:
        return self.base.parameters(at) | {"psi": special.expit(at["psi"])}

    def variable(self, at: dict[str, Any]) -> Variable:
        kind = distributions.Hurdle if self.is_hurdle else distributions.ZeroInflated
        return kind, {"psi": pt.sigmoid(at["psi"]), "dist": self.base.component(at)}

    def prior(self, name: str, design: TrainingDesign) -> tuple[float, float]:
        return (0.0, 2.5) if name == "psi" else self.base.prior(name, design)

    def starts(self, design: TrainingDesign, poisson: PoissonFit) -> list[RowParameters]:
        """Put every zero down to psi, with slopes and without; then few; then those at one end."""
        if design.predictors["psi"].offset[0] == np.inf:  # It is held at no inflation.
            return [start | {"psi": np.zeros(1)} for start in self.base.starts(design, poisson)]
        is_positive = design.response > 0
        weights = design.weights * is_positive
        share = np.clip(weights.sum() / design.nobs, _LEAST_SHARE, 1 - _LEAST_SHARE)
        level = np.array([special.logit(share)])
        # The working response of a logistic regression's first step.
        sloped = {"psi": level + (is_positive - share) / max(share * (1 - share), 0.1)}
        positives = self.base.starts(design.weighing(weights), poisson)
        if self.is_hurdle:
            return [start | sloped for start in positives]
        whole = self.base.starts(design, poisson)[0]
        found = [positives[0] | sloped, whole | {"psi": special.logit([1 - _LEAST_SHARE])}]
        if not design.predictors["psi"].is_shared:
            found += [positives[0] | {"psi": level}, *self._at_one_end(design, whole)]
        return found

    def _at_one_end(self, design: TrainingDesign, at: RowParameters) -> list[RowParameters]:
        """Return a start with extra zeros at one end of a covariate alone, if one fits better.

        A steep psi makes a maximum of its own, which no search from a gentle slope need reach.
        """
        matrix, is_zero = design.predictors["psi"].matrix, design.response == 0
        log_zero = np.where(is_zero, self.base.log_pmf(design.response, at).value, np.inf)
        columns = matrix[:, matrix.std(axis=0) > 0].T[:_MOST_ENDS]

        def gain(logit: np.ndarray) -> float:
            mixed = np.logaddexp(0, -logit - log_zero) - np.logaddexp(0, -logit)
            return design.weights @ mixed

        logits = (
            slope * (x - np.quantile(x, _END)) / x.std()
            for x in (*columns, *-columns)
            for slope in _STEEP
        )
        best = max(logits, key=gain, default=None)
        return [at | {"psi": best}] if best is not None and gain(best) > 0 else []

    def boundaries(self, design: TrainingDesign, at: RowParameters) -> dict[str, FitWarning]:
        found = self.count.boundaries(design, at)
        # A zero may have been recorded at a lower censoring bound.
        is_zero = design.response <= np.maximum(design.table.bounds.get(CENSORED[0], 0), 0)
        name, logit = repr(design.response_name), np.broadcast_to(at["psi"], is_zero.shape)
        ends = {0: logit < -FAR, 1: logit > FAR}
        where = " and ".join(
            f"to {k}{design.where(rows)}" for k, rows in ends.items() if rows.any()
        )
        if not is_zero.any():
            found["psi"] = NoExcessZerosWarning(
                f"psi goes to 1, as {name} has no zeros. Drop {self.option}=; if a zero could not "
                "have been recorded, use truncated=(1, None)."
            )
        elif ends[1].all():
            found["psi"] = NoExcessZerosWarning(
                f"psi goes to 1, as {name} has no excess zeros: no more than the count part gives "
                f"by itself. The fit is that of the model without {self.option}=."
            )
        elif where:
            is_separated = ends[0].any() or not is_zero[ends[1]].any()
            kind = SeparationWarning if is_separated else NoExcessZerosWarning
            cause = "the zeros are separated" if is_separated else "some rows have no excess zeros"
            found["psi"] = kind(
                f"{cause}, and psi goes {where}. Give {self.option}= fewer terms, or let the "
                "priors hold them: find_map() or sample()."
            )
        return found

    def reading(self, shared: dict[str, float]) -> dict[str, str]:
        part = "a positive count" if self.is_hurdle else "the count part, not of an extra zero"
        value = f"{special.expit(shared['psi']):.4g}, " if "psi" in shared else ""
        return self.base.reading(shared) | {
            "P(count part)": f"{value}the probability of {part}",
            "Sign of psi": "its terms are those of that logit, opposite to glmmTMB's ziformula",
        }


class Hurdle(ZeroInflated):
    """With probability psi a positive count, and otherwise a 0."""

    adjective, option, is_hurdle = "hurdle", "hurdle", True
