"""Clocks, which turn times into numbers.

The fitted rows decide a clock once: its origin, its step, its zone, and whether its days are those
of the calendar. Every later time is read by that clock alone, whatever rows come with it.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from typing import Self

import numpy as np
import pandas as pd

from pymc_cmp._messages import show, warn
from pymc_cmp._storage import Stored
from pymc_cmp.problems import FormulaWarning
from pymc_cmp.regression.data import dates, zones
from pymc_cmp.regression.data.zones import DAY, HOUR

_EPOCH = pd.Timestamp("1970-01-01")
# Dates whose usual gap is over this many of their common steps are not on a grid. Whole numbers
# whose common step is over this many are in too fine a unit to step by, as epoch seconds are.
_MOST_STEPS = 400
# A place in the month is a day, or the month's last if it is shorter. This one is the day before
# the last, on which midnights that end a month fall in UTC if they are east of it.
_LAST_BUT_ONE = -1


class Clock(ABC):
    """Reads the times of one column. Each method takes times that `on_face` has returned."""

    first: float | pd.Period | pd.Timestamp

    @abstractmethod
    def on_face(self, column: pd.Series, subject: str) -> pd.Series:
        """Return some times as the clock shows them: numbers, periods, or dates without a zone."""

    @abstractmethod
    def positions(self, times: pd.Series) -> np.ndarray:
        """Return numbers as they are, periods by their count, and dates in days since 1970."""

    @abstractmethod
    def elapsed(self, times: pd.Series) -> np.ndarray:
        """Return how long after the first fitted time each is, in the `unit`."""

    @abstractmethod
    def after(self, elapsed: np.ndarray) -> pd.Series:
        """Return the times that `elapsed` would give these values."""

    @abstractmethod
    def steps(self, times: pd.Series, subject: str) -> np.ndarray:
        """Return the steps since the first fitted time. Those of the fitted times are whole."""

    @abstractmethod
    def after_steps(self, steps: np.ndarray) -> pd.Series:
        """Return the times after some whole steps."""

    @property
    @abstractmethod
    def unit(self) -> str:
        """The name of the unit of `elapsed`; empty for plain numbers."""

    @property
    @abstractmethod
    def step_name(self) -> str:
        """The name of one step; empty for a plain 1."""


@dataclass(frozen=True)
class NumberClock(Clock, Stored, kind="regression.number_clock"):
    """Counts numbers, or durations in days, from the ``first``."""

    first: float
    step: float = 1.0
    has_durations: bool = False

    @classmethod
    def of(cls, times: pd.Series) -> Self:
        """Step by 1, unless that is far too short, or too long for the durations."""
        if times.dtype.kind == "m":
            common_step = _common_step(times.drop_duplicates().sort_values())
            return cls(times.min() / DAY, min(common_step / DAY, 1.0), has_durations=True)
        gaps = np.diff(np.unique(times.to_numpy()))
        step = 1
        if len(gaps) and _MOST_STEPS < gaps.min() <= gaps.max() < 2**63 and not (gaps % 1).any():
            step = np.gcd.reduce(gaps.astype(np.int64))
        return cls(times.min(), float(step) if step > _MOST_STEPS else 1.0)

    def on_face(self, column: pd.Series, subject: str) -> pd.Series:
        times = dates.read(column, subject, UTC)
        if times.dtype.kind == "m" and self.has_durations:
            return times / DAY
        if times.dtype.kind not in "iuf":
            raise dates.unlike(subject, self.first)
        return times

    def positions(self, times: pd.Series) -> np.ndarray:
        return times.to_numpy(float)

    def elapsed(self, times: pd.Series) -> np.ndarray:
        if times.dtype.kind in "iu" and isinstance(self.first, int | np.integer):
            # Floats would round epoch nanoseconds before they were subtracted.
            return (times.to_numpy(np.int64) - int(self.first)).astype(float)
        return times.to_numpy(float) - self.first

    def after(self, elapsed: np.ndarray) -> pd.Series:
        return pd.Series(self.first + elapsed)

    def steps(self, times: pd.Series, subject: str) -> np.ndarray:
        return self.elapsed(times) / self.step

    def after_steps(self, steps: np.ndarray) -> pd.Series:
        return self.after(steps * self.step)

    @property
    def unit(self) -> str:
        return ""

    @property
    def step_name(self) -> str:
        if self.step == 1:
            return ""
        return f"{self.step:.4g} days" if self.has_durations else f"{self.step:.6g} units"


@dataclass(frozen=True)
class PeriodClock(Clock, Stored, kind="regression.period_clock"):
    """Counts periods from the ``first``. One is ``length`` of pandas' ordinals: 15 for "15min"."""

    first: pd.Period
    length: int = 1

    @classmethod
    def of(cls, times: pd.Series) -> Self:
        """Step by the periods' own length; by less if they overlap."""
        first = times.min()
        return cls(
            first, int(np.gcd.reduce(times.array.asi8 - first.ordinal, initial=first.freq.n))
        )

    def on_face(self, column: pd.Series, subject: str) -> pd.Series:
        times = dates.native(column)
        dtype = pd.PeriodDtype(self.first.freq)
        if isinstance(times.dtype, pd.PeriodDtype) and times.dtype != dtype:
            raise dates.unlike(subject, f"{self.first}, of frequency {self.first.freqstr}")
        if times.dtype == dtype:
            return times
        if not dates.is_temporal(times):
            times = times.astype(str)
        periods = dates.like(times, subject, pd.Series([self.first]))
        # A date is in the period that began at it or before.
        into_period = (periods.array.asi8 - self.first.ordinal) % self.length
        return self._from_ordinals(periods.array.asi8 - into_period).set_axis(column.index)

    def _from_ordinals(self, ordinals: np.ndarray) -> pd.Series:
        return pd.Series(pd.PeriodIndex.from_ordinals(ordinals, freq=self.first.freq))

    def positions(self, times: pd.Series) -> np.ndarray:
        return times.array.asi8.astype(float)

    def elapsed(self, times: pd.Series) -> np.ndarray:
        return (times.array.asi8 - self.first.ordinal) / self.length

    def after(self, elapsed: np.ndarray) -> pd.Series:
        return self._from_ordinals(self.first.ordinal + elapsed.astype(np.int64) * self.length)

    def steps(self, times: pd.Series, subject: str) -> np.ndarray:
        return self.elapsed(times)

    def after_steps(self, steps: np.ndarray) -> pd.Series:
        return self.after(steps)

    @property
    def unit(self) -> str:
        return "period"

    @property
    def step_name(self) -> str:
        return "period"


