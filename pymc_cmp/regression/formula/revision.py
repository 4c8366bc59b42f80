"""R's notation for changing a formula, in which a dot stands for what was there."""

import re

from pymc_cmp.regression.formula.bars import split_bars

_DOT = re.compile(r"""(`[^`]*`|"[^"]*"|'[^']*')|(?<![\w.)\]`])\.(?![\w.])""")
_TILDE = re.compile(r"""((?:`[^`]*`|"[^"]*"|'[^']*'|[^~])*)~(.*)""", re.DOTALL)


def revise(old: str, new: str) -> str:
    """Return the formula ``new``, with its dots filled in from ``old``."""
    (old_left, old_right), (left, right) = _sides(old), _sides(new)
    left = _fill(left, old_left) if left else old_left
    # Group terms go last, out of reach of any bracket or product, and one taken away is gone.
    (old_fixed, old_bars), (fixed, _) = split_bars(old_right), split_bars(right)
    kept = old_bars if any(not found[1] for found in _DOT.finditer(fixed)) else []
    bars = split_bars(" + ".join([*map(str, kept), right]))[1]
    right = " + ".join([_fill(fixed.strip(), old_fixed.strip()), *map(str, bars)])
    return f"{left} ~ {right}".strip()


def _sides(text: str) -> tuple[str, str]:
    found = _TILDE.fullmatch(text)
    return (found[1].strip(), found[2].strip()) if found else ("", text.strip())


def _fill(side: str, old: str) -> str:
    def replacement(found: re.Match) -> str:
        # Brackets would keep a "0 +" or a "- 1" from reaching the intercept.
        stands_alone = not found.start() and side[1:].lstrip()[:1] in ("", "+", "-")
        return found[1] or (old if stands_alone else f"({old})")

    return _DOT.sub(replacement, side)
