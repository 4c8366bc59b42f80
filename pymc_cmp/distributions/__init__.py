"""The COM-Poisson distributions for PyMC."""

# Importing these three modules registers their methods with PyMC.
from pymc_cmp.distributions import mixture, negative_binomial, weighted  # noqa: F401
from pymc_cmp.distributions.com_poisson import CMP, CMPmean, CMPmu
from pymc_cmp.distributions.edge_report import check_edge
from pymc_cmp.distributions.modified import Hurdle, ZeroInflated

__all__ = ["CMP", "CMPmean", "CMPmu", "Hurdle", "ZeroInflated", "check_edge"]
