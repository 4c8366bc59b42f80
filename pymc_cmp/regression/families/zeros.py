"""Zero inflation and hurdles. The predictor psi is the logit of the count part's probability."""

from typing import Any

import numpy as np
from scipy import special

from pymc_cmp.counts.derivatives import IMPOSSIBLE, Derivatives
from pymc_cmp.counts.moments import Moments, mix
from pymc_cmp.problems import FitWarning, NoExcessZerosWarning, SeparationWarning
from pymc_cmp.regression.design import RowParameters, TrainingDesign
from pymc_cmp.regression.families.base import FAR, Counts, Family, Limit, PoissonFit, Variable
from pymc_cmp.regression.families.bounds import Positive
from pymc_cmp.regression.families.wrapper import Wrapper

# A search starts with psi no nearer than this to 0 or 1, where the likelihood is flat.
_LEAST_SHARE = 0.03


def _log_shares(at: RowParameters, derivatives: bool) -> tuple[Derivatives, Derivatives]:
    """Return log psi and log(1 - psi)."""
    logit = at["psi"]
    logs = special.log_expit(logit), special.log_expit(-logit)
    if not derivatives:
        return Derivatives(logs[0]), Derivatives(logs[1])
    psi, rest = np.exp(logs[0]), np.exp(logs[1])
    bend = {("psi", "psi"): -psi * rest}
    return Derivatives(logs[0], {"psi": rest}, bend), Derivatives(logs[1], {"psi": -psi}, bend)


class ZeroInflated(Wrapper):
    """With probability psi a count, which may be 0 too, and otherwise a 0."""

    adjective, option, is_hurdle = "zero-inflated", "zero_inflation", False

    def __init__(self, base: Family) -> None:
        super().__init__(base)
        self.count = Positive(base) if self.is_hurdle else base
        self.labels = base.labels | {"psi": "psi"}
        self.limits = (Limit("psi", np.inf, is_rival=not self.is_hurdle), *base.limits)

    def _mix(
        self, count: Derivatives, has_zero: Any, at: RowParameters, derivatives: bool
    ) -> Derivatives:
        """Turn an event's log-probability under the count part into this family's."""
        psi, rest = _log_shares(at, derivatives)
        result = count + psi
        if (rows := np.broadcast_to(has_zero, result.value.shape)).any():
            result = result.put(rows, result.take(rows).union(rest.take(rows)))
        return result

    def log_pmf(
        self,
        y: Counts,
        at: RowParameters,
        derivatives: bool = False,
        log_factorial: Counts | None = None,
    ) -> Derivatives:
        count = self.count.log_pmf(y, at, derivatives, log_factorial)
        result = self._mix(count, y == 0, at, derivatives)
        if (self.margin(at) > 0).all():
            return result
        return self._barred(result, self.base.log_pmf(y, at, derivatives, log_factorial), at)

    def log_mass(
        self, lower: Counts, upper: Counts, at: RowParameters, derivatives: bool = False
    ) -> Derivatives:
        count = self.count.log_mass(lower, upper, at, derivatives)
        return self._barred(
            self._mix(count, (lower <= 0) & (upper >= 0), at, derivatives), count, at
        )

    def _parts(
        self, at: RowParameters, lower: Counts, upper: Counts, derivatives: bool
    ) -> tuple[Derivatives, Derivatives]:
        """Return the log-probabilities of a count in the range, and of an extra zero in it."""
        psi, rest = _log_shares(at, derivatives)
        if np.any(lower > 0) or np.any(upper < np.inf):
            psi = psi + self.count.log_mass(lower, upper, at, derivatives)
        return psi, rest.where(np.asarray((lower <= 0) & (upper >= 0)), IMPOSSIBLE)

    def moments(self, at: RowParameters, lower: Counts = 0, upper: Counts = np.inf) -> Moments:
        count, zero = self._parts(at, lower, upper, True)
        return mix((count, self.count.moments(at, lower, upper)), (zero, Moments.certain(0)))

    def draw(
        self, rng: np.random.Generator, at: RowParameters, lower: Counts = 0, upper: Counts = np.inf
    ) -> np.ndarray:
        count, zero = self._parts(at, lower, upper, False)
        counts = self.count.draw(rng, at, lower, np.maximum(upper, 1))  # A hurdle needs room.
        is_count = rng.random(counts.shape) < special.expit(count.value - zero.value)
        return np.where(is_count & (counts <= upper), counts, 0)

    def parameters(self, at: RowParameters) -> dict[str, np.ndarray]:
        return self.base.parameters(at) | {"psi": special.expit(at["psi"])}

    def variable(self, at: dict[str, Any]) -> Variable:
        return self.base.with_zeros(at, self.is_hurdle)

    def truncate(self, at: dict[str, Any], lower: Any, upper: Any) -> Variable:
        return self.base.with_zeros(at, self.is_hurdle, lower, upper)

    def prior(self, name: str, design: TrainingDesign) -> tuple[float, float]:
        return (0.0, 2.5) if name == "psi" else self.base.prior(name, design)

    def starts(self, design: TrainingDesign, poisson: PoissonFit) -> list[RowParameters]:
        """Put every zero down to psi, with slopes and without; and then few of them."""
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
        few = {"psi": np.array([special.logit(1 - _LEAST_SHARE)])}
        flat = [] if design.predictors["psi"].is_shared else [positives[0] | {"psi": level}]
        return [positives[0] | sloped, *flat, self.base.starts(design, poisson)[0] | few]

    def boundaries(self, design: TrainingDesign, at: RowParameters) -> dict[str, FitWarning]:
        found, is_zero = self.base.boundaries(design, at), design.response == 0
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
