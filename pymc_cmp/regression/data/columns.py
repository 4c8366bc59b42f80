"""Read the columns of a frame, however they are stored, as plain floats or categories."""

import keyword
import re
import unicodedata
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from pymc_cmp._messages import listing, reject, suggestion, warn
from pymc_cmp.problems import FormulaWarning
from pymc_cmp.regression.data import dates, labels
from pymc_cmp.regression.data.twins import twins

# Among numbers these mean "missing". Among words they are levels: NA may be North America.
_MISSING = {"NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "None"}
# Typographic and full-width signs. The underscore goes, or float() reads the label "1_2" as 12.
_SIGNS = str.maketrans("\u2212\uff0d\uff0e_", "--.?")
_TRUTH = {"true": 1.0, "false": 0.0}
_DECIMAL_COMMA = re.compile(r"[-+]?[\d.\s']*,\d+([eE][-+]?\d+)?")
# Digits with grouping marks, a currency, a per cent sign or an accountant's minus.
_DECORATED = re.compile(r"[-+(<>$€£¥\s]*\.?\d[\d.,\s'\u2019]*[-%$€£¥)\s]*")
# What pandas and polars call a column whose header is blank; and how far down a header may be.
_UNNAMED, _TITLE_ROWS = re.compile(r"Unnamed: \d+|_duplicated_\d+|__UNNAMED__\d+|"), 20


def is_polars(data: object) -> bool:
    """Tell whether some data are a polars frame, eager or lazy."""
    return type(data).__module__.startswith("polars") and hasattr(data, "lazy")


def as_frame(data: Any) -> pd.DataFrame:
    """Return a pandas frame for a pandas, polars or Arrow table, or a mapping of columns."""
    if isinstance(data, pd.DataFrame):
        return data
    if is_polars(data):
        return pd.DataFrame({column.name: _from_polars(column) for column in data.lazy().collect()})
    if hasattr(data, "to_pandas"):
        return pd.DataFrame(data.to_pandas())
    if isinstance(data, Mapping):
        return pd.DataFrame(dict(data), index=[0] if all(map(np.isscalar, data.values())) else None)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    raise TypeError(
        f"The data must be a pandas or polars DataFrame or a dict of columns, "
        f"not {type(data).__name__}."
    )


def _from_polars(column: Any) -> Any:
    # Polars' own to_pandas needs pyarrow, and orders categories by first appearance.
    if hasattr(column.dtype, "categories") and type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    if type(column.dtype).__name__ == "Categorical":
        return pd.Categorical(column.to_list())
    if column.dtype.is_integer() and column.null_count():  # As floats, long numbers would merge.
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    if zone := getattr(column.dtype, "time_zone", None):
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(zone).array
    return column.to_list() if column.dtype.is_nested() else column.to_numpy()


def _tidy(text: Any) -> str:
    return unicodedata.normalize("NFC", str(text)).strip().strip("\ufeff\u200b")


def matches(frame: pd.DataFrame, name: str) -> list[int]:
    """Return the positions of the columns called ``name``, overlooking invisible differences."""
    names = frame.columns.tolist()
    if name in names:
        return [j for j, label in enumerate(names) if label == name]
    # Python reads the names in an expression in the form NFKC.
    plain = [unicodedata.normalize("NFKC", _tidy(label)) for label in [name, *names]]
    return [j for j, label in enumerate(plain[1:]) if label == plain[0]]


def has(frame: pd.DataFrame, name: str) -> bool:
    """Tell whether `find` would find a column."""
    return bool(matches(frame, name)) or name in frame.index.names


def spelt(frame: pd.DataFrame, name: str) -> str:
    """Return a column's name as the frame spells it, if it has just one such column."""
    found = matches(frame, name)
    return str(frame.columns[found[0]]) if len(found) == 1 else name


def find(frame: pd.DataFrame, name: str) -> pd.Series:
    """Return the one column called ``name``."""
    found = matches(frame, name)
    if len(found) > 1:
        raise ValueError(f"The data have {len(found)} columns called {name!r}. Rename or drop one.")
    if found:
        return frame[frame.columns[found[0]]]
    if name in frame.index.names:
        return pd.Series(frame.index.get_level_values(name), index=frame.index)
    hint = suggestion(name, frame.columns)
    if any(name in re.split(r"[;,\t|]", str(label).replace('"', "")) for label in frame.columns):
        hint = "It is part of a longer column name: read the file again with the right sep=."
    elif _has_title(frame, name):
        hint = (
            "The file probably has a title above its header, which was read in the header's place: "
            "read it again with skiprows= the number of lines above the header."
        )
    raise ValueError(f"The data have no column {name!r}. {hint}")


def _has_title(frame: pd.DataFrame, name: str) -> bool:
    """Tell whether the name is in the first rows, or most of the columns had no name."""
    unnamed = sum(bool(_UNNAMED.fullmatch(str(label))) for label in frame.columns[1:])
    top = frame.head(_TITLE_ROWS)
    cells = [*top.to_numpy(object).ravel(), *top.index.to_frame().to_numpy(object).ravel()]
    is_below = any(
        name in re.split(r"\s*[;,\t]\s*", x.strip()) for x in cells if isinstance(x, str)
    )
    return is_below or (unnamed > 0 and 2 * unnamed >= len(frame.columns))


def _levels(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Code a column by its distinct texts, trimmed and sorted; missing and blank are -1."""
    codes, distinct = pd.factorize(column)
    texts = [_tidy(value) for value in distinct.tolist()]
    levels = sorted(set(texts) - {""})
    position = {level: j for j, level in enumerate(levels)}
    return np.array([*(position.get(text, -1) for text in texts), -1])[codes], levels


def _parse(levels: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return each text's number, and whether it is unreadable; a last entry serves code -1."""
    numbers, unreadable = np.full(len(levels) + 1, np.nan), np.zeros(len(levels) + 1, dtype=bool)
    for j, text in enumerate(levels):
        try:
            numbers[j] = float(text.translate(_SIGNS))
        except ValueError:
            numbers[j] = _TRUTH.get(text.lower(), np.nan)
            unreadable[j] = np.isnan(numbers[j]) and text not in _MISSING
    return numbers, unreadable


def _reject_text(column: pd.Series, bad: np.ndarray, subject: str, otherwise: str = "") -> None:
    if not bad.any():
        return
    if _DECIMAL_COMMA.fullmatch(_tidy(column.iloc[bad.argmax()])):
        remedy = (
            "That looks like a number with a decimal comma or a thousands separator: read the "
            "file again with decimal=',' or thousands=','."
        )
    else:
        remedy = "That is not a plain number: correct it, or mark it as missing (na_values=)."
    reject(bad, column, column.index, subject, remedy + otherwise)


def _holds_numbers(column: pd.Series) -> bool:
    return column.dtype.kind in "biuf"


def as_numbers(column: pd.Series, subject: str) -> np.ndarray:
    """Copy a column that must hold numbers into floats, with NaN for missing values."""
    if _holds_numbers(column):
        return column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    codes, levels = _levels(column)
    numbers, unreadable = _parse(levels)
    _reject_text(column, unreadable[codes], subject)
    return numbers[codes]


def as_covariate(column: pd.Series, name: str, *, is_factor: bool, quoted: Collection[str]) -> Any:
    """Copy a covariate into floats or a ``Categorical``, whichever its values call for.

    ``is_factor`` says that the formula uses the column only through ``C()`` or ``factor()``, and
    ``quoted`` holds the strings in the formula. Dates pass through, for a term to transform.
    """
    if _holds_numbers(column):
        return as_numbers(column, name)
    if dates.is_temporal(column):
        return column.array.copy()
    if isinstance(column.dtype, pd.ArrowDtype) and hasattr(column.dtype.pyarrow_dtype, "ordered"):
        column = column.array.__arrow_array__().to_pandas().set_axis(column.index)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.array.copy()

    codes, levels = _levels(column)
    numbers, unreadable = _parse(levels)
    if not any(level in quoted for level in levels):
        known = numbers[~np.isnan(numbers)]
        # As labels, "1.1" and "1.10" are two levels.
        if not unreadable.any() and not (is_factor and len(set(known)) < len(known)):
            if not is_factor:
                _warn_of_codes(levels, name)
            return numbers[codes]
        if not is_factor:
            numeric = np.isfinite(numbers)
            numeric[:-1] |= [_DECORATED.fullmatch(level) is not None for level in levels]
            is_mostly_numbers = 2 * numeric[codes].sum() >= (codes >= 0).sum()
            if is_mostly_numbers and not _holds_bands(codes, levels, numbers, numeric):
                otherwise = f" If the values are labels, write C({name}) in the formula."
                _reject_text(column, unreadable[codes], f"Column {name!r}", otherwise)
    _warn_of_twins(codes, levels, name)
    return pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object), validate=False)


