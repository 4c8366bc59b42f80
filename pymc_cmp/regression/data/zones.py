"""Time zones: the wall clock of one, and the zone whose changes of the clocks some times show.

Midnights in Berlin are 23:00 or 22:00 in UTC, and a file that holds them has lost the zone's name.
They are days all the same. So the zone is looked for, among those of the IANA database.

An *instant* is a point in time, and its *wall clock* is what the clocks of a zone show then. Times
keep a *schedule* if their wall clocks are whole intervals apart: each noon, or every eight hours.
"""

import zoneinfo
from collections import Counter
from collections.abc import Iterator
from datetime import UTC, datetime, tzinfo
from typing import TypeAlias

import numpy as np
import pandas as pd

Schedule: TypeAlias = tuple[tzinfo, pd.Timestamp, pd.Timedelta]
"""A schedule's zone, start and interval. It is a plain tuple, as a clock stores it."""

# These are in microseconds. In nanoseconds they would bring any date that they meet into that unit,
# which spans only 292 years.
DAY = pd.Timedelta(days=1).as_unit("us")
HOUR = pd.Timedelta(hours=1).as_unit("us")
_SECOND = pd.Timedelta(seconds=1).as_unit("us")
# The intervals that a schedule may keep by the wall clock, from the longest down.
_INTERVALS = [hours * HOUR for hours in (24, 12, 8, 6, 4, 3)]
# Many zones change their clocks together. The best known ones are tried first.
_LIKELY_ZONES = [
    *(f"America/{city}" for city in ("New_York", "Chicago", "Denver", "Los_Angeles")),
    *(f"Europe/{city}" for city in ("London", "Berlin", "Athens")),
    "Australia/Sydney",
    "Pacific/Auckland",
]
# A zone is tried on this many times, beside changes of the clocks, before it is tried on them all.
_PROBES = 8
# The clocks change twice a year. The third allows for a change that skips a scheduled time.
_MOST_CHANGES_A_YEAR = 3


def is_fixed(zone: tzinfo) -> bool:
    """Tell whether a zone is only an offset from UTC, and so knows of no change of the clocks."""
    return zone.utcoffset(None) is not None


def wall_clock(instants: pd.Series, zone: tzinfo) -> pd.Series:
    """Return what a zone's clocks show at some instants. Instants without a zone are in UTC."""
    if instants.dt.tz is None:
        instants = instants.dt.tz_localize(UTC)
    return instants.dt.tz_convert(zone).dt.tz_localize(None)


def as_scheduled(
    instants: pd.Series, zone: tzinfo, start: pd.Timestamp, interval: pd.Timedelta
) -> pd.Series:
    """Return the wall clock of a schedule, which has a time at each ``interval`` from ``start``.

    Where the clocks skip one, as Santiago's skip a midnight, the next instant stands for it.
    """
    wall = wall_clock(instants, zone)
    # How far the clocks jumped forward in the second up to each instant; nearly always 0.
    just_skipped = wall - wall_clock(instants - _SECOND, zone) - _SECOND
    lateness = (wall - start) % interval
    return wall.mask(lateness <= just_skipped, wall - lateness)


def _commonest_start(wall: pd.Series, interval: pd.Timedelta) -> pd.Timestamp:
    """Return the time on the first day that most wall clocks are whole intervals from."""
    midnight = wall.iloc[0].normalize()
    return midnight + ((wall - midnight) % interval).mode().iloc[0]


def _keeps_schedule(instants: pd.Series, zone: tzinfo, interval: pd.Timedelta) -> bool:
    """Tell whether some instants are distinct, and whole intervals apart, by a zone's clocks."""
    start = _commonest_start(wall_clock(instants, zone), interval)
    wall = as_scheduled(instants, zone, start, interval)
    return wall.is_unique and ((wall - start) % interval).nunique() == 1


def _every_zone() -> Iterator[tzinfo]:
    """Yield the zones that are named for places, with the best known ones first."""
    yield from map(zoneinfo.ZoneInfo, _LIKELY_ZONES)
    for name in sorted(zoneinfo.available_timezones()):
        if "/" in name:
            yield zoneinfo.ZoneInfo(name)


