"""Times as numbers, whether they were given as numbers, dates or periods."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

_DAY, _EPOCH = pd.Timedelta(days=1), pd.Timestamp("1970-01-01")
# Dates whose usual gap is over this many of their common steps are not on a grid.
_MOST_STEPS = 400


def read(column: pd.Series, subject: str) -> pd.Series:
    """Return numbers, dates or periods. Text may hold numbers or ISO dates, as a file does."""
    if isinstance(column.dtype, pd.PeriodDtype) or column.dtype.kind in "iuf":
        return column
    if column.dtype.kind == "m":
        return column / _DAY
    if column.dtype.kind == "M":
        if column.dt.tz is None:
            return column
        local = column.dt.tz_localize(None)  # Days keep their length across a change of the clocks.
        is_daily = (local - local.dt.normalize()).nunique() == 1
        return local if is_daily else column.dt.tz_convert(None)
    text = column.astype(str)
    if (numbers := pd.to_numeric(text, errors="coerce")).notna().all():
        return numbers
    dates = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True).dt.tz_convert(None)
    if dates.isna().any():
        raise ValueError(
            f"{subject} must hold numbers, dates or periods, not {text[dates.isna()].iloc[0]!r}. "
            "Convert it first, as with pd.to_datetime."
        )
    return dates


def as_numbers(column: pd.Series, subject: str) -> np.ndarray:
    """Return numbers as they are, periods by their count and dates in days."""
    column = read(column, subject)
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.array.asi8.astype(float)
    return ((column - _EPOCH) / _DAY if column.dtype.kind == "M" else column).to_numpy(float)


def _months(dates: pd.Series) -> np.ndarray | None:
    """Count the months of dates that are all at the same place in theirs."""
    days = dates.dt.day
    if (dates - dates.dt.normalize()).nunique() > 1 or not (
        days.nunique() == 1 or dates.dt.is_month_end.all()
    ):
        return None
    return (12 * dates.dt.year + dates.dt.month).to_numpy(float)


@dataclass(frozen=True)
class Clock:
    """Counts steps from the ``first`` time. A ``step`` of dates is in months or else in days."""

    first: Any
    step: float = 1.0
    is_monthly: bool = False

    @classmethod
    def of(cls, column: pd.Series, is_whole: bool) -> Self:
        """Find the longest step on which all of some dates lie, if whole ones are wanted."""
        if not is_whole or column.dtype.kind != "M" or column.nunique() < 2:
            return cls(column.min())
        if (months := _months(column)) is not None:
            return cls(
                column.min(), float(np.gcd.reduce(np.diff(np.unique(months)).astype(int))), True
            )
        gaps = np.diff(np.unique(column.to_numpy("datetime64[us]"))).astype(np.int64)
        step = np.gcd.reduce(gaps)
        # Failing that, a step that leaves fractions, which will be refused.
        return cls(
            column.min(), (step if np.median(gaps) <= _MOST_STEPS * step else gaps.min()) / 864e8
        )

    @property
    def unit(self) -> str:
        """What a step is; empty for a plain number."""
        if isinstance(self.first, pd.Timestamp):
            unit = "month" if self.is_monthly else "day"
            return unit if self.step == 1 else f"{self.step:.4g} {unit}s"
        return "period" * isinstance(self.first, pd.Period)

    def steps(self, column: pd.Series, subject: str) -> np.ndarray:
        """Return the steps to some times."""
        first = pd.Series([self.first])
        if isinstance(self.first, pd.Period) and column.dtype.kind == "M":
            column = column.dt.to_period(self.first.freq)
        is_numeric = first.dtype.kind in "iuf" and column.dtype.kind in "iuf"
        if len(column) and not (
            is_numeric
            or column.dtype == first.dtype
            or column.dtype.kind == first.dtype.kind == "M"
        ):
            raise ValueError(f"{subject} must hold times like {self.first}, as it did in the fit.")
        both = pd.concat([first, column]) if len(column) else first
        values = _months(both) if self.is_monthly else as_numbers(both, subject)
        if values is None:
            raise ValueError(f"{subject} must be at the same place in its month as {self.first}.")
        return (values[1:] - values[0]) / self.step

    def times(self, steps: np.ndarray) -> pd.Series:
        """Return the times after some steps."""
        if isinstance(self.first, pd.Period):
            return pd.Series([self.first + int(x) for x in steps])
        if not isinstance(self.first, pd.Timestamp):
            return pd.Series(self.first + steps)
        if not self.is_monthly:
            return pd.Series(self.first + pd.to_timedelta(steps * self.step, "D").round("ms"))
        shift = (
            pd.offsets.MonthEnd if self.first.is_month_end else lambda n: pd.DateOffset(months=n)
        )
        return pd.Series([self.first + shift(int(x * self.step)) for x in steps])
