"""Searching for the maximum of a likelihood.

The rest of the package calls `estimate`, `highest` or `maximize`, and gets a `Maximum`.

`families.base` defines the words for a family: its limits, caps and edge, and being canonical.

=======================  ==========================================================================
Module                   Its job
=======================  ==========================================================================
`search`                 The whole search: several starts, the family's limits, the nested models
`optimizer`              One climb by Newton's method, for a design without latent terms
`variable_projection`    Keeping that climb on the curved ridge of CMP
`runaway`                Following a mean that runs to infinity under an upper bound
`latent`                 One climb for a design with latent terms
`starts`                 Its first guesses at the effects and their sds
`scales`                 What its coordinates mean: which are sds, and which have ceased to matter
`quasi_newton`           Its correction of an approximate Hessian
`saddles`                Its ways off a stationary point that is no maximum
`restarts`               Ways back from a limit of the family
`nested`, `rivals`       Other starts, where the likelihood may have several maxima
`maximum`                The result: its status and its covariance
`reml`                   The mean's coefficients at a restricted maximum
`profile`                Profile-likelihood intervals
`choice`                 The default family
`progress`               The progress bar
=======================  ==========================================================================
"""

from pymc_cmp.regression.optimize.maximum import Maximum
from pymc_cmp.regression.optimize.search import estimate, highest, maximize

__all__ = ["Maximum", "estimate", "highest", "maximize"]
