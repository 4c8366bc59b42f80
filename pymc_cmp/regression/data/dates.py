"""Read a column of times from any container, as pandas' own dates, durations or periods.

Throughout, ``subject`` names the column at the start of an error, as in "Column 't'".
"""

from contextlib import suppress
from datetime import UTC, timezone, tzinfo

import numpy as np
import pandas as pd

from pymc_cmp.regression.data import zones

# An ISO time, and its offset from UTC.
_ZONED = (
    r"^(?P<wall>.*\d[T ]\d\d(?::?\d\d){0,2}(?:[.,]\d+)?) ?(?P<offset>Z|UTC|[-+]\d\d:?(?:\d\d)?)$"
)
# How pandas writes a weekly period. Its first day stands for it.
_WEEK = r"^(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d$"
# Other spellings of a date with its whole year: 25/12/2024, 5 Jan 2024, January 5, 2024 and 2024Q1.
_SPELT = (
    r"(?:(?:\d\d?[-/.]\d\d?[-/.]|(?:\d\d?[- ])?[A-Za-z]{3,9}\.?[- ](?:\d\d?,? )?)\d{4}"
    r"(?:,? \d\d?(?::\d\d){1,2}(?: ?[AaPp][Mm])?)?|\d{4}-?Q[1-4])"
)
# The start of an ISO date, or all of a date in another spelling.
_DATE_LIKE = rf"\d{{4}}[-/]\d\d?\b|{_SPELT}$"


def is_temporal(column: pd.Series) -> bool:
    """Tell whether a column's type is one of dates, durations or periods."""
    return column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype)


def is_zoned(column: pd.Series) -> bool:
    """Tell whether a column holds pandas' own dates, with a time zone."""
    return isinstance(column.dtype, pd.DatetimeTZDtype)


def native(column: pd.Series) -> pd.Series:
    """Unwrap times that are Arrow's, categories or Python objects. Leave any other column alone."""
    unwrapped = column
    if isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind in "mMO":
        converted = column.array.__arrow_array__().to_pandas(date_as_object=False)
        unwrapped = converted.set_axis(column.index).rename(column.name)
    if isinstance(unwrapped.dtype, pd.CategoricalDtype):
        levels = native(unwrapped.cat.categories.to_series())
        if is_temporal(levels):
            on_rows = levels.array.take(unwrapped.cat.codes.to_numpy(), allow_fill=True)
            unwrapped = pd.Series(on_rows, column.index, name=column.name)
    if unwrapped.dtype == object:
        unwrapped = unwrapped.infer_objects()
    return unwrapped if is_temporal(unwrapped) else column


def read(column: pd.Series, subject: str, zone: tzinfo | None = None) -> pd.Series:
    """Return numbers, dates, durations or periods. Text may hold numbers or dates, as a file does.

    If only some of the text has offsets from UTC, the rest is in the ``zone``.
    """
    column = native(column)
    if is_temporal(column) or column.dtype.kind in "iuf":
        return column
    codes, distinct = pd.factorize(column)
    texts = pd.Series([str(value).strip() for value in distinct.tolist()], dtype=object)
    values = pd.to_numeric(texts, errors="coerce")
    if values.isna().any():
        values = _parse(texts.mask(texts == ""), subject, zone)
    on_rows = pd.api.extensions.take(values.array, codes, allow_fill=True)
    return pd.Series(on_rows, column.index, name=column.name)


def holds_dates(column: pd.Series) -> bool:
    """Tell whether a column holds times, or mostly text that is meant for dates."""
    if is_temporal(native(column)):
        return True
    if column.dtype.kind in "biuf":
        return False
    texts = column.dropna().drop_duplicates().astype(str).str.strip()
    return bool(texts.str.match(_DATE_LIKE).mean() > 0.5)


def drawn_as_times(column: pd.Series) -> pd.Series:
    """Return a column for an axis: as pandas' own times if it holds some, or else as it is."""
    with suppress(ValueError):  # Text that cannot be read is drawn as labels.
        if holds_dates(column):
            return read(column, "")
    return column