def _holds_bands(
    codes: np.ndarray, levels: list[str], numbers: np.ndarray, numeric: np.ndarray
) -> bool:
    shares = np.bincount(codes[codes >= 0], minlength=len(levels)) / len(codes)
    values, others = [], {}
    for j, level in enumerate(levels):
        if np.isfinite(numbers[j]) or (numeric[j] and not labels.is_band(level)):
            values.append(float(numbers[j]))
        else:
            others[level] = shares[j]
    return labels.are_bands(values, others)


def _warn_of_codes(levels: list[str], name: str) -> None:
    if code := labels.code_among(levels):
        written = name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"
        warn(
            FormulaWarning(
                f"Column {name!r} is text with values like {code!r}, which look like labels, but "
                f"it is read as a number. For a level each, write C({written}); if it is a "
                "number, convert it with pd.to_numeric."
            )
        )


def _warn_of_twins(codes: np.ndarray, levels: list[str], name: str) -> None:
    counts = np.bincount(codes[codes >= 0], minlength=len(levels))
    if pairs := twins(dict(zip(levels, counts.tolist(), strict=True))):
        some = "; ".join(f"{a!r} and {b!r}" for a, b in pairs[:5])
        rest = f" (and {len(pairs) - 5} more such pairs)" if len(pairs) > 5 else ""
        warn(
            FormulaWarning(
                f"Column {name!r} has the levels {some}{rest}, which differ only in case or "
                "spacing, in punctuation, by a slip of typing, or invisibly. Spell them alike, or "
                "make the column categorical if they do differ."
            )
        )


