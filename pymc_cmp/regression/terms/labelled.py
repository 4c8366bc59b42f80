"""Read a matrix whose rows and columns are the levels of a factor, and match labels with its own.

A file does not keep the type of a label: JSON's keys are text, and so is a CSV file's header. So
7, 7.0 and "7" are one label. But "07" is another, as the zeros of a code may mean something.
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


def spelling(label: object) -> str:
    """Return the text by which a label is known, however it was stored."""
    text = unicodedata.normalize("NFC", str(label)).strip().removesuffix(" 00:00:00")
    return re.sub(r"^(-?\d+)\.0$", r"\1", text)


def _positions(levels: pd.Index, labels: pd.Series) -> np.ndarray:
    """Return each label's place among the levels; those that are not there come after them."""
    places = match_levels(levels, [labels])
    is_lost = places >= len(levels)
    if is_lost.any():
        known = {spelling(level): j for j, level in enumerate(levels)}
        lost = zip(labels[is_lost], places[is_lost], strict=True)
        places[is_lost] = [known.get(spelling(label), place) for label, place in lost]
    return places


def near_miss(label: object, others: Iterable[object]) -> str:
    """Say how a label differs from one of some others, if only by its zeros or its case."""
    text = spelling(label)
    for other in others:
        if spelling(other) == text:
            continue
        if text.isdigit() and spelling(other).lstrip("0") == text.lstrip("0"):
            width = max(len(text), len(spelling(other)))
            return (
                f"{show(label)} and {show(other)} differ only by the padding of leading zeros, "
                "which a number loses. Read the codes as text, or pad the others, as with "
                f".astype(str).str.zfill({width})."
            )
        if spelling(other).casefold() == text.casefold():
            return f"{show(label)} and {show(other)} differ only in case. Spell them alike."
    return ""


def as_square(given: object, subject: str) -> pd.DataFrame:
    """Return a frame of any library, or a dict of its columns, with its labels as the index."""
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
    if all(isinstance(dtype, pd.SparseDtype) for dtype in frame.dtypes):
        frame = frame.sparse.to_dense().fillna(0)  # A cell that is not stored may come out as NaN.
    try:
        matrix = frame.to_numpy(float)
    except (TypeError, ValueError):
        matrix = frame.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
    matrix = matrix[:, np.argsort(places)]
    if len(gaps := np.argwhere(~np.isfinite(matrix))):
        raise ValueError(
            f"{subject} must hold a finite number in every cell, and does not at "
            f"{listing(levels[gaps[0]])}."
        )
    return levels, matrix


def _check_labels(levels: pd.Index, header: pd.Series, places: np.ndarray, subject: str) -> None:
    """Raise unless the columns, which are at some places among the rows, match them one to one."""
    uses = np.bincount(places, minlength=len(levels))[: len(levels)]
    if not levels.is_unique:
        fault = f"{show(levels[levels.duplicated()][0])} has two rows."
    elif (places >= len(levels)).any():
        label = header[places >= len(levels)].iloc[0]
        fault = f"the column {show(label)} has no row, among {listing(levels, 3)}. "
        fault += near_miss(label, levels)
    elif (uses != 1).any():
        row = np.argmax(uses != 1)
        fault = f"the row {show(levels[row])} has {uses[row]} columns."
    else:
        return
    raise ValueError(
        f"{subject} must have the same labels, once each, for its rows and its columns, but "
        f"{fault}".strip()
    )


def check_symmetry(levels: pd.Index, matrix: np.ndarray, subject: str) -> None:
    """Raise unless a matrix is symmetric, to rounding."""
    if len(odd := np.argwhere(np.abs(matrix - matrix.T) > 1e-8 * np.abs(matrix).max())):
        raise ValueError(f"{subject} must be symmetric, and is not at {listing(levels[odd[0]])}.")


def rows_among(levels: pd.Index, call: FieldCall, rows: TermInputs) -> np.ndarray:
    """Code the rows by a matrix's labels."""
    if (column := rows.table.frame.get(call.columns[0])) is None:
        return len(levels) + np.arange(rows.table.size)
    codes = _positions(levels, column)
    is_unknown = codes >= len(levels)
    is_strict = rows.view is None or (rows.view == "fitted" and not rows.averages_unseen)
    if is_strict and is_unknown.any():
        way = "Add it there" if rows.view is None else "Pass unseen='average'"
        remedy = near_miss(column[is_unknown].iloc[0], levels) or f"{way}, or drop such rows."
        remedy = f"The matrix of {call.label} has no such label. {remedy}"
        reject(is_unknown, column, rows.table.index, repr(call.columns[0]), remedy)
    return codes
