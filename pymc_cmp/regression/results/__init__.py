"""The objects that users hold.

- `fit` has `CMPResults`, and `baseline` its Poisson and quasi-Poisson kinds. Its own methods are
  grouped by job in `fit_tests`, `fit_effects` and `fit_checks`.
- `posterior` has `Posterior`, with `posterior_scores` for comparing models.
- `questions` and `row_questions` have the methods that the two share. All of them rest on `base`.
- They give a `prediction` or a `distribution`, and a fit gives a `bootstrap`.
- `fit_summary` and `posterior_summary` write the reports, and both take the `facts` of a model.
- `comparison` sets fits against each other, and `nesting` tells whether it may.
"""

from pymc_cmp.regression.results.fit import CMPResults
from pymc_cmp.regression.results.posterior import Posterior, estimates_of

__all__ = ["CMPResults", "Posterior", "estimates_of"]
