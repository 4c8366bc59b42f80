"""Count regression from a formula.

The modules are in layers, and each imports only from those listed after it.

- `rivals` fits several families to the same counts.
- `model` is the class that a user builds. It takes the options, and delegates.
- `bayesian` has that class's methods for posteriors, and `validation` its cross-validation.
- `results` has the objects that users hold: a fit, a posterior and their answers.
- `checks` looks for ways in which a model does not suit its data.
- `inference` has tests, intervals and marginal means.
- `estimates` carries a fit's or a posterior's uncertainty to any function; `reports` prints tables.
- `bayes` builds and samples the posterior.
- `optimize` finds the maximum of the likelihood.
- `likelihood` evaluates the likelihood, with the latent effects integrated out.
- `families` has the distributions of a count, given its row's predictors.
- `design` turns rows into the matrices of the predictors.
- `terms` has the latent terms: groups, smooths, series, fields and absorbed factors.
- `formula` reads the formulas.
- `data` reads and checks the user's columns.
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
from pymc_cmp.regression.results import CMPResults, Posterior, estimates_of
from pymc_cmp.regression.results.comparison import anova
from pymc_cmp.regression.rivals import compare
from pymc_cmp.regression.terms import Grouping, LatentTerm

# These are public. The other names above are all that plots and simulation may use.
__all__ = ["CMPRegression", "CMPResults", "anova", "compare"]

# Stored objects of earlier releases name modules and classes that have since moved.
_migration.restore_paths("regression")
