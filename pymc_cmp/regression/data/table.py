"""The columns that a model reads, cleaned, on the rows that have them all.

Beside the formulas' columns, a row may have *extras*: an offset, an exposure, a weight and bounds
on its count. The name of an extra, such as ``"exposure"``, is called its *role*.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pymc_cmp._messages import listing, reject, show
from pymc_cmp.kernel.constants import LARGEST_COUNT
from pymc_cmp.regression.data import columns
from pymc_cmp.regression.data.columns import ColumnValues, PerRow

# The roles of the extras that bound a count, lower then upper. They read well in messages.
TRUNCATED = "lower truncation bound", "upper truncation bound"
CENSORED = "lower censoring bound", "upper censoring bound"
BOUNDS = {"truncated": TRUNCATED, "censored": CENSORED}

# A message lists this many of a column's values.
_MOST_LISTED = 8


@dataclass(frozen=True, eq=False)
class Table:
    """The clean columns of a model, on the rows that were kept.

    The fields' names are part of the stored format.

    Attributes
    ----------
    frame : DataFrame
        Floats, categories and dates, on the rows kept. It is numbered afresh, as labels may repeat.
    extras : dict
        For the same rows: any ``"offset"``, ``"exposure"``, ``"weights"`` and bounds.
    kept : ndarray of bool
        Which of the given rows were kept.
    given_index : Index
        The labels of all the given rows.
    gaps : dict
        The number of missing values in each column that has any.
    n_missing : int
        The number of rows dropped for missing values. Other rows not kept had a weight of zero, or
        are of an ``uninformative`` level.
    uninformative : dict
        For the columns of an absorbed factor, the number of rows of each level that was dropped.
    """

    frame: pd.DataFrame
    extras: dict[str, np.ndarray]
    kept: np.ndarray
    given_index: pd.Index
    gaps: dict[str, int]
    n_missing: int
    uninformative: dict[tuple[str, ...], pd.Series] = field(default_factory=dict)

    @property
    def size(self) -> int:
        """The number of rows kept."""
        return len(self.frame.index)

    @cached_property
    def index(self) -> pd.Index:
        """The labels of the rows kept."""
        return self.given_index if self.kept.all() else self.given_index[self.kept]

    @property
    def offset(self) -> np.ndarray | float:
        """The offset plus the log exposure."""
        return self.extras.get("offset", 0.0) + np.log(self.extras.get("exposure", 1.0))

    @cached_property
    def bounds(self) -> dict[str, np.ndarray]:
        """The bounds that were given, by role. A bound that all rows share has length 1."""
        bounds = {}
        for role, values in self.extras.items():
            if role in TRUNCATED + CENSORED:
                is_shared = len(values) > 0 and (values == values[0]).all()
                bounds[role] = values[:1] if is_shared else values
        return bounds

    def extremes(self, counts: np.ndarray, has_hurdle: bool) -> tuple[np.ndarray, np.ndarray]:
        """Tell which counts are the least that their rows allow, and which the greatest.

        The likelihood of a least count loses nothing as mu goes to 0, nor that of a greatest count
        as mu grows. Under a hurdle the least count is 1; a 0 does not depend on mu, so it is both.
        """
        least_count = 1 if has_hurdle else 0
        is_least = counts <= least_count
        is_greatest = (counts == 0) & has_hurdle
        no_bound = -1  # It equals no count.
        for lower_role, upper_role in BOUNDS.values():
            is_least = is_least | (counts == self.bounds.get(lower_role, no_bound))
            is_greatest = is_greatest | (counts == self.bounds.get(upper_role, no_bound))
        return is_least, is_greatest

    def subset(self, rows: np.ndarray) -> "Table":
        """Return the table with only some of its rows, given as a mask over the kept rows."""
        kept = self.kept.copy()
        kept[self.kept] = rows
        frame = self.frame[rows].reset_index(drop=True)
        extras = {role: values[rows] for role, values in self.extras.items()}
        return replace(self, frame=frame, extras=extras, kept=kept)

    def bare(self, rows: np.ndarray | slice, size: int) -> "Table":
        """Return some kept rows with their bounds, but no columns; ``size`` is their number.

        The rows may repeat. In place of their labels they have their `origins`.
        """
        return Table(
            frame=pd.DataFrame(index=pd.RangeIndex(size)),
            extras={role: self.extras[role][rows] for role in self.bounds},
            kept=np.ones(size, bool),
            given_index=self.origins[rows],
            gaps={},
            n_missing=0,
        )

    @property
    def origins(self) -> pd.Index:
        """Each row's position among the kept rows of the table that has the columns.

        That is 0, 1, 2, ..., except in a `bare` table, which holds them in its ``given_index``.
        """
        is_bare = self.frame.columns.empty and self.kept.all()
        return self.given_index if is_bare else pd.RangeIndex(self.size)

    def within(self, whole: "Table") -> "Table":
        """Return this table, read from the kept rows of ``whole``, with ``kept`` over all its rows.

        An updated model thus keeps the labels, and the count of dropped rows, of the first data.
        """
        kept = whole.kept.copy()
        kept[whole.kept] = self.kept
        return Table(
            frame=self.frame,
            extras=self.extras,
            kept=kept,
            given_index=whole.given_index,
            gaps=whole.gaps | self.gaps,
            n_missing=whole.n_missing + self.n_missing,
            uninformative=whole.uninformative | self.uninformative,
        )

    def reindex(self, values: np.ndarray) -> np.ndarray:
        """Lay values for the kept rows (first axis) over all given rows, with NaN in the rest."""
        on_given_rows = np.full((len(self.kept), *values.shape[1:]), np.nan)
        on_given_rows[self.kept] = values
        return on_given_rows

    def describe(self, rows: np.ndarray, without: str) -> str:
        """Describe a mask of rows by a column's values if one does so exactly, or else by label.

        The column ``without`` is not used.
        """
        for name, column in self.frame.items():
            values = pd.unique(column[rows])
            are_few = len(values) <= _MOST_LISTED
            # Many values that do not repeat are measurements, which single out any rows.
            are_levels = are_few or 2 * len(values) <= rows.sum()
            if name != without and are_levels and not column[~rows].isin(values).any():
                count = "" if are_few else f" ({len(values)} of its values)"
                return f"where {name!r} is {listing(values, _MOST_LISTED)}{count}"
        return f"in rows {listing(self.index[rows], 5)}"


def collect(
    values: Mapping[str, ColumnValues],
    given: Mapping[str, PerRow],
    data: pd.DataFrame,
    missing: str,
) -> Table:
    """Make the table of the rows that are complete, and have a weight other than zero.

    Parameters
    ----------
    values : dict
        The formulas' columns, already read, on all the rows of the data.
    given : dict
        The extras by role, as the user gave them.
    data : DataFrame
    missing : {"drop", "raise"}
        What to do about a row with a missing value.
    """
    extras = {role: columns.per_row(source, role, data) for role, source in given.items()}
    # An extra goes by its column's name if it has one, and otherwise by its role.
    named_extras = {}
    unnamed_extras = {}
    for role, source in given.items():
        if isinstance(source, str):
            named_extras[source] = extras[role]
        else:
            unnamed_extras[role] = extras[role]

    required = [*values.items(), *named_extras.items(), *unnamed_extras.items()]
    is_complete, gaps = _complete_rows(required, data.index, missing)
    kept = is_complete
    if "weights" in extras:
        kept = is_complete & (extras["weights"] != 0)

    frame_columns = dict(values)
    for name, column in named_extras.items():
        frame_columns.setdefault(name, column)
    index = data.index
    if not kept.all():
        frame_columns = {name: column[kept] for name, column in frame_columns.items()}
        extras = {role: column[kept] for role, column in extras.items()}
        index = index[kept]
    frame = pd.DataFrame(frame_columns, index=pd.RangeIndex(len(index)), copy=False)
    _check_extras(extras, given, index)
    return Table(frame, extras, kept, data.index, gaps, n_missing=int((~is_complete).sum()))


def _complete_rows(
    required: list[tuple[str, ColumnValues]], index: pd.Index, missing: str
) -> tuple[np.ndarray, dict[str, int]]:
    """Return the mask of rows that have every required column, and each column's missing count."""
    is_complete = np.ones(len(index), dtype=bool)
    gaps = {}
    for name, column in required:
        is_missing = pd.isna(column)
        if not is_missing.any():
            continue
        if missing == "raise":
            raise ValueError(
                f"{name!r} is missing in row {show(index[is_missing.argmax()])}. Fill it in, "
                "or pass missing='drop'."
            )
        is_complete &= ~is_missing
        gaps[name] = int(is_missing.sum())
    return is_complete, gaps