@dataclass(frozen=True)
class DateClock(Clock, Stored, kind="regression.date_clock"):
    """Counts days, or steps of a fixed length or of whole months.

    Attributes
    ----------
    first : Timestamp
        The first fitted time, on the clock's face.
    zone : tzinfo or None
        That of the fitted times, in which a time without one is read.
    schedule : tuple or None
        The zone, the start and the interval of times that follow a wall clock, which is then the
        face. Otherwise the face shows UTC, or dates without a zone as they are.
    step : Timedelta
    months : int
        The months in a step, in place of ``step``; or 0.
    places_in_month : tuple of int
        For a step of months, each place in the month at which all the fitted times are.
    """

    first: pd.Timestamp
    zone: tzinfo | None = None
    schedule: tuple[tzinfo, pd.Timestamp, pd.Timedelta] | None = None
    step: pd.Timedelta = DAY
    months: int = 0
    places_in_month: tuple[int, ...] = ()

    @classmethod
    def of(cls, times: pd.Series) -> Self:
        """Find the face on which the dates are most regular, and their longest step on it."""
        instants = dates.coarsest(times.drop_duplicates().sort_values())
        clock = cls(_EPOCH, instants.dt.tz, zones.schedule(instants))
        shown = clock.on_face(instants, "")
        clock = replace(clock, first=shown.iloc[0])
        if zones.is_shifted(shown, DAY):
            shown = clock.without_changes(shown)
        places = [_LAST_BUT_ONE, *range(1, 32)]
        return clock.stepping_through(shown, places)

    def stepping_through(self, shown: pd.Series, places: list[int]) -> Self:
        """Take the longest step through distinct times in order: months, at one of some places."""
        if len(shown) < 2:
            return self
        if shown.diff().min() >= 28 * DAY and (shown - shown.dt.normalize()).nunique() == 1:
            shared_places = tuple(place for place in places if _is_at(shown, place).all())
            if shared_places:
                months = int(np.gcd.reduce(np.diff(_month_count(shown))))
                return replace(self, months=months, places_in_month=shared_places)
        return replace(self, step=_common_step(shown))

    def on_face(self, column: pd.Series, subject: str) -> pd.Series:
        if not len(column):
            return pd.Series([], dtype="datetime64[us]")
        times = dates.read(column, subject, self.zone)
        if times.dtype.kind != "M":
            raise dates.unlike(subject, self.first)
        if self.schedule and times.dt.tz is None and self.zone == self.schedule[0]:
            return dates.coarsest(times)  # It is on the face, even if the clocks repeat it.
        times = dates.coarsest(dates.in_zone(times, self.zone, subject))
        if self.schedule:
            return zones.as_scheduled(times, *self.schedule)
        return times if self.zone is None else times.dt.tz_convert(None)

    def instants(self, shown: pd.Series) -> pd.Series:
        """Undo `on_face`. Of a time that the clocks show twice, take the first."""
        face_zone = self.schedule[0] if self.schedule else UTC
        is_first = np.ones(len(shown), bool)
        local = shown.dt.tz_localize(face_zone, ambiguous=is_first, nonexistent="shift_forward")
        return local.dt.tz_convert(self.zone)

    def without_changes(self, shown: pd.Series) -> pd.Series:
        """Move times that are just an hour off the first one's time of day back to it.

        That is done only if the fitted times were zoned, but did not tell when the clocks change:
        a winter's dates at +01:00 are followed by a summer's at +02:00.
        """
        face_zone = self.schedule[0] if self.schedule else self.zone
        if face_zone is None or not zones.is_fixed(face_zone):
            return shown
        late = (shown - self.first + HOUR) % DAY - HOUR
        return shown.mask(late.abs() == HOUR, shown - late)

    def positions(self, times: pd.Series) -> np.ndarray:
        return ((times - _EPOCH) / DAY).to_numpy(float)

    def elapsed(self, times: pd.Series) -> np.ndarray:
        return ((times - self.first) / DAY).to_numpy(float)

    def after(self, elapsed: np.ndarray) -> pd.Series:
        return self.at_positions(elapsed + (self.first - _EPOCH) / DAY)

    def at_positions(self, positions: np.ndarray) -> pd.Series:
        """Return the dates at some `positions`, as the face shows them."""
        return pd.Series(np.round(positions * 86_400e6).astype("datetime64[us]"))

    def steps(self, times: pd.Series, subject: str) -> np.ndarray:
        if self.step % DAY == pd.Timedelta(0):
            times = self.without_changes(times)
        if not self.months:
            return ((times - self.first) / self.step).to_numpy(float)
        is_in_place = np.any([_is_at(times, place) for place in self.places_in_month], axis=0)
        is_in_place &= ((times - self.first) % DAY == pd.Timedelta(0)).to_numpy()
        if not is_in_place.all():
            raise ValueError(
                f"{subject} must be at the same place in its month as {self.first}, and "
                f"{times[~is_in_place].iloc[0]} is not."
            )
        return (_month_count(times) - _month_count(pd.Series([self.first]))) / self.months

    def after_steps(self, steps: np.ndarray) -> pd.Series:
        if not self.months:
            return self.after(steps * (self.step / DAY))
        day = max(self.places_in_month) if min(self.places_in_month) > 0 else self.first.day
        shifts = (pd.DateOffset(months=int(step) * self.months, day=day) for step in steps)
        return pd.Series([self.first + shift for shift in shifts])

    @property
    def unit(self) -> str:
        return "day"

    @property
    def step_name(self) -> str:
        count, noun = (self.months, "month") if self.months else (self.step / DAY, "day")
        return noun if count == 1 else f"{count:.4g} {noun}s"


