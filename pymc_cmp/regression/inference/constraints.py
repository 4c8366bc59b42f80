"""Read a linear hypothesis, in any of the forms that statsmodels takes."""

import ast
import re
from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_cmp._messages import listing, suggestion
from pymc_cmp.regression.formula import canonical


class Constraints(NamedTuple):
    """The hypothesis ``matrix @ params = values``, with a label for each row."""

    matrix: np.ndarray
    values: np.ndarray
    labels: list[str]


def read_constraints(given: Any, names: list[str]) -> Constraints:
    """Read text, a list of texts, a dict of values, a matrix, or a matrix with its values."""
    if isinstance(given, Mapping):
        given = [f"{name} = {float(value)!r}" for name, value in given.items()]
    texts = [given] if isinstance(given, str) else given
    if isinstance(texts, list | tuple) and texts and all(isinstance(x, str) for x in texts):
        rows = np.array([row for text in texts for row in _parse(text, names)])
        matrix, values = rows[:, :-1], 0.0 - rows[:, -1]
    else:
        matrix, values = _numbers(given, names)
    if not (np.isfinite(matrix).all() and np.isfinite(values).all() and matrix.any(axis=1).all()):
        raise ValueError("Each constraint needs a parameter, and finite numbers, as in 'x = 0'.")
    labels = [_label(row, value, names) for row, value in zip(matrix, values, strict=True)]
    return Constraints(matrix, values, labels)


def _numbers(given: Any, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    matrix, values = given if isinstance(given, tuple) and len(given) == 2 else (given, 0.0)
    if isinstance(matrix, pd.Series | pd.DataFrame):
        matrix = matrix.to_frame().T if isinstance(matrix, pd.Series) else matrix
        if isinstance(values, pd.Series) and set(values.index) == set(matrix.index):
            values = values if values.index.equals(matrix.index) else values[matrix.index]
        matrix = by_name(matrix, names)
    try:
        matrix = np.atleast_2d(np.array(matrix, float))
        values = np.broadcast_to(np.ravel(np.array(values, float)), len(matrix))
    except (TypeError, ValueError):
        matrix = np.empty((0, 0))
    if matrix.shape[1:] != (len(names),) or not len(matrix):
        raise ValueError(
            f"A hypothesis is text, such as 'x = 0'; or a matrix with {len(names)} columns, "
            f"for params ({listing(names)}); or a tuple of that and a value for each row."
        )
    return matrix, np.asarray(values)


def by_name(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Order a frame's columns as the parameters, with 0 for those left out, if it names any."""
    spelt = {canonical(name): name for name in names}
    found = [x if x in names else spelt.get(canonical(x)) for x in frame.columns]
    if not any(found):
        return frame
    for label, name in zip(frame.columns, found, strict=True):
        if name is None or found.count(name) > 1:
            raise ValueError(
                f"The label {label!r} is not a parameter, or is there twice. "
                f"{suggestion(str(label), names)}"
            )
    return frame.set_axis(found, axis=1).reindex(columns=names, fill_value=0.0)


def _parse(text: str, names: list[str]) -> list[np.ndarray]:
    """Read a text as it stands or, failing that, with its terms spelt as in a formula."""
    try:
        return _read(text, names, text, names)
    except ValueError:
        return _read(canonical(text), [canonical(name) for name in names], text, names)


def _read(text: str, names: list[str], given: str, choices: list[str]) -> list[np.ndarray]:
    """Return a row for each equation: the weight of each parameter, and then the constant."""
    squeezed = {re.sub(r"\s", "", name): j for j, name in enumerate(names)}
    # Names hold brackets, signs and commas of their own, so each is replaced whole, longest first.
    spellings = sorted(squeezed, key=len, reverse=True)
    pattern = "|".join(r"\s*".join(map(re.escape, name)) for name in spellings)
    places = squeezed | {name: j for j, name in enumerate(names)}
    code = re.sub(
        rf"(?<![\w.])(?:{pattern})(?![\w.])",
        lambda found: f"_{places.get(found[0], places[''.join(found[0].split())])}_",
        text,
    )
    try:
        tree = ast.parse(re.sub("=+", "==", code).strip() + ",", mode="eval").body
        assert isinstance(tree, ast.Tuple)
        return [row for part in tree.elts for row in _equations(part, len(names))]
    except (SyntaxError, AssertionError, _Unreadable):
        words = [w for w in re.split(r"[=,+*/-]", text) if re.search("[^\\W\\d]", w)]
        unknown = [w.strip() for w in words if not re.fullmatch(rf"[\s(]*(?:{pattern})[\s)]*", w)]
        hint = suggestion(unknown[0], choices) if unknown else ""
        raise ValueError(
            f"Cannot read the hypothesis {given!r}. It must be linear in the names of params, as "
            f"in 'a = 0, b = 2 * c'. {hint}".strip()
        ) from None


class _Unreadable(Exception):
    pass


def _equations(node: ast.expr, size: int) -> list[np.ndarray]:
    if not isinstance(node, ast.Compare):
        return [_linear(node, size)]
    if not all(isinstance(op, ast.Eq) for op in node.ops):
        raise _Unreadable
    sides = [_linear(side, size) for side in (node.left, *node.comparators)]
    return [left - right for left, right in pairwise(sides)]


def _linear(node: ast.expr, size: int) -> np.ndarray:
    match node:
        case ast.Name(id=name) if re.fullmatch(r"_\d+_", name) and int(name[1:-1]) < size:
            return 1.0 * (np.arange(size + 1) == int(name[1:-1]))
        case ast.Constant(value=int() | float() as value):
            return np.append(np.zeros(size), value)
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as op):
            return _linear(node.operand, size) * (-1 if isinstance(op, ast.USub) else 1)
        case ast.BinOp(op=op):
            a, b = _linear(node.left, size), _linear(node.right, size)
            if isinstance(op, ast.Add | ast.Sub):
                return a + b if isinstance(op, ast.Add) else a - b
            if isinstance(op, ast.Mult) and not (a[:-1].any() and b[:-1].any()):
                return a * b[-1] if a[:-1].any() else b * a[-1]
            if isinstance(op, ast.Div) and b[-1] and not b[:-1].any():
                return a / b[-1]
    raise _Unreadable


def _label(row: np.ndarray, value: float, names: list[str]) -> str:
    parts = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):g} * '}{name}"
        for weight, name in zip(row, names, strict=True)
        if weight
    ]
    return f"{' '.join(parts).removeprefix('+ ')} = {value:g}"
