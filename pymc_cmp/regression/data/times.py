"""Clocks, which turn times into numbers.

The fitted rows decide a clock once: its origin, its step, its zone, and whether its days are those
of the calendar. Every later time is read by that clock alone, whatever rows come with it.

A time is read in two stages. `Clock.on_face` first brings it from any container and zone to the
clock's *face*: plain numbers, periods, or dates without a zone. Then one of three methods makes a
number of it: `Clock.positions` for a spline or a smooth, `Clock.elapsed` for a field in continuous
time, and `Clock.steps` for a series in whole steps.

*Edition 3* is an earlier set of rules for reading formulas, which a model stored under it keeps.
See ``EDITION`` in `formula.formulas`.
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
_MICROSECONDS_IN_DAY = 86_400e6
# Dates whose usual gap is over this many of their common steps are not on a grid.
_MOST_STEPS = 400
# Whole numbers whose common step is over this are in too fine a unit to step by 1, as epoch seconds
# are. Days that are a year apart still step by 1.
_MOST_UNITS_IN_STEP = 400
# A place in the month is a day, or the month's last if it is shorter. This one is the day before
# the last, on which midnights that end a month fall in UTC if they are east of it.
_LAST_BUT_ONE = -1
_PLACES_IN_MONTH = [_LAST_BUT_ONE, *range(1, 32)]
_SHORTEST_MONTH = 28 * DAY


class Clock(ABC):
    """Reads the times of one column. Each method takes times that `on_face` has returned."""

    first: float | pd.Period | pd.Timestamp

    @abstractmethod
    def on_face(self, column: pd.Series, subject: str) -> pd.Series:
        """Return some times as the clock shows them: numbers, periods, or dates without a zone."""

    @abstractmethod
    def positions(self, times: pd.Series) -> np.ndarray:
        """Return numbers as they are, periods as pandas' ordinals, and dates in days since 1970."""

    @abstractmethod
    def elapsed(self, times: pd.Series) -> np.ndarray:
        """Return how long after the first fitted time each is, in the `unit`."""

    @abstractmethod
    def after(self, elapsed: np.ndarray) -> pd.Series:
        """Return the times that are so long after the first fitted time: undo `elapsed`."""

    @abstractmethod
    def steps(self, times: pd.Series, subject: str) -> np.ndarray:
        """Return the steps since the first fitted time. A time off the grid gives a fraction."""

    @abstractmethod
    def after_steps(self, steps: np.ndarray) -> pd.Series:
        """Return the times that are some whole steps after the first fitted time."""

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
    """Counts numbers, or durations in days.

    Attributes
    ----------
    first : float
        The first fitted time.
    step : float
        The length of a step, in the numbers' own unit or in days.
    has_durations : bool
        Whether the fitted times were durations.
    """

    first: float
    step: float = 1.0
    has_durations: bool = False

    @classmethod
    def of(cls, times: pd.Series) -> Self:
        """Return the clock of some fitted numbers or durations.

        Its step is 1, or one day. But durations that share a shorter step take that, as do whole
        numbers that share a very long one.
        """
        if times.dtype.kind == "m":
            common_step = _common_step(times.drop_duplicates().sort_values())
            return cls(times.min() / DAY, min(common_step / DAY, 1.0), has_durations=True)
        gaps = np.diff(np.unique(times.to_numpy()))
        are_gaps_long = len(gaps) > 0 and gaps.min() > _MOST_UNITS_IN_STEP
        if are_gaps_long and gaps.max() < 2**63 and not (gaps % 1).any():
            common_gap = np.gcd.reduce(gaps.astype(np.int64))
            if common_gap > _MOST_UNITS_IN_STEP:
                return cls(times.min(), float(common_gap))
        return cls(times.min(), 1.0)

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
    """Counts periods.

    Attributes
    ----------
    first : Period
        The first fitted period.
    length : int
        The length of a step in pandas' ordinals, such as 15 for periods of "15min".
    """

    first: pd.Period
    length: int = 1

    @classmethod
    def of(cls, times: pd.Series) -> Self:
        """Return the clock that steps by the periods' own length, or by less if they overlap."""
        first = times.min()
        distances = times.array.asi8 - first.ordinal
        return cls(first, int(np.gcd.reduce(distances, initial=first.freq.n)))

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
        The zone of the fitted times, in which a time without a zone is read.
    schedule : tuple or None
        The zone, the start and the interval of times that follow a wall clock, which is then the
        face. Otherwise the face shows UTC, or dates without a zone as they are.
    step : Timedelta
        The length of a step, unless that is in ``months``.
    months : int
        The months in a step, in place of ``step``; or 0.
    places_in_month : tuple of int
        For a step of months, each place in the month at which all the fitted times are.
    """

    first: pd.Timestamp
    zone: tzinfo | None = None
    schedule: zones.Schedule | None = None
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
        return clock.stepping_through(shown, _PLACES_IN_MONTH)

    def stepping_through(self, shown: pd.Series, places: list[int]) -> Self:
        """Return the clock with the longest step that passes through all of some times.

        The times are ``shown`` on the face, distinct and in order. The step is in months if they
        share a time of day and one of the ``places`` in the month.
        """
        if len(shown) < 2:
            return self
        are_months_apart = shown.diff().min() >= _SHORTEST_MONTH
        if are_months_apart and _share_time_of_day(shown):
            shared_places = tuple(place for place in places if _is_at(shown, place).all())
            if shared_places:
                months = int(np.gcd.reduce(np.diff(_month_count(shown))))
                return replace(self, months=months, places_in_month=shared_places)
        return replace(self, step=_common_step(shown))

    @property
    def _schedule_zone(self) -> tzinfo | None:
        """The zone whose wall clock the fitted times follow, if they follow one."""
        if self.schedule is None:
            return None
        zone, _, _ = self.schedule
        return zone

    def on_face(self, column: pd.Series, subject: str) -> pd.Series:
        if not len(column):
            return pd.Series([], dtype="datetime64[us]")
        times = dates.read(column, subject, self.zone)
        if times.dtype.kind != "M":
            raise dates.unlike(subject, self.first)
        if self.schedule and times.dt.tz is None and self.zone == self._schedule_zone:
            return dates.coarsest(times)  # It is on the face, even if the clocks repeat it.
        times = dates.coarsest(dates.in_zone(times, self.zone, subject))
        if self.schedule:
            return zones.as_scheduled(times, *self.schedule)
        return times if self.zone is None else times.dt.tz_convert(None)

    def instants(self, shown: pd.Series) -> pd.Series:
        """Undo `on_face`. Of the two instants at which the clocks show a time, take the first."""
        face_zone = self._schedule_zone or UTC
        is_first = np.ones(len(shown), bool)
        local = shown.dt.tz_localize(face_zone, ambiguous=is_first, nonexistent="shift_forward")
        return local.dt.tz_convert(self.zone)

    def without_changes(self, shown: pd.Series) -> pd.Series:
        """Move times that are exactly an hour off the first fitted time of day back to it.

        That is done only if the fitted times were zoned, but did not tell when the clocks change:
        a winter's dates at +01:00 are followed by a summer's at +02:00.
        """
        face_zone = self._schedule_zone or self.zone
        if face_zone is None or not zones.is_fixed(face_zone):
            return shown
        # With an hour added and taken off, a time that is an hour early has -1 hour, and not 23.
        lateness = (shown - self.first + HOUR) % DAY - HOUR
        return shown.mask(lateness.abs() == HOUR, shown - lateness)

    def positions(self, times: pd.Series) -> np.ndarray:
        return ((times - _EPOCH) / DAY).to_numpy(float)

    def elapsed(self, times: pd.Series) -> np.ndarray:
        return ((times - self.first) / DAY).to_numpy(float)

    def after(self, elapsed: np.ndarray) -> pd.Series:
        return self.at_positions(elapsed + (self.first - _EPOCH) / DAY)

    def at_positions(self, positions: np.ndarray) -> pd.Series:
        """Return the dates at some `positions`, as the face shows them."""
        microseconds = np.round(positions * _MICROSECONDS_IN_DAY)
        return pd.Series(microseconds.astype("datetime64[us]"))

    def steps(self, times: pd.Series, subject: str) -> np.ndarray:
        is_step_whole_days = self.step % DAY == pd.Timedelta(0)
        if is_step_whole_days:
            times = self.without_changes(times)
        if not self.months:
            return ((times - self.first) / self.step).to_numpy(float)
        is_on_day = np.any([_is_at(times, place) for place in self.places_in_month], axis=0)
        is_at_time_of_day = ((times - self.first) % DAY == pd.Timedelta(0)).to_numpy()
        is_in_place = is_on_day & is_at_time_of_day
        if not is_in_place.all():
            raise ValueError(
                f"{subject} must be at the same place in its month as {self.first}, and "
                f"{times[~is_in_place].iloc[0]} is not."
            )
        return (_month_count(times) - _month_count(pd.Series([self.first]))) / self.months

    def after_steps(self, steps: np.ndarray) -> pd.Series:
        if not self.months:
            return self.after(steps * (self.step / DAY))
        # Of the places that all the fitted times share, take the latest: 31 for months' ends.
        # pandas moves a day that a month lacks to that month's last.
        place = max(self.places_in_month)
        day = 31 if place == _LAST_BUT_ONE else place
        shifts = (pd.DateOffset(months=int(step) * self.months, day=day) for step in steps)
        times = pd.Series([self.first + shift for shift in shifts])
        return times - DAY if place == _LAST_BUT_ONE else times

    @property
    def unit(self) -> str:
        return "day"

    @property
    def step_name(self) -> str:
        noun = "month" if self.months else "day"
        count = self.months or self.step / DAY
        return noun if count == 1 else f"{count:.4g} {noun}s"


def _common_step(times: pd.Series) -> pd.Timedelta:
    """Return the longest step on which some distinct dates or durations, in order, all lie."""
    gaps = np.diff(times.to_numpy())
    if not len(gaps):
        return DAY
    step = np.gcd.reduce(gaps.astype(np.int64)).astype(gaps.dtype)
    if np.median(gaps / step) <= _MOST_STEPS:
        return pd.Timedelta(step)
    # The times are on no grid. This step leaves fractions, for a term that needs none to refuse.
    return pd.Timedelta(gaps.min())


def _share_time_of_day(times: pd.Series) -> bool:
    return (times - times.dt.normalize()).nunique() == 1


def _month_count(times: pd.Series) -> np.ndarray:
    """Return the month of each date, counted from January 1970."""
    return times.to_numpy("datetime64[M]").astype(np.int64)


def _is_at(times: pd.Series, place: int) -> np.ndarray:
    """Tell which dates are at a given place in their months."""
    last_day = times.dt.days_in_month.to_numpy()
    day = last_day - 1 if place == _LAST_BUT_ONE else np.minimum(place, last_day)
    return times.dt.day.to_numpy() == day


def learn(column: pd.Series, subject: str) -> Clock:
    """Return the clock for the fitted times of a column: numbers, durations, periods or dates."""
    times = dates.read(column, subject)
    if isinstance(times.dtype, pd.PeriodDtype):
        return PeriodClock.of(times)
    if times.dtype.kind == "M":
        return DateClock.of(times)
    return NumberClock.of(times)


def _learn_as_edition_3(column: pd.Series, subject: str) -> Clock:
    """Return the clock for some fitted times, by the rules of edition 3.

    Only a column's own zone has calendar days there, and numbers and periods step by 1.
    """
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
        if _share_time_of_day(wall):
            daily = (times.dt.tz, wall.min(), DAY)
            clock = DateClock(_EPOCH, times.dt.tz, daily)
    shown = clock.on_face(times, subject).drop_duplicates().sort_values()
    places = []
    if shown.dt.day.nunique() == 1:
        places.append(int(shown.dt.day.min()))
    if shown.dt.is_month_end.all():
        places.append(31)
    return replace(clock, first=shown.iloc[0]).stepping_through(shown, places)


class Clocks:
    """A model's clocks. Each is learnt from the first rows that it is asked to read.

    Attributes
    ----------
    learnt : dict
        The clocks so far, by the name of the column or by the code that each reads.
    is_edition_3 : bool
        Whether they are learnt by the rules of edition 3.
    """

    def __init__(self, is_edition_3: bool = False) -> None:
        self.is_edition_3 = is_edition_3
        self.learnt: dict[str, Clock] = {}

    def of(self, name: str, column: pd.Series, subject: str) -> Clock:
        """Return the clock called ``name``. If there is none yet, learn it from ``column``."""
        if name in self.learnt:
            return self.learnt[name]
        if self.is_edition_3:
            self.learnt[name] = _learn_as_edition_3(column, subject)
        else:
            self.learnt[name] = learn(column, subject)
            _warn_of_packed_dates(column, subject)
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
        # Edition 3 counted the ticks that the fitted column was stored in, as microseconds of UTC.
        column = dates.native(column)
        if column.dtype.kind == "M":
            column = zones.wall_clock(column, UTC) - _EPOCH.as_unit("s")
        tick_in_days = pd.Timedelta(1, column.dt.unit) / DAY
        tick_clock = NumberClock(0.0, tick_in_days, has_durations=True)
        clock = self.learnt.setdefault(f"ticks of {name}", tick_clock)
        return clock.steps(clock.on_face(column, subject), subject)


def _warn_of_packed_dates(column: pd.Series, subject: str) -> None:
    """Warn if a column of numbers looks like dates, as 20240131 does."""
    date_format = dates.packed_format(column)
    if date_format is not None:
        text = (
            f"{subject} has numbers like {show(column.iloc[0])}, which look like dates but "
            "are read as numbers, with long gaps where a month or a year ends. If they are "
            f"dates, convert them: pd.to_datetime(t.astype(str), format={date_format!r})."
        )
        warn(FormulaWarning(text))


def in_utc(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """Drop the zones of some columns, as edition 3 did with those of polars and of text."""
    zoned = [name for name in names if name in frame and dates.is_zoned(frame[name])]
    return frame.assign(**{name: frame[name].dt.tz_convert(None) for name in zoned})


def without_new_zones(frame: pd.DataFrame, fitted: pd.DataFrame) -> pd.DataFrame:
    """Drop the zones of new rows for edition 3, whose fitted times may have lost theirs.

    A new time is put in UTC, as `in_utc` put the fitted ones. But if every fitted time is a
    midnight, a midnight in any zone stays that date.
    """
    for name, fitted_times in fitted.items():
        dtype = fitted_times.dtype
        is_fitted_without_zone = isinstance(dtype, np.dtype) and dtype.kind == "M"
        if is_fitted_without_zone and name in frame and dates.is_zoned(frame[name]):
            wall = frame[name].dt.tz_localize(None)
            utc = frame[name].dt.tz_convert(None)
            is_date = _is_midnight(wall) & _is_midnight(fitted_times).all()
            frame = frame.assign(**{name: wall.where(is_date, utc)})
    return frame


def _is_midnight(times: pd.Series) -> pd.Series:
    return times == times.dt.normalize()


def as_numbers(column: pd.Series, subject: str) -> np.ndarray:
    """Return the `Clock.positions` of the fitted rows' times, by a clock that is not kept."""
    clock = learn(column, subject)
    return clock.positions(clock.on_face(column, subject))
