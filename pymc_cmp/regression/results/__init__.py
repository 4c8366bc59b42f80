"""The objects that users hold.

- `fit` has `CMPResults`, and `baseline` its Poisson and quasi-Poisson kinds. Its methods are
  grouped by job in `fit_predictions`, `fit_tests`, `fit_effects`, `fit_checks` and `questions`,
  which rest on `base`.
- A fit gives a `prediction`, a `distribution` or a `bootstrap`.
- `fit_summary` and `posterior_summary` write the reports, and both take the `facts` of a model.
- `comparison` sets fits against each other, and `nesting` tells whether it may.
"""

from pymc_cmp.regression.results.fit import CMPResults, estimates_of

__all__ = ["CMPResults", "estimates_of"]
