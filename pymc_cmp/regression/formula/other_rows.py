"""Find a term like ``I(x - x.mean())``, whose value in one row depends on the other rows.

The code decides wherever it can. Arithmetic and the functions that we know are sound on any rows,
and cost nothing here; a statistic of a column never is. What remains, such as a user's function,
is run. Its value in a row must be the same alone, in other company and in another order; and,
at every prediction, the training rows and the new ones must keep their values when joined.
"""

import ast
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmp._private.formulaic import unwrap
from pymc_cmp._threads import options_turn
from pymc_cmp.regression.formula import functions
from pymc_cmp.regression.formula.expression import Expression, run_once

# How many distinct rows are run alone, at about 0.2 ms each: once for the training rows, and at
# each prediction for the new ones. Beyond that many, they are spread over every column's range.
_ALONE_IN_TRAINING, _ALONE_IN_NEW = 256, 16
# A function may use these to size its result, so they are not statistics until running says so.
_SIZES = ("shape", "size", "ndim")
# The rounding errors that a function may gather, as a matrix product does in another order.
_ROUNDINGS = 1000


class RowCheck:
    """Tells whether an expression means on new rows what it meant on the ``training`` rows."""

    def __init__(self, expression: Expression, training: pd.DataFrame) -> None:
        self._parts: list[_Part] = []
        rows = len(training)
        self._is_sound = not any(_length(v) == rows for v in expression.settings.values())
        for node in _unproven(expression, expression.root):
            frame = training[expression.reads(node)]
            values = _table(expression, node, frame)
            if frame.columns.empty:  # A constant, unless it has a value for each training row.
                self._is_sound &= values is None or len(values) != rows or rows == 1
            elif values is None or len(values) != rows or _has_statistic(expression, node, frame):
                self._is_sound = False
            else:
                self._parts.append(part := _Part(expression, node, frame, values, _Scale(values)))
                self._is_sound = self._is_sound and part.stands_alone(_ALONE_IN_TRAINING)

    def passes(self, new: pd.DataFrame) -> bool:
        """Whether each of these rows gets a value that owes nothing to the others."""
        return self._is_sound and (new.empty or all(part.admits(new) for part in self._parts))


def _unproven(expression: Expression, node: ast.expr) -> Iterator[ast.expr]:
    """Yield the largest parts of a tree that are not known to work row by row."""
    inputs: list[ast.expr] | None = None
    if isinstance(node, ast.Constant) or (isinstance(node, ast.Name) and expression.reads(node)):
        inputs = []
    elif isinstance(node, ast.UnaryOp):
        inputs = [node.operand]
    elif isinstance(node, ast.BinOp) and not isinstance(node.op, ast.MatMult):
        inputs = [node.left, node.right]
    elif isinstance(node, ast.Compare):
        if not any(isinstance(sign, ast.In | ast.NotIn) for sign in node.ops):
            inputs = [node.left, *node.comparators]
    elif isinstance(node, ast.Call) and not any(isinstance(a, ast.Starred) for a in node.args):
        function, arguments = expression.callees.get(node), node.args
        arguments = arguments + [option.value for option in node.keywords]
        if functions.has_settings(function) and node.args:
            inputs = node.args[:1]
        elif functions.is_elementwise(function, len(arguments)):
            inputs = arguments
        elif isinstance(node.func, ast.Attribute) and node.func.attr in ("map", "isin"):
            owner = node.func.value
            if isinstance(owner, ast.Name) and expression.reads(owner):
                inputs = None if any(map(expression.reads, arguments)) else []
    if inputs is None:
        yield node
    for part in inputs or []:
        yield from _unproven(expression, part)


def _has_statistic(expression: Expression, root: ast.expr, frame: pd.DataFrame) -> bool:
    """Whether any part of a tree reduces a column to one number."""
    for node in run_once(root):
        if node is root or not isinstance(node, ast.Call | ast.Subscript):
            continue
        is_size = expression.callees.get(node) is len or any(
            isinstance(part, ast.Attribute) and part.attr in _SIZES for part in ast.walk(node)
        )
        if is_size or not expression.reads(node):
            continue
        if isinstance(_attempt(expression, node, frame), float | int | np.number | np.bool_):
            return True
    return False


