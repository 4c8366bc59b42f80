"""R's syntax, rewritten as the Python that formulaic reads."""

import keyword
import re
import unicodedata
from collections.abc import Container

QUOTED = re.compile(r"""(`[^`]*`|"[^"]*"|'[^']*')""")
_DOTTED = re.compile(r"(?<![\w.])[^\W\d]\w*(?:\.\w+)+(?![\w.(])")
_PACKAGE = re.compile(r"\b(?:base|stats|splines)::(?=\w)")
_CONVERSION = re.compile(r"(?<![\w.])as\.(numeric|double|integer|character|ordered)\(")
_ARGUMENT = re.compile(r"\b(Boundary|include|dig|length|na)\.(knots|lowest|lab|out|rm)(?=\s*=[^=])")
_RANGE = re.compile(r"(?<![\w.])((?:(?<=[(,=%])\s*-)?\d+)\s*:\s*(-?\d+)(?![\w.])")
_NOT = re.compile(r"!\s*(?:(?=\()|(\w+)(?=\s*[,)&|]))")


def translate(text: str, columns: Container[str]) -> str:
    """Rewrite R's spellings, leaving quoted text alone."""
    parts = QUOTED.split(_operators(text))
    for j in range(0, len(parts), 2):
        # In Python x^2 is an exclusive or; between terms, formulaic reads ^ and ** alike.
        part = re.sub(r"\bas\.factor\(", "factor(", parts[j].replace("^", "**"))
        part = _ARGUMENT.sub(r"\1_\2", _CONVERSION.sub(r"as_\1(", part))
        parts[j] = _DOTTED.sub(lambda m: f"`{m[0]}`" if m[0] in columns else m[0], part)
    for j in range(1, len(parts), 2):
        # Inside a call, formulaic loses a name that Python reserves, or respells (a micro sign).
        before = "".join(parts[:j:2])
        if parts[j].startswith("`") and before.count("(") > before.count(")"):
            name = unicodedata.normalize("NFKC", parts[j][1:-1])
            parts[j] = f"Q({name!r})" if keyword.iskeyword(name) else f"`{name}`"
    return "".join(parts)


def canonical(text: object) -> str:
    """Write a term's name so that the formula's spelling and formulaic's are the same text."""
    text = re.sub(r"""\bQ\((["'])(.*?)\1\)""", r"\2", translate(str(text), ()))
    return "".join(text.replace("`", "").replace('"', "'").split())


def masked(text: str) -> str:
    """Blank out what is quoted, so that each quotation reads as a name of the same length."""
    return QUOTED.sub(lambda match: "_" * len(match[0]), text)


def _operators(text: str) -> str:
    """Turn ``1:3``, ``!`` and ``%in%`` into calls, where they are not the formula's own."""
    for match in reversed([*_PACKAGE.finditer(masked(text))]):
        text = text[: match.start()] + text[match.end() :]
    for match in reversed([*_RANGE.finditer(masked(text))]):
        if _is_argument(match.string, match.start()):
            text = f"{text[: match.start()]}seq({match[1]}, {match[2]}){text[match.end() :]}"
    for match in reversed([*_NOT.finditer(masked(text))]):
        operand = f"({text[slice(*match.span(1))]})" if match[1] else ""
        text = f"{text[: match.start()]}logical_not{operand}{text[match.end() :]}"
    for match in reversed([*re.finditer(r"\s*%in%\s*", masked(text))]):
        bare = masked(text)
        if _is_argument(bare, match.start()) or bare.startswith("c(", match.end()):
            start = match.start() - _operand(bare[: match.start()][::-1], ")]", "([")
            if sign := re.search(r"(?<=[(,=&|])\s*-\s*$", bare[:start]):
                start = sign.start()
            end = match.end() + _operand(bare[match.end() :], "([", ")]")
            call = f"isin({text[start : match.start()]}, {text[match.end() : end]})"
            text = text[:start] + call + text[end:]
    return text


def _is_argument(bare: str, position: int) -> bool:
    """Whether a position is inside a function's brackets, and not directly in [] or {}."""
    opened: list[str] = []
    for match in re.finditer(r"\w?\(|[][{})]", bare[:position]):
        if match[0] in ")]}":
            opened = opened[:-1]
        else:
            opened.append(match[0])
    return any(bracket != "(" for bracket in opened) and opened[-1].endswith("(")


def _operand(bare: str, opening: str, closing: str) -> int:
    """Return the length of the name, call, bracket or power that a text starts with."""
    depth = 0
    for match in re.finditer(r"\s*(?:\^|\*\*)\s*|[\w.]+|.", bare, re.DOTALL):
        depth += (match[0] in opening) - (match[0] in closing)
        if depth < 0 or (depth == 0 and re.fullmatch(r"[^\w.^)\]([]", match[0])):
            return match.start()
    return len(bare)
