"""Pieces that errors and warnings share."""

import difflib
import functools
import inspect
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any, ParamSpec, TypeVar

import numpy as np
import pandas as pd

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# Within a call that `warns_once`, the warnings given so far, without their numbers.
_GIVEN: ContextVar[set[str]] = ContextVar("warnings given")
_NUMBERS = re.compile(r"(?<!\w)-?\d[\d.,e+\- ]*(and \d+ more)?")
_MUTED: ContextVar[tuple[type[Warning], ...]] = ContextVar("muted", default=())


def caller() -> tuple[FrameType, int]:
    """Return the nearest frame outside this package, and its ``stacklevel`` for our caller."""
    frame, level = inspect.currentframe(), 0
    assert frame is not None
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] == "pymc_cmp":
        frame, level = frame.f_back, level + 1
    return frame, level


def warn(*messages: str | Warning | None) -> None:
    """Issue each warning that is not None, pointing at the user's own line."""
    given = _GIVEN.get(None)
    for message in filter(None, messages):
        category = type(message) if isinstance(message, Warning) else UserWarning
        if issubclass(category, _MUTED.get()):
            continue
        if given is not None:
            wording = _NUMBERS.sub("", str(message))
            if wording in given:
                continue
            given.add(wording)
        warnings.warn(message, stacklevel=caller()[1])


@contextmanager
def muted(*categories: type[Warning]) -> Iterator[None]:
    """Keep `warn` from issuing these, in this thread alone. Python's filters are global."""
    token = _MUTED.set(_MUTED.get() + categories)
    try:
        yield
    finally:
        _MUTED.reset(token)


def warns_once(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Have a function that repeats its work, as for each level, give each of its warnings once.

    Warnings that differ only in their numbers count as one.
    """

    @functools.wraps(function)
    def wrapper(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        token = _GIVEN.set(set())
        try:
            return function(*args, **kwargs)
        finally:
            _GIVEN.reset(token)

    return wrapper


def show(value: Any) -> str:
    """Write a value as the user would type it."""
    if isinstance(value, np.generic):
        value = value.item()
    return f"{value:.15g}" if isinstance(value, float) else repr(value)


def as_label(value: Any, digits: int = 6) -> str:
    """Write a value, or a combination of them, as a table or an axis shows it."""
    if isinstance(value, tuple):
        return " ".join(as_label(part, digits) for part in value)
    if isinstance(value, float):
        return f"{value:.{15 if value.is_integer() else digits}g}"
    return str(value).removesuffix(" 00:00:00")


def listing(values: Iterable[Any], limit: int = 8) -> str:
    """List the first few values."""
    values = list(values)
    rest = f" and {len(values) - limit} more" if len(values) > limit else ""
    return ", ".join(map(show, values[:limit])) + rest


def suggestion(name: str, choices: Iterable[Any]) -> str:
    """Offer the choice nearest to a misspelt name, or else list the choices."""
    folded = {str(choice).casefold(): choice for choice in choices}
    close = difflib.get_close_matches(name.casefold(), folded, n=1)
    if close:
        return f"Did you mean {folded[close[0]]!r}?"
    return f"Choose from {listing(folded.values(), 20)}."


def check_positive_integer(value: Any, name: str, least: int = 1) -> None:
    """Raise unless an option is a whole number from ``least`` up."""
    if not isinstance(value, int | np.integer) or value < min(least, 1):
        kind = "a positive whole number" if least > 0 else "a whole number from 0 up"
        raise ValueError(f"{name} must be {kind}, not {value!r}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")


def check_alpha(alpha: float) -> None:
    """Raise unless ``alpha`` can be the share that an interval leaves out."""
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must be between 0 and 1 (0.05 for a 95% interval), not {alpha}.")


def reject(bad: Any, values: Any, index: pd.Index, subject: str, remedy: str) -> None:
    """Raise a ``ValueError`` that names the first row and value where ``bad`` holds, if any."""
    if bad.any():
        rows = np.flatnonzero(bad)
        value = np.asarray(values, dtype=object)[rows[0]]
        others = f" (the first of {len(rows)} such rows)" if len(rows) > 1 else ""
        raise ValueError(
            f"{subject} is {show(value)} in row {show(index[rows[0]])}{others}. {remedy}"
        )


def counted(count: int, noun: str) -> str:
    """Write a count with its noun, as in "1 level" or "2,000 levels"."""
    return f"{count:,} {noun}{'s' * bool(count != 1)}"