def _check_extras(
    extras: dict[str, np.ndarray], given: Mapping[str, PerRow], index: pd.Index
) -> None:
    """Raise unless the weights, the offset, the exposure and the bounds have usable values."""
    subjects = {role: _subject(role, source) for role, source in given.items()}
    if "weights" in extras:
        _check_amounts(extras["weights"], index, subjects["weights"], "Weights")
    if "offset" in extras:
        offset = extras["offset"]
        remedy = "Offsets must be finite; the log of a zero exposure is not."
        reject(np.isinf(offset), offset, index, subjects["offset"], remedy)
    if "exposure" in extras:
        exposure = extras["exposure"]
        remedy = "Exposures must be positive and finite: drop rows with zero exposure."
        reject((exposure <= 0) | np.isinf(exposure), exposure, index, subjects["exposure"], remedy)
    _check_bounds(extras, subjects, index)


def _subject(role: str, source: PerRow) -> str:
    """Name an extra at the start of a message, as in "The exposure 'area'"."""
    noun = "weight" if role == "weights" else role
    return f"The {noun} {source!r}" if isinstance(source, str) else f"The {noun}"


def _check_bounds(extras: dict[str, np.ndarray], subjects: dict[str, str], index: pd.Index) -> None:
    """Raise unless the bounds are whole, and together leave each row some count."""
    least_count = np.zeros(len(index))
    greatest_count = np.full(len(index), np.inf)
    for lower_role, upper_role in BOUNDS.values():
        for role in extras.keys() & {lower_role, upper_role}:
            bound = extras[role]
            is_invalid = bound != np.floor(bound)
            if role == lower_role:
                no_bound = "-inf"
                is_invalid |= bound > LARGEST_COUNT
                least_count = np.fmax(least_count, bound)
            else:
                no_bound = "inf"
                greatest_count = np.fmin(greatest_count, bound)
            remedy = f"Bounds must be whole numbers; a row that has none takes {no_bound}."
            reject(is_invalid, bound, index, subjects[role], remedy)
            is_empty = least_count > greatest_count
            reject(is_empty, bound, index, subjects[role], "That leaves no count in range.")


