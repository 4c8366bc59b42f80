"""Code the rows by the levels of one or more columns."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmp.regression.data import columns


def read_factor(column: pd.Series, name: str, known: Collection[str] = ()) -> Any:
    """Copy a column that only groups the rows. Whole numbers stay whole, however long.

    Text among the ``known`` levels is a level, even if it looks like a missing value.
    """
    if column.dtype.kind not in "biufmM":
        values = columns.as_covariate(column, name, is_factor=True, quoted=known)
        if isinstance(values, pd.Categorical):
            return values
        if isinstance(values, np.ndarray):  # Numbers stored as text keep their spelling.
            column = column.astype(str).str.strip().where(~np.isnan(values))
    return column.array.copy()


def code_levels(factors: list[pd.Series]) -> tuple[pd.Index, np.ndarray]:
    """Return the combinations that occur, in the order of each column's levels, and each row's."""
    codes, parts = np.zeros(len(factors[0]), np.intp), list[tuple[np.ndarray, pd.Index]]()
    for column in factors:
        own, labels = pd.factorize(column, sort=True)
        codes = pd.factorize(codes * len(labels) + own, sort=True)[0] if parts else own
        parts.append((own, plain_labels(pd.Index(np.asarray(labels)))))
    row = np.empty(codes.max(initial=-1) + 1, np.intp)
    row[codes] = np.arange(len(codes))
    if len(parts) == 1:
        return parts[0][1][parts[0][0][row]], codes
    texts = (np.array([*map(_text, labels)], object)[own[row]] for own, labels in parts)
    return pd.Index(map(":".join, zip(*texts, strict=True))), codes


def plain_labels(labels: pd.Index) -> pd.Index:
    """Label whole numbers alike, however they were stored."""
    if labels.dtype.kind == "f" and ((labels % 1 == 0) & (np.abs(labels) < 2**53)).all():
        return labels.astype("int64")
    return labels.infer_objects()


def _text(label: object) -> str:
    if isinstance(label, float) and label.is_integer():
        label = int(label)
    return str(label).removesuffix(" 00:00:00")


def match_levels(known: pd.Index, factors: list[pd.Series]) -> np.ndarray:
    """Code new rows by the known levels, and number any others after those."""
    levels, codes = code_levels(factors)
    places = known.get_indexer(levels) if known.dtype == levels.dtype and known.is_unique else None
    if places is None:  # The number 7 and the text "7" are one level, as are a date and its text.
        by_text = {_text(level): j for j, level in enumerate(known)}
        places = np.array([by_text.get(_text(level), -1) for level in levels], dtype=np.intp)
    return np.where(places < 0, len(known) + np.arange(len(levels)), places)[codes]
