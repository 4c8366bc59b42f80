"""Have formulaic split a formula into terms, and explain its refusals."""

import keyword
from functools import lru_cache
from typing import NamedTuple

import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError

from pymc_cmp.regression.formula.spelling import QUOTED, translate


class Sides(NamedTuple):
    """The terms on either side of a formula's ``~``."""

    left: SimpleFormula | None
    right: SimpleFormula


def parse(text: str, frame: pd.DataFrame, dot: list[str]) -> Sides:
    """Return the terms of a formula that has no group terms.

    ``frame`` has the columns that it may name, and ``dot`` those that a ``.`` stands for.
    """
    try:
        formula = _parse_translated(translate(text, frame.columns), tuple(dot))
    except (FormulaicError, SyntaxError) as error:
        hint = backtick_hint(text, frame)
        reason = str(error).splitlines()[0]
        if "`**`" in reason:
            hint += " For the power of a number, write it inside I(), as in I(x^0.5)."
        raise ValueError(f"Cannot read the formula {text!r}: {reason}{hint}") from None

    # A formula without a left side is its own right side.
    sides = Sides(left=getattr(formula, "lhs", None), right=getattr(formula, "rhs", formula))
    if not all(isinstance(side, SimpleFormula | None) for side in sides):
        raise ValueError(
            f"The formula {text!r} has several parts. Put a group effect in brackets, as in (1|g), "
            "and give other terms as dispersion='~ ...', zero_inflation= or hurdle=."
        )
    return sides


@lru_cache(maxsize=64)  # Parsing is an eighth of a small fit, and simulations repeat it.
def _parse_translated(text: str, dot: tuple[str, ...]) -> Formula:
    return Formula.from_spec(text, context={"__formulaic_variables_available__": dot})


def backtick_hint(text: str, frame: pd.DataFrame) -> str:
    """Advise backticks if a formula names a column that needs them; otherwise return no text."""
    unquoted = QUOTED.sub("", text)
    for name in map(str, frame.columns):
        if keyword.iskeyword(name):
            needs_backticks = f"({name}" in unquoted  # Only Python minds, inside a call.
        else:
            stripped = name.strip()
            is_legal = not stripped or stripped.replace(".", "_").isidentifier()
            needs_backticks = not is_legal and name in unquoted
        if needs_backticks:
            return f" Write the column {name!r} between backticks: `{name}`."
    return ""
