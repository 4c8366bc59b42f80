"""Clusters: sets of rows that are independent of one another, though their own rows are not."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_cmp._messages import reject
from pymc_cmp.regression.data import columns
from pymc_cmp.regression.data.levels import code_levels, read_factor
from pymc_cmp.regression.design.designer import Designer
from pymc_cmp.regression.design.layout import TrainingDesign


def read_clusters(designer: Designer, groups: str | ArrayLike) -> np.ndarray:
    """Return each training row's cluster as a code, from a column's name or a label for each row.

    Raise unless there are several clusters, and no latent term ties any two of them together.
    """
    table = designer.training.table
    if isinstance(groups, str):
        name = groups
        column = designer.find(name)
    elif np.ndim(groups) == 1:
        name = "groups"
        column = columns.on_rows(groups, "clusters", table.given_index, table.kept)
    else:
        raise ValueError(
            "Each factor of clusters must be a column's name, or a label for each row."
        )
    labels = pd.Series(read_factor(column, name))
    remedy = "Every row needs a cluster: fill it in, or drop the row."
    reject(labels.isna(), labels, table.index, f"The cluster {name!r}", remedy)
    levels, codes = code_levels([labels])
    if len(levels) < 2:
        raise ValueError(
            f"{name!r} has one value in the rows used; at least two clusters are needed."
        )
    _refuse_terms_of_one_unit(designer.training)
    _refuse_terms_across_clusters(designer.training, codes)
    return codes


def outermost_factor(design: TrainingDesign) -> np.ndarray | None:
    """Return each row's unit under the random term that has the fewest units, if there is a term.

    A term's units are its independent parts: a group's levels, or a field's separate series. Only
    the term with the fewest could hold the units of all the others.
    """
    _refuse_terms_of_one_unit(design)
    # ``units`` holds each row's code, from 0, so the greatest code tells how many there are.
    return min((term.units for term in design.by_level.values()), key=np.max, default=None)


def _refuse_terms_of_one_unit(design: TrainingDesign) -> None:
    """Raise if some term ties all the rows together, as a single field does."""
    for key, term in design.by_level.items():
        if not term.units.any():
            raise ValueError(
                f"Robust errors and resampling need independent parts, and {key} ties the rows "
                "together. Keep the model's own errors or its parametric bootstrap."
            )


def _refuse_terms_across_clusters(design: TrainingDesign, codes: np.ndarray) -> None:
    """Raise if some level or series of a random term lies in several clusters."""
    for term in design.by_level.values():
        if not term.is_independent_between(codes):
            parts = "series" if term.is_kriged else "levels"
            raise ValueError(
                f"Some {parts} of {term.factor!r} lie in several clusters, so their effects tie "
                "those together. Cluster by a factor that holds every group whole; with crossed "
                "factors there is none, so keep the model's own errors or its parametric bootstrap."
            )
