"""Latent terms: a predictor gains Z Λ(θ) u, and u has the precision Q(θ).

`base` is the interface, and `group`, `absorbed`, `flat` and `added` are its kinds. `structure`
numbers the effects of several terms together, and factors their precision.
"""

from pymc_cmp.regression.terms.absorbed import Absorbed
from pymc_cmp.regression.terms.base import Component, GroupView, LatentTerm, TermInputs
from pymc_cmp.regression.terms.group import Grouping
from pymc_cmp.regression.terms.structure import Structure

KINDS: tuple[type[LatentTerm], ...] = (Grouping, Absorbed)

__all__ = [
    "KINDS",
    "Absorbed",
    "Component",
    "GroupView",
    "Grouping",
    "LatentTerm",
    "Structure",
    "TermInputs",
]
