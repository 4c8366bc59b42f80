"""Likelihood-ratio tests."""

from enum import StrEnum
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_cmp.problems import BoundaryWarning
from pymc_cmp.regression.estimates.point import PointEstimate
from pymc_cmp.regression.families import Poisson
from pymc_cmp.regression.likelihood import Specification
from pymc_cmp.regression.optimize import maximize

# A statistic below this is rounding: the larger fit is on the boundary itself.
_NOTHING = 1e-6


class LikelihoodRatio(NamedTuple):
    """A likelihood-ratio test: twice the gain in log-likelihood, and its chi-squared p-value."""

    statistic: float
    df: int
    pvalue: float


LikelihoodRatio.__module__ = "pymc_cmp.regression"  # The path that its pickles name.


class BoundaryNote(StrEnum):
    """What became of the p-value of a test whose null hypothesis is on a boundary."""

    CORRECTED = "corrected for the boundary"
    CONSERVATIVE = "on the boundary: conservative"

    @property
    def warning(self) -> BoundaryWarning | None:
        """The warning for a p-value that could not be corrected."""
        if self is BoundaryNote.CORRECTED:
            return None
        return BoundaryWarning(
            "The smaller model is on the boundary of the larger, so the chi-squared p-value is "
            "only approximate, and usually conservative."
        )


def likelihood_ratio(
    small: float, large: float, df: int, on_boundary: int = 0
) -> tuple[LikelihoodRatio, BoundaryNote | None]:
    """Test nested log-likelihoods ``df`` parameters apart, of which some reach a boundary.

    With one such, the statistic is an even mixture of chi-squares (Self and Liang 1987).
    """
    statistic = float(np.maximum(2 * (large - small), 0.0))
    if not df:  # They are one model.
        return LikelihoodRatio(statistic, 0, np.nan), None
    pvalue, note = special.chdtrc(df, statistic), BoundaryNote.CONSERVATIVE if on_boundary else None
    if on_boundary == 1:
        fewer = special.chdtrc(df - 1, statistic) if df > 1 else float(statistic < _NOTHING)
        pvalue, note = (pvalue + fewer) / 2, BoundaryNote.CORRECTED
    return LikelihoodRatio(statistic, df, float(pvalue)), note


def contains_poisson(spec: Specification) -> bool:
    """Tell whether some value of the dispersion's coefficients gives the Poisson."""
    phi = spec.design.predictors.get("phi")
    return phi is not None and bool(phi.columns) and phi.reaches(spec.family.poisson_phi)


def against_poisson(point: PointEstimate) -> tuple[LikelihoodRatio, BoundaryNote | None]:
    """Test a fit against the Poisson regression with the same terms, zeros and bounds."""
    if not contains_poisson(point.spec):
        raise ValueError("No value of this fit's dispersion parameters gives the Poisson.")
    poisson = Specification(point.spec.designer, Poisson(), point.design.nodes)
    df = point.design.n_parameters - poisson.design.n_parameters
    if (
        point.maximum.status == "stalled"
        or (null := maximize(poisson.design, poisson.family)).status == "stalled"
    ):
        return LikelihoodRatio(np.nan, df, np.nan), None
    # On the boundary are the variances of any effects on phi, and the negative binomial's alpha.
    inside = (
        0 if np.isinf(point.family.poisson_phi) else len(point.design.predictors["phi"].columns)
    )
    return likelihood_ratio(null.value, point.maximum.value, df, df - inside)
