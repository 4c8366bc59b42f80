"""A family built on another."""

import numpy as np

from pymc_cmp.counts.derivatives import Derivatives
from pymc_cmp.problems import FitWarning
from pymc_cmp.regression.design import RowParameters, TrainingDesign
from pymc_cmp.regression.families.base import Counts, Family, Limit, PoissonFit


class Wrapper(Family):
    """A family that changes the distribution of its ``base``, and passes the rest on to it.

    A subclass writes the probabilities, moments, draws and PyMC variable.

    Attributes
    ----------
    base : Family
        The family inside, which may itself be a wrapper.
    adjective : str
        What the wrapper puts before the title of its base, such as "truncated".
    """

    adjective: str
    is_orthogonal = False

    def __init__(self, base: Family) -> None:
        self.base = base
        self.name = base.name
        self.labels = base.labels
        self.limits = base.limits
        self.poisson_phi = base.poisson_phi
        self.is_canonical = base.is_canonical
        self.has_edge = base.has_edge
        self.domain = base.domain

    @property
    def core(self) -> Family:
        return self.base.core

    @property
    def title(self) -> str:
        return f"{self.adjective} {self.base.title}"

    def log_mass_within(
        self,
        start: Counts,
        stop: Counts,
        lower: Counts,
        upper: Counts,
        at: RowParameters,
        derivatives: bool = False,
    ) -> Derivatives:
        """Refuse. The wrappers that truncation can be put on override this."""
        raise TypeError(f"A {self.adjective} count cannot be truncated: truncation comes first.")

    def parameters(self, at: RowParameters) -> dict[str, np.ndarray]:
        return self.base.parameters(at)

    def starts(self, design: TrainingDesign, poisson: PoissonFit) -> list[RowParameters]:
        return self.base.starts(design, poisson)

    def prior(self, name: str, design: TrainingDesign) -> tuple[float, float]:
        return self.base.prior(name, design)

    def exists(self, at: RowParameters) -> np.ndarray:
        return self.base.exists(at)

    def boundaries(self, design: TrainingDesign, at: RowParameters) -> dict[str, FitWarning]:
        return self.base.boundaries(design, at)

    def caps(self, design: TrainingDesign) -> tuple[Limit, ...]:
        return self.base.caps(design)

    def log_factorial_multiple(self, at: RowParameters) -> np.ndarray | float:
        return self.base.log_factorial_multiple(at)

    def edge_margin(self, at: RowParameters) -> np.ndarray:
        return self.base.edge_margin(at)

    def is_beyond_bound(self, at: RowParameters) -> np.ndarray:
        return self.base.is_beyond_bound(at)

    def is_far_from_mean(self, at: RowParameters) -> np.ndarray:
        return self.base.is_far_from_mean(at)

    def caution(self, at: RowParameters, diverged: bool = False) -> FitWarning | None:
        return self.base.caution(at, diverged)

    def summary_lines(self, shared: dict[str, float]) -> dict[str, str]:
        return self.base.summary_lines(shared)
