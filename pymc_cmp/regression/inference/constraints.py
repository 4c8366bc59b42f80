"""Read a linear hypothesis, in any of the forms that statsmodels takes.

A text such as ``"a = 0, b = 2 * c"`` is read by Python's own parser, and is never run. Each
parameter's name is first replaced by a placeholder, ``_0_``, ``_1_`` and so on. Each side of an
equation then becomes a *linear form*: a vector with the weight of each parameter and, last, a
constant.
"""

import ast
import re
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple, TypeAlias, TypeGuard

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_cmp._messages import listing, suggestion
from pymc_cmp.regression.formula import canonical

Hypothesis: TypeAlias = (
    str | Sequence[str] | Mapping[str, float] | ArrayLike | tuple[ArrayLike, ArrayLike]
)
"""Text, several texts, a value for each of some parameters, a matrix, or a matrix with values."""


class Constraints(NamedTuple):
    """The hypothesis ``matrix @ params = values``, with a label for each row."""

    matrix: np.ndarray
    values: np.ndarray
    labels: list[str]


class _NotLinear(Exception):
    """An expression is not a linear equation in the parameters."""


def read_constraints(hypothesis: Hypothesis, names: list[str]) -> Constraints:
    """Read a hypothesis on the parameters that have these names."""
    if isinstance(hypothesis, Mapping):
        hypothesis = [f"{name} = {float(value)!r}" for name, value in hypothesis.items()]
    elif isinstance(hypothesis, str):
        hypothesis = [hypothesis]

    if _is_list_of_texts(hypothesis):
        forms = np.array([form for text in hypothesis for form in _read_text(text, names)])
        matrix = forms[:, :-1]
        values = 0.0 - forms[:, -1]  # Negation would give -0.0, which shows in a label.
    else:
        matrix, values = _read_numbers(hypothesis, names)

    is_finite = np.isfinite(matrix).all() and np.isfinite(values).all()
    if not (is_finite and matrix.any(axis=1).all()):
        raise ValueError("Each constraint needs a parameter, and finite numbers, as in 'x = 0'.")
    labels = [_label(row, value, names) for row, value in zip(matrix, values, strict=True)]
    return Constraints(matrix, values, labels)


def _is_list_of_texts(hypothesis: Hypothesis) -> TypeGuard[Sequence[str]]:
    if not isinstance(hypothesis, list | tuple) or not hypothesis:
        return False
    return all(isinstance(entry, str) for entry in hypothesis)


