"""The Poisson distribution, and the quasi-Poisson model of a mean and a variance."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_cmp.counts.derivatives import Derivatives
from pymc_cmp.counts.moments import Moments
from pymc_cmp.distributions import CMP
from pymc_cmp.kernel import Parametrisation
from pymc_cmp.regression.design import RowParameters, TrainingDesign
from pymc_cmp.regression.families.base import Counts, PoissonFit, Variable
from pymc_cmp.regression.families.com_poisson import COMPoisson


class Poisson(COMPoisson):
    """The classical COM-Poisson at phi = 0, with a closed form where speed matters."""

    name, form, limits, is_proportional = "Poisson", Parametrisation.CMP, (), True
    labels = {"mu": "mu"}  # noqa: RUF012

    def _point(self, at: RowParameters) -> tuple[Any, Any]:
        return at["mu"], 0.0

    def log_pmf(
        self,
        y: Counts,
        at: RowParameters,
        derivatives: bool = False,
        log_factorial: Counts | None = None,
    ) -> Derivatives:
        if not derivatives or log_factorial is None:
            return super().log_pmf(y, at, derivatives, log_factorial)
        less = -np.exp(at["mu"])
        value = y * at["mu"] + less - log_factorial
        return Derivatives(value, {"mu": y + less}, {("mu", "mu"): less})

    def variable(self, at: dict[str, Any]) -> Variable:
        return pm.Poisson, {"mu": pt.exp(at["mu"])}

    def component(self, at: dict[str, Any]) -> Any:
        return CMP.dist(log_lam=at["mu"], phi=0.0)  # Its far tails are exact, unlike PyMC's.

    def starts(self, design: TrainingDesign, poisson: PoissonFit) -> list[RowParameters]:
        return [{"mu": poisson(design)}]


@dataclass
class QuasiPoisson(Poisson):
    """The Poisson's estimating equations, with a variance of ``scale`` times the mean."""

    name, has_likelihood = "quasi-Poisson", False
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
