"""The distribution of one row, given its predictors. `base` says what a family provides."""

from pymc_cmp.regression.families.base import Counts, Family, Limit, Moments
from pymc_cmp.regression.families.com_poisson import CMP, CMPmean, CMPmu, pearson_scale
from pymc_cmp.regression.families.derivatives import Derivatives
from pymc_cmp.regression.families.poisson import Poisson, QuasiPoisson

FAMILIES: dict[str, Family] = {family.name: family for family in (CMPmu(), CMPmean(), CMP())}

__all__ = [
    "FAMILIES",
    "Counts",
    "Derivatives",
    "Family",
    "Limit",
    "Moments",
    "Poisson",
    "QuasiPoisson",
    "pearson_scale",
]
