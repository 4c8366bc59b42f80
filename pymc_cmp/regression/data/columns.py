"""Read the columns of a frame, however they are stored, as plain floats or categories.

The functions come in the order in which they are used: make a pandas frame, find a column, read it
for the fit, read it again in new data, and pair a user's loose values with the rows.
"""

import keyword
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api import types
from pandas.api.extensions import ExtensionArray

from pymc_cmp._messages import listing, reject, suggestion, warn
from pymc_cmp._typing import Data
from pymc_cmp.problems import FormulaWarning
from pymc_cmp.regression.data import dates, labels
from pymc_cmp.regression.data.twins import twins

ColumnValues: TypeAlias = np.ndarray | ExtensionArray
"""A column that has been read, without an index: floats, a ``Categorical``, or times."""

PerRow: TypeAlias = str | ArrayLike
"""An option with a value for each row: a column's name, one number, or the values themselves."""

# Among numbers these mean "missing". Among words they are levels: NA may be North America.
_MISSING = {"NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "None"}
# Typographic and full-width signs. The underscore goes, or float() reads the label "1_2" as 12.
_SIGNS = str.maketrans("\u2212\uff0d\uff0e_", "--.?")
_TRUTH = {"true": 1.0, "false": 0.0}
_DECIMAL_COMMA = re.compile(r"[-+]?[\d.\s']*,\d+([eE][-+]?\d+)?")
# Digits with grouping marks, a currency, a per cent sign or an accountant's minus.
_DECORATED = re.compile(r"[-+(<>$€£¥\s]*\.?\d[\d.,\s'\u2019]*[-%$€£¥)\s]*")
# What pandas and polars call a column whose header is blank.
_UNNAMED = re.compile(r"Unnamed: \d+|_duplicated_\d+|__UNNAMED__\d+|")
# A file's true header is looked for in this many of its first rows.
_TITLE_ROWS = 20
# A warning lists this many pairs of levels that are spelt almost alike.
_MOST_TWINS_SHOWN = 5


def is_polars(data: object) -> bool:
    """Tell whether some data are a polars frame, eager or lazy."""
    return type(data).__module__.startswith("polars") and hasattr(data, "lazy")


def as_frame(data: Data) -> pd.DataFrame:
    """Return a pandas frame for a pandas, polars or Arrow table, or a mapping of columns."""
    if isinstance(data, pd.DataFrame):
        return data
    if is_polars(data):
        return _frame_from_polars(data)
    if hasattr(data, "to_pandas"):
        return pd.DataFrame(data.to_pandas())
    if isinstance(data, Mapping):
        is_one_row = all(np.isscalar(value) for value in data.values())
        return pd.DataFrame(dict(data), index=[0] if is_one_row else None)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    raise TypeError(
        f"The data must be a pandas or polars DataFrame or a dict of columns, "
        f"not {type(data).__name__}."
    )


# Polars is optional and is never imported, so its objects have no types here.
def _frame_from_polars(data: Any) -> pd.DataFrame:
    """Convert a polars frame. Its own ``to_pandas`` needs pyarrow, and does not sort categories."""
    collected = data.lazy().collect()
    return pd.DataFrame({column.name: _column_from_polars(column) for column in collected})


def _column_from_polars(column: Any) -> ColumnValues | list[object]:
    """Convert a polars series, keeping its order of levels, its long integers and its zone."""
    dtype = column.dtype
    if hasattr(dtype, "categories") and type(dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), dtype.categories.to_list(), ordered=True)
    if type(dtype).__name__ == "Categorical":
        return pd.Categorical(column.to_list())
    if dtype.is_integer() and column.null_count():  # As floats, long numbers would merge.
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    if zone := getattr(dtype, "time_zone", None):
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(zone).array
    return column.to_list() if dtype.is_nested() else column.to_numpy()


def _tidy(value: object) -> str:
    """Return a value as text, with its accents composed and nothing invisible at either end."""
    return unicodedata.normalize("NFC", str(value)).strip().strip("\ufeff\u200b")


