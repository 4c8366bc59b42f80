"""Marginal `means` and `slopes`, which come from `averaging` and share the `tables` of comparisons.

`contrasts` has the weights of those, and `letters` their compact display.
"""

from pymc_cmp.regression.inference.margins.means import MarginalMeans
from pymc_cmp.regression.inference.margins.slopes import MarginalSlopes
from pymc_cmp.regression.inference.margins.tables import Margins

__all__ = ["MarginalMeans", "MarginalSlopes", "Margins"]
