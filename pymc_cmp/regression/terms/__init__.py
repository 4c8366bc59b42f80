"""Latent terms: a predictor gains Z Λ(θ) u, and u has the precision Q(θ).

Start with `base`, which has the notation and the interface, and says how to add a term.

- Parts that several kinds share: `field` (series and spatial terms) and `dense` (terms whose Λ
  mixes the levels).
- The kinds that a user can ask for: `group`, `absorbed`, `smooth`, `series`, `matern`, `bym2` and
  `known`. The package itself makes `flat`, for REML, and `added`, for a user's own PyMC term.
- Helpers: `labelled` and `maps` read a user's matrices, and `ties` finds times or places that
  nearly tie.
- `structure` numbers the effects of several terms together, and factors their precision.
"""

from pymc_cmp.regression.terms.absorbed import Absorbed
from pymc_cmp.regression.terms.base import Component, GroupView, LatentTerm, TermInputs
from pymc_cmp.regression.terms.bym2 import BYM2
from pymc_cmp.regression.terms.dense import DenseTerm
from pymc_cmp.regression.terms.group import Grouping
from pymc_cmp.regression.terms.known import Known
from pymc_cmp.regression.terms.matern import Matern
from pymc_cmp.regression.terms.series import Autoregression, OrnsteinUhlenbeck, Series
from pymc_cmp.regression.terms.smooth import Smooth
from pymc_cmp.regression.terms.structure import Structure

# In the order of a vector of estimates. Smooths lead, as a bootstrap keeps only their effects.
KINDS: tuple[type[LatentTerm], ...] = (
    Smooth,
    Grouping,
    Autoregression,
    OrnsteinUhlenbeck,
    Matern,
    BYM2,
    Known,
    Absorbed,
)

__all__ = [
    "KINDS",
    "Absorbed",
    "Component",
    "DenseTerm",
    "GroupView",
    "Grouping",
    "LatentTerm",
    "Matern",
    "Series",
    "Smooth",
    "Structure",
    "TermInputs",
]
