"""Draws from a regression's posterior, and from its priors.

`nuts` runs NUTS on a `target`, which is the posterior as a density of one vector. It goes through
``pm.sample``, or `by_nutpie` where that spares compiling. `groups` turns any sampler's draws into
the groups of a result. `prior` draws from the priors.
"""

from pymc_cmp.regression.bayes.samplers.nuts import sample
from pymc_cmp.regression.bayes.samplers.prior import sample_prior

__all__ = ["sample", "sample_prior"]
