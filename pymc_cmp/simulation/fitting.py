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
"""How a fit can end: as a search can, or "rejected" if the model refuses the data set."""


class Fits(NamedTuple):
    """The fits of some data sets. The numbers are NaN for a fit that did not converge.

    Attributes
    ----------
    status : list of str
        One of `STATUSES` for each data set.
    params : ndarray
        The estimates of the scenario's reported coefficients: (data sets, coefficients).
    covariances : ndarray
        Their covariance: (data sets, coefficients, coefficients).
    df : ndarray
        The degrees of freedom of their intervals: (data sets, coefficients).
    """

    status: list[str]
    params: np.ndarray
    covariances: np.ndarray
    df: np.ndarray


@dataclass(frozen=True, eq=False)
class Fitter:
    """All that a worker needs to draw and fit the data sets of one scenario.

    Attributes
    ----------
    scenario : Scenario
    seed : numpy.random.SeedSequence
        The seed from which each data set's own is derived.
    nodes : int
        Of the quadrature; 1 for Laplace's approximation.
    reml : bool
    sandwich : Sandwich or None
        The robust covariance, if one was asked for.
    """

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
        """Make a fitter from the options of ``fit()``, checking them against the model."""
        design = spec.integrated_by(quadrature, reml).design
        sandwich = Sandwich.read(spec.designer, cov_type, cov_kwds)
        return cls(scenario, seed, design.nodes, design.reml, sandwich)

    def fit(self, replicates: range) -> Fits:
        """Draw and fit the data sets that have these numbers."""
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
                covariance_root = point.maximum.root[places]
                fits.params[i] = point.maximum.params[places]
                fits.covariances[i] = covariance_root @ covariance_root.T
                fits.df[i] = point.degrees.each(covariance_root)
        return fits

    def _estimate(self, design: TrainingDesign) -> PointEstimate:
        """Fit one data set. Raise a ``ValueError`` if the model refuses its counts."""
        family = self.scenario.family
        if design.maximised:  # New counts may leave some levels with nothing to say.
            design = fittable(design, family)
        if self.nodes > 1 or self.reml:
            design = replace(design, nodes=self.nodes, reml=self.reml)
        maximum = estimate(design, family)
        if maximum.nodes != design.nodes:  # The search fell back on quadrature.
            design = replace(design, nodes=maximum.nodes)
        point = PointEstimate(Specification.of_design(design, family), maximum)
        if not self.sandwich:
            return point
        # Each drawn row has the cluster and the time of the row that it was drawn for.
        sandwich = self.sandwich.take(design.table.origins.to_numpy())
        return sandwich.apply(point)
