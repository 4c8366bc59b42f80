"""lme4's notation for group effects: take the terms with a bar out of a formula."""

import re
from typing import NamedTuple

from pymc_cmp.regression.formula.spelling import masked

_GROUPING_COLUMN = re.compile(
    r"""
    (?: (?:C|factor|as\.factor) \( \s* )?    # A call that makes it a factor changes nothing.
    (?: `(?P<backticked>[^`]+)` | (?P<bare>[^\W\d][\w.]*) )
    \s* \)?
    """,
    re.VERBOSE,
)
# One column of a:b or a/b, with the sign before it.
_JOINED_COLUMN = re.compile(r"([:/]?)((?:`[^`]*`|[^:/`])*)")


class Bar(NamedTuple):
    """A group term: ``(terms | factor)``, or ``(terms || factor)`` for uncorrelated effects."""

    terms: str  # the text left of the bar
    factor: tuple[str, ...]  # the columns whose combinations make the levels
    is_correlated: bool

    def __str__(self) -> str:
        sign = "|" if self.is_correlated else "||"
        factor = ":".join(name if name.isidentifier() else f"`{name}`" for name in self.factor)
        return f"({self.terms} {sign} {factor})"


class _Brackets(NamedTuple):
    """The positions in a text of a pair of brackets that directly holds a bar."""

    start: int  # of the opening bracket
    bar: int  # of the first bar
    stop: int  # just after the closing bracket


def split_bars(text: str) -> tuple[str, list[Bar]]:
    """Return a formula without its group terms, and the group terms.

    A group term that is repeated counts once, and ``- (1 | g)`` takes one out again.
    """
    if "|" not in text:
        return text, []
    unquoted = masked(text)
    bars: list[Bar] = []
    fixed_part = ""
    copied_up_to = 0
    for brackets in _brackets_with_bars(unquoted):
        before = unquoted[: brackets.start].rstrip()
        after = unquoted[brackets.stop :].lstrip()
        if _starts_code(before):
            continue  # In code, a bar means "or".
        if not _stands_alone(before, after):
            raise ValueError(
                f"The group term {text[brackets.start : brackets.stop]} must stand alone in "
                f"{text!r}, between plus signs. For a slope that differs by group, write "
                "(1 + x | g)."
            )

        written = _read_bars(text, brackets)
        if before.endswith("-"):
            bars = _other_than(bars, written)
        else:
            bars += _other_than(written, bars)

        # The sign before a group term goes out with it.
        end = len(before) - 1 if before.endswith(("+", "-")) else len(before)
        fixed_part += text[copied_up_to:end].rstrip()
        copied_up_to = brackets.stop
    fixed_part += text[copied_up_to:]
    return _mend_right_side(fixed_part), bars


def _brackets_with_bars(text: str) -> list[_Brackets]:
    """Find the pairs of brackets that directly hold a bar, in the order in which they close."""
    pairs = []
    open_brackets: list[int] = []
    first_bars: dict[int, int] = {}  # by the position of the bracket around each
    for position, character in enumerate(text):
        if character == "(":
            open_brackets.append(position)
        elif character == "|" and open_brackets:
            first_bars.setdefault(open_brackets[-1], position)
        elif character == ")" and open_brackets:
            start = open_brackets.pop()
            if start in first_bars:
                pairs.append(_Brackets(start, first_bars[start], position + 1))
    return pairs


def _leaves_a_bracket_open(text: str) -> bool:
    return text.count("(") > text.count(")")


def _starts_code(before: str) -> bool:
    """Tell whether a bracket after this text is part of a call, a subscript or braces."""
    follows_a_name = re.search(r"[\w.]$", before)
    if follows_a_name:
        return True
    if not _leaves_a_bracket_open(before):
        return False
    return re.search(r"[\w.]\s*[(\[]|\{", _without_closed_brackets(before)) is not None


def _without_closed_brackets(text: str) -> str:
    """Replace every complete pair of brackets, with its contents, by an underscore."""
    while (shorter := re.sub(r"\([^()]*\)", "_", text)) != text:
        text = shorter
    return text


def _stands_alone(before: str, after: str) -> bool:
    """Tell whether a term between these two texts is simply added or subtracted."""
    return (
        not _leaves_a_bracket_open(before)
        and before[-1:] in ("", "~", "+", "-")
        and after[:1] in ("", "+", "-")
    )


def _read_bars(text: str, brackets: _Brackets) -> list[Bar]:
    """Read one pair of brackets. Nested factors make several group terms."""
    is_correlated = text[brackets.bar + 1] != "|"
    sign = "|" if is_correlated else "||"
    terms = " ".join(text[brackets.start + 1 : brackets.bar].split())
    groups = text[brackets.bar + len(sign) : brackets.stop - 1]
    return [Bar(terms, factor, is_correlated) for factor in _read_factors(groups)]


def _read_factors(groups: str) -> list[tuple[str, ...]]:
    """Return the columns of each factor right of a bar: ``a/b`` gives ``a`` and ``a:b``."""
    # The pattern also matches the empty text at the end, which counts only if it is all there is.
    pieces = _JOINED_COLUMN.findall(groups)[:-1] or [("", "")]
    factors: list[tuple[str, ...]] = [()]
    for sign, piece in pieces:
        column = _GROUPING_COLUMN.fullmatch(piece.strip())
        if not column:
            raise ValueError(
                f"Cannot read the groups {groups.strip()!r}. After a bar, name a column, or join "
                "columns with : or /. For crossed factors, write (1|a) + (1|b)."
            )
        if sign == "/":
            factors.append(factors[-1])
        factors[-1] += (column["backticked"] or column["bare"],)
    return factors


def _other_than(bars: list[Bar], excluded: list[Bar]) -> list[Bar]:
    """Return the group terms that are not among the excluded ones, however either is spelt."""
    excluded_forms = {_standard_form(bar) for bar in excluded}
    return [bar for bar in bars if _standard_form(bar) not in excluded_forms]


def _standard_form(bar: Bar) -> Bar:
    """Spell a group term so that ``(1 + x | a:b)`` equals ``(x | b:a)``."""
    terms = bar.terms.replace(" ", "").removeprefix("1+")
    return bar._replace(terms=terms, factor=tuple(sorted(bar.factor)))


def _mend_right_side(formula: str) -> str:
    """Drop a plus sign that now leads the right side, and write 1 if no term is left there."""
    formula = re.sub(r"(^|~)\s*\+", r"\1", formula)
    return re.sub(r"(^|~)\s*$", r"\1 1", formula)
