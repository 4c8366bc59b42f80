"""One view, in `base`, of a `point` estimate and of a `posterior`.

Everything after a fit reads only this. `effects` and `uncertainty` carry errors to any function,
with its `degrees` of freedom. `fitted_counts` is what checks need, `replicates` refits to other
data sets, and `integrated` scores clusters of rows under a posterior.
"""

from pymc_cmp.regression.estimates.base import Estimates
from pymc_cmp.regression.estimates.posterior import Draws

__all__ = ["Draws", "Estimates"]
