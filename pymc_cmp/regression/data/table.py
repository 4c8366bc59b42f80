"""The columns that a model reads, cleaned, on the rows that have them all."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmp._messages import listing, reject, show
from pymc_cmp.kernel.constants import LARGEST_COUNT
from pymc_cmp.regression.data import columns

# The options for each row that bound its count. Their names read well in messages.
TRUNCATED = "lower truncation bound", "upper truncation bound"
CENSORED = "lower censoring bound", "upper censoring bound"
BOUNDS = {"truncated": TRUNCATED, "censored": CENSORED}


@dataclass(frozen=True, eq=False)
class Table:
    """Clean columns. The fields' names are part of the stored format.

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
        The rows dropped for missing values. Other rows not kept had a weight of zero, or are
        of an ``uninformative`` level.
    uninformative : dict
        For the columns of an absorbed factor, the rows of each level that was dropped.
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
        """The bounds that were given. One that all rows share is there only once."""
        found = {k: x for k, x in self.extras.items() if k in TRUNCATED + CENSORED}
        return {k: x[:1] if len(x) and (x == x[0]).all() else x for k, x in found.items()}

    def extremes(self, counts: np.ndarray, has_hurdle: bool) -> tuple[np.ndarray, np.ndarray]:
        """Tell which counts would lose nothing as mu went to 0, and which as it grew."""
        is_least, is_most = counts <= has_hurdle, (counts == 0) & has_hurdle
        for lower, upper in BOUNDS.values():
            is_least = is_least | (counts == self.bounds.get(lower, -1))
            is_most = is_most | (counts == self.bounds.get(upper, -1))
        return is_least, is_most

    def subset(self, rows: np.ndarray) -> "Table":
        """Keep some of the kept rows."""
        kept, extras = self.kept.copy(), {role: x[rows] for role, x in self.extras.items()}
        kept[kept] = rows
        return replace(
            self, frame=self.frame[rows].reset_index(drop=True), extras=extras, kept=kept
        )

    def bare(self, rows: np.ndarray | slice, size: int) -> "Table":
        """Return ``size`` of the kept rows, with their bounds but no columns and no labels."""
        index, extras = pd.RangeIndex(size), {k: self.extras[k][rows] for k in self.bounds}
        frame = pd.DataFrame(index=index)
        return Table(frame, extras, np.ones(size, bool), self.origins[rows], {}, 0)

    @property
    def origins(self) -> pd.Index:
        """The place of each row among those that were read, which a `bare` table remembers."""
        return (
            self.given_index
            if self.frame.columns.empty and self.kept.all()
            else pd.RangeIndex(self.size)
        )

    def within(self, whole: "Table") -> "Table":
        """Place a table that was read from the kept rows of another among that one's given rows."""
        kept = whole.kept.copy()
        kept[kept] = self.kept
        gaps, n_missing = whole.gaps | self.gaps, whole.n_missing + self.n_missing
        dropped = whole.uninformative | self.uninformative
        return Table(self.frame, self.extras, kept, whole.given_index, gaps, n_missing, dropped)

    def reindex(self, values: np.ndarray) -> np.ndarray:
        """Lay values for the kept rows (first axis) over all given rows, with NaN in the gaps."""
        result = np.full((len(self.kept), *values.shape[1:]), np.nan)
        result[self.kept] = values
        return result

    def describe(self, rows: np.ndarray, without: str) -> str:
        """Describe a set of rows by a column's values if one does so exactly, or else by label."""
        for name, column in self.frame.items():
            values = pd.unique(column[rows])
            # Many values that do not repeat are measurements, which single out any rows.
            is_levels = len(values) < 9 or 2 * len(values) <= rows.sum()
            if name != without and is_levels and not column[~rows].isin(values).any():
                count = f" ({len(values)} of its values)" if len(values) > 8 else ""
                return f"where {name!r} is {listing(values)}{count}"
        return f"in rows {listing(self.index[rows], 5)}"


