"""Count regression from a formula.

`model` takes the options and delegates, with `bayesian` for posteriors and `validation` for refits
to some rows; `rivals` fits several families. Below them, each importing only from those after it,
are `results`, `checks`, `inference`, `estimates` and `reports`, `bayes`, `optimize`, `likelihood`,
`families`, `design`, `terms`, `formula` and `data`.
"""

from pymc_cmp import _migration
from pymc_cmp.counts import Moments
from pymc_cmp.regression.checks.dependence import in_time
from pymc_cmp.regression.data import (
    CENSORED,
    TRUNCATED,
    as_frame,
    in_band_order,
    is_categorical,
    on_rows,
)
from pymc_cmp.regression.data.dates import drawn_as_times
from pymc_cmp.regression.design import RowParameters, TrainingDesign, Variables, sd_of, typical
from pymc_cmp.regression.estimates import Estimates
from pymc_cmp.regression.estimates.fitted_counts import FittedCounts
from pymc_cmp.regression.estimates.point import PointEstimate
from pymc_cmp.regression.estimates.replicates import check_size, fittable, simulated
from pymc_cmp.regression.estimates.uncertainty import critical_value
from pymc_cmp.regression.families import (
    FAMILIES,
    Censored,
    Counts,
    Family,
    Truncated,
    ZeroInflated,
    wrap,
)
from pymc_cmp.regression.inference.likelihood_ratio import LikelihoodRatio
from pymc_cmp.regression.inference.margins import MarginalMeans, Margins
from pymc_cmp.regression.inference.sandwich import Sandwich
from pymc_cmp.regression.inference.term_effects import TermEffect, term_effect
from pymc_cmp.regression.likelihood import Specification
from pymc_cmp.regression.model import CMPRegression
from pymc_cmp.regression.optimize import estimate
from pymc_cmp.regression.results import CMPResults, estimates_of
from pymc_cmp.regression.results.comparison import anova
from pymc_cmp.regression.rivals import compare
from pymc_cmp.regression.terms import Grouping, LatentTerm

# These are public. The other names above are all that plots and simulation may use.
__all__ = ["CMPRegression", "CMPResults", "anova", "compare"]

_migration.restore_paths("regression")
