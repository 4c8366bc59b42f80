"""Read a matrix whose rows and columns are the levels of a factor."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_cmp._messages import listing, reject
from pymc_cmp.regression.data.levels import match_levels, plain_labels
from pymc_cmp.regression.formula.calls import FieldCall
from pymc_cmp.regression.terms.base import TermInputs


def labelled_matrix(frame: Any, subject: str) -> tuple[pd.Index, np.ndarray]:
    """Return the labels and the values of a symmetric frame, whose columns may be in any order."""
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(
            f"{subject} needs labels, to match it with the data. Pass "
            "pd.DataFrame(matrix, index=labels, columns=labels)."
        )
    if frame.shape[1] == len(frame) + 1:  # Its labels were read as a column.
        frame = frame.set_index(frame.columns[0])
    levels = plain_labels(frame.index.rename(None))
    places = match_levels(levels, [frame.columns.to_series()]) if len(levels) else np.empty(0)
    if not (
        len(levels) and levels.is_unique and np.array_equal(np.sort(places), range(len(levels)))
    ):
        raise ValueError(
            f"{subject} must have the same labels, once each, for its rows and its columns, not "
            f"{listing(levels, 3)} and {listing(frame.columns, 3)}."
        )
    try:
        matrix = frame.to_numpy(float)[:, np.argsort(places)]
    except (TypeError, ValueError):
        matrix = np.full(1, np.nan)
    if not np.isfinite(matrix).all():
        raise ValueError(f"{subject} must hold a finite number in every cell.")
    if len(odd := np.argwhere(np.abs(matrix - matrix.T) > 1e-8 * np.abs(matrix).max())):
        raise ValueError(f"{subject} must be symmetric, and is not at {listing(levels[odd[0]])}.")
    return levels, matrix


def rows_among(levels: pd.Index, call: FieldCall, rows: TermInputs) -> np.ndarray:
    """Code the rows by a matrix's labels."""
    if (column := rows.table.frame.get(call.columns[0])) is None:
        return len(levels) + np.arange(rows.table.size)
    codes = match_levels(levels, [column])
    if rows.view is None or (rows.view == "fitted" and not rows.averages_unseen):
        way = "Add it there" if rows.view is None else "Pass unseen='average'"
        remedy = f"The matrix of {call.label} has no such label. {way}, or drop such rows."
        reject(codes >= len(levels), column, rows.table.index, repr(call.columns[0]), remedy)
    return codes
