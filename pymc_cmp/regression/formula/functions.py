"""The names that a formula knows, and what kind of function each is.

A function's kind says what `expression` must hand it, and what `other_rows` may take on trust.
"""

import ast
from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from numpy.typing import ArrayLike

from pymc_cmp._private.formulaic import unwrap
from pymc_cmp.regression.formula import factors, splines, weighted

# R's seq() counts a last step that falls short by less than this share of a step.
_STEP_ROUNDING = 1e-10


def c(*values: ArrayLike) -> np.ndarray:
    """Join values into a vector."""
    return np.concatenate([np.ravel(value) for value in values])


def seq(
    start: float, to: float, by: float | None = None, length_out: int | None = None
) -> np.ndarray:
    """Return evenly spaced numbers from ``start``, up to and including ``to``."""
    if length_out is not None:
        return np.linspace(start, to, length_out)
    if by is None:
        by = 1 if to >= start else -1
    n_steps = int((to - start) / by + _STEP_ROUNDING)
    return start + by * np.arange(n_steps + 1)


def log(x: ArrayLike, base: float | None = None) -> ArrayLike:
    """Return the logarithm, by default the natural one."""
    if base is None:
        return np.log(x)
    return np.log(x) / np.log(base)


def ifelse(test: ArrayLike, yes: ArrayLike, no: ArrayLike) -> pd.Series:
    """Choose between two values in each row. Text makes a factor, and a missing test a gap."""
    test = np.asarray(test, dtype=float)
    chosen = pd.Series(np.where(test != 0, unwrap(yes), unwrap(no)))
    return chosen.mask(np.isnan(test))


def isin(values: ArrayLike, table: ArrayLike) -> pd.Series:
    """Return R's ``values %in% table``, which compares numbers with text as text."""
    column = pd.Series(unwrap(values))
    table = np.ravel(table)
    column_is_numeric = column.dtype.kind in "biuf"
    table_is_numeric = table.dtype.kind in "biuf"
    if column_is_numeric != table_is_numeric:
        return factors.as_character(column).isin(factors.as_character(table))
    return column.isin(table)


def logical_not(values: ArrayLike) -> ArrayLike:
    """Return R's ``!values``."""
    return np.logical_not(values)


def pmin(*values: ArrayLike) -> ArrayLike:
    """Return the least value in each row."""
    return reduce(np.minimum, values)


def pmax(*values: ArrayLike) -> ArrayLike:
    """Return the greatest value in each row."""
    return reduce(np.maximum, values)


# These mean the same whatever the user has defined. No name may be added: it would hide theirs.
# formulaic's are not all functions: they include np, and the classes of contrasts.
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
FROM_R: dict[str, Callable[..., object]] = {
    # Vectors and logic
    "c": c,
    "seq": seq,
    "ifelse": ifelse,
    "isin": isin,
    "logical_not": logical_not,
    # Arithmetic
    "pmin": pmin,
    "pmax": pmax,
    "log1p": np.log1p,
    "expm1": np.expm1,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "tanh": np.tanh,
    "floor": np.floor,
    "trunc": np.trunc,
    "sign": np.sign,
    "ceiling": np.ceil,
    # Splines and factors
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
    # Statistics
    "mean": weighted.mean,
    "median": weighted.median,
    "sd": weighted.sd,
    "quantile": weighted.quantile,
}

# These give way to a column too.
CONSTANTS = {"TRUE": True, "FALSE": False, "Inf": np.inf, "pi": np.pi}
# These count only as the value of a keyword, as in raw=T, being likely names of columns.
OPTIONS = {"T": True, "F": False}

_FACTOR_MAKERS = [factors.factor, factors.ordered, factors.relevel]
_SPLINES = [splines.bs, splines.cc, splines.cr, splines.ns]
_SCALINGS = [weighted.center, weighted.scale, weighted.standardize, weighted.poly]
_FORMULAIC_SCALINGS = [TRANSFORMS[name] for name in ("center", "scale", "standardize", "poly")]
_STATISTICS = [weighted.mean, weighted.median, weighted.sd, weighted.quantile]
_WITH_SETTINGS = [*_FACTOR_MAKERS, *_SPLINES, *_SCALINGS, *_FORMULAIC_SCALINGS, factors.cut, isin]
_ELEMENTWISE = [
    TRANSFORMS["I"],
    abs,
    np.clip,
    log,
    ifelse,
    logical_not,
    pmin,
    pmax,
    factors.interaction,
    factors.as_character,
    factors.as_numeric,
    factors.as_integer,
]


def _is_among(function: object, candidates: Iterable[object]) -> bool:
    """Test by identity, as a user's object may define ``==``."""
    return any(function is candidate for candidate in candidates)


def is_logic(function: object) -> bool:
    """Tell whether a function is what R's ``%in%`` or ``!`` becomes."""
    return function is isin or function is logical_not


def factor_arguments(function: object, arguments: list[ast.expr]) -> list[ast.expr]:
    """Return the positional arguments that a function reads as levels."""
    if function is factors.interaction:
        return arguments
    if _is_among(function, _FACTOR_MAKERS):
        return arguments[:1]
    return []


def takes_times(function: object) -> bool:
    """Tell whether a function's first argument may be times, which it is given as numbers."""
    return _is_among(function, [*_SPLINES, weighted.poly])


def has_settings(function: object) -> bool:
    """Tell whether a function's first argument is data, and all its others are settings.

    A setting that reads a column, as ``knots=median(x)`` does, keeps its value from training.
    """
    return _is_among(function, _WITH_SETTINGS)


def takes_weights(function: object) -> bool:
    """Tell whether a function learns from the rows, and is given their weights as ``_weights``."""
    return _is_among(function, [*_SPLINES, *_SCALINGS, *_STATISTICS])


def is_elementwise(function: object, n_arguments: int) -> bool:
    """Tell whether each row of a function's result comes from that row of its arguments alone."""
    if isinstance(function, np.ufunc):
        return function.signature is None  # One with a signature, like matmul, mixes rows.
    if function is np.where:
        return n_arguments == 3  # With one, it returns positions.
    return _is_among(function, _ELEMENTWISE)
