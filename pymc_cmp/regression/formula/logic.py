"""Read ``x > 0 & z < 1`` as R does. Python would first compute ``0 & z``, and then fail."""

import ast
from collections.abc import Container
from functools import reduce
from typing import Any

_WORDS = {ast.BitOr: "or", ast.BitAnd: "and"}
_SIGNS = {ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}


def regroup(root: ast.expr, untouched: tuple[type, ...], from_r: Container[ast.AST]) -> ast.expr:
    """Rewrite such comparisons, but for those inside the ``untouched`` kinds of node.

    The new tree calls ``_logic_.logical_and`` and ``_logic_.logical_or``. No formula that works as
    Python changes its meaning: a chain of comparisons between columns is an error there, and the
    nodes in ``from_r`` stand for R's ``%in%`` and ``!``.
    """

    def is_r(node: ast.AST) -> bool:
        if not isinstance(node, ast.Compare) or any(type(sign) not in _SIGNS for sign in node.ops):
            return False
        sides = [_joined(side) for side in (node.left, *node.comparators)]
        if len(sides) > 2:
            return all(len(side) > 1 for side in sides[1:-1])
        return any(part in from_r for side in sides if len(side) > 1 for part in side)

    class Comparisons(ast.NodeTransformer):
        def visit(self, node: Any) -> Any:
            if isinstance(node, untouched):
                return node
            self.generic_visit(node)
            return _regrouped(node) if is_r(node) else node

    return Comparisons().visit(root) if any(map(is_r, ast.walk(root))) else root


def is_half_bracketed(root: ast.expr) -> bool:
    """Whether a tree holds the like of ``(z < 1) & x > 0``, which Python groups otherwise."""
    for node in ast.walk(root):
        if isinstance(node, ast.Compare):
            left, right = _joined(node.left)[::-1], _joined(node.comparators[-1])
            for nearest, *others in (left, right):
                has_condition = any(isinstance(part, ast.Compare) for part in others)
                if has_condition and not isinstance(nearest, ast.Compare):
                    return True
    return False


def _joined(node: ast.expr) -> list[ast.expr]:
    """Return the operands that ``&`` and ``|`` join, from left to right."""
    if isinstance(node, ast.BinOp) and type(node.op) in _WORDS:
        return _joined(node.left) + _joined(node.right)
    return [node]


def _regrouped(chain: ast.Compare) -> ast.expr:
    """Spell the chain with ``and`` and ``or``, which bind as R's signs do, and parse that."""
    operands: list[ast.expr] = []

    def spell(node: ast.expr, signs: tuple[type, ...] = (ast.BitOr, ast.BitAnd)) -> str:
        if isinstance(node, ast.BinOp) and isinstance(node.op, signs):
            tighter = signs[signs.index(type(node.op)) :]  # Anything looser was in brackets.
            return (
                f"{spell(node.left, tighter)} {_WORDS[type(node.op)]} {spell(node.right, tighter)}"
            )
        operands.append(node)
        return str(len(operands) - 1)

    def build(node: Any) -> ast.expr:
        if isinstance(node, ast.Constant):
            return operands[int(str(node.value))]
        if isinstance(node, ast.Compare):
            return ast.Compare(build(node.left), node.ops, [*map(build, node.comparators)])
        name = "logical_and" if isinstance(node.op, ast.And) else "logical_or"
        join = ast.Attribute(ast.Name("_logic_", ast.Load()), name, ast.Load())
        return reduce(lambda a, b: ast.Call(join, [a, b], []), map(build, node.values))

    text = spell(chain.left)
    for sign, part in zip(chain.ops, chain.comparators, strict=True):
        text += f" {_SIGNS[type(sign)]} {spell(part)}"
    return build(ast.parse(text, mode="eval").body)
