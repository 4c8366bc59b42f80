"""The negative binomial with the variance mu (1 + 1 / alpha): NB1 of Cameron and Trivedi (1986).

It is the usual negative binomial, NB2, with mu alpha in the place of alpha:

    P(Y = y) = Gamma(y + mu alpha) / (Gamma(mu alpha) y!) p^(mu alpha) (1 - p)^y,

where p = alpha / (1 + alpha). The predictors are eta = log mu and phi = log alpha. So any function
of them is NB2's f(eta, s) at s = phi + eta, and by the chain rule

    d/d eta = f_eta + f_s           d2/d eta2 = f_eta,eta + 2 f_eta,s + f_s,s
    d/d phi = f_s                   d2/d eta d phi = f_eta,s + f_s,s          d2/d phi2 = f_s,s
"""

from typing import TypeVar

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_cmp.counts.derivatives import Derivatives
from pymc_cmp.counts.moments import Moments
from pymc_cmp.regression.design import RowParameters, TrainingDesign
from pymc_cmp.regression.families.base import Counts, PoissonFit, RowTensors, Variable
from pymc_cmp.regression.families.negative_binomial import LEAST_START_EXCESS, NegativeBinomial
from pymc_cmp.regression.families.pearson import LEAST_START_MEAN, pearson_scale

# A search starts with 1 / alpha no larger than this, whatever an outlier suggests.
_MOST_START_EXCESS = 1e4

_ArrayOrTensor = TypeVar("_ArrayOrTensor", np.ndarray, TensorVariable)


def _as_nb2(at: dict[str, _ArrayOrTensor]) -> dict[str, _ArrayOrTensor]:
    """Return the predictors of the same distribution, written as an NB2.

    ``at["mu"]`` is eta, the log of mu, so the sum is log(mu alpha).
    """
    return at | {"phi": at["phi"] + at["mu"]}


def _from_nb2(nb2: Derivatives) -> Derivatives:
    """Turn derivatives by NB2's predictors into those by NB1's."""
    if not nb2.first:  # No derivatives were asked for.
        return nb2
    by_eta = nb2.first["mu"] + nb2.first["phi"]
    by_both = nb2.second["mu", "phi"] + nb2.second["phi", "phi"]
    by_eta_twice = nb2.second["mu", "mu"] + nb2.second["mu", "phi"] + by_both
    first = nb2.first | {"mu": by_eta}
    second = nb2.second | {("mu", "mu"): by_eta_twice, ("mu", "phi"): by_both}
    return Derivatives(nb2.value, first, second)


class NegativeBinomial1(NegativeBinomial):
    """A variance in proportion to the mean. A higher dispersion predictor means less variance."""

    name = "NegativeBinomial1"
    variance_formula = "mu (1 + 1 / alpha)"

    def log_pmf(
        self,
        y: Counts,
        at: RowParameters,
        derivatives: bool = False,
        log_factorial: Counts | None = None,
    ) -> Derivatives:
        return _from_nb2(super().log_pmf(y, _as_nb2(at), derivatives, log_factorial))

    def log_mass_within(
        self,
        start: Counts,
        stop: Counts,
        lower: Counts,
        upper: Counts,
        at: RowParameters,
        derivatives: bool = False,
    ) -> Derivatives:
        nb2 = super().log_mass_within(start, stop, lower, upper, _as_nb2(at), derivatives)
        return _from_nb2(nb2)

    def moments(self, at: RowParameters, lower: Counts = 0, upper: Counts = np.inf) -> Moments:
        nb2 = super().moments(_as_nb2(at), lower, upper)
        mean_by_eta = nb2.slopes["mu"] + nb2.slopes["phi"]
        return nb2._replace(slopes=nb2.slopes | {"mu": mean_by_eta})

    def draw(
        self, rng: np.random.Generator, at: RowParameters, lower: Counts = 0, upper: Counts = np.inf
    ) -> np.ndarray:
        return super().draw(rng, _as_nb2(at), lower, upper)

    def variable(self, at: RowTensors) -> Variable:
        return super().variable(_as_nb2(at))

    def starts(self, design: TrainingDesign, poisson: PoissonFit) -> list[RowParameters]:
        """Try the alpha that the Pearson statistic suggests, and then 1."""
        eta = poisson(design)
        excess = pearson_scale(design, np.exp(eta), LEAST_START_MEAN) - 1  # It estimates 1 / alpha.
        excess = np.clip(excess, LEAST_START_EXCESS, _MOST_START_EXCESS)
        return [{"mu": eta, "phi": -np.log([inverse_alpha])} for inverse_alpha in (excess, 1.0)]

    def prior(self, name: str, design: TrainingDesign) -> tuple[float, float]:
        """Centre at twice the Poisson's variance (alpha = 1)."""
        return 0.0, 3.0

    def unnamed_variable(self, at: RowTensors) -> TensorVariable:
        return super().unnamed_variable(_as_nb2(at))

    def _towards_poisson(self, at: RowParameters) -> np.ndarray:
        """Return log alpha, in the shape of the rows: here the mean does not matter."""
        return at["phi"] + 0 * at["mu"]
