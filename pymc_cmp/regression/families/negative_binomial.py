"""The negative binomial, with variance mu + mu^2 / alpha. The dispersion is log alpha."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_cmp.counts import negative_binomial
from pymc_cmp.counts.derivatives import Derivatives
from pymc_cmp.counts.moments import Moments
from pymc_cmp.distributions.negative_binomial import NegativeBinomialCounts
from pymc_cmp.kernel.constants import LARGEST_ETA
from pymc_cmp.problems import FitWarning, PoissonLimitWarning
from pymc_cmp.regression.design import RowParameters, TrainingDesign
from pymc_cmp.regression.families.base import FAR, Counts, Family, Limit, PoissonFit, Variable


class NegativeBinomial(Family):
    """PyMC's parametrisation, so that a higher dispersion predictor is less variable, as phi is."""

    name, poisson_phi, limits = "NegativeBinomial", np.inf, (Limit("phi", np.inf),)
    variance, is_proportional = "mu + mu^2 / alpha", True
    labels = {"mu": "mu", "phi": "log_alpha"}  # noqa: RUF012

    def log_pmf(
        self,
        y: Counts,
        at: RowParameters,
        derivatives: bool = False,
        log_factorial: Counts | None = None,
    ) -> Derivatives:
        return negative_binomial.log_pmf(y, at, derivatives, log_factorial)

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
        return negative_binomial.log_mass_within(start, stop, lower, upper, at, derivatives)

    def moments(self, at: RowParameters, lower: Counts = 0, upper: Counts = np.inf) -> Moments:
        return negative_binomial.moments(at, lower, upper)

    def draw(
        self, rng: np.random.Generator, at: RowParameters, lower: Counts = 0, upper: Counts = np.inf
    ) -> np.ndarray:
        return negative_binomial.draw(rng, at, lower, upper)

    def exists(self, at: RowParameters) -> np.ndarray:
        return (at["mu"] <= LARGEST_ETA) & (at["phi"] > -np.inf)

    def parameters(self, at: RowParameters) -> dict[str, np.ndarray]:
        return {"mu": np.exp(at["mu"]), "log_alpha": at["phi"]}

    def variable(self, at: dict[str, Any]) -> Variable:
        return pm.NegativeBinomial, {"mu": pt.exp(at["mu"]), "alpha": pt.exp(at["phi"])}

    def component(self, at: dict[str, Any]) -> TensorVariable:
        """PyMC's own variable loses its far tails, and with them any bounds."""
        return NegativeBinomialCounts.dist(pt.exp(at["mu"]), at["phi"])

    def prior(self, name: str, design: TrainingDesign) -> tuple[float, float]:
        """Centre between the geometric, at alpha = 1, and twice the Poisson's variance, at mu."""
        return np.log(np.average(design.response, weights=design.weights)) / 2, 3.0

    def starts(self, design: TrainingDesign, poisson: PoissonFit) -> list[RowParameters]:
        """Try the alpha that matches the squared residuals, and then the geometric."""
        mu = np.exp(eta := poisson(design))
        excess = design.weights @ ((design.response - mu) ** 2 - mu) / (design.weights @ mu**2)
        alphas = 1 / np.clip(excess, 0.05 / mu.mean(), 1e3), 1.0
        return [{"mu": eta, "phi": np.log([alpha])} for alpha in alphas]

    def _nearness(self, at: RowParameters) -> np.ndarray:
        """Return how far each row has gone towards the Poisson."""
        return at["phi"] - np.minimum(at["mu"], 0)

    def boundaries(self, design: TrainingDesign, at: RowParameters) -> dict[str, FitWarning]:
        if not (rows := self._nearness(at) > FAR).any():
            return {}
        problem = PoissonLimitWarning(
            f"alpha goes to infinity, as {design.response_name!r} varies no more than a Poisson"
            f"{design.where(rows)}, the limit of the negative binomial. For counts that vary less, "
            "run model.update(family='CMPmean').fit()."
        )
        return {"phi": problem}

    def reading(self, shared: dict[str, float]) -> dict[str, str]:
        if "phi" not in shared:
            return {}
        return {"alpha": f"{np.exp(shared['phi']):.4g} (the variance is {self.variance})"}
