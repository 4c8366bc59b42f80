"""COM-Poisson regression from a formula."""

from pymc_cmp.regression.comparison import anova, compare
from pymc_cmp.regression.model import CMPRegression
from pymc_cmp.regression.results import CMPResults

__all__ = ["CMPRegression", "CMPResults", "anova", "compare"]
