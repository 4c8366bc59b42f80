"""What a user does with estimates.

`estimates` is the one view that predictions and plots read: of a `point` with its covariance, or of
a `posterior`. `fit` is the object that users hold, with its `prediction` and its `summary` of
`facts`; `effects` and `variances` describe its groups; `comparison` sets fits against each other.

After the fit: `margins` gives means by `averaging`, with their `uncertainty` and `multiplicity`;
`wald` tests `constraints`, such as those of `term_tests`, and `deletion` drops terms; `sandwich`
makes the errors robust. `fitted_counts` is what checks read; `influence` and `distribution`
describe each row; `checking` and `bootstrap` refit to `replicates`.
"""

from pymc_cmp.regression.results.estimates import Estimates
from pymc_cmp.regression.results.fit import CMPResults, estimates_of
from pymc_cmp.regression.results.point import PointEstimate
from pymc_cmp.regression.results.posterior import Draws

__all__ = ["CMPResults", "Draws", "Estimates", "PointEstimate", "estimates_of"]
