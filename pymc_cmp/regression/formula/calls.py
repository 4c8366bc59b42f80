"""Latent terms that a formula writes as a call, such as ``s(x, k=5)`` and ``ar1(t | g)``.

There are two sorts. A *smooth* makes columns from its covariates, in `smooths`. Every other is a
*field*: its arguments name columns whose values are its levels, and a class in ``terms/`` makes
the term. Such a call is never run as Python. It takes this way:

1. formulaic splits the formula into terms, and `find_calls` picks out those that call a name in
   `SMOOTHS` or `FIELDS`. They get no columns in the predictor's own matrix.
2. `FieldCall` reads the arguments of a field by its row in `FIELDS`, and refuses any others.
3. `Formulas` lists the result in its ``fields``, and copies the columns that it names into the
   model's table.
4. On the training rows and on new ones, each subclass of `Field` in ``terms.KINDS`` is given the
   calls whose name is its ``spelling``, as ``of(call, inputs)``.

So a new kind of field needs one row in `FIELDS`, and nothing else in this folder. For
``walk(t | g, order=2)``, that row would be::

    "walk": FieldSyntax("walk(t) or walk(t | g)", takes_groups=True, settings=("order",)),

and the class with ``spelling = "walk"`` would get a call with::

    call.columns == ("t",)          # The values are inputs.table.frame["t"].
    call.within == ("g",)
    call.options == {"order": 2}    # Only those written: the class has the defaults and the checks.
    call.label == "walk(t | g)"     # The term's name in a model and in its results.
"""

import re
from collections.abc import Collection, Iterable
from copy import deepcopy
from typing import Any, NamedTuple

import pandas as pd
from formulaic.parser.types import Factor, Term

from pymc_cmp._messages import suggestion
from pymc_cmp.regression.data import columns
from pymc_cmp.regression.formula.expression import Expression
from pymc_cmp.regression.formula.names import Scope
from pymc_cmp.regression.formula.spelling import masked


class FieldSyntax(NamedTuple):
    """The arguments of one kind of field: its columns, then any matrix, then its settings.

    Attributes
    ----------
    usage : str
        How to write the call, for the error that a wrong one raises.
    n_columns : int
        How many columns it names. They become `FieldCall.columns`.
    takes_groups : bool
        Whether the first column may be followed by ``| g`` or ``| g:h``, for `FieldCall.within`.
    takes_matrix : bool
        Whether the columns are followed by a variable of the user's, for `FieldCall.matrix`.
    settings : tuple of str
        The keywords that it may be given, for `FieldCall.options`.
    is_over_time : bool
        Whether the first column is a time, which the term reads by one of the model's clocks. Its
        durations and periods are then kept as such, rather than made labels.
    """

    usage: str
    n_columns: int = 1
    takes_groups: bool = False
    takes_matrix: bool = False
    settings: tuple[str, ...] = ()
    is_over_time: bool = False


SMOOTHS = ("s", "te")
FIELDS = {
    "ar1": FieldSyntax("ar1(t) or ar1(t | g)", takes_groups=True, is_over_time=True),
    "ou": FieldSyntax("ou(t) or ou(t | g)", takes_groups=True, is_over_time=True),
    "matern": FieldSyntax("matern(x, y, smoothness=1.5)", n_columns=2, settings=("smoothness",)),
    "bym2": FieldSyntax("bym2(area, W)", takes_matrix=True),
    "known": FieldSyntax("known(g, A)", takes_matrix=True),
}

# A matrix may also be given by either of these keywords.
_MATRIX_KEYWORDS = ("W", "A")
_KEYWORD_ARGUMENT = re.compile(r"(?P<keyword>\w+)\s*=(?!=)(?P<code>.*)", re.DOTALL)
_COLUMN = re.compile(
    r"""`(?P<backticked>[^`]+)`|Q\(['"](?P<in_Q>.+)['"]\)|(?P<bare>[^\W\d][\w.]*)"""
)


def find_calls(terms: Iterable[Term], scope: Scope) -> dict[str, str]:
    """Return the code of each term that is a smooth or a field, by formulaic's name for it."""
    calls = {}
    for term in terms:
        for factor in term.factors:
            is_code = factor.eval_method is Factor.EvalMethod.PYTHON
            if not (is_code and _is_latent_call(factor.expr, scope)):
                continue
            if len(term.factors) > 1:
                raise ValueError(
                    f"{factor.expr} cannot be in an interaction. For a curve in each level "
                    "write s(x, by=g), and for a series in each, ar1(t | g)."
                )
            calls[str(term)] = factor.expr
    return calls


def function_name(code: str) -> str:
    """Return the name that a call starts with."""
    return code.partition("(")[0]


def _is_latent_call(code: str, scope: Scope) -> bool:
    """Tell whether code is a single call of a smooth or a field."""
    name, _, rest = code.partition("(")
    if name not in SMOOTHS and name not in FIELDS:
        return False
    if callable(scope.get(name)):
        return False  # The user's own function of that name wins.
    # In s(x)(y), the last bracket does not close the first.
    return rest.endswith(")") and bool(_split(rest[:-1], ","))


