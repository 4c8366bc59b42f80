"""R's syntax, rewritten as the Python that formulaic reads.

======================  ===========================
R                       Python
======================  ===========================
``x^2``                 ``x**2``
``splines::ns(x)``      ``ns(x)``
``as.numeric(g)``       ``as_numeric(g)``
``include.lowest=``     ``include_lowest=``
``Sepal.Length``        the same name, in backticks
``c(1:3)``              ``c(seq(1, 3))``
``!x``                  ``logical_not(x)``
``I(g %in% c(1, 2))``   ``I(isin(g, c(1, 2)))``
======================  ===========================

Quoted text is left alone. To that end, patterns are sought in the `masked` text, which has the same
positions. Matches are replaced from the last, so that the earlier positions still hold.
"""

import keyword
import re
import unicodedata
from collections.abc import Container

QUOTED = re.compile(r"""(`[^`]*`|"[^"]*"|'[^']*')""")
# A name with dots in it that is not called.
_DOTTED_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*(?:\.\w+)+(?![\w.(])")
_PACKAGE = re.compile(r"\b(?:base|stats|splines)::(?=\w)")
_CONVERSION = re.compile(r"(?<![\w.])as\.(numeric|double|integer|character|ordered)\(")
_DOTTED_KEYWORD = re.compile(
    r"\b(Boundary|include|dig|length|na)\.(knots|lowest|lab|out|rm)(?=\s*=[^=])"
)
# Two whole numbers around a colon. A minus before the first counts unless it subtracts.
_RANGE = re.compile(r"(?<![\w.])(?P<first>(?:(?<=[(,=%])\s*-)?\d+)\s*:\s*(?P<last>-?\d+)(?![\w.])")
# A ! before a bracket, or before a name that is a whole operand.
_NOT = re.compile(r"!\s*(?:(?=\()|(?P<name>\w+)(?=\s*[,)&|]))")
_IN = re.compile(r"\s*%in%\s*")
# A minus at the end of a text that negates what follows, and does not subtract it.
_NEGATION = re.compile(r"(?<=[(,=&|])\s*-\s*$")
# A bracket. A round one that opens a call comes with the last letter of the function's name.
_BRACKET = re.compile(r"\w?\(|[][{})]")
# A power's sign with its spaces, a name or a number, or any other character.
_TOKEN = re.compile(r"\s*(?:\^|\*\*)\s*|[\w.]+|.", re.DOTALL)
# A character that is no part of a name, a power or a bracket.
_SEPARATOR = re.compile(r"[^\w.^)\]([]")


def masked(text: str) -> str:
    """Blank out what is quoted, so that each quotation reads as a name of the same length."""
    return QUOTED.sub(lambda match: "_" * len(match[0]), text)


def translate(text: str, columns: Container[str]) -> str:
    """Rewrite R's spellings in a formula, whose data have these columns."""
    text = _drop_packages(text)
    text = _rewrite_ranges(text)
    text = _rewrite_not(text)
    text = _rewrite_in(text)

    translated = ""
    open_brackets = 0
    for position, piece in enumerate(QUOTED.split(text)):
        is_quotation = position % 2 == 1
        if not is_quotation:
            piece = _rewrite_unquoted(piece, columns)
            open_brackets += piece.count("(") - piece.count(")")
        elif piece.startswith("`") and open_brackets > 0:
            piece = _column_in_code(piece[1:-1])
        translated += piece
    return translated


def canonical(text: object) -> str:
    """Write a term's name so that the formula's spelling and formulaic's are the same text."""
    translated = translate(str(text), columns=())
    without_q = re.sub(r"""\bQ\((["'])(.*?)\1\)""", r"\2", translated)
    return "".join(without_q.replace("`", "").replace('"', "'").split())


def _rewrite_unquoted(text: str, columns: Container[str]) -> str:
    """Rewrite the powers and the dotted names in a text without quotations."""

    def in_backticks_if_column(match: re.Match[str]) -> str:
        return f"`{match[0]}`" if match[0] in columns else match[0]

    # In Python x^2 is an exclusive or; between terms, formulaic reads ^ and ** alike.
    text = text.replace("^", "**")
    text = re.sub(r"\bas\.factor\(", "factor(", text)
    text = _CONVERSION.sub(r"as_\1(", text)
    text = _DOTTED_KEYWORD.sub(r"\1_\2", text)
    return _DOTTED_NAME.sub(in_backticks_if_column, text)


def _column_in_code(name: str) -> str:
    """Write a column's name for use inside a call.

    There formulaic loses a name that Python reserves, or that it respells, as it does a micro sign.
    """
    name = unicodedata.normalize("NFKC", name)
    return f"Q({name!r})" if keyword.iskeyword(name) else f"`{name}`"


def _matches_from_last(pattern: re.Pattern[str], text: str) -> list[re.Match[str]]:
    """Return a pattern's matches outside quotations, from the last to the first."""
    return list(pattern.finditer(masked(text)))[::-1]


def _replaced(text: str, match: re.Match[str], replacement: str) -> str:
    return text[: match.start()] + replacement + text[match.end() :]


def _drop_packages(text: str) -> str:
    for match in _matches_from_last(_PACKAGE, text):
        text = _replaced(text, match, "")
    return text


def _rewrite_ranges(text: str) -> str:
    """Turn ``1:3`` into a call, where the colon is neither an interaction nor a slice."""
    for match in _matches_from_last(_RANGE, text):
        if _is_in_arguments(match.string, match.start()):
            text = _replaced(text, match, f"seq({match['first']}, {match['last']})")
    return text


def _rewrite_not(text: str) -> str:
    """Turn ``!x`` and ``!(...)`` into calls."""
    for match in _matches_from_last(_NOT, text):
        if match["name"]:
            operand = text[match.start("name") : match.end("name")]  # It may be a quotation.
            text = _replaced(text, match, f"logical_not({operand})")
        else:
            text = _replaced(text, match, "logical_not")
    return text


def _rewrite_in(text: str) -> str:
    """Turn ``a %in% b`` into a call, where it is not the formula's own sign for nesting."""
    for match in _matches_from_last(_IN, text):
        unquoted = masked(text)
        if not (
            _is_in_arguments(unquoted, match.start()) or unquoted.startswith("c(", match.end())
        ):
            continue
        backwards = unquoted[: match.start()][::-1]
        start = match.start() - _operand_length(backwards, opening=")]", closing="([")
        if negation := _NEGATION.search(unquoted[:start]):
            start = negation.start()
        end = match.end() + _operand_length(unquoted[match.end() :], opening="([", closing=")]")
        values = text[start : match.start()]
        table = text[match.end() : end]
        text = f"{text[:start]}isin({values}, {table}){text[end:]}"
    return text


def _is_in_arguments(unquoted: str, position: int) -> bool:
    """Tell whether a position is in code, with round brackets as the nearest around it."""
    open_brackets: list[str] = []
    for bracket in _BRACKET.findall(unquoted[:position]):
        if bracket in ")]}":
            open_brackets = open_brackets[:-1]
        else:
            open_brackets.append(bracket)
    # A round bracket with no name before it only groups terms.
    is_in_code = any(bracket != "(" for bracket in open_brackets)
    return is_in_code and open_brackets[-1].endswith("(")


def _operand_length(unquoted: str, opening: str, closing: str) -> int:
    """Return the length of the name, call, bracket or power that a text starts with.

    ``opening`` and ``closing`` are the brackets, which change places in a text that is reversed.
    """
    depth = 0
    for token in _TOKEN.finditer(unquoted):
        if token[0] in opening:
            depth += 1
        elif token[0] in closing:
            depth -= 1
        if depth < 0 or (depth == 0 and _SEPARATOR.fullmatch(token[0])):
            return token.start()
    return len(unquoted)