def collect(
    values: dict[str, Any], given: dict[str, Any], data: pd.DataFrame, missing: str
) -> Table:
    """Keep the complete rows of columns already read, and of the ``given`` options for each row."""
    extras = {role: columns.per_row(value, role, data) for role, value in given.items()}
    named = {given[role]: extras[role] for role in given if isinstance(given[role], str)}
    loose = {role: extras[role] for role in given if not isinstance(given[role], str)}
    complete, gaps = np.ones(len(data), dtype=bool), {}
    for name, column in [*values.items(), *named.items(), *loose.items()]:
        if (absent := pd.isna(column)).any():
            if missing == "raise":
                raise ValueError(
                    f"{name!r} is missing in row {show(data.index[absent.argmax()])}. Fill it in, "
                    "or pass missing='drop'."
                )
            complete &= ~absent
            gaps[name] = int(absent.sum())
    kept = complete & (extras["weights"] != 0) if "weights" in extras else complete
    values, index = values | {k: v for k, v in named.items() if k not in values}, data.index
    if not kept.all():
        values = {name: column[kept] for name, column in values.items()}
        extras, index = {role: column[kept] for role, column in extras.items()}, index[kept]
    frame = pd.DataFrame(values, index=pd.RangeIndex(len(index)), copy=False)
    _check(extras, given, index)
    return Table(frame, extras, kept, data.index, gaps, int((~complete).sum()))


def _check(extras: dict[str, np.ndarray], given: dict[str, Any], index: pd.Index) -> None:
    def subject(role: str) -> str:
        noun = "weight" if role == "weights" else role
        return f"The {noun} {given[role]!r}" if isinstance(given[role], str) else f"The {noun}"

    if "weights" in extras:
        _check_amounts(extras["weights"], index, subject("weights"), "Weights")
    if (offset := extras.get("offset")) is not None:
        remedy = "Offsets must be finite; the log of a zero exposure is not."
        reject(np.isinf(offset), offset, index, subject("offset"), remedy)
    if (exposure := extras.get("exposure")) is not None:
        remedy = "Exposures must be positive and finite: drop rows with zero exposure."
        reject((exposure <= 0) | np.isinf(exposure), exposure, index, subject("exposure"), remedy)
    lower, upper = np.zeros(len(index)), np.full(len(index), np.inf)
    for least, most in BOUNDS.values():
        for role in extras.keys() & {least, most}:
            bound, none = extras[role], "-inf" if role == least else "inf"
            remedy = f"Bounds must be whole numbers; a row that has none takes {none}."
            bad = (bound != np.floor(bound)) | (bound > LARGEST_COUNT) & (role == least)
            reject(bad, bound, index, subject(role), remedy)
            lower, upper = (
                (np.fmax(lower, bound), upper) if role == least else (lower, np.fmin(upper, bound))
            )
            reject(lower > upper, bound, index, subject(role), "That leaves no count in range.")


def check_within(counts: np.ndarray, table: Table, subject: str) -> None:
    """Raise unless every count is within its row's bounds."""
    remedies = {
        TRUNCATED: "Bounds are inclusive: correct the count or the bound, or drop the row.",
        CENSORED: "A censored count is recorded at its bound: clip the column to it.",
    }
    for roles, remedy in remedies.items():
        for role, side, is_beyond in zip(
            roles, ("below", "above"), (np.less, np.greater), strict=True
        ):
            if role in table.extras and (bad := is_beyond(counts, table.extras[role])).any():
                bound = show(table.extras[role][bad.argmax()])
                reject(
                    bad,
                    counts,
                    table.index,
                    subject,
                    f"That is {side} its {role}, {bound}. {remedy}",
                )


def check_counts(
    values: np.ndarray, index: pd.Index, subject: str, kind: str, if_fractional: str = ""
) -> None:
    """Raise unless the values are counts."""
    _check_amounts(values, index, subject, kind)
    remedy = f"{kind} must be whole numbers, not fractional.{if_fractional}"
    reject(values != np.floor(values), values, index, subject, remedy)


def _check_amounts(values: np.ndarray, index: pd.Index, subject: str, kind: str) -> None:
    """Raise unless the values are from 0 to the largest count."""
    remedy = f"{kind} cannot be negative; if this is a code for a missing value, set it to NaN."
    reject(values < 0, values, index, subject, remedy)
    remedy = f"{kind} must be finite, and below 2**53."
    reject(values > LARGEST_COUNT, values, index, subject, remedy)