def _common_step(times: pd.Series) -> pd.Timedelta:
    """Return the longest step on which some distinct dates or durations, in order, all lie."""
    gaps = np.diff(times.to_numpy())
    if not len(gaps):
        return DAY
    step = np.gcd.reduce(gaps.astype(np.int64)).astype(gaps.dtype)
    # Failing that, a step that leaves fractions, which a term that needs whole ones will refuse.
    return pd.Timedelta(step if np.median(gaps / step) <= _MOST_STEPS else gaps.min())


def _month_count(times: pd.Series) -> np.ndarray:
    return times.to_numpy("datetime64[M]").astype(np.int64)


def _is_at(times: pd.Series, place: int) -> np.ndarray:
    last_day = times.dt.days_in_month.to_numpy()
    day = last_day - 1 if place == _LAST_BUT_ONE else np.minimum(place, last_day)
    return times.dt.day.to_numpy() == day


def learn(column: pd.Series, subject: str) -> Clock:
    """Return the clock that some times decide."""
    times = dates.read(column, subject)
    if isinstance(times.dtype, pd.PeriodDtype):
        return PeriodClock.of(times)
    return DateClock.of(times) if times.dtype.kind == "M" else NumberClock.of(times)


def _learn_as_edition_3(column: pd.Series, subject: str) -> Clock:
    """Only a column's own zone has calendar days, and numbers and periods step by 1."""
    times = dates.read(column, subject, UTC)
    if isinstance(times.dtype, pd.PeriodDtype):
        return PeriodClock(times.min())
    if times.dtype.kind == "m":
        return NumberClock(times.min() / DAY, has_durations=True)
    if times.dtype.kind != "M":
        return NumberClock(times.min())
    clock = DateClock(_EPOCH, UTC)
    if dates.is_zoned(times):
        wall = times.dt.tz_localize(None)
        if (wall - wall.dt.normalize()).nunique() == 1:
            clock = DateClock(_EPOCH, times.dt.tz, (times.dt.tz, wall.min(), DAY))
    shown = clock.on_face(times, subject).drop_duplicates().sort_values()
    places = [int(shown.dt.day.min())] if shown.dt.day.nunique() == 1 else []
    if shown.dt.is_month_end.all():
        places.append(31)
    return replace(clock, first=shown.iloc[0]).stepping_through(shown, places)


