"""The priors of a regression.

`given` reads each prior that a user gives, and `assignment` finds the parameters that it is for.
`defaults` has the priors of the rest. Together they make a `block` for each variable, and with a
likelihood a `bayesian_model`. `effects` has the density of the effects, given their terms'
parameters. `table` writes the priors out, and `propriety` warns of flat ones that do harm.
"""

from pymc_cmp.regression.bayes.priors.bayesian_model import BayesianModel
from pymc_cmp.regression.bayes.priors.table import prior_table

__all__ = ["BayesianModel", "prior_table"]
