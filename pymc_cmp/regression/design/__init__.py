"""A model's matrices on a set of rows, and the `layout` of its parameters.

The designs of the training rows and of new data:

- `layout` defines a design, and the place of each parameter in the one vector of them.
- `designer` builds designs, after `reading` the user's data. `latent` builds their latent terms.
- `aliasing` drops collinear columns, and `overlaps` finds smooths that can stand in for others.
- `absorption` has the linear algebra of absorbed factors.
- `panel` drops the rows, and refuses the columns, that absorbed factors leave with nothing to say.
- `clusters` reads the clusters of robust errors.

The rows of marginal means and slopes:

- `variables` finds what a user's name means, and the values at which to hold or compare it.
- `grid` builds a reference grid, from a `crossing` of those values.
- `counterfactual` builds the observed rows, with some covariates set.
- `shift` moves the rows of either by a small step, for a slope.
"""

from pymc_cmp.regression.design.clusters import outermost_factor, read_clusters
from pymc_cmp.regression.design.counterfactual import Counterfactuals
from pymc_cmp.regression.design.designer import Designer
from pymc_cmp.regression.design.grid import Grid, Part
from pymc_cmp.regression.design.layout import (
    Design,
    RowParameters,
    TrainingDesign,
    at_rows,
    sd_of,
)
from pymc_cmp.regression.design.shift import Shift
from pymc_cmp.regression.design.variables import Variables, typical

__all__ = [
    "Counterfactuals",
    "Design",
    "Designer",
    "Grid",
    "Part",
    "RowParameters",
    "Shift",
    "TrainingDesign",
    "Variables",
    "at_rows",
    "outermost_factor",
    "read_clusters",
    "sd_of",
    "typical",
]
