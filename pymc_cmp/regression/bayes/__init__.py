"""The posterior of a regression.

`bayesian_model` joins a likelihood to its `priors`, which `prior_table` writes out and `propriety`
checks. `mode` finds where to centre it, from a first `approximation` and then the true `density`.
`builder` writes the PyMC model, under the `names` of a posterior, from the variables in
`coefficients` and the sampler's coordinates for them.

For group effects, `covariances` relates sds and `correlations` to the layout; `effects` holds a
grouping's variable, in coordinates that `elimination` finds; `triangles` is their matrix algebra.
"""

from pymc_cmp.regression.bayes.bayesian_model import BayesianModel
from pymc_cmp.regression.bayes.mode import find_map, to_pymc
from pymc_cmp.regression.bayes.prior_table import prior_table

__all__ = ["BayesianModel", "find_map", "prior_table", "to_pymc"]
