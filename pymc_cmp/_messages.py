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
from typing import NamedTuple, ParamSpec, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# The digits of a decimal number that a float always keeps.
_FULL_PRECISION = 15

# Within a call that `warns_once`, the warnings given so far, without their numbers.
_GIVEN: ContextVar[set[str]] = ContextVar("warnings given")
# A number or a list of them, as `listing` writes it.
_NUMBERS = re.compile(r"(?<!\w)-?\d[\d.,e+\- ]*(and \d+ more)?")
# The kinds of warning that are `muted`.
_MUTED: ContextVar[tuple[type[Warning], ...]] = ContextVar("muted", default=())


class Caller(NamedTuple):
    """The user's code that called into this package."""

    frame: FrameType
    stacklevel: int  # as `warnings.warn` counts it, from the function that asked


def caller() -> Caller:
    """Return the nearest frame on the stack that is outside this package."""
    frame = inspect.currentframe()
    assert frame is not None
    stacklevel = 0
    while frame.f_back and _is_ours(frame):
        frame = frame.f_back
        stacklevel += 1
    return Caller(frame, stacklevel)


def _is_ours(frame: FrameType) -> bool:
    module = frame.f_globals.get("__name__", "")
    return module.partition(".")[0] == "pymc_cmp"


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
        warnings.warn(message, stacklevel=caller().stacklevel)


@contextmanager
def muted(*categories: type[Warning]) -> Iterator[None]:
    """Keep `warn` from issuing some kinds of warning. Unlike a filter, this holds in one thread."""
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


def show(value: object) -> str:
    """Write a value as the user would type it."""
    if isinstance(value, np.generic):
        value = value.item()
    return f"{value:.{_FULL_PRECISION}g}" if isinstance(value, float) else repr(value)


def as_label(value: object, digits: int = 6) -> str:
    """Write a value, or a combination of them, as a table or an axis shows it."""
    if isinstance(value, tuple):
        return " ".join(as_label(part, digits) for part in value)
    if isinstance(value, float):
        precision = _FULL_PRECISION if value.is_integer() else digits
        return f"{value:.{precision}g}"
    return str(value).removesuffix(" 00:00:00")  # A date at midnight is just a day.


def listing(values: Iterable[object], limit: int = 8) -> str:
    """List the first ``limit`` values, and say how many more there are."""
    values = list(values)
    rest = f" and {len(values) - limit} more" if len(values) > limit else ""
    return ", ".join(map(show, values[:limit])) + rest


def suggestion(name: str, choices: Iterable[object]) -> str:
    """Offer the choice nearest to a misspelt name, or else list the choices."""
    by_lower_case = {str(choice).casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(name.casefold(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    return f"Choose from {listing(by_lower_case.values(), limit=20)}."


def check_positive_integer(value: object, name: str, least: int = 1) -> None:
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


def reject(
    bad: np.ndarray | pd.Series, values: ArrayLike, index: pd.Index, subject: str, remedy: str
) -> None:
    """Raise a ``ValueError`` that names the first bad row and its value, if there is one.

    ``bad``, ``values`` and the user's ``index`` have an entry for each row. The message reads
    "<subject> is <value> in row <label>. <remedy>".
    """
    if not bad.any():
        return
    bad_rows = np.flatnonzero(bad)
    first = bad_rows[0]
    value = np.asarray(values, dtype=object)[first]
    others = f" (the first of {len(bad_rows)} such rows)" if len(bad_rows) > 1 else ""
    raise ValueError(f"{subject} is {show(value)} in row {show(index[first])}{others}. {remedy}")


def counted(count: int, noun: str) -> str:
    """Write a count with its noun, as in "1 level" or "2,000 levels"."""
    ending = "" if count == 1 else "s"
    return f"{count:,} {noun}{ending}"