def like(column: pd.Series, name: str, template: pd.Series) -> Any:
    """Read a column of new data in the way that the training column ``template`` was read."""
    if dates.is_temporal(template):
        return dates.like(column, f"Column {name!r}", template).array
    if not isinstance(template.dtype, pd.CategoricalDtype):
        return as_numbers(column, f"Column {name!r}")

    levels = template.cat.categories
    if types.is_any_real_numeric_dtype(levels):
        values = as_numbers(column, f"Column {name!r}")
        codes, present = levels.get_indexer(values), ~np.isnan(values)
    else:
        found, texts = _levels(column)
        position = {_tidy(level): j for j, level in enumerate(levels)}
        if column.dtype.kind == "f":  # Of the levels "1", "2" and "3+", a file may hold only 1.0.
            texts = [text if text in position else text.removesuffix(".0") for text in texts]
        codes = np.array([*(position.get(text, -1) for text in texts), -1])[found]
        if levels.dtype == object:  # Categories that differ only in spacing keep their own codes.
            exact = levels.get_indexer(column.astype(object))
            codes = np.where(exact >= 0, exact, codes)
        present = found >= 0
    reject_unseen(present & (codes < 0), column, column.index, f"Column {name!r}", levels)
    return pd.Categorical.from_codes(codes, dtype=template.dtype)


def reject_unseen(bad: Any, values: Any, index: pd.Index, subject: str, levels: Any) -> None:
    """Raise for the first row where ``bad`` marks a level that the model does not have."""
    remedy = f"That is an unseen level: the model was built with {listing(levels)}."
    reject(bad, values, index, subject, remedy)


def per_row(value: Any, role: str, frame: pd.DataFrame) -> np.ndarray:
    """Read an offset, exposure or weights: a column's name, one number, or one for each row."""
    if isinstance(value, str):
        return as_numbers(find(frame, value), f"The {role} {value!r}")
    return as_numbers(aligned(value, role, frame.index), f"The {role}")


def aligned(value: Any, role: str, index: pd.Index) -> pd.Series:
    """Pair one value, or one for each row, with the rows of the data."""
    if isinstance(value, pd.Series) and not value.index.equals(index):
        if not (value.index.is_unique and index.isin(value.index).all()):
            raise ValueError(
                f"The index of the {role} does not match the data's. To pair them by position, "
                "pass a NumPy array."
            )
        value = value.reindex(index)
    if np.ndim(value) == 0:
        value = np.full(len(index), value)
    if np.shape(value) != (len(index),):
        raise ValueError(
            f"The {role} must have one value for each of the {len(index)} rows of the data, "
            f"not the shape {np.shape(value)}."
        )
    return pd.Series(value).set_axis(index)


def on_rows(values: Any, role: str, index: pd.Index, kept: np.ndarray) -> pd.Series:
    """Pair values with the ``kept`` rows of the data. They may be for those, or for all.

    A Series that was numbered afresh and lacks some of the labels is paired by position.
    """
    used = index[kept]
    if isinstance(values, pd.Series) and not values.index.equals(index):
        is_renumbered = values.index.equals(pd.RangeIndex(len(values)))
        if not is_renumbered or used.isin(values.index).all():
            return aligned(values, role, used)
        if len(values) in (len(index), len(used)):
            warn(f"The index of the {role} is not the data's, so it is paired by position.")
    if np.shape(values) not in [(len(index),), (len(used),)]:
        raise ValueError(
            f"The {role} must be a column's name, or have a value for each of the {len(used)} "
            f"fitted rows, but its shape is {np.shape(values)}."
        )
    column = pd.Series(values)
    return (column[kept] if len(column) == len(index) else column).set_axis(used)


def is_categorical(column: pd.Series) -> bool:
    """Tell whether a column that has been read holds levels."""
    return isinstance(column.dtype, pd.CategoricalDtype)


def in_band_order(column: pd.Series) -> pd.Series:
    """Put a column's levels in their own order, if they are bands in the alphabet's."""
    if not is_categorical(column) or column.cat.ordered:
        return column
    levels = column.cat.categories
    if levels.inferred_type != "string" or not levels.is_monotonic_increasing:
        return column
    return column.cat.reorder_categories(labels.band_order(levels.tolist()))


def used_levels(column: pd.Categorical) -> pd.Categorical:
    """Drop the levels that no row has."""
    counts = np.bincount(column.codes, minlength=len(column.categories))
    return column if counts.all() else column.remove_unused_categories()
