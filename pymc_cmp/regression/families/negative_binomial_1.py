"""The negative binomial with variance mu (1 + 1 / alpha): NB1 of Cameron and Trivedi (1986).

It is the usual one, with mu alpha in the place of alpha.
"""

from typing import Any

import numpy as np
from pytensor.tensor import TensorVariable

from pymc_cmp.counts.derivatives import Derivatives
from pymc_cmp.counts.moments import Moments
from pymc_cmp.regression.design import RowParameters, TrainingDesign
from pymc_cmp.regression.families.base import Counts, PoissonFit, Variable
from pymc_cmp.regression.families.com_poisson import pearson_scale
from pymc_cmp.regression.families.negative_binomial import NegativeBinomial


def _usual(at: dict[str, Any]) -> dict[str, Any]:
    return at | {"phi": at["phi"] + at["mu"]}


def _chained(usual: Derivatives) -> Derivatives:
    """Add to the derivatives by mu those that pass through the usual alpha."""
    if not usual.first:
        return usual
    first, by = usual.first | {"mu": usual.first["mu"] + usual.first["phi"]}, usual.second_by
    both = by("mu", "phi") + by("phi", "phi")
    second: Any = {("mu", "mu"): by("mu", "mu") + by("mu", "phi") + both, ("mu", "phi"): both}
    return Derivatives(usual.value, first, usual.second | second)


class NegativeBinomial1(NegativeBinomial):
    """Its variance is in proportion to its mean. A higher dispersion predictor is less variable."""

    name, variance = "NegativeBinomial1", "mu (1 + 1 / alpha)"

    def log_pmf(
        self,
        y: Counts,
        at: RowParameters,
        derivatives: bool = False,
        log_factorial: Counts | None = None,
    ) -> Derivatives:
        return _chained(super().log_pmf(y, _usual(at), derivatives, log_factorial))

    def log_mass_within(
        self,
        start: Counts,
        stop: Counts,
        lower: Counts,
        upper: Counts,
        at: RowParameters,
        derivatives: bool = False,
    ) -> Derivatives:
        usual = super().log_mass_within(start, stop, lower, upper, _usual(at), derivatives)
        return _chained(usual)

    def moments(self, at: RowParameters, lower: Counts = 0, upper: Counts = np.inf) -> Moments:
        found = super().moments(_usual(at), lower, upper)
        found.slopes["mu"] = found.slopes["mu"] + found.slopes["phi"]
        return found

    def draw(
        self, rng: np.random.Generator, at: RowParameters, lower: Counts = 0, upper: Counts = np.inf
    ) -> np.ndarray:
        return super().draw(rng, _usual(at), lower, upper)

    def variable(self, at: dict[str, Any]) -> Variable:
        return super().variable(_usual(at))

    def component(self, at: dict[str, Any]) -> TensorVariable:
        return super().component(_usual(at))

    def prior(self, name: str, design: TrainingDesign) -> tuple[float, float]:
        """Centre at twice the Poisson's variance."""
        return 0.0, 3.0

    def starts(self, design: TrainingDesign, poisson: PoissonFit) -> list[RowParameters]:
        """Try the alpha that the Pearson statistic suggests, and then 1."""
        excess = pearson_scale(design, np.exp(eta := poisson(design)), 1e-8) - 1
        return [{"mu": eta, "phi": -np.log([x])} for x in (np.clip(excess, 0.05, 1e4), 1.0)]

    def _nearness(self, at: RowParameters) -> np.ndarray:
        return at["phi"] + 0 * at["mu"]
