"""Read a matrix whose rows and columns are the levels of a factor, and match labels with its own.

A file does not keep the type of a label: JSON's keys are text, and so is a CSV file's header. So
7, 7.0 and "7" are one label. But "07" is another, as the zeros of a code may mean something.

Throughout, ``subject`` is how an error message names the matrix.
"""

import re
import unicodedata
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_cmp._messages import listing, reject, show
from pymc_cmp.regression.data import columns
from pymc_cmp.regression.data.levels import match_levels, plain_labels
from pymc_cmp.regression.formula.calls import FieldCall
from pymc_cmp.regression.terms.base import TermInputs

# A matrix is symmetric if it differs from its transpose by no more than this share of its size.
_ASYMMETRY = 1e-8


def spelling(label: object) -> str:
    """Return the text by which a label is known, however it was stored.

    A date loses its time of midnight, and a whole number its ".0".
    """
    text = unicodedata.normalize("NFC", str(label)).strip().removesuffix(" 00:00:00")
    return re.sub(r"^(-?\d+)\.0$", r"\1", text)


def _positions(levels: pd.Index, labels: pd.Series) -> np.ndarray:
    """Return each label's place among the levels; those that are not there come after them."""
    places = match_levels(levels, [labels])
    is_unmatched = places >= len(levels)
    if is_unmatched.any():  # Try those labels again, by their spelling.
        place_of_spelling = {spelling(level): j for j, level in enumerate(levels)}
        places[is_unmatched] = [
            place_of_spelling.get(spelling(label), place)
            for label, place in zip(labels[is_unmatched], places[is_unmatched], strict=True)
        ]
    return places


def near_miss(label: object, others: Iterable[object]) -> str:
    """Return advice if a label differs from another only by its zeros or its case, or no text."""
    text = spelling(label)
    for other in others:
        other_text = spelling(other)
        if other_text == text:
            continue
        if text.isdigit() and other_text.lstrip("0") == text.lstrip("0"):
            width = max(len(text), len(other_text))
            return (
                f"{show(label)} and {show(other)} differ only by the padding of leading zeros, "
                "which a number loses. Read the codes as text, or pad the others, as with "
                f".astype(str).str.zfill({width})."
            )
        if other_text.casefold() == text.casefold():
            return f"{show(label)} and {show(other)} differ only in case. Spell them alike."
    return ""


def as_square(given: object, subject: str) -> pd.DataFrame:
    """Return a user's matrix as a pandas frame, with its row labels as the index.

    It may be given as a frame of any library, or as a dict of its columns.
    """
    if isinstance(given, Mapping):
        try:
            given = pd.DataFrame(dict(given))
        except ValueError as error:
            raise ValueError(f"{subject} cannot be read as a matrix: {error}.") from None
    elif columns.is_polars(given) or hasattr(given, "to_pandas"):
        given = columns.as_frame(given)
    if not isinstance(given, pd.DataFrame):
        matrix = "matrix.toarray()" if sparse.issparse(given) else "matrix"
        raise TypeError(
            f"{subject} needs labels, to match it with the data. Pass "
            f"pd.DataFrame({matrix}, index=labels, columns=labels)."
        )
    if given.shape[1] == len(given) + 1:  # Its labels were read as a column.
        return given.set_index(given.columns[0])
    return given


def labelled_matrix(frame: pd.DataFrame, subject: str) -> tuple[pd.Index, np.ndarray]:
    """Return the labels and the values of a frame, whose columns may be in any order."""
    if not len(frame):
        raise ValueError(f"{subject} has no rows.")
    levels = plain_labels(frame.index.rename(None))
    header = frame.columns.to_series()
    places = _positions(levels, header)
    is_numbered = levels.equals(pd.RangeIndex(len(header)))
    if is_numbered and header.dtype.kind not in "iuf" and (places >= len(levels)).all():
        # The rows have no labels, as in polars, and so are in the order of the columns.
        levels = plain_labels(frame.columns.rename(None))
        places = np.arange(len(levels))
    _check_labels(levels, header, places, subject)

    matrix = _as_floats(frame)[:, np.argsort(places)]
    bad_cells = np.argwhere(~np.isfinite(matrix))
    if len(bad_cells):
        raise ValueError(
            f"{subject} must hold a finite number in every cell, and does not at "
            f"{listing(levels[bad_cells[0]])}."
        )
    return levels, matrix


def _as_floats(frame: pd.DataFrame) -> np.ndarray:
    """Return the values of a frame, with NaN for whatever is not a number."""
    if all(isinstance(dtype, pd.SparseDtype) for dtype in frame.dtypes):
        frame = frame.sparse.to_dense().fillna(0)  # A cell that is not stored may come out as NaN.
    try:
        return frame.to_numpy(float)
    except (TypeError, ValueError):
        return frame.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)


def _check_labels(levels: pd.Index, header: pd.Series, places: np.ndarray, subject: str) -> None:
    """Raise unless the labels of the rows and those in the header match one to one.

    ``places`` has the position of each column's label among the rows' labels, ``levels``.
    """
    n_columns = np.bincount(places, minlength=len(levels))[: len(levels)]
    if not levels.is_unique:
        fault = f"{show(levels[levels.duplicated()][0])} has two rows."
    elif (places >= len(levels)).any():
        label = header[places >= len(levels)].iloc[0]
        fault = f"the column {show(label)} has no row, among {listing(levels, 3)}. "
        fault += near_miss(label, levels)
    elif (n_columns != 1).any():
        row = np.argmax(n_columns != 1)
        fault = f"the row {show(levels[row])} has {n_columns[row]} columns."
    else:
        return
    raise ValueError(
        f"{subject} must have the same labels, once each, for its rows and its columns, but "
        f"{fault}".strip()
    )


def check_symmetry(levels: pd.Index, matrix: np.ndarray, subject: str) -> None:
    """Raise unless a matrix is symmetric, to rounding."""
    bad_cells = np.argwhere(np.abs(matrix - matrix.T) > _ASYMMETRY * np.abs(matrix).max())
    if len(bad_cells):
        pair = listing(levels[bad_cells[0]])
        raise ValueError(f"{subject} must be symmetric, and is not at {pair}.")


def rows_among(levels: pd.Index, call: FieldCall, inputs: TermInputs) -> np.ndarray:
    """Return each row's code among the labels of a call's matrix, as `TermInputs.code` would."""
    name = call.columns[0]
    column = inputs.table.frame.get(name)
    if column is None:  # Rows that name no level are each of a level of their own.
        return len(levels) + np.arange(inputs.table.size)

    codes = _positions(levels, column)
    is_unknown = codes >= len(levels)
    is_training = inputs.view is None
    needs_labels = is_training or (inputs.view == "fitted" and not inputs.averages_unseen)
    if needs_labels and is_unknown.any():
        action = "Add it there" if is_training else "Pass unseen='average'"
        advice = near_miss(column[is_unknown].iloc[0], levels) or f"{action}, or drop such rows."
        remedy = f"The matrix of {call.label} has no such label. {advice}"
        reject(is_unknown, column, inputs.table.index, repr(name), remedy)
    return codes
