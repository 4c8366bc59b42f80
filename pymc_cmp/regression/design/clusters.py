"""Sets of rows that are taken as independent of one another, though their own rows are not."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_cmp._messages import reject
from pymc_cmp.regression.data import columns
from pymc_cmp.regression.data.levels import code_levels, read_factor
from pymc_cmp.regression.design.designer import Designer


def read_clusters(designer: Designer, groups: Any) -> np.ndarray:
    """Return each training row's cluster, from a column's name or a label for each row."""
    table, name = designer.training.table, groups if isinstance(groups, str) else "groups"
    if isinstance(groups, str):
        labels = designer.find(name)
    elif np.ndim(groups) == 1:
        labels = columns.on_rows(groups, "clusters", table.given_index, table.kept)
    else:
        raise ValueError(
            "Each factor of clusters must be a column's name, or a label for each row."
        )
    labels = pd.Series(read_factor(labels, name))
    remedy = "Every row needs a cluster: fill it in, or drop the row."
    reject(labels.isna(), labels, table.index, f"The cluster {name!r}", remedy)
    levels, codes = code_levels([labels])
    if len(levels) < 2:
        raise ValueError(
            f"{name!r} has one value in the rows used; at least two clusters are needed."
        )
    designer.training.require_independent("Clusters")
    for grouping in designer.training.random.values():
        if not grouping.is_within(codes):
            raise ValueError(
                f"Some levels of {grouping.factor!r} lie in several clusters, so their effects tie "
                "those together. Cluster by a factor that holds every group whole; with crossed "
                "factors there is none, so keep the model's own errors or its parametric bootstrap."
            )
    return codes
