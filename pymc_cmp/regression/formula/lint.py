"""Find powers that vanish: between terms, ``x^2`` crosses ``x`` with itself, which leaves ``x``."""

import re
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple, TypeAlias

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Token

from pymc_cmp.regression.formula.spelling import masked

Node: TypeAlias = ASTNode | Token
"""A node of formulaic's syntax tree: an operator with its arguments, or a leaf."""

_PRODUCTS = (":", "*")


class _Power(NamedTuple):
    """A term that is crossed with itself, as in ``x^2`` or ``x:x``."""

    base: str
    exponent: int


@lru_cache(maxsize=64)
def vanishing_powers(text: str, factors: frozenset[str]) -> tuple[str, ...]:
    """Describe each power that vanishes on one side of a translated formula.

    ``text`` is the whole formula, from `spelling.translate`, and ``factors`` are the columns and
    the code in the side that is meant. That is the right side, unless they are all on the left.
    """
    if not re.search("[:*]", masked(text)):
        return ()
    try:
        side = DefaultFormulaParser(include_intercept=False).get_ast(text)
    except (FormulaicError, SyntaxError):
        return ()  # Whoever parses the formula says what is wrong with it.
    if _symbol(side) == "~":
        left, right = side.args[0], side.args[-1]
        left_tokens = {leaf.token for leaf in _operands(left)}
        side = left if factors and factors <= left_tokens else right
    return tuple(
        f"Between terms, a power or a product means interactions, so {base} is not raised to the "
        f"power {power}: it counts only once. For the power of a number, write I({base}^{power})."
        for base, power in dict.fromkeys(_powers(side))
    )


def _powers(root: Node) -> Iterator[_Power]:
    """Yield each variable that a product repeats, and each single term raised to a power."""
    pending = [root]
    while pending:
        node = pending.pop()
        if _symbol(node) in _PRODUCTS:
            operands = _operands(node, _PRODUCTS)
            repeats = Counter(_written(operand) for operand in operands if _is_variable(operand))
            for base, count in repeats.items():
                if count > 1:
                    yield _Power(base, count)
            pending += operands
        elif isinstance(node, ASTNode):
            if _symbol(node) == "**" and _is_one_term(node.args[0]):
                exponent = _written(node.args[1])
                if exponent.isdigit() and int(exponent) > 1:
                    yield _Power(_written(node.args[0]), int(exponent))
            pending += node.args


def _is_one_term(node: Node) -> bool:
    """Tell whether a node has nothing to cross, as x, (x - 1) or (x:z), unlike (a + b) or a dot."""
    summands = _operands(node, ("+", "-"))
    terms = [part for part in summands if isinstance(part, ASTNode) or _is_variable(part)]
    if len(terms) != 1:
        return False
    return all(isinstance(factor, Token) for factor in _operands(terms[0], (":",)))


def _operands(root: Node, symbols: tuple[str, ...] | None = None) -> list[Node]:
    """Return what a chain of these operators joins; with no ``symbols``, every leaf."""
    pending = [root]
    operands = []
    while pending:
        node = pending.pop()
        if isinstance(node, ASTNode) and (symbols is None or _symbol(node) in symbols):
            pending += node.args
        else:
            operands.append(node)
    return operands


def _symbol(node: Node) -> str | None:
    """Return the symbol of a node's operator, or None for a leaf."""
    return node.operator.symbol if isinstance(node, ASTNode) else None


def _is_variable(node: Node) -> bool:
    """Tell whether a node is a name or some code, rather than a number or an operator."""
    return isinstance(node, Token) and node.kind is not Token.Kind.VALUE


def _written(node: Node) -> str:
    """Write a term as the arithmetic that would go inside I()."""
    if isinstance(node, ASTNode):
        sign = node.operator.symbol.replace(":", "*")
        operands = [_written(operand) for operand in node.args]
        text = f"{sign} {operands[0]}" if len(operands) == 1 else f" {sign} ".join(operands)
        return f"({text.strip()})"
    if node.kind is Token.Kind.NAME and not node.token.isidentifier():
        return f"`{node.token}`"
    return node.token
