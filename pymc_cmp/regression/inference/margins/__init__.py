"""Marginal means and slopes, and the comparisons among them.

- `means` and `slopes` have the two classes that a user receives.
- `averaging` computes their values, as weighted sums over rows.
- `population` adds the error that comes from a survey's rows being a sample.
- `tables` has their common base class, which tabulates and compares the values.
- `contrasts` has the weights of the comparisons, and `letters` their compact display.
"""

from pymc_cmp.regression.inference.margins.means import MarginalMeans
from pymc_cmp.regression.inference.margins.slopes import MarginalSlopes
from pymc_cmp.regression.inference.margins.tables import Margins

__all__ = ["MarginalMeans", "MarginalSlopes", "Margins"]
