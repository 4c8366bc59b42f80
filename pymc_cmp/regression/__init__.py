"""Count regression from a formula.

`model` takes the options and delegates; `rivals` fits several families. Below them, each importing
only from those after it, are `results`, `bayes`, `fitting`, `families` and `design`.
"""

from pymc_cmp import _migration
from pymc_cmp.regression.design import (
    CENSORED,
    TRUNCATED,
    TrainingDesign,
    Variables,
    as_frame,
    in_band_order,
    is_categorical,
    on_rows,
    typical,
)
from pymc_cmp.regression.families import (
    FAMILIES,
    Censored,
    Counts,
    Family,
    Moments,
    Truncated,
    ZeroInflated,
)
from pymc_cmp.regression.fitting import Specification, estimate
from pymc_cmp.regression.model import CMPRegression
from pymc_cmp.regression.results import CMPResults, Estimates, estimates_of
from pymc_cmp.regression.results.comparison import anova
from pymc_cmp.regression.results.fitted_counts import FittedCounts
from pymc_cmp.regression.results.likelihood_ratio import LikelihoodRatio
from pymc_cmp.regression.results.margins import MarginalMeans
from pymc_cmp.regression.rivals import compare

# These are public. The other names above are all that plots and simulation may use.
__all__ = ["CMPRegression", "CMPResults", "anova", "compare"]

_migration.restore_paths("regression")
