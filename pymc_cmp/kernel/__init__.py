"""The mathematics of the COM-Poisson distribution, compiled by Numba. Not a public interface."""

from pymc_cmp.kernel.arrays import describe, draw, edge_margin, log_mass, log_pmf, quantile
from pymc_cmp.kernel.constants import EDGE_CONDITION, Parametrisation

__all__ = [
    "EDGE_CONDITION",
    "Parametrisation",
    "describe",
    "draw",
    "edge_margin",
    "log_mass",
    "log_pmf",
    "quantile",
]
