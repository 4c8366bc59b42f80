"""Latent terms: a predictor gains Z Λ(θ) u, and u has the precision Q(θ).

`base` is the interface, and `group` and `absorbed` are its kinds. `structure` numbers the effects
of several terms together, and factors their precision.
"""

from pymc_cmp.regression.terms.group import Grouping, GroupView

__all__ = ["GroupView", "Grouping"]
