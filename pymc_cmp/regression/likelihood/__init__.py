"""The log-likelihood of a design under a family, with its derivatives.

- `specification` pairs a design with a family. `arguments` checks the user's options,
  `identifiability` the design, and `separation` finds coefficients that have no finite estimate.
- `objective` adds up the rows' log-probabilities, for a model without latent terms.
- With latent terms, `conditional` finds the mode of the effects, `laplace` integrates them out, and
  `quadrature` refines that integral. `split` takes many rows in parts.
- `restricted` integrates out the fixed effects too, for REML.
"""

from pymc_cmp.regression.likelihood.specification import Specification

__all__ = ["Specification"]
