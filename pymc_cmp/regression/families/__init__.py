"""The distribution of one row, given its predictors.

`base` says what a family provides. `com_poisson`, `poisson` and the two `negative_binomial`s are
families. `zeros` and `bounds` put a `wrapper` round any, and `marginal` averages one over latent
effects.
"""

from pymc_cmp.regression.data import CENSORED, TRUNCATED
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.families.base import AT_LIMIT, FAR, Counts, Family, Limit
from pymc_cmp.regression.families.bounds import Censored, Truncated
from pymc_cmp.regression.families.com_poisson import CMP, CMPmean, CMPmu, pearson_scale
from pymc_cmp.regression.families.marginal import Marginal
from pymc_cmp.regression.families.negative_binomial import NegativeBinomial
from pymc_cmp.regression.families.negative_binomial_1 import NegativeBinomial1
from pymc_cmp.regression.families.poisson import Poisson, QuasiPoisson
from pymc_cmp.regression.families.zeros import Hurdle, ZeroInflated

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (CMPmu(), CMPmean(), CMP(), Poisson(), NegativeBinomial(), NegativeBinomial1())
}

__all__ = [
    "AT_LIMIT",
    "FAMILIES",
    "FAR",
    "Censored",
    "Counts",
    "Family",
    "Limit",
    "Marginal",
    "Poisson",
    "QuasiPoisson",
    "Truncated",
    "ZeroInflated",
    "pearson_scale",
    "wrap",
]


def wrap(family: Family, design: TrainingDesign) -> Family:
    """Give a family a model's zeros, then its truncation, then its censoring."""
    family = family.core
    for zeros in (ZeroInflated, Hurdle):
        if design.zeros == zeros.option:
            family = zeros(family)
    for bounded, roles in [(Truncated, TRUNCATED), (Censored, CENSORED)]:
        if design.table.bounds.keys() & roles:
            family = bounded(family)
    return family