def check_within(counts: np.ndarray, table: Table, subject: str) -> None:
    """Raise unless every count is within its row's bounds."""

    def check(role: str, side: str, remedy: str) -> None:
        if role not in table.extras:
            return
        bound = table.extras[role]
        is_beyond = counts < bound if side == "below" else counts > bound
        if is_beyond.any():
            problem = f"That is {side} its {role}, {show(bound[is_beyond.argmax()])}."
            reject(is_beyond, counts, table.index, subject, f"{problem} {remedy}")

    remedies = {
        TRUNCATED: "Bounds are inclusive: correct the count or the bound, or drop the row.",
        CENSORED: "A censored count is recorded at its bound: clip the column to it.",
    }
    for (lower_role, upper_role), remedy in remedies.items():
        check(lower_role, "below", remedy)
        check(upper_role, "above", remedy)


def check_counts(
    values: np.ndarray, index: pd.Index, subject: str, kind: str, if_fractional: str = ""
) -> None:
    """Raise unless the values are counts.

    The message starts with ``subject``, and calls such values ``kind``, as in "Counts". If they
    are not whole, it ends with ``if_fractional``.
    """
    _check_amounts(values, index, subject, kind)
    remedy = f"{kind} must be whole numbers, not fractional.{if_fractional}"
    reject(values != np.floor(values), values, index, subject, remedy)


def _check_amounts(values: np.ndarray, index: pd.Index, subject: str, kind: str) -> None:
    """Raise unless the values are from 0 to the largest count."""
    remedy = f"{kind} cannot be negative; if this is a code for a missing value, set it to NaN."
    reject(values < 0, values, index, subject, remedy)
    remedy = f"{kind} must be finite, and below 2**53."
    reject(values > LARGEST_COUNT, values, index, subject, remedy)
