"""A family built on another."""

import numpy as np

from pymc_cmp.counts.derivatives import Derivatives
from pymc_cmp.problems import FitWarning
from pymc_cmp.regression.design import RowParameters, TrainingDesign
from pymc_cmp.regression.families.base import Counts, Family, Limit, PoissonFit


class Wrapper(Family):
    """Passes on to ``base`` all that zeros and bounds leave alone."""

    adjective: str
    is_orthogonal = False

    def __init__(self, base: Family) -> None:
        self.base, self.name, self.domain = base, base.name, base.domain
        self.labels, self.limits, self.poisson_phi = base.labels, base.limits, base.poisson_phi
        self.has_edge, self.is_canonical = base.has_edge, base.is_canonical

    @property
    def core(self) -> Family:
        return self.base.core

    @property
    def title(self) -> str:
        return f"{self.adjective} {self.base.title}"

    def _barred(self, result: Derivatives, plain: Derivatives, at: RowParameters) -> Derivatives:
        """Keep the base's barrier past an edge, which a ratio would cancel and a sum would hide."""
        margin = self.margin(at)
        return result if (margin > 0).all() else result.where(margin > 0, plain)

    def log_mass_within(
        self,
        start: Counts,
        stop: Counts,
        lower: Counts,
        upper: Counts,
        at: RowParameters,
        derivatives: bool = False,
    ) -> Derivatives:
        raise TypeError(f"A {self.adjective} count cannot be truncated: truncation comes first.")

    def exists(self, at: RowParameters) -> np.ndarray:
        return self.base.exists(at)

    def parameters(self, at: RowParameters) -> dict[str, np.ndarray]:
        return self.base.parameters(at)

    def prior(self, name: str, design: TrainingDesign) -> tuple[float, float]:
        return self.base.prior(name, design)

    def starts(self, design: TrainingDesign, poisson: PoissonFit) -> list[RowParameters]:
        return self.base.starts(design, poisson)

    def caps(self, design: TrainingDesign) -> tuple[Limit, ...]:
        return self.base.caps(design)

    def cancelling(self, at: RowParameters) -> np.ndarray | float:
        return self.base.cancelling(at)

    def margin(self, at: RowParameters) -> np.ndarray:
        return self.base.margin(at)

    def is_far_from_mean(self, at: RowParameters) -> np.ndarray:
        return self.base.is_far_from_mean(at)

    def is_beyond_bound(self, at: RowParameters) -> np.ndarray:
        return self.base.is_beyond_bound(at)

    def caution(self, at: RowParameters, diverged: bool = False) -> FitWarning | None:
        return self.base.caution(at, diverged)

    def boundaries(self, design: TrainingDesign, at: RowParameters) -> dict[str, FitWarning]:
        return self.base.boundaries(design, at)

    def reading(self, shared: dict[str, float]) -> dict[str, str]:
        return self.base.reading(shared)
