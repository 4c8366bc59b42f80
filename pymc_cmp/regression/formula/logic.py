"""Read ``x > 0 & z < 1`` as R does. Python would first compute ``0 & z``, and then fail.

Python's ``and`` and ``or`` bind as R's ``&`` and ``|`` do. So such a comparison is written out with
those words and parsed again, and then each word becomes a call of NumPy's logical function.

No formula that works as Python changes its meaning. Only two things are regrouped: a chain of
comparisons, which between columns is an error in Python, and a comparison beside R's ``%in%`` or
``!``, which Python lacks.
"""

import ast
from collections.abc import Container
from typing import cast

NUMPY = "_logic_"
"""The name by which a regrouped tree reaches NumPy. Whoever runs the tree must define it."""

_WORDS: dict[type[ast.operator], str] = {ast.BitOr: "or", ast.BitAnd: "and"}
_LOOSEST_FIRST = (ast.BitOr, ast.BitAnd)
_SIGNS = {ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}


def regroup(
    root: ast.expr, untouched: tuple[type[ast.AST], ...], r_operators: Container[ast.AST]
) -> ast.expr:
    """Return a syntax tree with its comparisons grouped as R would group them.

    Nothing changes inside the ``untouched`` kinds of node. ``r_operators`` holds the calls that
    stand for R's ``%in%`` and ``!``.
    """
    if not any(_is_written_as_in_r(node, r_operators) for node in ast.walk(root)):
        return root
    return cast(ast.expr, _Regrouper(untouched, r_operators).visit(root))


def is_half_bracketed(root: ast.expr) -> bool:
    """Tell whether a tree holds the like of ``(z < 1) & x > 0``, which Python groups otherwise."""
    for node in ast.walk(root):
        if not isinstance(node, ast.Compare):
            continue
        # The operands on either side, going outwards from the comparison's sign.
        leftwards = _joined(node.left)[::-1]
        rightwards = _joined(node.comparators[-1])
        for nearest, *others in (leftwards, rightwards):
            has_condition = any(isinstance(operand, ast.Compare) for operand in others)
            if has_condition and not isinstance(nearest, ast.Compare):
                return True
    return False


class _Regrouper(ast.NodeTransformer):
    """Regroups a tree from the inside out. The arguments are those of `regroup`."""

    def __init__(
        self, untouched: tuple[type[ast.AST], ...], r_operators: Container[ast.AST]
    ) -> None:
        self._untouched = untouched
        self._r_operators = r_operators

    def visit(self, node: ast.AST) -> ast.AST:
        """Return a node with its comparisons regrouped."""
        if isinstance(node, self._untouched):
            return node
        self.generic_visit(node)
        if isinstance(node, ast.Compare) and _is_written_as_in_r(node, self._r_operators):
            return _regrouped(node)
        return node


def _is_written_as_in_r(node: ast.AST, r_operators: Container[ast.AST]) -> bool:
    """Tell whether a node is a comparison that makes sense only with R's grouping."""
    if not isinstance(node, ast.Compare) or any(type(sign) not in _SIGNS for sign in node.ops):
        return False
    sides = [_joined(side) for side in (node.left, *node.comparators)]
    is_chain = len(sides) > 2
    if is_chain:  # As in x > (0 & z) < 1, where every inner side has an & or a |.
        return all(len(operands) > 1 for operands in sides[1:-1])
    for operands in sides:
        if len(operands) > 1 and any(operand in r_operators for operand in operands):
            return True
    return False


def _joined(node: ast.expr) -> list[ast.expr]:
    """Return the operands that ``&`` and ``|`` join, from left to right."""
    if isinstance(node, ast.BinOp) and type(node.op) in _WORDS:
        return _joined(node.left) + _joined(node.right)
    return [node]


def _regrouped(chain: ast.Compare) -> ast.expr:
    """Regroup one comparison, by way of a text such as ``0 > 1 and 2 < 3``.

    Each number in that text stands for an operand, by its position.
    """
    operands: list[ast.expr] = []
    text = _in_words(chain.left, operands)
    for sign, side in zip(chain.ops, chain.comparators, strict=True):
        text += f" {_SIGNS[type(sign)]} {_in_words(side, operands)}"
    return _with_operands(ast.parse(text, mode="eval").body, operands)


def _in_words(
    node: ast.expr,
    operands: list[ast.expr],
    operators: tuple[type[ast.operator], ...] = _LOOSEST_FIRST,
) -> str:
    """Write one side of a comparison with words for its ``operators``, and add its operands."""
    if not (isinstance(node, ast.BinOp) and isinstance(node.op, operators)):
        operands.append(node)
        return str(len(operands) - 1)
    # A looser operator below this one was in brackets, and so is part of an operand.
    no_looser = operators[operators.index(type(node.op)) :]
    left = _in_words(node.left, operands, no_looser)
    right = _in_words(node.right, operands, no_looser)
    return f"{left} {_WORDS[type(node.op)]} {right}"


def _with_operands(node: ast.expr, operands: list[ast.expr]) -> ast.expr:
    """Put the operands back in place of their numbers, and calls of NumPy in place of the words."""
    if isinstance(node, ast.Compare):
        left = _with_operands(node.left, operands)
        comparators = [_with_operands(side, operands) for side in node.comparators]
        return ast.Compare(left, node.ops, comparators)
    if isinstance(node, ast.BoolOp):
        name = "logical_and" if isinstance(node.op, ast.And) else "logical_or"
        function = ast.Attribute(ast.Name(NUMPY, ast.Load()), name, ast.Load())
        joined, *others = [_with_operands(condition, operands) for condition in node.values]
        for condition in others:
            joined = ast.Call(function, [joined, condition], [])
        return joined
    return operands[ast.literal_eval(node)]
