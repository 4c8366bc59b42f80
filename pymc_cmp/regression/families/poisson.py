"""The Poisson distribution, and the quasi-Poisson model of a mean and a variance.

With eta = log mu,

    log P(Y = y) = y eta - mu - log y!,    d/d eta = y - mu,    d2/d eta2 = -mu.

The quasi-likelihood (Wedderburn 1974) divides all three by the ratio of the variance to the mean.
"""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_cmp.counts.derivatives import Derivatives, Values
from pymc_cmp.counts.moments import Moments
from pymc_cmp.distributions import CMP
from pymc_cmp.kernel import Parametrisation
from pymc_cmp.regression.design import RowParameters, TrainingDesign
from pymc_cmp.regression.families.base import Counts, PoissonFit, RowTensors, Variable
from pymc_cmp.regression.families.com_poisson import COMPoisson


class Poisson(COMPoisson):
    """The classical COM-Poisson at phi = 0, with a closed form where speed matters."""

    name = "Poisson"
    labels = {"mu": "mu"}  # noqa: RUF012
    form = Parametrisation.CMP
    limits = ()
    is_proportional = True

    def _phi(self, at: RowParameters) -> Values:
        return 0.0

    def log_pmf(
        self,
        y: Counts,
        at: RowParameters,
        derivatives: bool = False,
        log_factorial: Counts | None = None,
    ) -> Derivatives:
        """Use the closed form for a search, which passes log y!, and otherwise the kernel."""
        if not derivatives or log_factorial is None:
            return super().log_pmf(y, at, derivatives, log_factorial)
        eta = at["mu"]
        minus_mu = -np.exp(eta)
        value = y * eta + minus_mu - log_factorial
        return Derivatives(value, {"mu": y + minus_mu}, {("mu", "mu"): minus_mu})

    def variable(self, at: RowTensors) -> Variable:
        return pm.Poisson, {"mu": pt.exp(at["mu"])}

    def unnamed_variable(self, at: RowTensors) -> TensorVariable:
        """Return our own variable, whose far tails are exact, unlike those of PyMC's Poisson."""
        return CMP.dist(log_lam=at["mu"], phi=0.0)

    def starts(self, design: TrainingDesign, poisson: PoissonFit) -> list[RowParameters]:
        return [{"mu": poisson(design)}]


@dataclass
class QuasiPoisson(Poisson):
    """The Poisson's estimating equations, with a variance of ``scale`` times the mean."""

    name = "quasi-Poisson"
    has_likelihood = False

    scale: float = 1.0

    def log_pmf(
        self,
        y: Counts,
        at: RowParameters,
        derivatives: bool = False,
        log_factorial: Counts | None = None,
    ) -> Derivatives:
        """Return the quasi-likelihood."""
        return super().log_pmf(y, at, derivatives, log_factorial) * (1 / self.scale)

    def moments(self, at: RowParameters, lower: Counts = 0, upper: Counts = np.inf) -> Moments:
        moments = super().moments(at, lower, upper)
        return moments._replace(variance=self.scale * moments.variance)
