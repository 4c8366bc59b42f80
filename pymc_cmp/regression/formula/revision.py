"""R's notation for changing a formula, in which a dot stands for what was there."""

import re

from pymc_cmp.regression.formula.bars import Bar, split_bars

_QUOTATION = r"""`[^`]*`|"[^"]*"|'[^']*'"""
# A dot that is no part of a name or a number. A quotation matches whole, so its dots are skipped.
_DOT_OR_QUOTATION = re.compile(rf"(?P<quotation>{_QUOTATION})|(?<![\w.)\]`])\.(?![\w.])")
_SIDES = re.compile(rf"(?P<left>(?:{_QUOTATION}|[^~])*)~(?P<right>.*)", re.DOTALL)


def revise(old: str, new: str) -> str:
    """Return the formula ``new``, with its dots filled in from the same side of ``old``.

    Examples
    --------
    >>> revise("y ~ x + (1 | g)", ". ~ . + z")
    'y ~ x + z + (1 | g)'
    """
    old_left, old_right = _sides(old)
    new_left, new_right = _sides(new)
    left = _fill_dots(new_left, old_left) if new_left else old_left

    # Group terms go last, out of reach of any bracket or product, and one taken away is gone.
    old_fixed_part, old_bars = split_bars(old_right)
    new_fixed_part, _ = split_bars(new_right)
    inherited_bars: list[Bar] = old_bars if _has_dot(new_fixed_part) else []
    _, bars = split_bars(" + ".join([*map(str, inherited_bars), new_right]))

    fixed_part = _fill_dots(new_fixed_part.strip(), old_fixed_part.strip())
    right = " + ".join([fixed_part, *map(str, bars)])
    return f"{left} ~ {right}".strip()


def _sides(formula: str) -> tuple[str, str]:
    """Return the text left and right of ``~``. A formula without one is all right side."""
    match = _SIDES.fullmatch(formula)
    if not match:
        return "", formula.strip()
    return match["left"].strip(), match["right"].strip()


def _has_dot(side: str) -> bool:
    return any(not match["quotation"] for match in _DOT_OR_QUOTATION.finditer(side))


def _fill_dots(side: str, old_side: str) -> str:
    """Replace each dot in one side of a formula by the old side."""

    def replacement(match: re.Match[str]) -> str:
        if match["quotation"]:
            return match["quotation"]
        # Brackets would keep a "0 +" or a "- 1" from reaching the intercept.
        is_leading_term = match.start() == 0 and side[1:].lstrip()[:1] in ("", "+", "-")
        return old_side if is_leading_term else f"({old_side})"

    return _DOT_OR_QUOTATION.sub(replacement, side)
