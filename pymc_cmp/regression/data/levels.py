"""Code the rows by the levels of one or more columns.

A row's *code* is the position of its level in the list of levels.
"""

from collections.abc import Collection

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from pymc_cmp.regression.data import columns

# From here on, floats cannot hold every whole number.
_EXACT_INTEGERS = 2**53


def read_factor(column: pd.Series, name: str, known: Collection[str] = ()) -> ExtensionArray:
    """Copy a column that only groups the rows. Whole numbers stay whole, however long.

    Text among the ``known`` levels is a level, even if it looks like a missing value.
    """
    is_numbers_or_times = column.dtype.kind in "biufmM"
    if not is_numbers_or_times:
        values = columns.as_covariate(column, name, is_factor=True, quoted=known)
        if isinstance(values, pd.Categorical):
            return values
        if isinstance(values, np.ndarray):  # Numbers stored as text keep their spelling.
            column = column.astype(str).str.strip().where(~np.isnan(values))
    return column.array.copy()


def code_levels(factors: list[pd.Series]) -> tuple[pd.Index, np.ndarray]:
    """Return the combinations of some columns' levels that occur, and each row's code.

    The combinations are sorted by the first column, then by the second, and so on. Those of
    several columns are labelled as in "a:b".
    """
    coded_factors = [_code_column(column) for column in factors]
    _, codes = coded_factors[0]
    for labels, column_codes in coded_factors[1:]:
        codes, _ = pd.factorize(codes * len(labels) + column_codes, sort=True)

    # One row of each combination, from which to read its labels.
    example_rows = np.empty(codes.max(initial=-1) + 1, np.intp)
    example_rows[codes] = np.arange(len(codes))
    if len(factors) == 1:
        [(labels, _)] = coded_factors
        return labels[codes[example_rows]], codes

    texts_by_factor = []
    for labels, column_codes in coded_factors:
        texts = np.array([_as_text(label) for label in labels], object)
        texts_by_factor.append(texts[column_codes[example_rows]])
    joined_labels = [":".join(parts) for parts in zip(*texts_by_factor, strict=True)]
    return pd.Index(joined_labels), codes


def _code_column(column: pd.Series) -> tuple[pd.Index, np.ndarray]:
    """Return one column's levels in order, and each row's code."""
    codes, labels = pd.factorize(column, sort=True)
    return plain_labels(pd.Index(np.asarray(labels))), codes


def plain_labels(labels: pd.Index) -> pd.Index:
    """Return labels in their plainest type, so that 7 and 7.0 are labelled alike."""
    if labels.dtype.kind == "f":
        is_whole = (labels % 1 == 0) & (np.abs(labels) < _EXACT_INTEGERS)
        if is_whole.all():
            return labels.astype("int64")
    return labels.infer_objects()


def _as_text(label: object) -> str:
    """Write a label, without the ".0" of a whole number or the midnight of a date."""
    if isinstance(label, float) and label.is_integer():
        label = int(label)
    return str(label).removesuffix(" 00:00:00")


def match_levels(known: pd.Index, factors: list[pd.Series]) -> np.ndarray:
    """Code new rows by the ``known`` levels. Any other level gets a code beyond theirs.

    Each unseen level has a code of its own, but those codes need not be consecutive.
    """
    levels, codes = code_levels(factors)
    if known.dtype == levels.dtype and known.is_unique:
        places = known.get_indexer(levels)
    else:
        # The number 7 and the text "7" are one level, as are a date and its text.
        place_of_text = {_as_text(level): place for place, level in enumerate(known)}
        places = np.array([place_of_text.get(_as_text(level), -1) for level in levels], np.intp)
    unseen_places = len(known) + np.arange(len(levels))
    return np.where(places < 0, unseen_places, places)[codes]
