"""Find powers that vanish: between terms, ``x^2`` crosses ``x`` with itself, which leaves ``x``."""

import re
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from typing import TypeAlias

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Token

from pymc_cmp.regression.formula.spelling import masked

Node: TypeAlias = ASTNode | Token
_PRODUCTS = (":", "*")


@lru_cache(maxsize=64)
def vanishing_powers(text: str, factors: frozenset[str]) -> tuple[str, ...]:
    """Describe those on the side of a translated formula whose terms have these ``factors``."""
    if not re.search("[:*]", masked(text)):
        return ()
    try:
        side = DefaultFormulaParser(include_intercept=False).get_ast(text)
    except (FormulaicError, SyntaxError):
        return ()  # Whoever parses the formula says what is wrong with it.
    if _symbol(side) == "~":
        left, side = side.args[0], side.args[-1]
        if factors and factors <= {token.token for token in _operands(left)}:
            side = left
    return tuple(
        f"Between terms, a power or a product means interactions, so {base} is not raised to the "
        f"power {power}: it counts only once. For the power of a number, write I({base}^{power})."
        for base, power in dict.fromkeys(_search(side))
    )


def _search(root: Node) -> Iterator[tuple[str, int]]:
    pending = [root]
    while pending:
        node = pending.pop()
        if _symbol(node) in _PRODUCTS:
            parts = _operands(node, _PRODUCTS)
            counts = Counter(_written(part) for part in parts if _is_variable(part))
            yield from ((base, count) for base, count in counts.items() if count > 1)
            pending += parts
        elif isinstance(node, ASTNode):
            if _symbol(node) == "**" and _is_one_term(node.args[0]):
                power = _written(node.args[1])
                if power.isdigit() and int(power) > 1:
                    yield _written(node.args[0]), int(power)
            pending += node.args


def _is_one_term(node: Node) -> bool:
    """Whether there is nothing to cross, as in x, (x - 1) or (x:z), unlike (a + b) or a dot."""
    parts = _operands(node, ("+", "-"))
    terms = [part for part in parts if isinstance(part, ASTNode) or _is_variable(part)]
    return len(terms) == 1 and all(isinstance(p, Token) for p in _operands(terms[0], (":",)))


def _operands(root: Node, symbols: tuple[str, ...] | None = None) -> list[Node]:
    """Return what a chain of the operators joins, or with none given, every token."""
    pending, found = [root], []
    while pending:
        node = pending.pop()
        if isinstance(node, ASTNode) and (symbols is None or _symbol(node) in symbols):
            pending += node.args
        else:
            found.append(node)
    return found


def _symbol(node: Node) -> str | None:
    return node.operator.symbol if isinstance(node, ASTNode) else None


def _is_variable(node: Node) -> bool:
    return isinstance(node, Token) and node.kind is not Token.Kind.VALUE


def _written(node: Node) -> str:
    """Write a term as arithmetic."""
    if isinstance(node, ASTNode):
        sign = node.operator.symbol.replace(":", "*")
        parts = [""] * (len(node.args) == 1) + [_written(part) for part in node.args]
        return f"({f' {sign} '.join(parts).strip()})"
    if node.kind is Token.Kind.NAME and not node.token.isidentifier():
        return f"`{node.token}`"
    return node.token
