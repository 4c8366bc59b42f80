"""A model's matrices on a set of rows, and the `layout` of its parameters.

The `designer` builds them from formulas and a frame, with `aliasing` for collinear columns and
`panel` for what absorbed factors leave idle. `clusters` reads those of robust errors, and `grid`
builds the rows of marginal means from a `crossing` of `variables`; `counterfactual`
builds them from the observed rows. A `shift` of either gives slopes.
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
