"""Find a term like ``I(x - x.mean())``, whose value in one row depends on the other rows.

Such a term would mean something else on new rows. The method is our own:

1. The syntax tree decides wherever it can. Arithmetic and the functions that we know are sound on
   any rows, and cost nothing here. A statistic of a column never is.
2. What remains, such as a user's function, is run. Its value in a training row must be the same
   alone, in other company and in another order.
3. At every prediction, the training rows and the new ones must keep their values when joined, and
   the new ones must pass step 2.
"""

import ast
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
import pandas as pd

from pymc_cmp._private.formulaic import unwrap
from pymc_cmp._threads import options_turn
from pymc_cmp.regression.formula import functions
from pymc_cmp.regression.formula.expression import Expression, run_once

# How many distinct training rows are run alone, once, at about 0.2 ms each.
_ALONE_IN_TRAINING = 256
# How many new rows are run alone, at each prediction.
_ALONE_IN_NEW = 16
# A function may use these to size its result, so they are not statistics until running says so.
_SIZE_ATTRIBUTES = ("shape", "size", "ndim")
# The rounding errors that a function may gather, as a matrix product does in another order.
_ROUNDINGS = 1000


class RowCheck:
    """Tells whether an expression means on new rows what it meant on the ``training`` rows."""

    def __init__(self, expression: Expression, training: pd.DataFrame) -> None:
        n_rows = len(training)
        self._trials: list[_Trial] = []
        # A setting with a value for each row is data, and would be frozen on the training rows.
        self._is_sound = not any(_length(value) == n_rows for value in expression.settings.values())
        for node in _unproven(expression, expression.root):
            frame = training[expression.reads(node)]
            values = _matrix_of(expression, node, frame)
            has_value_per_row = values is not None and len(values) == n_rows
            if frame.columns.empty:  # A constant, unless it has a value for each training row.
                if has_value_per_row and n_rows != 1:
                    self._is_sound = False
            elif values is None or not has_value_per_row or _has_statistic(expression, node, frame):
                self._is_sound = False
            else:
                trial = _Trial(expression, node, frame, values, _Tolerance(values))
                self._trials.append(trial)
                self._is_sound = self._is_sound and trial.stands_alone(_ALONE_IN_TRAINING)

    def passes(self, new: pd.DataFrame) -> bool:
        """Tell whether each of these rows gets a value that owes nothing to the others."""
        if not self._is_sound:
            return False
        return new.empty or all(trial.admits(new) for trial in self._trials)


def _unproven(expression: Expression, node: ast.expr) -> Iterator[ast.expr]:
    """Yield the largest parts of a syntax tree that are not known to work row by row."""
    inputs = _row_by_row_inputs(expression, node)
    if inputs is None:
        yield node
        return
    for part in inputs:
        yield from _unproven(expression, part)


def _row_by_row_inputs(expression: Expression, node: ast.expr) -> list[ast.expr] | None:
    """Return the inputs that a node combines row by row; None if it may do anything else."""
    if isinstance(node, ast.Constant) or _is_column(expression, node):
        return []
    if isinstance(node, ast.UnaryOp):
        return [node.operand]
    if isinstance(node, ast.BinOp) and not isinstance(node.op, ast.MatMult):
        return [node.left, node.right]
    if isinstance(node, ast.Compare):
        tests_membership = any(isinstance(sign, ast.In | ast.NotIn) for sign in node.ops)
        return None if tests_membership else [node.left, *node.comparators]
    if isinstance(node, ast.Call):
        return _row_by_row_arguments(expression, node)
    return None


def _row_by_row_arguments(expression: Expression, call: ast.Call) -> list[ast.expr] | None:
    """Return the arguments that a call combines row by row; None if it may do anything else."""
    if any(isinstance(argument, ast.Starred) for argument in call.args):
        return None
    function = expression.callees.get(call)
    arguments = call.args + [option.value for option in call.keywords]
    if functions.has_settings(function) and call.args:
        return call.args[:1]
    if functions.is_elementwise(function, len(arguments)):
        return arguments

    # g.map(table) and g.isin(table) look each row up, unless the table is made from the data.
    method = call.func
    is_look_up = (
        isinstance(method, ast.Attribute)
        and method.attr in ("map", "isin")
        and _is_column(expression, method.value)
    )
    if is_look_up and not any(expression.reads(argument) for argument in arguments):
        return []
    return None


def _is_column(expression: Expression, node: ast.expr) -> bool:
    return isinstance(node, ast.Name) and bool(expression.reads(node))


def _has_statistic(expression: Expression, root: ast.expr, frame: pd.DataFrame) -> bool:
    """Tell whether any part of a syntax tree, below its root, reduces a column to one number."""
    for node in run_once(root):
        if node is root or not isinstance(node, ast.Call | ast.Subscript):
            continue
        if _asks_for_size(expression, node) or not expression.reads(node):
            continue
        if isinstance(_attempt(expression, node, frame), float | int | np.number | np.bool_):
            return True
    return False


def _asks_for_size(expression: Expression, node: ast.expr) -> bool:
    """Tell whether a node is the like of ``len(x)`` or ``x.shape[0]``."""
    if expression.callees.get(node) is len:
        return True
    attributes = [part.attr for part in ast.walk(node) if isinstance(part, ast.Attribute)]
    return any(attribute in _SIZE_ATTRIBUTES for attribute in attributes)


