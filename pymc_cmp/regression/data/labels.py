"""Tell labels from numbers, in text that could be either.

A *band* is a label that names a range of numbers, as "18-24", "under 5" and "3+" do. A column of
bands is a factor. A column of measurements with one stray "<5" is not, and should be corrected.
"""

import math
import re
from itertools import pairwise
from typing import NamedTuple

_NUMBER = r"[$€£¥]?\s*(-?\d[\d,]*(?:\.\d+)?|-?\.\d+)\s*(?:%|[kK]\b)?"
_UNIT = r"(?:\s*[^\W\d]+\.?)?"
_BELOW = r"(?:<=?|≤|under|below|less than|fewer than|up to)"
_ABOVE = r"(?:>=?|≥|over|above|more than|at least)"
_OR_LESS = r"(?:or|and) (?:less|fewer|under|below|younger)"
_OR_MORE = r"(?:\+|plus|(?:or|and|&) (?:more|over|above|older|up))"
_TO = r"(?:[-\u2010-\u2015~]|to)\s*<?"
# Each pattern captures the lower and the upper limit. An open band leaves one of them empty.
_BANDS = [
    re.compile(pattern + _UNIT, re.IGNORECASE)
    for pattern in (
        rf"(){_BELOW}\s*{_NUMBER}",  # under 5
        rf"(){_NUMBER}\s*{_OR_LESS}",  # 5 or less
        rf"{_ABOVE}\s*{_NUMBER}()",  # over 65
        rf"{_NUMBER}\s*{_OR_MORE}()",  # 65+
        rf">?{_NUMBER}\s*{_TO}\s*{_NUMBER}",  # 18-24
        rf"[(\[]{_NUMBER},\s*{_NUMBER}[)\]]",  # (18, 24]
    )
]
# A scale such as 0, 1, ..., 10, "11+" has a few steps; ages up to "90+" are numbers.
_MOST_STEPS = 13
# Beside other stray words, a band in a smaller share of the rows is itself a stray cell.
_STRAY_SHARE = 0.05
# With more distinct values than this, "2.5" beside "2.50" is careless typing, not numbering.
_MOST_SECTIONS = 20


class _Range(NamedTuple):
    """The limits of a band. Those of a single number are equal."""

    low: float
    high: float


def _band_range(text: str) -> _Range | None:
    """Return the limits of the band that a text names, or None if it names no band."""
    for pattern in _BANDS:
        if match := pattern.fullmatch(text):
            low, high = (limit.replace(",", "") for limit in match.groups())
            return _Range(float(low or "-inf"), float(high or "inf"))
    return None


def _bands_among(texts: list[str]) -> dict[str, _Range]:
    """Return the limits of each text that names a band."""
    ranges = {text: _band_range(text) for text in texts}
    return {text: limits for text, limits in ranges.items() if limits is not None}


def is_band(text: str) -> bool:
    """Tell whether a text names a range of numbers."""
    return _band_range(text) is not None


def are_bands(numbers: list[float], others: dict[str, float]) -> bool:
    """Tell whether a column holds bands, and not measurements with some stray cells.

    Parameters
    ----------
    numbers : list of float
        The column's distinct numbers. One that is decorated, as "$5" is, is NaN.
    others : dict
        The column's other texts, each with its share of the rows.
    """
    bands = _bands_among(list(others))
    if not bands:
        return False
    if len(numbers) <= len(bands):
        return True
    has_stray_words = len(others) > len(bands)
    if has_stray_words and sum(others[text] for text in bands) < _STRAY_SHARE:
        return False
    return _are_short_scale(numbers, list(bands.values()))


def _are_short_scale(numbers: list[float], bands: list[_Range]) -> bool:
    """Tell whether whole numbers and bands together make a short scale, as 1, 2 and "3+" do."""
    finite_limits = [limit for band in bands for limit in band if not math.isinf(limit)]
    are_whole = all(value.is_integer() for value in numbers + finite_limits)
    if len(numbers) > _MOST_STEPS or not are_whole:
        return False
    step = math.gcd(*(int(number - numbers[0]) for number in numbers))
    pieces = sorted(bands + [_Range(number, number) for number in numbers])
    # A gap may be two steps long, as one step may be absent from the sample.
    return all(0 <= after.low - before.high <= 2 * step for before, after in pairwise(pieces))


def band_order(texts: list[str]) -> list[str]:
    """Sort bands, and any numbers among them, from low to high; other texts come last.

    The texts keep their order unless most of them are bands or numbers, and some are bands.
    """
    ranges = _bands_among(texts)
    if not ranges:
        return texts
    for text in texts:
        if re.fullmatch(r"-?\d+(\.\d+)?", text):
            ranges[text] = _Range(float(text), float(text))
    if 2 * len(ranges) <= len(texts):
        return texts
    last = _Range(math.inf, math.inf)
    return sorted(texts, key=lambda text: ranges.get(text, last))


def code_among(texts: list[str]) -> str | None:
    """Among texts that are all numbers, find one that is written as only a label would be.

    That is a whole number with a leading zero, as "007"; or "1.10" beside "1.1", as sections are
    numbered.
    """
    has_decimals = any("." in text for text in texts)
    if not has_decimals:
        return next((text for text in texts if re.fullmatch(r"0\d+", text)), None)
    if len(texts) <= _MOST_SECTIONS:
        for text in texts:
            if re.fullmatch(r"\d+\.[1-9]0", text) and text.removesuffix("0") in texts:
                return text
    return None
