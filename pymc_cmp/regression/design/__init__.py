"""From a frame and formulas to named predictors.

`columns` reads one column and `table` all that a model needs; `formula` handles one formula and
`formulas` a model's set; `designer` joins them into a `Design`, whose `Layout` orders the
parameters of its `Predictor`s. `aliasing` drops collinear columns, and `revision` edits a formula.
`bars` reads the group terms of a formula, and `groups` holds them; `clusters` reads those of robust
errors, and `grid` builds the rows of marginal means from a `crossing` of `variables`.

Under `formula`: `spelling` and `logic` read R's syntax, and `expression` runs a term's code with
the names in `functions`, `factors` and `splines`. `other_rows`, `powers`, `labels` and `twins`
catch what would silently mean something else.
"""

from pymc_cmp.regression.design.clusters import read_clusters
from pymc_cmp.regression.design.columns import as_frame, in_band_order, is_categorical, on_rows
from pymc_cmp.regression.design.designer import Designer
from pymc_cmp.regression.design.grid import Grid
from pymc_cmp.regression.design.groups import Grouping, GroupView
from pymc_cmp.regression.design.layout import (
    Design,
    RowParameters,
    TrainingDesign,
    at_rows,
    spread_of,
)
from pymc_cmp.regression.design.predictor import Predictor
from pymc_cmp.regression.design.revision import revise
from pymc_cmp.regression.design.spelling import canonical
from pymc_cmp.regression.design.table import BOUNDS, CENSORED, TRUNCATED, Table
from pymc_cmp.regression.design.variables import Variables, typical

__all__ = [
    "BOUNDS",
    "CENSORED",
    "TRUNCATED",
    "Design",
    "Designer",
    "Grid",
    "GroupView",
    "Grouping",
    "Predictor",
    "RowParameters",
    "Table",
    "TrainingDesign",
    "Variables",
    "as_frame",
    "at_rows",
    "canonical",
    "in_band_order",
    "is_categorical",
    "on_rows",
    "read_clusters",
    "revise",
    "spread_of",
    "typical",
]