def _split(text: str, separator: str) -> list[str]:
    """Split text at a character, outside any brackets and quotations.

    There are no pieces at all if the text closes a bracket that it did not open.
    """
    pieces = []
    depth = 0
    start = 0
    for position, character in enumerate(masked(text)):
        if character in "([{":
            depth += 1
        elif character in ")]}":
            depth -= 1
        if depth < 0:
            return []
        if character == separator and depth == 0:
            pieces.append(text[start:position].strip())
            start = position + 1
    return [*pieces, text[start:].strip()]


class Call:
    """A smooth or a field as it is written, with its arguments still as text.

    Attributes
    ----------
    predictor : str
        The predictor whose formula has the call, such as ``"mu"``.
    code : str
        The whole call, such as ``"s(x, k=5)"``.
    name : str
        The name that it calls: ``"s"``.
    arguments : list of str
        The code of the arguments without a keyword: ``["x"]``.
    keywords : dict
        The code of the other arguments: ``{"k": "5"}``.
    borrowed : dict
        The user's variables that its settings have read so far, which a stored model keeps.
    """

    def __init__(self, predictor: str, code: str, scope: Scope) -> None:
        self.predictor = predictor
        self.code = code
        self.name, _, rest = code.partition("(")
        self.arguments: list[str] = []
        self.keywords: dict[str, str] = {}
        self.borrowed: dict[str, object] = {}
        self._scope = scope
        for argument in _split(rest[:-1], ","):
            if match := _KEYWORD_ARGUMENT.fullmatch(argument):
                self.keywords[match["keyword"]] = match["code"]
            elif argument:
                self.arguments.append(argument)

    def value(self, code: str) -> Any:
        """Evaluate the code of a setting, which may read the user's variables but no column."""
        no_columns = pd.DataFrame()
        expression = Expression(code, no_columns, self._scope, rows=None)
        if expression.variables:
            undefined = next(iter(expression.variables))
            raise ValueError(
                f"In {self.code}, {undefined!r} is not defined. It must be a variable where the "
                "model is made, and text needs quotes, as in bs='cr'."
            )
        # The model must not change if the user later changes an array or a list.
        copies = {
            name: deepcopy(value) if hasattr(value, "__len__") else value
            for name, value in expression.borrowed.items()
        }
        self.borrowed |= copies
        return Expression(code, no_columns, copies, rows=None).evaluate(no_columns)

    def settings(self, known: Collection[str], unevaluated: Collection[str] = ()) -> dict[str, Any]:
        """Return the value of each ``known`` keyword that the call gives.

        The ``unevaluated`` keywords are left to the caller, and any other is refused.
        """
        allowed = [*known, *unevaluated]
        for keyword in self.keywords:
            if keyword not in allowed:
                advice = suggestion(keyword, allowed) if known else "It takes none."
                raise ValueError(f"{self.code} has no setting {keyword!r}. {advice}")
        return {name: self.value(code) for name, code in self.keywords.items() if name in known}


class FieldCall(Call):
    """A field, with its arguments read by its row in `FIELDS`. It must be in the main formula.

    Attributes
    ----------
    syntax : FieldSyntax
        That row.
    columns : tuple of str
        The columns whose values are its levels, as the data spell them.
    within : tuple of str
        The columns after a bar, each combination of which has a field of its own; or none.
    label : str
        The call without its matrix and settings, such as ``"bym2(area)"``. It names the term.
    matrix : object or None
        The matrix, in whatever form the user gave it.
    options : dict
        The value of each setting that was written.
    """

    def __init__(self, predictor: str, code: str, scope: Scope, frame: pd.DataFrame) -> None:
        super().__init__(predictor, code, scope)
        self.syntax = FIELDS[self.name]
        if self.syntax.takes_matrix:
            for keyword in _MATRIX_KEYWORDS:
                if keyword in self.keywords:
                    self.arguments.append(self.keywords.pop(keyword))

        self.columns, self.within = self._read_columns(frame)
        if predictor != "mu":
            raise ValueError(f"{code} can only be in the main formula.")
        groups = f" | {':'.join(self.within)}" if self.within else ""
        self.label = f"{self.name}({', '.join(self.columns)}{groups})"
        self.matrix = self.value(self.arguments[-1]) if self.syntax.takes_matrix else None
        self.options = self.settings(self.syntax.settings)

    def _read_columns(self, frame: pd.DataFrame) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """Return `columns` and `within`, or raise if the arguments do not fit the syntax."""
        syntax = self.syntax
        first_argument = self.arguments[0] if self.arguments else ""
        first_column, *after_bars = _split(first_argument, "|")
        written = [first_column, *self.arguments[1 : syntax.n_columns]]
        if after_bars:
            written += _split(after_bars[0], ":")

        names = []
        for text in written:
            if match := _COLUMN.fullmatch(text):
                name = match["backticked"] or match["in_Q"] or match["bare"]
                names.append(columns.spelt(frame, name))

        n_arguments = syntax.n_columns + 1 if syntax.takes_matrix else syntax.n_columns
        most_bars = 1 if syntax.takes_groups else 0
        if (
            len(names) < len(written)
            or len(self.arguments) != n_arguments
            or len(after_bars) > most_bars
        ):
            raise ValueError(
                f"Cannot read {self.code}. Write {syntax.usage}, with the plain names of columns."
            )
        return tuple(names[: syntax.n_columns]), tuple(names[syntax.n_columns :])
