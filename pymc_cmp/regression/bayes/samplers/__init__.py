"""Draws from a regression's posterior, and from its priors.

`methods` picks one of two samplers. `nuts` runs NUTS on a `target`, which is the posterior as a
density of one vector. It goes through ``pm.sample``, or `by_nutpie` where that spares compiling.
`laplace` draws from nested Laplace approximations. `groups` turns any sampler's draws into the
groups of a result. `prior` draws from the priors.
"""

from pymc_cmp.regression.bayes.samplers.groups import log_prior
from pymc_cmp.regression.bayes.samplers.methods import mention_laplace_if_slow, sampler
from pymc_cmp.regression.bayes.samplers.prior import sample_prior

__all__ = ["log_prior", "mention_laplace_if_slow", "sample_prior", "sampler"]
