"""The negative binomial, with the mean mu and the variance mu + mu^2 / alpha.

With p = alpha / (mu + alpha) and q = 1 - p,

    P(Y = y) = Gamma(y + alpha) / (Gamma(alpha) y!) p^alpha q^y.

The predictors are eta = log mu and phi = log alpha, and the derivatives of log P(Y = y) are

    d/d eta = (y - mu) p        d2/d eta2 = -(y + alpha) p q        d2/d eta d phi = (y - mu) p q
    d/d phi = alpha (digamma(y + alpha) - digamma(alpha) + log p) - (y - mu) p.

`pymc_cmp.counts.negative_binomial` has the second derivative by phi too, and computes them all in
forms that stay accurate as alpha goes to infinity, where the count is Poisson.
"""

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
from pymc_cmp.regression.families.base import (
    FAR,
    Counts,
    Family,
    Limit,
    PoissonFit,
    RowTensors,
    Variable,
)

# A search starts with a variance at least this share above the Poisson's. Nearer to that limit the
# likelihood is flat in log alpha.
LEAST_START_EXCESS = 0.05
# It starts with 1 / alpha no larger than this, whatever an outlier suggests.
_MOST_START_INVERSE_ALPHA = 1e3


class NegativeBinomial(Family):
    """PyMC's parametrisation, in which a higher dispersion predictor means less variable counts."""

    name = "NegativeBinomial"
    labels = {"mu": "mu", "phi": "log_alpha"}  # noqa: RUF012
    limits = (Limit("phi", np.inf),)
    poisson_phi = np.inf
    is_proportional = True
    variance_formula = "mu + mu^2 / alpha"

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

    def parameters(self, at: RowParameters) -> dict[str, np.ndarray]:
        return {"mu": np.exp(at["mu"]), "log_alpha": at["phi"]}

    def variable(self, at: RowTensors) -> Variable:
        return pm.NegativeBinomial, {"mu": pt.exp(at["mu"]), "alpha": pt.exp(at["phi"])}

    def starts(self, design: TrainingDesign, poisson: PoissonFit) -> list[RowParameters]:
        """Try the alpha that matches the squared residuals, and then the geometric's, of 1."""
        eta = poisson(design)
        mu = np.exp(eta)
        excess_variance = design.weights @ ((design.response - mu) ** 2 - mu)
        inverse_alpha = np.clip(
            excess_variance / (design.weights @ mu**2),
            LEAST_START_EXCESS / mu.mean(),
            _MOST_START_INVERSE_ALPHA,
        )
        return [{"mu": eta, "phi": np.log([alpha])} for alpha in (1 / inverse_alpha, 1.0)]

    def prior(self, name: str, design: TrainingDesign) -> tuple[float, float]:
        """Centre between the geometric's alpha of 1, and mu, which doubles the variance."""
        mean_count = np.average(design.response, weights=design.weights)
        return np.log(mean_count) / 2, 3.0

    def exists(self, at: RowParameters) -> np.ndarray:
        return (at["mu"] <= LARGEST_ETA) & (at["phi"] > -np.inf)

    def unnamed_variable(self, at: RowTensors) -> TensorVariable:
        """Return our own variable: PyMC's loses its far tails, and with them any bounds."""
        return NegativeBinomialCounts.dist(pt.exp(at["mu"]), at["phi"])

    def boundaries(self, design: TrainingDesign, at: RowParameters) -> dict[str, FitWarning]:
        is_poisson = self._towards_poisson(at) > FAR
        if not is_poisson.any():
            return {}
        problem = PoissonLimitWarning(
            f"alpha goes to infinity, as {design.response_name!r} varies no more than a Poisson"
            f"{design.describe_rows(is_poisson)}, the limit of the negative binomial. For counts "
            "that vary less, run model.update(family='CMPmean').fit()."
        )
        return {"phi": problem}

    def _towards_poisson(self, at: RowParameters) -> np.ndarray:
        """Return how far each row has gone towards the Poisson: log(alpha / min(mu, 1)).

        The variance over the mean is 1 + mu / alpha, so a small mu needs less of an alpha.
        """
        return at["phi"] - np.minimum(at["mu"], 0)

    def summary_lines(self, shared: dict[str, float]) -> dict[str, str]:
        if "phi" not in shared:
            return {}
        alpha = np.exp(shared["phi"])
        return {"alpha": f"{alpha:.4g} (the variance is {self.variance_formula})"}
