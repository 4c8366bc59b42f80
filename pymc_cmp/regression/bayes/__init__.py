"""The posterior of a regression.

`priors` resolves the defaults and the user's own; `names` labels the posterior; `coefficients`
holds a predictor's variable and the sampler's coordinates for it; `pymc_model` writes the model;
`mode` finds where to centre it, from a first `approximation` and then the true `density`;
`propriety` checks flat priors; `prior_table` writes them all out.

With group effects, `grouped_model` writes the model. `covariances` relates its sds and
`correlations` to the layout; `effects` holds a grouping's variable, in coordinates that
`elimination` finds; `triangles` is their small matrix algebra.
"""

from pymc_cmp.regression.bayes.mode import find_map, to_pymc
from pymc_cmp.regression.bayes.prior_table import prior_table
from pymc_cmp.regression.bayes.pymc_model import BayesianModel

__all__ = ["BayesianModel", "find_map", "prior_table", "to_pymc"]
