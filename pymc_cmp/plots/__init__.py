"""Plots of a regression: each takes a maximum-likelihood fit, or a model and its posterior.

The checks also take a PyMC or Bambi model with its posterior.
"""

from pymc_cmp.plots.checks import check, dispersion, pit, residuals, rootogram
from pymc_cmp.plots.curves import fitted
from pymc_cmp.plots.effects import caterpillar
from pymc_cmp.plots.forecasts import forecast
from pymc_cmp.plots.means import interaction, marginal_means
from pymc_cmp.plots.ratios import forest
from pymc_cmp.plots.structured import acf, terms

__all__ = [
    "acf",
    "caterpillar",
    "check",
    "dispersion",
    "fitted",
    "forecast",
    "forest",
    "interaction",
    "marginal_means",
    "pit",
    "residuals",
    "rootogram",
    "terms",
]