class _Scale:
    """How large each column of the training values is, and how widely it varies."""

    def __init__(self, values: np.ndarray) -> None:
        self._eps = np.finfo(values.dtype if values.dtype.kind == "f" else float).eps
        finite = np.nan_to_num(values.astype(float), posinf=0, neginf=0)
        self._size, self._spread = np.abs(finite).max(axis=0), np.ptp(finite, axis=0)

    def agree(self, found: np.ndarray, expected: np.ndarray) -> bool:
        """Whether two matrices are equal to half their digits, not counting a common level."""
        if found.shape != expected.shape:
            return False
        if np.array_equal(found, expected):
            return True
        found, expected = found.astype(float), expected.astype(float)
        size = np.nan_to_num(np.abs(expected), posinf=0)
        slack = np.sqrt(self._eps) * np.minimum(size, self._spread)
        slack += _ROUNDINGS * self._eps * np.maximum(size, self._size)
        return bool(np.isclose(found, expected, rtol=0, atol=slack, equal_nan=True).all())


@dataclass(frozen=True, eq=False)
class _Part:
    """Code that only running can judge, with its ``values`` on a ``frame``."""

    expression: Expression
    node: ast.expr
    frame: pd.DataFrame
    values: np.ndarray
    scale: _Scale

    def stands_alone(self, limit: int) -> bool:
        """Whether rows keep their values when they are taken out of the frame."""
        return all(
            self._gives(self.frame.take(rows).reset_index(drop=True), self.values[rows])
            for rows in self._subsets(limit)
        )

    def admits(self, new: pd.DataFrame) -> bool:
        """Whether new rows and ours keep their values when joined, and the new ones alone."""
        new = new[self.frame.columns]
        if (values := _table(self.expression, self.node, new)) is None:
            return True  # The code fails on them, and building the design will say how.
        if values.shape != (len(new), self.values.shape[1]):
            return False
        joined = pd.concat([self.frame, new], ignore_index=True)
        if not self._gives(joined, np.concatenate([self.values, values])):
            return False
        return replace(self, frame=new, values=values).stands_alone(_ALONE_IN_NEW)

    def _gives(self, frame: pd.DataFrame, expected: np.ndarray) -> bool:
        found = _table(self.expression, self.node, frame)
        # An honest function may refuse to run on so few rows.
        return found is None or self.scale.agree(found, expected)

    def _subsets(self, limit: int) -> Iterator[np.ndarray]:
        """Yield the rows reversed; each column's lower and upper half; and single rows."""
        size = len(self.frame)
        if size == 1:
            return
        yield np.arange(size)[::-1]
        orders = [_order(column) for _, column in self.frame.items()]
        for order in orders:
            yield from map(np.sort, np.array_split(order, 2))
        rows = np.flatnonzero(~self.frame.duplicated())
        if len(rows) > limit:
            orders += [_order(pd.Series(column)) for column in self.values.T]
            ranks = np.linspace(0, size - 1, max(3, limit // len(orders))).astype(int)
            rows = np.unique([order[ranks] for order in orders])
        yield from rows[:, None]


def _order(column: pd.Series) -> np.ndarray:
    keys = column.to_numpy() if column.dtype.kind in "biuf" else pd.factorize(column)[0]
    return np.argsort(keys)


def _attempt(expression: Expression, node: ast.expr, frame: pd.DataFrame) -> object:
    """Run code quietly, on rows that the user never asked about; None if it fails."""
    try:
        with options_turn, warnings.catch_warnings(action="ignore"):
            return unwrap(expression.run(node, frame))
    except Exception:
        return None


def _table(expression: Expression, node: ast.expr, frame: pd.DataFrame) -> np.ndarray | None:
    """Return the code's value as a matrix of numbers; one number makes one row."""
    if (value := _attempt(expression, node, frame)) is None:
        return None
    try:
        if isinstance(value, dict | pd.DataFrame):
            return np.column_stack([_numbers(unwrap(column)) for _, column in value.items()])
        array = _numbers(value)
    except (TypeError, ValueError):  # It is ragged, or holds containers.
        return None
    if len(frame) == 1 and array.ndim == 1:
        return array[None, :]  # It may have been squeezed.
    return array.reshape(len(array), -1) if array.size else array.reshape(0, 1)


def _numbers(value: Any) -> np.ndarray:
    """Stand a checksum in for each label, as a million labels are slow to compare."""
    if not isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
        value = np.atleast_1d(np.asarray(value))
        if value.dtype.kind in "biuf":
            return value
    codes, distinct = pd.factorize(value if value.ndim == 1 else value.ravel())
    # 24 bits are few enough that no two checksums agree to within rounding.
    sums = [v if isinstance(v, Real) else zlib.crc32(str(v).encode()) >> 8 for v in distinct]
    return np.array([*sums, np.nan], dtype=float)[codes].reshape(value.shape)


def _length(value: object) -> int | None:
    return len(value) if isinstance(value, pd.Series | np.ndarray) and value.ndim else None
