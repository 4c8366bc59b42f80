"""Searching for the maximum of a likelihood.

`search` tries several starts and the family's limits, with `restarts` from those and from the
`nested` models. Each start is taken up by `optimizer`, by `variable_projection` for CMP, or by
`latent` if there are such terms. `maximum` judges the end, and `reml` completes a restricted
one. `profile` holds one parameter, and `choice` picks the default family.
"""

from pymc_cmp.regression.optimize.maximum import Maximum
from pymc_cmp.regression.optimize.search import estimate, highest, maximize

__all__ = ["Maximum", "estimate", "highest", "maximize"]
