"""The COM-Poisson distributions for SciPy, and the indexes of Ribeiro Jr et al. (2018).

``cmpmu(mu, phi)``, ``cmpmean(mu, phi)`` and ``cmp(lam, nu)`` are `scipy.stats.rv_discrete`
distributions with the parameters of `~pymc_cmp.CMPmu`, `~pymc_cmp.CMPmean` and `~pymc_cmp.CMP`.
As elsewhere in SciPy, bad parameters give NaN, and an error from ``rvs``.
`zero_inflated`, `hurdle` and `truncated` turn one frozen distribution into another.
"""

from pymc_cmp import _migration
from pymc_cmp.stats.com_poisson import cmp, cmpmean, cmpmu, log_z
from pymc_cmp.stats.indexes import dispersion_index, heavy_tail_index, zero_inflation_index
from pymc_cmp.stats.modified import hurdle, truncated, zero_inflated

_migration.restore_paths("stats")

__all__ = [
    "cmp",
    "cmpmean",
    "cmpmu",
    "dispersion_index",
    "heavy_tail_index",
    "hurdle",
    "log_z",
    "truncated",
    "zero_inflated",
    "zero_inflation_index",
]
