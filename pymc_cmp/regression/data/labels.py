"""Tell labels from numbers, in text that could be either."""

import math
import re
from itertools import pairwise

_NUMBER = r"[$€£¥]?\s*(-?\d[\d,]*(?:\.\d+)?|-?\.\d+)\s*(?:%|[kK]\b)?"
_UNIT = r"(?:\s*[^\W\d]+\.?)?"
_BELOW = r"(?:<=?|≤|under|below|less than|fewer than|up to)"
_ABOVE = r"(?:>=?|≥|over|above|more than|at least)"
_OR_LESS = r"(?:or|and) (?:less|fewer|under|below|younger)"
_OR_MORE = r"(?:\+|plus|(?:or|and|&) (?:more|over|above|older|up))"
_TO = r"(?:[-\u2010-\u2015~]|to)\s*<?"
# Each pattern has two groups, the limits, of which an open band leaves one empty.
_BANDS = [
    re.compile(pattern + _UNIT, re.IGNORECASE)
    for pattern in (
        rf"(){_BELOW}\s*{_NUMBER}",
        rf"(){_NUMBER}\s*{_OR_LESS}",
        rf"{_ABOVE}\s*{_NUMBER}()",
        rf"{_NUMBER}\s*{_OR_MORE}()",
        rf">?{_NUMBER}\s*{_TO}\s*{_NUMBER}",
        rf"[(\[]{_NUMBER},\s*{_NUMBER}[)\]]",
    )
]
# A scale such as 0, 1, ..., 10, "11+" has a few steps; ages up to "90+" are numbers.
_MOST_STEPS = 13
# Beside other stray words, a band in a smaller share of the rows is itself a stray cell.
_STRAY_SHARE = 0.05
# With more distinct values than this, "2.5" beside "2.50" is careless typing, not numbering.
_MOST_SECTIONS = 20


def _limits(text: str) -> tuple[float, float] | None:
    for pattern in _BANDS:
        if match := pattern.fullmatch(text):
            low, high = (limit.replace(",", "") for limit in match.groups())
            return float(low or "-inf"), float(high or "inf")
    return None


def are_bands(numbers: list[float], others: dict[str, float]) -> bool:
    """Whether a column holds bands, and not measurements with some stray cells.

    ``numbers`` are its distinct numbers, NaN if decorated, and ``others`` its other texts, each
    with its share of the rows.
    """
    bands = {text: limits for text in others if (limits := _limits(text))}
    if not bands or len(numbers) <= len(bands):
        return bool(bands)
    if len(others) > len(bands) and sum(others[text] for text in bands) < _STRAY_SHARE:
        return False
    # The numbers must be the steps of a short scale that the bands complete, as in 1, 2, "3+".
    ends = [limit for band in bands.values() for limit in band if not math.isinf(limit)]
    if len(numbers) > _MOST_STEPS or not all(v.is_integer() for v in numbers + ends):
        return False
    step = math.gcd(*(int(number - numbers[0]) for number in numbers))
    pieces = sorted([*bands.values(), *((number, number) for number in numbers)])
    # One step may be absent from the sample.
    return all(0 <= after[0] - before[1] <= 2 * step for before, after in pairwise(pieces))


def is_band(text: str) -> bool:
    """Whether a text names a range of numbers."""
    return _limits(text) is not None


def band_order(texts: list[str]) -> list[str]:
    """Sort bands, and any numbers among them, from low to high; other texts come last.

    Texts that are not mostly such keep their order.
    """
    bands = {text: limits for text in texts if (limits := _limits(text))}
    numbers = {x: (float(x), float(x)) for x in texts if re.fullmatch(r"-?\d+(\.\d+)?", x)}
    if not bands or 2 * len(known := bands | numbers) <= len(texts):
        return texts
    return sorted(texts, key=lambda text: known.get(text, (math.inf, math.inf)))


def code_among(texts: list[str]) -> str | None:
    """Among texts that are all numbers, find one that is written as only a label would be."""
    if not any("." in text for text in texts):
        return next((text for text in texts if re.fullmatch(r"0\d+", text)), None)
    if len(texts) <= _MOST_SECTIONS:  # Numbered like sections: 1.1, 1.2, ..., 1.10.
        tenths = (text for text in texts if re.fullmatch(r"\d+\.[1-9]0", text))
        return next((text for text in tenths if text[:-1] in texts), None)
    return None
