"""The names that a formula knows, and which of its functions work on each row alone."""

from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from numpy.typing import ArrayLike

from pymc_cmp._private.formulaic import unwrap
from pymc_cmp.regression.formula import factors, splines, weighted


def c(*values: ArrayLike) -> np.ndarray:
    """Join values into a vector."""
    return np.concatenate([np.ravel(value) for value in values])


def seq(
    start: float, to: float, by: float | None = None, length_out: int | None = None
) -> np.ndarray:
    """Return evenly spaced numbers, with both ends."""
    if length_out is not None:
        return np.linspace(start, to, length_out)
    by = (1 if to >= start else -1) if by is None else by
    return start + by * np.arange(int((to - start) / by + 1e-10) + 1)  # R's allowance for rounding.


def log(x: Any, base: float | None = None) -> Any:
    """Return the logarithm, by default the natural one."""
    return np.log(x) if base is None else np.log(x) / np.log(base)


def ifelse(test: ArrayLike, yes: ArrayLike, no: ArrayLike) -> pd.Series:
    """Choose between two values in each row. Text makes a factor."""
    test = np.asarray(test, dtype=float)
    return pd.Series(np.where(test != 0, unwrap(yes), unwrap(no))).mask(np.isnan(test))


def isin(values: ArrayLike, table: ArrayLike) -> pd.Series:
    """Return R's ``values %in% table``, which compares numbers with text as text."""
    column, table = pd.Series(unwrap(values)), np.ravel(table)
    if (column.dtype.kind in "biuf") != (table.dtype.kind in "biuf"):
        column, table = factors.as_character(column), factors.as_character(table)
    return column.isin(table)


def logical_not(values: ArrayLike) -> Any:
    """Return R's ``!values``."""
    return np.logical_not(values)


def pmin(*values: ArrayLike) -> Any:
    """Return the least value in each row."""
    return reduce(np.minimum, values)


def pmax(*values: ArrayLike) -> Any:
    """Return the greatest value in each row."""
    return reduce(np.maximum, values)


# These mean the same whatever the user has defined. No name may be added: it would hide theirs.
RESERVED: dict[str, Any] = TRANSFORMS | {
    "C": factors.factor,
    "factor": factors.factor,
    "offset": TRANSFORMS["I"],
    "sqrt": np.sqrt,
    "log": log,
    "center": weighted.center,
    "scale": weighted.scale,
    "standardize": weighted.standardize,
    "poly": weighted.poly,
    "bs": splines.bs,
    "cc": splines.cc,
    "cr": splines.cr,
    "cs": splines.cr,
}

# These give way to a function of the user's own.
FROM_R: dict[str, Any] = {
    **{f.__name__: f for f in (c, seq, ifelse, isin, logical_not, pmin, pmax)},
    **{f.__name__: f for f in (np.log1p, np.expm1, np.sin, np.cos, np.tan, np.tanh)},
    **{f.__name__: f for f in (np.floor, np.trunc, np.sign)},
    "ceiling": np.ceil,
    "ns": splines.ns,
    "cut": factors.cut,
    "relevel": factors.relevel,
    "interaction": factors.interaction,
    "ordered": factors.ordered,
    "as_ordered": factors.ordered,
    "as_character": factors.as_character,
    "as_numeric": factors.as_numeric,
    "as_double": factors.as_numeric,
    "as_integer": factors.as_integer,
    "mean": weighted.mean,
    "median": weighted.median,
    "sd": weighted.sd,
    "quantile": weighted.quantile,
}

# These give way to a column too. T and F count only as options, being likely names of columns.
CONSTANTS = {"TRUE": True, "FALSE": False, "Inf": np.inf, "pi": np.pi}
OPTIONS = {"T": True, "F": False}

_OF_LEVELS = [factors.factor, factors.ordered, factors.relevel]
_SPLINES = [splines.bs, splines.cc, splines.cr, splines.ns]
_SCALINGS = [weighted.center, weighted.scale, weighted.standardize, weighted.poly]
_STATISTICS = [weighted.mean, weighted.median, weighted.sd, weighted.quantile]
_WITH_SETTINGS = [
    *(*_OF_LEVELS, *_SPLINES, *_SCALINGS, factors.cut, isin),
    *(TRANSFORMS[name] for name in ("center", "scale", "standardize", "poly")),
]
_ELEMENTWISE = [
    *(TRANSFORMS["I"], abs, np.clip, log, ifelse, logical_not, pmin, pmax),
    *(factors.interaction, factors.as_character, factors.as_numeric, factors.as_integer),
]


def _is_among(function: object, known: list[Any]) -> bool:
    return any(function is other for other in known)  # A user's object may define ==.


def is_logic(function: object) -> bool:
    """Whether it is what ``%in%`` or ``!`` becomes."""
    return function is isin or function is logical_not


def factor_arguments(function: object) -> slice:
    """Say which of a function's arguments it reads as levels."""
    return slice(None if function is factors.interaction else int(_is_among(function, _OF_LEVELS)))


def takes_times(function: object) -> bool:
    """Whether its first argument may be dates, durations or periods, which it takes as numbers."""
    return _is_among(function, [*_SPLINES, weighted.poly])


def has_settings(function: object) -> bool:
    """Whether it transforms each value of its first argument, and the others only say how."""
    return _is_among(function, _WITH_SETTINGS)


def takes_weights(function: object) -> bool:
    """Whether it learns from the rows, and is given their weights as ``_weights``."""
    return _is_among(function, [*_SPLINES, *_SCALINGS, *_STATISTICS])


def is_elementwise(function: object, arguments: int) -> bool:
    """Whether each row of its result comes from that row of its arguments alone."""
    if isinstance(function, np.ufunc):
        return function.signature is None
    return _is_among(function, _ELEMENTWISE) or (function is np.where and arguments == 3)
