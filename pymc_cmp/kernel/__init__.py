"""The mathematics of the COM-Poisson distribution, compiled by Numba. Not a public interface."""

from pymc_cmp.kernel.arrays import describe, draw, log_mass, log_pmf, quantile
from pymc_cmp.kernel.constants import EDGE_CONDITION, Family

__all__ = ["EDGE_CONDITION", "Family", "describe", "draw", "log_mass", "log_pmf", "quantile"]