def _read_numbers(hypothesis: Hypothesis, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return the matrix and the values of a hypothesis that is given in numbers."""
    left = hypothesis
    right: ArrayLike = 0.0
    if isinstance(hypothesis, tuple) and len(hypothesis) == 2:
        left, right = hypothesis
    if isinstance(left, pd.Series):
        left = left.to_frame().T
    if isinstance(left, pd.DataFrame):
        if isinstance(right, pd.Series):
            right = _in_order_of(right, left.index)
        left = by_name(left, names)
    try:
        matrix = np.atleast_2d(np.array(left, float))
        values = np.broadcast_to(np.ravel(np.array(right, float)), len(matrix))
        is_valid = matrix.shape[1:] == (len(names),) and len(matrix) > 0
    except (TypeError, ValueError):
        is_valid = False
    if not is_valid:
        raise ValueError(
            f"A hypothesis is text, such as 'x = 0'; or a matrix with {len(names)} columns, "
            f"for params ({listing(names)}); or a tuple of that and a value for each row."
        )
    return matrix, values


def _in_order_of(values: pd.Series, labels: pd.Index) -> pd.Series:
    """Put values in the order of some labels if they have just those, and else leave them."""
    if set(values.index) == set(labels) and not values.index.equals(labels):
        return values[labels]
    return values


def by_name(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Put a frame's columns in the order of the parameters, with 0 for any that it leaves out.

    A frame whose columns name no parameter is returned as it is, to be read by position.
    """
    by_spelling = {canonical(name): name for name in names}
    matches = [
        label if label in names else by_spelling.get(canonical(label)) for label in frame.columns
    ]
    if not any(matches):
        return frame
    for label, name in zip(frame.columns, matches, strict=True):
        if name is None or matches.count(name) > 1:
            raise ValueError(
                f"The label {label!r} is not a parameter, or is there twice. "
                f"{suggestion(str(label), names)}"
            )
    return frame.set_axis(matches, axis=1).reindex(columns=names, fill_value=0.0)


def _read_text(text: str, names: list[str]) -> list[np.ndarray]:
    """Return a linear form for each equation in a text, which says that the form is 0.

    The text is tried as it stands, and then with its terms spelt as in a formula, so that
    ``I(x^2)`` finds ``I(x ** 2)``.
    """
    try:
        return _parse(text, names)
    except (SyntaxError, ValueError, _NotLinear):
        respelt_text = canonical(text)
        respelt_names = [canonical(name) for name in names]
    try:
        return _parse(respelt_text, respelt_names)
    except (SyntaxError, _NotLinear):
        unknown = _unknown_words(respelt_text, respelt_names)
        hint = suggestion(unknown[0], names) if unknown else ""
        raise ValueError(
            f"Cannot read the hypothesis {text!r}. It must be linear in the names of params, as "
            f"in 'a = 0, b = 2 * c'. {hint}".strip()
        ) from None


def _without_spaces(text: str) -> str:
    return re.sub(r"\s", "", text)


def _pattern_of_names(names: list[str]) -> str:
    """Return a regular expression for any of the names, with any spaces within it.

    The longest come first, so that ``a:b`` is not taken for ``a``.
    """
    longest_first = sorted(map(_without_spaces, names), key=len, reverse=True)
    return "|".join(r"\s*".join(map(re.escape, name)) for name in longest_first)


def _parse(text: str, names: list[str]) -> list[np.ndarray]:
    """Return the linear forms of a text whose parameters are spelt as in ``names``."""
    # Two names may differ only in their spaces, so an exact match is preferred.
    positions = {_without_spaces(name): j for j, name in enumerate(names)}
    positions |= {name: j for j, name in enumerate(names)}

    def placeholder(match: re.Match[str]) -> str:
        name = match[0] if match[0] in positions else _without_spaces(match[0])
        return f"_{positions[name]}_"

    # Names hold brackets, signs and commas of their own, so each is replaced whole.
    code = re.sub(rf"(?<![\w.])(?:{_pattern_of_names(names)})(?![\w.])", placeholder, text)
    code = re.sub("=+", "==", code).strip() + ","  # The comma makes a tuple even of one equation.
    tree = ast.parse(code, mode="eval").body
    if not isinstance(tree, ast.Tuple):
        raise _NotLinear
    return [form for node in tree.elts for form in _equations(node, len(names))]


def _unknown_words(text: str, names: list[str]) -> list[str]:
    """Return the pieces between a text's operators that have a letter, but are no parameter."""
    name_in_brackets = rf"[\s(]*(?:{_pattern_of_names(names)})[\s)]*"
    words = [piece for piece in re.split(r"[=,+*/-]", text) if re.search(r"[^\W\d]", piece)]
    return [word.strip() for word in words if not re.fullmatch(name_in_brackets, word)]


def _equations(node: ast.expr, n_params: int) -> list[np.ndarray]:
    """Return a linear form for each equals sign in ``a = b = c``. A bare ``a`` means ``a = 0``."""
    if not isinstance(node, ast.Compare):
        return [_linear_form(node, n_params)]
    if not all(isinstance(operator, ast.Eq) for operator in node.ops):
        raise _NotLinear
    sides = [_linear_form(side, n_params) for side in (node.left, *node.comparators)]
    return [left - right for left, right in pairwise(sides)]


def _linear_form(node: ast.expr, n_params: int) -> np.ndarray:
    """Return the weight of each parameter in an expression and, last, its constant."""
    match node:
        case ast.Name(id=name) if re.fullmatch(r"_\d+_", name) and int(name[1:-1]) < n_params:
            form = np.zeros(n_params + 1)
            form[int(name[1:-1])] = 1.0
            return form
        case ast.Constant(value=int() | float() as value):
            return np.append(np.zeros(n_params), value)
        case ast.UnaryOp(op=ast.UAdd()):
            return _linear_form(node.operand, n_params)
        case ast.UnaryOp(op=ast.USub()):
            return -_linear_form(node.operand, n_params)
        case ast.BinOp():
            left = _linear_form(node.left, n_params)
            right = _linear_form(node.right, n_params)
            return _combine(left, node.op, right)
    raise _NotLinear


def _combine(left: np.ndarray, operator: ast.operator, right: np.ndarray) -> np.ndarray:
    """Apply an arithmetic operator to two linear forms, if the result is linear."""
    is_left_constant = not left[:-1].any()
    is_right_constant = not right[:-1].any()
    match operator:
        case ast.Add():
            return left + right
        case ast.Sub():
            return left - right
        case ast.Mult() if is_left_constant:
            return right * left[-1]
        case ast.Mult() if is_right_constant:
            return left * right[-1]
        case ast.Div() if is_right_constant and right[-1] != 0:
            return left / right[-1]
    raise _NotLinear


def _label(weights: np.ndarray, value: float, names: list[str]) -> str:
    """Write one constraint, as in ``a - 2 * b = 0``."""
    terms = []
    for weight, name in zip(weights, names, strict=True):
        if weight:
            sign = "-" if weight < 0 else "+"
            multiple = "" if abs(weight) == 1 else f"{abs(weight):g} * "
            terms.append(f"{sign} {multiple}{name}")
    return f"{' '.join(terms).removeprefix('+ ')} = {value:g}"
