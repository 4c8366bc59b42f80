"""The distribution of one row, given its predictors.

- `base` says what a family provides, and how to add one. Start there.
- `com_poisson`, `poisson`, `negative_binomial` and `negative_binomial_1` are the families.
- `zeros` and `bounds` give any of them extra zeros, truncation or censoring, and `marginal`
  averages one over latent effects. Each of those is a `wrapper`.
- `pearson` estimates the dispersion from a Poisson fit.
"""

from pymc_cmp.regression.data import CENSORED, TRUNCATED
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.families.base import AT_LIMIT, FAR, Counts, Family, Limit
from pymc_cmp.regression.families.bounds import Censored, Truncated
from pymc_cmp.regression.families.com_poisson import CMP, CMPmean, CMPmu
from pymc_cmp.regression.families.marginal import Marginal
from pymc_cmp.regression.families.negative_binomial import NegativeBinomial
from pymc_cmp.regression.families.negative_binomial_1 import NegativeBinomial1
from pymc_cmp.regression.families.pearson import pearson_scale
from pymc_cmp.regression.families.poisson import Poisson, QuasiPoisson
from pymc_cmp.regression.families.zeros import Hurdle, ZeroInflated

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (CMPmu(), CMPmean(), CMP(), Poisson(), NegativeBinomial(), NegativeBinomial1())
}
"""The families that ``family=`` can name. Every model shares these instances."""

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
    """Give a family a model's zeros, then its truncation, then its censoring.

    Any zeros or bounds that the family already had are dropped.
    """
    family = family.core
    if design.zeros == ZeroInflated.option:
        family = ZeroInflated(family)
    elif design.zeros == Hurdle.option:
        family = Hurdle(family)

    bounds = design.table.bounds
    if any(role in bounds for role in TRUNCATED):
        family = Truncated(family)
    if any(role in bounds for role in CENSORED):
        family = Censored(family)
    return family
