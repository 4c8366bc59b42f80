"""Sets of rows that are taken as independent of one another, though their own rows are not."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_cmp._messages import reject
from pymc_cmp.regression.data import columns
from pymc_cmp.regression.data.levels import code_levels, read_factor
from pymc_cmp.regression.design.designer import Designer
from pymc_cmp.regression.design.layout import TrainingDesign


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
    outermost_factor(designer.training)  # It refuses a field, which no cluster holds.
    for term in designer.training.by_level.values():
        if not term.is_independent_between(codes):
            parts = "series" if term.is_kriged else "levels"
            raise ValueError(
                f"Some {parts} of {term.factor!r} lie in several clusters, so their effects tie "
                "those together. Cluster by a factor that holds every group whole; with crossed "
                "factors there is none, so keep the model's own errors or its parametric bootstrap."
            )
    return codes


def outermost_factor(design: TrainingDesign) -> np.ndarray | None:
    """Return each row's unit under the term with the fewest, which alone could hold the others.

    Raise if some term is all one unit.
    """
    for key, term in design.by_level.items():
        if not term.units.any():
            raise ValueError(
                f"Robust errors and resampling need independent parts, and {key} ties the rows "
                "together. Keep the model's own errors or its parametric bootstrap."
            )
    return min((term.units for term in design.by_level.values()), key=np.max, default=None)