def _as_python_reads(name: object) -> str:
    """Return a name in the Unicode form NFKC, in which Python reads those of an expression."""
    return unicodedata.normalize("NFKC", _tidy(name))


def matches(frame: pd.DataFrame, name: str) -> list[int]:
    """Return the positions of the columns called ``name``, overlooking invisible differences."""
    headers = frame.columns.tolist()
    if name in headers:
        return [j for j, header in enumerate(headers) if header == name]
    wanted = _as_python_reads(name)
    return [j for j, header in enumerate(headers) if _as_python_reads(header) == wanted]


def has(frame: pd.DataFrame, name: str) -> bool:
    """Tell whether a frame has a column, or a level of its index, called ``name``."""
    return bool(matches(frame, name)) or name in frame.index.names


def spelt(frame: pd.DataFrame, name: str) -> str:
    """Return a column's name as the frame spells it, if it has just one such column."""
    positions = matches(frame, name)
    return str(frame.columns[positions[0]]) if len(positions) == 1 else name


def find(frame: pd.DataFrame, name: str) -> pd.Series:
    """Return the one column, or else the level of the index, called ``name``."""
    positions = matches(frame, name)
    if len(positions) > 1:
        raise ValueError(
            f"The data have {len(positions)} columns called {name!r}. Rename or drop one."
        )
    if positions:
        return frame[frame.columns[positions[0]]]
    if name in frame.index.names:
        return pd.Series(frame.index.get_level_values(name), index=frame.index)
    raise ValueError(f"The data have no column {name!r}. {_why_absent(frame, name)}")


def _why_absent(frame: pd.DataFrame, name: str) -> str:
    """Guess why a frame lacks a column: its file was read wrongly, or the name is misspelt."""
    for header in frame.columns:
        if name in re.split(r"[;,\t|]", str(header).replace('"', "")):
            return "It is part of a longer column name: read the file again with the right sep=."
    if _is_in_first_rows(frame, name) or _is_mostly_unnamed(frame):
        return (
            "The file probably has a title above its header, which was read in the header's place: "
            "read it again with skiprows= the number of lines above the header."
        )
    return suggestion(name, frame.columns)


def _is_in_first_rows(frame: pd.DataFrame, name: str) -> bool:
    """Tell whether a name is among the cells of the first rows, or of their index."""
    top = frame.head(_TITLE_ROWS)
    cells = [*top.to_numpy(object).ravel(), *top.index.to_frame().to_numpy(object).ravel()]
    texts = (cell.strip() for cell in cells if isinstance(cell, str))
    return any(name in re.split(r"\s*[;,\t]\s*", text) for text in texts)


def _is_mostly_unnamed(frame: pd.DataFrame) -> bool:
    """Tell whether half of the columns had blank headers. The first is often a blank index."""
    n_unnamed = sum(1 for header in frame.columns[1:] if _UNNAMED.fullmatch(str(header)))
    return n_unnamed > 0 and 2 * n_unnamed >= len(frame.columns)


