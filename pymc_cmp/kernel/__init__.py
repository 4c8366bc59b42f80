"""The mathematics of the COM-Poisson distribution, compiled by Numba. Not a public interface.

The negative binomial's tails and bounds are here too, as they are summed in the same way.
"""

from pymc_cmp.kernel.arrays import (
    describe,
    draw,
    edge_margin,
    log_mass,
    log_mass_within,
    log_pmf,
    quantile,
)
from pymc_cmp.kernel.constants import EDGE_CONDITION, Parametrisation

__all__ = [
    "EDGE_CONDITION",
    "Parametrisation",
    "describe",
    "draw",
    "edge_margin",
    "log_mass",
    "log_mass_within",
    "log_pmf",
    "quantile",
]