def _beside_changes(values: pd.Series) -> np.ndarray:
    """Return the places on either side of the first few changes in some values."""
    changes = np.flatnonzero(values.to_numpy()[1:] != values.to_numpy()[:-1])
    return np.union1d(changes, changes + 1)[:_PROBES]


def _as_python_times(instants: pd.Series) -> list[datetime]:
    """Return Python's own times, which try a zone at once; pandas takes milliseconds for each."""
    return [instant.to_pydatetime(warn=False) for instant in instants]


def with_offsets(instants: pd.Series, offsets: pd.Series) -> tzinfo | None:
    """Find a zone that has these offsets from UTC at these zoned instants, which are in order."""
    places = _beside_changes(offsets)
    probes = list(zip(_as_python_times(instants.iloc[places]), offsets.iloc[places], strict=True))
    wall = wall_clock(instants, UTC) + offsets
    for zone in _every_zone():
        fits_probes = all(
            instant.astimezone(zone).utcoffset() == offset for instant, offset in probes
        )
        if fits_probes and (wall_clock(instants, zone) == wall).all():
            return zone
    return None


def is_shifted(utc: pd.Series, interval: pd.Timedelta) -> bool:
    """Tell whether some times, in order, would keep an interval but for changes of the clocks.

    ``utc`` holds them without a zone, as `wall_clock` returns them.
    """
    # With an hour added, a time that is an hour early does not wrap round to the interval's end.
    phases = (utc - utc.iloc[0] + HOUR) % interval
    # There are two times of day, and a third where the clocks skip the usual one.
    if phases.nunique() not in (2, 3) or phases.max() - phases.min() > HOUR:
        return False
    if utc.diff().min() < interval - HOUR:
        return False
    n_changes = (phases != phases.shift()).sum() - 1
    n_years = utc.iloc[-1].year - utc.iloc[0].year + 1
    return bool(n_changes <= _MOST_CHANGES_A_YEAR * n_years)


def _scheduling_zone(utc: pd.Series, interval: pd.Timedelta) -> tzinfo | None:
    """Find a zone in which some times keep an interval, preferring one where they do from 00:00."""
    places = _beside_changes((utc - utc.iloc[0]) % interval)
    probes = _as_python_times(utc.iloc[places].dt.tz_localize(UTC))
    minutes_in_interval = interval // pd.Timedelta(minutes=1)
    second_choices = []
    for zone in _every_zone():
        walls = [instant.astimezone(zone) for instant in probes]
        do_clocks_stay = len({wall.utcoffset() for wall in walls}) == 1
        if do_clocks_stay:
            continue
        minutes = Counter((60 * wall.hour + wall.minute) % minutes_in_interval for wall in walls)
        [(start_minute, n_on_schedule)] = minutes.most_common(1)
        # Two thirds of the probes must agree. The clocks may have skipped the times of the rest.
        if 3 * n_on_schedule < 2 * len(walls):
            continue
        if start_minute != 0:
            second_choices.append(zone)
        elif _keeps_schedule(utc, zone, interval):
            return zone
    return next((zone for zone in second_choices if _keeps_schedule(utc, zone, interval)), None)


def schedule(instants: pd.Series) -> Schedule | None:
    """Return the schedule of times that follow a wall clock, or None for any other times.

    The instants are distinct, and in order. The longest interval that they keep is taken, in their
    own zone if they keep it there.
    """
    given_zone = instants.dt.tz
    utc = wall_clock(instants, UTC)
    for interval in _INTERVALS:
        # A change of the clocks shortens a gap by two hours at most.
        if utc.diff().min() < interval - 2 * HOUR:
            continue
        is_even_in_utc = ((utc - utc.iloc[0]) % interval).nunique() == 1
        # Such times need no schedule. But zoned ones that are whole days apart take their own
        # zone's if they keep it, so that later times are read by that zone's calendar.
        if is_even_in_utc and (interval < DAY or given_zone is None):
            return None
        if given_zone is not None and _keeps_schedule(instants, given_zone, interval):
            zone = given_zone
        elif is_even_in_utc:
            return None
        elif is_shifted(utc, interval):
            zone = _scheduling_zone(utc, interval)
        else:
            zone = None
        if zone is not None:
            start = _commonest_start(wall_clock(instants, zone), interval)
            return zone, start, interval
    return None
