"""The log-likelihood of a design under a family, with its derivatives.

A `specification` pairs the two, once `arguments`, `identifiability` and `separation` allow.
`objective` adds up the rows. With latent terms, `conditional` finds the effects' mode, `laplace`
integrates them out, and `quadrature` refines that; `split` takes many rows in parts. `restricted`
integrates out the fixed effects too.
"""

from pymc_cmp.regression.likelihood.specification import Specification

__all__ = ["Specification"]