def _code_texts(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Return each row's code, and the column's distinct texts, trimmed and sorted.

    A cell that is missing or blank has the code -1.
    """
    raw_codes, distinct = pd.factorize(column)
    texts = [_tidy(value) for value in distinct.tolist()]
    levels = sorted(set(texts) - {""})
    code_of_level = {level: code for code, level in enumerate(levels)}
    return _recode(raw_codes, texts, code_of_level), levels


def _recode(codes: np.ndarray, texts: list[str], new_codes: dict[str, int]) -> np.ndarray:
    """Turn codes of ``texts`` into the ``new_codes`` of those texts, or -1 where there is none."""
    lookup = [new_codes.get(text, -1) for text in texts]
    lookup.append(-1)  # The code -1, of a missing value, reads this last entry.
    return np.array(lookup)[codes]


class _Parsed(NamedTuple):
    """A column's distinct texts, read as numbers.

    Each array is indexed by the rows' codes, and has one more entry at its end for the code -1.
    """

    numbers: np.ndarray  # NaN where the text is no number
    is_unreadable: np.ndarray  # Whether the text is neither a number nor a word for "missing"


def _parse(levels: list[str]) -> _Parsed:
    """Read each distinct text as a number, or as True or False."""
    numbers = np.full(len(levels) + 1, np.nan)
    is_unreadable = np.zeros(len(levels) + 1, dtype=bool)
    for code, text in enumerate(levels):
        try:
            numbers[code] = float(text.translate(_SIGNS))
        except ValueError:
            numbers[code] = _TRUTH.get(text.lower(), np.nan)
            is_unreadable[code] = np.isnan(numbers[code]) and text not in _MISSING
    return _Parsed(numbers, is_unreadable)


def _reject_text(
    column: pd.Series, is_unreadable: np.ndarray, subject: str, more_advice: str = ""
) -> None:
    """Raise for the first row that should hold a number and holds other text, if there is one."""
    if not is_unreadable.any():
        return
    first_text = _tidy(column.iloc[is_unreadable.argmax()])
    if _DECIMAL_COMMA.fullmatch(first_text):
        remedy = (
            "That looks like a number with a decimal comma or a thousands separator: read the "
            "file again with decimal=',' or thousands=','."
        )
    else:
        remedy = "That is not a plain number: correct it, or mark it as missing (na_values=)."
    reject(is_unreadable, column, column.index, subject, remedy + more_advice)


def _holds_numbers(column: pd.Series) -> bool:
    return column.dtype.kind in "biuf"


def as_numbers(column: pd.Series, subject: str) -> np.ndarray:
    """Copy a column that must hold numbers into floats, with NaN for missing values.

    ``subject`` names the column in an error, as in "The response 'y'".
    """
    if _holds_numbers(column):
        return column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    codes, levels = _code_texts(column)
    parsed = _parse(levels)
    _reject_text(column, parsed.is_unreadable[codes], subject)
    return parsed.numbers[codes]


def as_covariate(
    column: pd.Series, name: str, *, is_factor: bool, quoted: Collection[str]
) -> ColumnValues:
    """Copy a covariate into floats or a ``Categorical``, whichever its values call for.

    Dates pass through, for a term to transform.

    Parameters
    ----------
    column : Series
    name : str
        The column's name, for messages.
    is_factor : bool
        Whether the formula uses the column only through ``C()`` or ``factor()``.
    quoted : collection of str
        The strings in the formula. A column of text that holds one of them is a factor.
    """
    if _holds_numbers(column):
        return as_numbers(column, name)
    if dates.is_temporal(column):
        return column.array.copy()
    if isinstance(column.dtype, pd.ArrowDtype) and hasattr(column.dtype.pyarrow_dtype, "ordered"):
        # An Arrow dictionary becomes pandas' own categories.
        column = column.array.__arrow_array__().to_pandas().set_axis(column.index)
    if is_categorical(column):
        return column.array.copy()
    return _text_as_covariate(column, name, is_factor, quoted)


def _text_as_covariate(
    column: pd.Series, name: str, is_factor: bool, quoted: Collection[str]
) -> ColumnValues:
    """Read text as numbers if it all is numbers, and otherwise as levels.

    It stays levels if the formula quotes one of them, or in a factor if two spell one number.
    Outside a factor, numbers with some stray text among them are refused.
    """
    codes, levels = _code_texts(column)
    parsed = _parse(levels)
    is_quoted = any(level in quoted for level in levels)
    is_all_numbers = not parsed.is_unreadable.any()
    if not is_quoted:
        if is_factor:
            if is_all_numbers and _are_distinct(parsed.numbers):
                return parsed.numbers[codes]
        elif is_all_numbers:
            _warn_of_codes(levels, name)
            return parsed.numbers[codes]
        elif _is_meant_as_numbers(codes, levels, parsed.numbers):
            advice = f" If the values are labels, write C({name}) in the formula."
            _reject_text(column, parsed.is_unreadable[codes], f"Column {name!r}", advice)
    _warn_of_twins(codes, levels, name)
    return pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object), validate=False)


def _are_distinct(numbers: np.ndarray) -> bool:
    """Tell whether no two texts gave one number. As labels, "1.1" and "1.10" are two levels."""
    present = numbers[~np.isnan(numbers)]
    return len(set(present)) == len(present)


def _is_meant_as_numbers(codes: np.ndarray, levels: list[str], numbers: np.ndarray) -> bool:
    """Tell whether at least half of the rows look like numbers, and the column is not of bands.

    ``numbers`` is as in `_Parsed`, with its extra entry. `labels` says what a band is.
    """
    looks_numeric = np.isfinite(numbers)
    looks_numeric[:-1] |= [_DECORATED.fullmatch(level) is not None for level in levels]
    is_present = codes >= 0
    if 2 * looks_numeric[codes].sum() < is_present.sum():
        return False

    shares = np.bincount(codes[is_present], minlength=len(levels)) / len(codes)
    distinct_numbers = []
    shares_of_other_texts = {}
    for code, level in enumerate(levels):
        if np.isfinite(numbers[code]) or (looks_numeric[code] and not labels.is_band(level)):
            distinct_numbers.append(float(numbers[code]))
        else:
            shares_of_other_texts[level] = shares[code]
    return not labels.are_bands(distinct_numbers, shares_of_other_texts)


def _warn_of_codes(levels: list[str], name: str) -> None:
    """Warn if text that is read as numbers looks like labels, as "007" does."""
    example = labels.code_among(levels)
    if example is None:
        return
    needs_backticks = not name.isidentifier() or keyword.iskeyword(name)
    in_formula = f"`{name}`" if needs_backticks else name
    warn(
        FormulaWarning(
            f"Column {name!r} is text with values like {example!r}, which look like labels, but "
            f"it is read as a number. For a level each, write C({in_formula}); if it is a "
            "number, convert it with pd.to_numeric."
        )
    )


def _warn_of_twins(codes: np.ndarray, levels: list[str], name: str) -> None:
    """Warn of levels that are probably one level, spelt in two ways."""
    counts = np.bincount(codes[codes >= 0], minlength=len(levels))
    pairs = twins(dict(zip(levels, counts.tolist(), strict=True)))
    if not pairs:
        return
    shown = "; ".join(f"{level!r} and {twin!r}" for level, twin in pairs[:_MOST_TWINS_SHOWN])
    if len(pairs) > _MOST_TWINS_SHOWN:
        shown += f" (and {len(pairs) - _MOST_TWINS_SHOWN} more such pairs)"
    warn(
        FormulaWarning(
            f"Column {name!r} has the levels {shown}, which differ only in case or "
            "spacing, in punctuation, by a slip of typing, or invisibly. Spell them alike, or "
            "make the column categorical if they do differ."
        )
    )


def like(column: pd.Series, name: str, template: pd.Series) -> ColumnValues:
    """Read a column of new data in the way that the training column ``template`` was read."""
    subject = f"Column {name!r}"
    if dates.is_temporal(template):
        return dates.like(column, subject, template).array
    if not is_categorical(template):
        return as_numbers(column, subject)

    levels = template.cat.categories
    if types.is_any_real_numeric_dtype(levels):
        values = as_numbers(column, subject)
        codes = levels.get_indexer(values)
        is_present = ~np.isnan(values)
    else:
        codes, is_present = _match_texts(column, levels)
    reject_unseen(is_present & (codes < 0), column, column.index, subject, levels)
    return pd.Categorical.from_codes(codes, dtype=template.dtype)


def _match_texts(column: pd.Series, levels: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's code among ``levels`` (or -1), and whether the row has any value."""
    text_codes, texts = _code_texts(column)
    code_of_level = {_tidy(level): code for code, level in enumerate(levels)}
    if column.dtype.kind == "f":  # Of the levels "1", "2" and "3+", a file may hold only 1.0.
        texts = [text if text in code_of_level else text.removesuffix(".0") for text in texts]
    codes = _recode(text_codes, texts, code_of_level)
    if levels.dtype == object:  # Categories that differ only in spacing keep their own codes.
        exact_codes = levels.get_indexer(column.astype(object))
        codes = np.where(exact_codes >= 0, exact_codes, codes)
    return codes, text_codes >= 0


def reject_unseen(
    is_unseen: np.ndarray | pd.Series,
    values: pd.Series,
    index: pd.Index,
    subject: str,
    levels: Iterable[object],
) -> None:
    """Raise for the first row whose value is not among the model's ``levels``, if there is one."""
    remedy = f"That is an unseen level: the model was built with {listing(levels)}."
    reject(is_unseen, values, index, subject, remedy)


def per_row(value: PerRow, role: str, frame: pd.DataFrame) -> np.ndarray:
    """Read an offset, an exposure, weights or a bound as floats. ``role`` says which it is."""
    if isinstance(value, str):
        return as_numbers(find(frame, value), f"The {role} {value!r}")
    return as_numbers(aligned(value, role, frame.index), f"The {role}")


def aligned(value: ArrayLike, role: str, index: pd.Index) -> pd.Series:
    """Pair one value, or one for each row, with the rows of the data.

    A Series is paired by its index, and anything else by position.
    """
    if isinstance(value, pd.Series) and not value.index.equals(index):
        has_every_row = value.index.is_unique and index.isin(value.index).all()
        if not has_every_row:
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


def on_rows(values: ArrayLike, role: str, index: pd.Index, kept: np.ndarray) -> pd.Series:
    """Pair a user's values with the fitted rows of the data.

    Parameters
    ----------
    values : array_like
        One for each row of the data, or one for each fitted row. A Series is paired by its index;
        but by position if it was numbered afresh, and lacks some of the fitted rows' labels.
    role : str
        What the values are, for messages.
    index : Index
        The labels of all the rows of the data.
    kept : ndarray of bool
        Which of those rows were fitted.
    """
    fitted_index = index[kept]
    if isinstance(values, pd.Series) and not values.index.equals(index):
        is_renumbered = values.index.equals(pd.RangeIndex(len(values)))
        if not is_renumbered or fitted_index.isin(values.index).all():
            return aligned(values, role, fitted_index)
        if len(values) in (len(index), len(fitted_index)):
            warn(f"The index of the {role} is not the data's, so it is paired by position.")
    if np.shape(values) not in [(len(index),), (len(fitted_index),)]:
        raise ValueError(
            f"The {role} must be a column's name, or have a value for each of the "
            f"{len(fitted_index)} fitted rows, but its shape is {np.shape(values)}."
        )
    column = pd.Series(values)
    if len(column) == len(index):
        column = column[kept]
    return column.set_axis(fitted_index)


def is_categorical(column: pd.Series) -> bool:
    """Tell whether a column holds levels, as pandas' categories."""
    return isinstance(column.dtype, pd.CategoricalDtype)


def in_band_order(column: pd.Series) -> pd.Series:
    """Sort levels such as "5-9" and "10-14" by their numbers, if they are in alphabetical order.

    Any other order was chosen by the user, and stays.
    """
    if not is_categorical(column) or column.cat.ordered:
        return column
    levels = column.cat.categories
    if levels.inferred_type != "string" or not levels.is_monotonic_increasing:
        return column
    return column.cat.reorder_categories(labels.band_order(levels.tolist()))


def used_levels(column: pd.Categorical) -> pd.Categorical:
    """Return a column of categories without the levels that no row has. None may be missing."""
    counts = np.bincount(column.codes, minlength=len(column.categories))
    return column if counts.all() else column.remove_unused_categories()
