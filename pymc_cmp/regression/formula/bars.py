"""lme4's notation for group effects: take the terms with a bar out of a formula."""

import re
from typing import NamedTuple

from pymc_cmp.regression.formula.spelling import QUOTED

_COLUMN = re.compile(r"(?:(?:C|factor|as\.factor)\(\s*)?(?:`([^`]+)`|([^\W\d][\w.]*))\s*\)?")


class Bar(NamedTuple):
    """``(terms | factor)``. The factor is the columns whose combinations make its levels."""

    terms: str
    factor: tuple[str, ...]
    is_correlated: bool

    def __str__(self) -> str:
        factor = ":".join(name if name.isidentifier() else f"`{name}`" for name in self.factor)
        return f"({self.terms} {'|' if self.is_correlated else '||'} {factor})"


def split_bars(text: str) -> tuple[str, list[Bar]]:
    """Return the formula without its group terms, and those; ``- (1|g)`` takes one out again."""
    if "|" not in text:
        return text, []
    masked = QUOTED.sub(lambda found: "_" * len(found[0]), text)
    fixed, bars, done = "", list[Bar](), 0
    for start, bar, stop in _bracketed_bars(masked):
        before, after = masked[:start].rstrip(), masked[stop:].lstrip()
        if re.search(r"[\w.]$", before):  # The arguments of a function, where a bar means "or".
            continue
        is_nested = before.count("(") > before.count(")")
        if is_nested and re.search(r"[\w.]\s*[(\[]|\{", _unclosed(before)):
            continue
        if is_nested or before[-1:] not in ("", "~", "+", "-") or after[:1] not in ("", "+", "-"):
            raise ValueError(
                f"The group term {text[start:stop]} must stand alone in {text!r}, between plus "
                "signs. For a slope that differs by group, write (1 + x | g)."
            )
        width = 2 if masked[bar + 1] == "|" else 1
        terms = " ".join(text[start + 1 : bar].split())
        found = [Bar(terms, f, width == 1) for f in _factors(text[bar + width : stop - 1])]
        if before.endswith("-"):
            bars = [bar for bar in bars if _key(bar) not in map(_key, found)]
        else:
            bars += [bar for bar in found if _key(bar) not in map(_key, bars)]
        fixed += text[done : len(before) - before.endswith(("+", "-"))].rstrip()
        done = stop
    fixed += text[done:]
    return re.sub(r"(^|~)\s*$", r"\1 1", re.sub(r"(^|~)\s*\+", r"\1", fixed)), bars


def _key(bar: Bar) -> Bar:
    terms = bar.terms.replace(" ", "").removeprefix("1+")
    return bar._replace(terms=terms, factor=tuple(sorted(bar.factor)))


def _bracketed_bars(text: str) -> list[tuple[int, int, int]]:
    """Find each pair of brackets that directly holds a bar: its start, that bar, and its end."""
    found, opened = [], list[list[int]]()
    for j, character in enumerate(text):
        if character == "(":
            opened.append([j])
        elif character == "|" and opened:
            opened[-1].append(j)
        elif character == ")" and opened and len(places := opened.pop()) > 1:
            found.append((places[0], places[1], j + 1))
    return found


def _unclosed(text: str) -> str:
    """Drop every complete pair of brackets, with what it holds."""
    while (shorter := re.sub(r"\([^()]*\)", "_", text)) != text:
        text = shorter
    return text


def _factors(text: str) -> list[tuple[str, ...]]:
    """Expand ``a/b`` to ``a`` and ``a:b``."""
    factors: list[tuple[str, ...]] = [()]
    for joint, part in re.findall(r"([:/]?)((?:`[^`]*`|[^:/`])*)", text)[:-1] or [("", "")]:
        if not (found := _COLUMN.fullmatch(part.strip())):
            raise ValueError(
                f"Cannot read the groups {text.strip()!r}. After a bar, name a column, or join "
                "columns with : or /. For crossed factors, write (1|a) + (1|b)."
            )
        if joint == "/":
            factors.append(factors[-1])
        factors[-1] += (found[1] or found[2],)
    return factors
