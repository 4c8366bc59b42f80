"""Time zones: the wall clock of one, and the zone whose changes of the clocks some times show.

Midnights in Berlin are 23:00 or 22:00 in UTC, and a file that holds them has lost the zone's name.
They are days all the same. So the zone is looked for, among those of the IANA database.
"""

import zoneinfo
from collections import Counter
from collections.abc import Iterator
from datetime import UTC, datetime, tzinfo

import numpy as np
import pandas as pd

# In nanoseconds, these would bring whatever they meet into that unit, which spans only 292 years.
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
    skipped = wall - wall_clock(instants - _SECOND, zone) - _SECOND
    late = (wall - start) % interval
    return wall.mask(late <= skipped, wall - late)


def _commonest_start(wall: pd.Series, interval: pd.Timedelta) -> pd.Timestamp:
    midnight = wall.iloc[0].normalize()
    return midnight + ((wall - midnight) % interval).mode().iloc[0]


def _keeps_schedule(instants: pd.Series, zone: tzinfo, interval: pd.Timedelta) -> bool:
    start = _commonest_start(wall_clock(instants, zone), interval)
    wall = as_scheduled(instants, zone, start, interval)
    return wall.is_unique and ((wall - start) % interval).nunique() == 1


def _every_zone() -> Iterator[tzinfo]:
    yield from map(zoneinfo.ZoneInfo, _LIKELY_ZONES)
    for name in sorted(zoneinfo.available_timezones()):
        if "/" in name:
            yield zoneinfo.ZoneInfo(name)


def _beside_changes(values: pd.Series) -> np.ndarray:
    """Return the places on either side of the first few changes in some values."""
    changes = np.flatnonzero(values.to_numpy()[1:] != values.to_numpy()[:-1])
    return np.union1d(changes, changes + 1)[:_PROBES]


def _for_any_zone(instants: pd.Series) -> list[datetime]:
    """Return Python's own times, as pandas takes milliseconds to prepare each new zone."""
    return [instant.to_pydatetime(warn=False) for instant in instants]


def with_offsets(instants: pd.Series, offsets: pd.Series) -> tzinfo | None:
    """Find a zone that has these offsets from UTC at these zoned instants, which are in order."""
    places = _beside_changes(offsets)
    probes = list(zip(_for_any_zone(instants.iloc[places]), offsets.iloc[places], strict=True))
    wall = wall_clock(instants, UTC) + offsets
    for zone in _every_zone():
        is_candidate = all(instant.astimezone(zone).utcoffset() == x for instant, x in probes)
        if is_candidate and (wall_clock(instants, zone) == wall).all():
            return zone
    return None


def is_shifted(utc: pd.Series, interval: pd.Timedelta) -> bool:
    """Tell whether some times, in order, would keep an interval but for changes of the clocks."""
    late = (utc - utc.iloc[0] + HOUR) % interval
    # There are two times of day, and a third where the clocks skip the usual one.
    if late.nunique() not in (2, 3) or late.max() - late.min() > HOUR:
        return False
    if utc.diff().min() < interval - HOUR:
        return False
    n_changes = (late != late.shift()).sum() - 1
    n_years = utc.iloc[-1].year - utc.iloc[0].year + 1
    return bool(n_changes <= 3 * n_years)


def _scheduling_zone(utc: pd.Series, interval: pd.Timedelta) -> tzinfo | None:
    """Find a zone in which some times keep an interval; best of all, from midnight."""
    places = _beside_changes((utc - utc.iloc[0]) % interval)
    probes = _for_any_zone(utc.iloc[places].dt.tz_localize(UTC))
    minutes_in_interval = interval // pd.Timedelta(minutes=1)
    candidates = []
    for zone in _every_zone():
        walls = [instant.astimezone(zone) for instant in probes]
        if len({wall.utcoffset() for wall in walls}) == 1:
            continue
        starts = Counter((60 * wall.hour + wall.minute) % minutes_in_interval for wall in walls)
        [(start, count)] = starts.most_common(1)
        if 3 * count < 2 * len(walls):  # A few may have been skipped.
            continue
        if start:
            candidates.append(zone)
        elif _keeps_schedule(utc, zone, interval):
            return zone
    return next((zone for zone in candidates if _keeps_schedule(utc, zone, interval)), None)


def schedule(instants: pd.Series) -> tuple[tzinfo, pd.Timestamp, pd.Timedelta] | None:
    """Return the zone, start and interval of times that follow a wall clock; None for any others.

    The instants are distinct, and in order.
    """
    given_zone = instants.dt.tz
    utc = wall_clock(instants, UTC)
    for interval in _INTERVALS:
        if utc.diff().min() < interval - 2 * HOUR:
            continue
        is_even = ((utc - utc.iloc[0]) % interval).nunique() == 1
        if is_even and (interval < DAY or given_zone is None):
            return None
        if given_zone is not None and _keeps_schedule(instants, given_zone, interval):
            zone = given_zone
        elif is_even:
            return None
        else:
            zone = _scheduling_zone(utc, interval) if is_shifted(utc, interval) else None
        if zone is not None:
            return zone, _commonest_start(wall_clock(instants, zone), interval), interval
    return None
