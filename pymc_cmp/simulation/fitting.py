"""Fit the data sets of a scenario as ``fit()`` would, and keep what a study reports of each."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pymc_cmp._messages import muted
from pymc_cmp.problems import FitWarning
from pymc_cmp.regression import (
    PointEstimate,
    Sandwich,
    Specification,
    TrainingDesign,
    estimate,
    fittable,
)
from pymc_cmp.simulation.scenario import Scenario

STATUSES = ["converged", "boundary", "stalled", "rejected"]


class Fits(NamedTuple):
    """Along the first axis of each are the data sets. All but the status are NaN for a failure."""

    status: list[str]
    params: np.ndarray
    covariances: np.ndarray
    df: np.ndarray


@dataclass(frozen=True, eq=False)
class Fitter:
    """A scenario, the seed of its data sets, and the options of ``fit()`` as it has read them."""

    scenario: Scenario
    seed: np.random.SeedSequence
    nodes: int
    reml: bool
    sandwich: Sandwich | None

    @classmethod
    def read(
        cls,
        spec: Specification,
        scenario: Scenario,
        seed: np.random.SeedSequence,
        quadrature: int = 1,
        reml: bool = False,
        cov_type: str = "nonrobust",
        cov_kwds: dict[str, Any] | None = None,
    ) -> "Fitter":
        """Check the options against the model."""
        design = spec.integrated_by(quadrature, reml).design
        sandwich = Sandwich.read(spec.designer, cov_type, cov_kwds)
        return cls(scenario, seed, design.nodes, design.reml, sandwich)

    def fit(self, replicates: range) -> Fits:
        """Draw and fit some of the data sets."""
        places = list(self.scenario.reported.values())
        fits = Fits(
            status=[],
            params=np.full((len(replicates), len(places)), np.nan),
            covariances=np.full((len(replicates), len(places), len(places)), np.nan),
            df=np.full((len(replicates), len(places)), np.nan),
        )
        for i, replicate in enumerate(replicates):
            design = self.scenario.draw(self.seed, replicate)
            try:
                with muted(FitWarning):
                    point = self._estimate(design)
            except ValueError:
                fits.status.append("rejected")
                continue
            fits.status.append(point.maximum.status)
            if point.maximum.status == "converged":
                factor = point.maximum.root[places]
                fits.params[i] = point.maximum.params[places]
                fits.covariances[i] = factor @ factor.T
                fits.df[i] = point.degrees.each(factor)
        return fits

    def _estimate(self, design: TrainingDesign) -> PointEstimate:
        family = self.scenario.family
        if design.absorbed:
            design = fittable(design, family)
        if self.nodes > 1 or self.reml:
            design = replace(design, nodes=self.nodes, reml=self.reml)
        maximum = estimate(design, family)
        if maximum.nodes != design.nodes:
            design = replace(design, nodes=maximum.nodes)
        point = PointEstimate(Specification.of_design(design, family), maximum)
        if not self.sandwich:
            return point
        return self.sandwich.take(design.table.origins.to_numpy()).apply(point)