class _Tolerance:
    """How far a result may move by rounding alone, judged from its matrix on the training rows."""

    def __init__(self, values: np.ndarray) -> None:
        self._eps = np.finfo(values.dtype if values.dtype.kind == "f" else float).eps
        finite = np.nan_to_num(values.astype(float), posinf=0, neginf=0)
        self._column_sizes = np.abs(finite).max(axis=0)
        self._column_ranges = np.ptp(finite, axis=0)

    def agree(self, actual: np.ndarray, expected: np.ndarray) -> bool:
        """Tell whether two matrices are equal to half their digits.

        Those are the digits of the value or, if that is less, of its column's range in training.
        So a large constant in a column does not hide a difference.
        """
        if actual.shape != expected.shape:
            return False
        if np.array_equal(actual, expected):
            return True
        actual = actual.astype(float)
        expected = expected.astype(float)
        sizes = np.nan_to_num(np.abs(expected), posinf=0)
        slack = np.sqrt(self._eps) * np.minimum(sizes, self._column_ranges)
        slack += _ROUNDINGS * self._eps * np.maximum(sizes, self._column_sizes)
        return bool(np.isclose(actual, expected, rtol=0, atol=slack, equal_nan=True).all())


@dataclass(frozen=True, eq=False)
class _Trial:
    """A part of an expression that only running can judge, with its ``values`` on a ``frame``."""

    expression: Expression
    node: ast.expr
    frame: pd.DataFrame
    values: np.ndarray
    tolerance: _Tolerance

    def stands_alone(self, most_single_rows: int) -> bool:
        """Tell whether rows keep their values when they are taken out of the frame."""
        return all(
            self._gives(self.frame.take(rows).reset_index(drop=True), self.values[rows])
            for rows in self._subsets(most_single_rows)
        )

    def admits(self, new: pd.DataFrame) -> bool:
        """Tell whether old and new rows keep their values when joined, and the new ones alone."""
        new = new[self.frame.columns]
        new_values = _matrix_of(self.expression, self.node, new)
        if new_values is None:
            return True  # The code fails on them, and building the design will say how.
        if new_values.shape != (len(new), self.values.shape[1]):
            return False
        joined = pd.concat([self.frame, new], ignore_index=True)
        if not self._gives(joined, np.concatenate([self.values, new_values])):
            return False
        return replace(self, frame=new, values=new_values).stands_alone(_ALONE_IN_NEW)

    def _gives(self, frame: pd.DataFrame, expected: np.ndarray) -> bool:
        """Tell whether the code gives the expected values on some rows."""
        actual = _matrix_of(self.expression, self.node, frame)
        # An honest function may refuse to run on so few rows.
        return actual is None or self.tolerance.agree(actual, expected)

    def _subsets(self, most_single_rows: int) -> Iterator[np.ndarray]:
        """Yield positions: all the rows reversed, each column's two halves, and single rows."""
        n_rows = len(self.frame)
        if n_rows == 1:
            return
        yield np.arange(n_rows)[::-1]

        orders = [_sorting_order(column) for _, column in self.frame.items()]
        for order in orders:
            for half in np.array_split(order, 2):
                yield np.sort(half)

        single_rows = np.flatnonzero(~self.frame.duplicated())
        if len(single_rows) > most_single_rows:
            # Spread them over the range of every column, of the input and of the result.
            orders += [_sorting_order(pd.Series(column)) for column in self.values.T]
            per_column = max(3, most_single_rows // len(orders))
            ranks = np.linspace(0, n_rows - 1, per_column).astype(int)
            single_rows = np.unique([order[ranks] for order in orders])
        yield from single_rows[:, None]


def _sorting_order(column: pd.Series) -> np.ndarray:
    """Return the positions that sort numbers, or that bring equal labels together."""
    if column.dtype.kind in "biuf":
        return np.argsort(column.to_numpy())
    codes, _ = pd.factorize(column)
    return np.argsort(codes)


def _attempt(expression: Expression, node: ast.expr, frame: pd.DataFrame) -> object:
    """Run code quietly, on rows that the user never asked about; None if it fails."""
    try:
        with options_turn, warnings.catch_warnings(action="ignore"):
            return unwrap(expression.run(node, frame))
    except Exception:
        return None


def _matrix_of(expression: Expression, node: ast.expr, frame: pd.DataFrame) -> np.ndarray | None:
    """Return the code's value as a matrix of numbers, or None. One number makes one row."""
    value = _attempt(expression, node, frame)
    if value is None:
        return None
    try:
        if isinstance(value, dict | pd.DataFrame):
            return np.column_stack([_as_numbers(unwrap(column)) for _, column in value.items()])
        array = _as_numbers(value)
    except (TypeError, ValueError):  # It is ragged, or holds containers.
        return None
    if len(frame) == 1 and array.ndim == 1:
        return array[None, :]  # A matrix of one row may have been squeezed.
    if not array.size:
        return array.reshape(0, 1)
    return array.reshape(len(array), -1)


def _as_numbers(value: object) -> np.ndarray:
    """Return a value as numbers, with a checksum for each label, as labels are slow to compare."""
    is_categorical = isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)
    array = pd.Series(value) if is_categorical else np.atleast_1d(np.asarray(value))
    if not is_categorical and array.dtype.kind in "biuf":
        return np.asarray(array)
    codes, labels = pd.factorize(array if array.ndim == 1 else array.ravel())
    checksums = [label if isinstance(label, Real) else _checksum(label) for label in labels]
    # A missing value has the code -1, which picks the NaN.
    return np.array([*checksums, np.nan], dtype=float)[codes].reshape(array.shape)


def _checksum(label: object) -> int:
    """Return 24 bits for a label: few enough that no two checksums agree to within rounding."""
    return zlib.crc32(str(label).encode()) >> 8


def _length(value: object) -> int | None:
    """Return the length of a column or an array; None for anything else."""
    if isinstance(value, pd.Series | np.ndarray) and value.ndim:
        return len(value)
    return None
