"""One view of a maximum-likelihood fit and of a posterior. All that follows a fit reads only this.

- `base` has the view, `Estimates`. `fitted_counts` has the part of it that checks need.
- `quantities` lists what can be estimated for a row. `uncertainty` holds the answers, with their
  errors, and `degrees` gives their degrees of freedom.
- `point` is the view of a fit. It takes the errors of latent effects from `effects`, and the limits
  for a new count from `new_counts`.
- `posterior` is the view of a posterior. `origin` checks that draws belong to a model, `variables`
  reads them, and `integrated` scores clusters of rows under them.
- `unseen` adds a field's variation at new times and places, for both.
- `replicates` draws other data sets, and refits the model to them.
"""

from pymc_cmp.regression.estimates.base import Estimates
from pymc_cmp.regression.estimates.posterior import Draws

__all__ = ["Draws", "Estimates"]
