"""The posterior of a regression.

`bayesian_model` joins a likelihood to its `priors` and `user_priors`, which `prior_table` writes
out and `propriety` checks. `mode` finds its centre, from a first `approximation` and then the true
`density`. A `chain` makes each variable in its `coordinates`: for `builder` as a PyMC model, under
the `names` of a posterior, with its `model_data` and any `added` terms; and for `joint` as one
vector, which is what `sampling` moves. The draws keep a `record` of their design.

`coefficients`, `correlations`, `effects`, `fields` and `dense` are the PyMC variables.
`covariances` relates the sds to the layout. `elimination` finds the coordinates of group effects,
with `triangles` for their algebra, and `normal` those of any others.
"""

from pymc_cmp.regression.bayes.bayesian_model import BayesianModel
from pymc_cmp.regression.bayes.builder import Builder
from pymc_cmp.regression.bayes.mode import centre, find_map
from pymc_cmp.regression.bayes.model_data import set_data
from pymc_cmp.regression.bayes.prior_table import prior_table
from pymc_cmp.regression.bayes.sampling import sample, sample_prior

__all__ = [
    "BayesianModel",
    "Builder",
    "centre",
    "find_map",
    "prior_table",
    "sample",
    "sample_prior",
    "set_data",
]