def packed_format(column: pd.Series) -> str | None:
    """Return the format of numbers that look like dates, as 20240131 and 202402 do; or None."""
    if column.dtype.kind not in "iuf":
        return None
    has_six_to_eight_digits = 1e5 < column.min() <= column.max() < 1e8
    if not has_six_to_eight_digits:
        return None
    numbers = column.drop_duplicates()
    # Within one month, or one year of months, such numbers are evenly spaced and do no harm.
    if (numbers % 1).any() or (numbers // 100).nunique() < 2:
        return None
    date_format = "%Y%m%d" if numbers.min() > 1e7 else "%Y%m"
    texts = numbers.astype("int64").astype(str)
    dates = pd.to_datetime(texts, format=date_format, errors="coerce")
    is_date = dates.dt.year.between(1800, 2100) & (dates.dt.strftime(date_format) == texts)
    return date_format if is_date.all() else None


def _parse(texts: pd.Series, subject: str, zone: tzinfo | None) -> pd.Series:
    """Read texts as dates, each by itself, so that no date depends on the other rows.

    If any text has an offset from UTC, the result is in ``zone``, or else in one that has the
    texts' offsets.
    """
    texts = texts.str.replace(_WEEK, r"\1", regex=True)
    parts = texts.str.extract(_ZONED)
    has_offset = parts["offset"].notna()
    wall = _parse_wall_times(parts["wall"].where(has_offset, texts), subject)
    if not has_offset.any():
        return wall

    distinct_offsets = {text: _parse_offset(text) for text in parts["offset"].dropna().unique()}
    offsets = pd.to_timedelta(parts["offset"].map(distinct_offsets))
    instants = (wall - offsets).dt.tz_localize(UTC)
    lacks_offset = wall.notna() & ~has_offset
    if zone is not None:
        local = in_zone(wall.where(lacks_offset), zone, subject)
        return instants.dt.tz_convert(zone).where(has_offset, local)
    if lacks_offset.any():
        raise ValueError(
            f"{subject} has times with an offset from UTC, as {texts[has_offset].iloc[0]!r}, and "
            f"times without, as {texts[lacks_offset].iloc[0]!r}. Give one to all, or to none."
        )
    return instants.dt.tz_convert(_zone_of_offsets(instants, offsets))


def _zone_of_offsets(instants: pd.Series, offsets: pd.Series) -> tzinfo:
    """Return a zone that has these offsets from UTC at these instants; or UTC, if none has."""
    if offsets.nunique() == 1:
        return timezone(offsets.max().to_pytimedelta())
    in_order = instants.dropna().sort_values()
    return zones.with_offsets(in_order, offsets[in_order.index]) or UTC


def _parse_offset(text: str) -> pd.Timedelta:
    """Read an offset from UTC, such as "+02:00", "-0330" or "Z"."""
    if text in ("Z", "UTC"):
        return pd.Timedelta(0)
    digits = text[1:].replace(":", "")
    size = pd.Timedelta(hours=int(digits[:2]), minutes=int(digits[2:] or 0))
    return -size if text.startswith("-") else size


def _parse_wall_times(texts: pd.Series, subject: str) -> pd.Series:
    """Read times without offsets: ISO dates, and spellings that cannot be taken in two ways."""
    dates = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True).dt.tz_convert(None)
    is_spelt = dates.isna() & texts.str.fullmatch(_SPELT).eq(True)
    if is_spelt.any():
        spelt = texts.where(is_spelt)
        month_first = pd.to_datetime(spelt, format="mixed", errors="coerce", dayfirst=False)
        day_first = pd.to_datetime(spelt, format="mixed", errors="coerce", dayfirst=True)
        is_ambiguous = month_first.notna() & (month_first != day_first)
        if is_ambiguous.any():
            raise ValueError(
                f"{subject} has the date {texts[is_ambiguous].iloc[0]!r}, which could start with "
                "its day or its month. Convert the column first, by pd.to_datetime with "
                "dayfirst=True or dayfirst=False."
            )
        dates = dates.where(~is_spelt, month_first)
    unread = texts[dates.isna() & texts.notna()]
    if len(unread):
        raise ValueError(
            f"{subject} must hold numbers, dates or periods, not {unread.iloc[0]!r}. "
            "Correct that, or drop its row. Dates in another format need pd.to_datetime first."
        )
    return dates


def in_zone(dates: pd.Series, zone: tzinfo | None, subject: str) -> pd.Series:
    """Return dates in ``zone``, which is that of the fitted rows, or None if they had none.

    A date without a zone is taken as what the clocks of ``zone`` show.
    """
    if dates.dt.tz is None and zone is None:
        return dates
    if zone is None:
        raise ValueError(
            f"{subject} has a time zone, but the fitted times had none, so the two cannot be "
            "compared. Put it on their clock, as with .dt.tz_convert(zone).dt.tz_localize(None)."
        )
    if dates.dt.tz is not None:
        return dates.dt.tz_convert(zone)
    local = dates.dt.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    unclear = dates[local.isna() & dates.notna()]
    if len(unclear):
        raise ValueError(
            f"{subject} has no time zone, and the clocks of {zone} show {unclear.iloc[0]} twice or "
            "never. Give it its offset from UTC."
        )
    return local


def like(column: pd.Series, subject: str, template: pd.Series) -> pd.Series:
    """Read new times as the same kind, and in the same zone, as the fitted ``template``."""
    if column.dtype == template.dtype:
        return column
    if column.isna().all():
        return pd.Series(None, column.index, template.dtype)
    fitted = native(template.iloc[:1])
    times = native(column)
    if fitted.dtype.kind == "M":
        times = read(times, subject, fitted.dt.tz)
        if times.dtype.kind != "M":
            raise unlike(subject, fitted.iloc[0])
        times = in_zone(times, fitted.dt.tz, subject)
    elif times.dtype.kind in "iuf" and fitted.dtype.kind == "m":
        raise unlike(subject, fitted.iloc[0])
    elif times.dtype.kind == "M" and isinstance(fitted.dtype, pd.PeriodDtype):
        times = in_zone(times, None, subject)
    try:
        return times.astype(template.dtype)
    except (TypeError, ValueError) as error:
        raise unlike(subject, fitted.iloc[0]) from error


def needs_zone(column: pd.Series, template: pd.Series) -> bool:
    """Tell whether new levels must be put in the fitted levels' zone to be matched with them."""
    is_template_zoned = template.dtype.kind == "M" and is_zoned(native(template.iloc[:1]))
    return is_template_zoned and holds_dates(column)


def unlike(subject: str, example: object) -> ValueError:
    """Return the error for new times of another kind than the fitted ones."""
    return ValueError(f"{subject} must hold times like {example}, as it did in the fit.")


def coarsest(dates: pd.Series) -> pd.Series:
    """Return dates in microseconds if that loses nothing.

    In nanoseconds, a difference of two dates overflows at 292 years.
    """
    needs_nanoseconds = dates.dt.unit == "ns" and np.any(dates.dt.nanosecond > 0)
    return dates if needs_nanoseconds else dates.dt.as_unit("us")