class Clocks:
    """A model's clocks, by the name of what each reads. The first rows that one sees decide it."""

    def __init__(self, is_edition_3: bool = False) -> None:
        self.is_edition_3 = is_edition_3
        self.learnt: dict[str, Clock] = {}

    def of(self, name: str, column: pd.Series, subject: str) -> Clock:
        """Return the clock of a column, or of some code."""
        if name not in self.learnt:
            rule = _learn_as_edition_3 if self.is_edition_3 else learn
            self.learnt[name] = rule(column, subject)
            if not self.is_edition_3 and (layout := dates.packed_format(column)):
                text = (
                    f"{subject} has numbers like {show(column.iloc[0])}, which look like dates but "
                    "are read as numbers, with long gaps where a month or a year ends. If they are "
                    f"dates, convert them: pd.to_datetime(t.astype(str), format={layout!r})."
                )
                warn(FormulaWarning(text))
        return self.learnt[name]

    def positions(self, name: str, column: pd.Series, subject: str) -> np.ndarray:
        """Return a column's `Clock.positions`. Plain numbers need no clock."""
        if column.dtype.kind in "iuf" and name not in self.learnt:
            return column.to_numpy(float)
        clock = self.of(name, column, subject)
        return clock.positions(clock.on_face(column, subject))

    def for_spline(self, name: str, column: pd.Series, subject: str) -> np.ndarray:
        """Return the numbers for which ``ns``, ``poly`` and their kin take some times."""
        if not self.is_edition_3 or isinstance(column.dtype, pd.PeriodDtype):
            return self.positions(name, column, subject)
        # Edition 3 took the count in which the fitted column was held, as of microseconds in UTC.
        column = dates.native(column)
        if column.dtype.kind == "M":
            column = zones.wall_clock(column, UTC) - _EPOCH.as_unit("s")
        tick = NumberClock(0.0, pd.Timedelta(1, column.dt.unit) / DAY, has_durations=True)
        clock = self.learnt.setdefault(f"ticks of {name}", tick)
        return clock.steps(clock.on_face(column, subject), subject)


def in_utc(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """Drop the zones of some columns, as edition 3 did with those of polars and of text."""
    zoned = [name for name in names if name in frame and dates.is_zoned(frame[name])]
    return frame.assign(**{name: frame[name].dt.tz_convert(None) for name in zoned})


def without_new_zones(frame: pd.DataFrame, fitted: pd.DataFrame) -> pd.DataFrame:
    """Read zoned new rows for edition 3, whose fitted times may have lost their zone to `in_utc`.

    If those are plain dates, a midnight in any zone is that date.
    """
    for name, known in fitted.items():
        is_plain = isinstance(known.dtype, np.dtype) and known.dtype.kind == "M"
        if is_plain and name in frame and dates.is_zoned(frame[name]):
            wall = frame[name].dt.tz_localize(None)
            is_date = (wall == wall.dt.normalize()) & (known == known.dt.normalize()).all()
            frame = frame.assign(**{name: wall.where(is_date, frame[name].dt.tz_convert(None))})
    return frame


def as_numbers(column: pd.Series, subject: str) -> np.ndarray:
    """Return the `Clock.positions` of the fitted rows, in a column that no term need read."""
    clock = learn(column, subject)
    return clock.positions(clock.on_face(column, subject))
