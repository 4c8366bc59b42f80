"""One formula: R's spellings, the columns it needs, and its matrix on any rows."""

import ast
import builtins
import keyword
import re
import unicodedata
import warnings
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.materializers import PandasMaterializer
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS, C
from formulaic.utils.code import sanitize_variable_names

from pymc_cmp._messages import reject
from pymc_cmp.regression.design import columns
from pymc_cmp.regression.design.predictor import Predictor

_QUOTED = re.compile(r"""(`[^`]*`|"[^"]*"|'[^']*')""")
_DOTTED = re.compile(r"(?<![\w.])[^\W\d]\w*(?:\.\w+)+(?![\w.(])")
# A bar in brackets that belong to no function call, as in (1|g) and (1 + log(x) | g).
_GROUP_EFFECT = re.compile(r"(?:^|[~+])\s*\((?:[^()|]|\([^()]*\))*\|")


def _check_size(name: Any, levels: int, rows: int) -> None:
    """Refuse a factor, most likely an identifier, before its matrix exhausts the memory."""
    if levels == rows > 2000 or levels * rows > 1e9:
        outcome = "more terms than rows" if levels == rows else "too large a design"
        raise ValueError(
            f"Column {name!r} has {levels} levels in {rows} rows, which makes {outcome}. Use it "
            "as a number, merge levels, or give it a group effect in Bambi."
        )


def _factor(values: Any, *args: Any, **kwargs: Any) -> Any:
    """Call formulaic's ``C``, with whole numbers labelled alike however they were stored."""
    values = pd.Series(values)
    _check_size(values.name, values.nunique(), len(values))
    if values.dtype.kind == "f" and ((values == values.round()) & (values.abs() < 2**53)).all():
        values = values.astype("int64")
    return C(values, *args, **kwargs)


_FUNCTIONS = {"C": _factor, "factor": _factor, "offset": TRANSFORMS["I"], "sqrt": np.sqrt}


def _translate(text: str, frame: pd.DataFrame) -> str:
    """Rewrite R's spellings, leaving quoted text alone."""
    parts = _QUOTED.split(text)
    for j in range(0, len(parts), 2):
        # In Python x^2 is an exclusive or; between terms, formulaic reads ^ and ** alike.
        part = re.sub(r"\bas\.factor\(", "factor(", parts[j].replace("^", "**"))
        parts[j] = _DOTTED.sub(lambda m: f"`{m[0]}`" if m[0] in frame.columns else m[0], part)
    for j in range(1, len(parts), 2):
        # Inside a call, formulaic loses a name that Python reserves, or respells (a micro sign).
        before = "".join(parts[:j:2])
        if parts[j].startswith("`") and before.count("(") > before.count(")"):
            name = unicodedata.normalize("NFKC", parts[j][1:-1])
            parts[j] = f"Q({name!r})" if keyword.iskeyword(name) else f"`{name}`"
    return "".join(parts)


def has_group_effect(text: str) -> bool:
    """Whether a formula holds a term such as ``(1|g)``."""
    return _GROUP_EFFECT.search(_QUOTED.sub("_", text)) is not None


@lru_cache(maxsize=64)  # Parsing is an eighth of a small fit, and simulations repeat it.
def _parse(text: str, available: tuple[str, ...]) -> Any:
    return formulaic.Formula(text, _context={"__formulaic_variables_available__": available})


def parse(text: str, frame: pd.DataFrame, available: list[str]) -> tuple[Any, Any]:
    """Return the terms left (or None) and right of ``~``; a dot stands for ``available``."""
    try:
        parsed = _parse(_translate(text, frame), tuple(available))
    except (FormulaicError, SyntaxError) as error:
        hint = _backtick_hint(text, frame)
        reason = str(error).splitlines()[0]
        raise ValueError(f"Cannot read the formula {text!r}: {reason}{hint}") from None
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", parsed)
    if not all(isinstance(side, formulaic.SimpleFormula | None) for side in (left, right)):
        raise ValueError(
            f"The formula {text!r} has several parts. Give the terms of the dispersion as "
            "dispersion='~ ...'."
        )
    return left, right


def _backtick_hint(text: str, frame: pd.DataFrame) -> str:
    bare = _QUOTED.sub("", text)
    for name in map(str, frame.columns):
        is_legal = name.strip().replace(".", "_").isidentifier() or not name.strip()
        needs_quotes = f"({name}" in bare if keyword.iskeyword(name) else not is_legal
        if needs_quotes and name in bare:
            return f" Write the column {name!r} between backticks: `{name}`."
    return ""


class Terms:
    """One side of a formula, which learns its levels and transforms from the first rows it sees.

    A name that is not a column is looked up in ``scope``. An array there of length ``rows`` is
    taken for a column that should have been in the data.

    Attributes
    ----------
    variables : dict
        The columns it reads, as the data spell them, each with whether it does so only through
        ``C()`` or ``factor()``.
    quoted : set of str
        The strings written in it.
    borrowed : dict
        What it took from the scope.
    """

    def __init__(
        self, terms: Any, frame: pd.DataFrame, text: str, scope: Mapping[str, Any], rows: int | None
    ) -> None:
        self.variables: dict[str, bool] = {}
        self.quoted: set[str] = set()
        self.borrowed: dict[str, Any] = {}
        self._spec = formulaic.ModelSpec(formula=terms, output="numpy", na_action="ignore")
        self._is_intercept = [str(term) for term in terms] == ["1"]
        self._plain: set[str] = set()
        self._called: set[str] = set()
        self._offsets: set[str] = set()
        for term in terms:
            for factor in term.factors:
                if factor.eval_method is Factor.EvalMethod.LOOKUP:
                    self.variables[factor.expr] = False
                    self._plain.add(factor.expr)
                elif factor.eval_method is Factor.EvalMethod.PYTHON:
                    self._scan(factor.expr, frame, scope, rows)
                    if factor.expr.startswith("offset("):
                        if len(term.factors) > 1:
                            raise ValueError(f"An offset cannot be in an interaction: {term}.")
                        self._offsets.add(str(term))
        self._aliases: dict[str, str] = {}
        for name in list(self.variables):
            if name in self._called:
                raise ValueError(
                    f"The formula uses {name!r} as both a column and a function. Rename the "
                    "column" + (", or pass offset='offset'." if name == "offset" else ".")
                )
            found = columns.matches(frame, name)
            if not found and (hint := _backtick_hint(text, frame)):
                raise ValueError(f"The data have no column {name!r}.{hint}")
            if len(found) == 1 and (label := str(frame.columns[found[0]])) != name:
                self._aliases[name] = label
                self.variables[label] = self.variables.pop(name) and self.variables.get(label, True)

    def _scan(
        self, code: str, frame: pd.DataFrame, scope: Mapping[str, Any], rows: int | None
    ) -> None:
        """Sort the names in a Python expression into columns and borrowed objects."""
        aliases: dict[str, str] = {}
        nodes = list(ast.walk(ast.parse(sanitize_variable_names(code, {}, aliases), mode="eval")))
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        called = {call.func for call in calls}
        factors = set()
        # These must be values: in C(id) the name is a missing column, not Python's function.
        operands: set[ast.AST] = {
            c.args[0] for c in calls if c.args and isinstance(c.func, ast.Name)
        }
        for node in nodes:
            if isinstance(node, ast.BinOp | ast.Compare):
                operands.update(ast.iter_child_nodes(node))
        for call in calls:
            function, first = getattr(call.func, "id", None), next(iter(call.args), None)
            if function in ("C", "factor"):
                factors.add(first)
            elif function == "Q" and isinstance(first, ast.Constant):
                self.variables[str(first.value)] = False
        bound = {node.arg for node in nodes if isinstance(node, ast.arg)}  # By a lambda.
        for node in nodes:
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                self.quoted.add(node.value)
            if not isinstance(node, ast.Name) or node.id in bound:
                continue
            name = aliases.get(node.id, node.id)
            if node in called:
                self._called.add(name)
            is_column = node not in called and columns.matches(frame, name)
            if not is_column and self._borrow(name, scope, rows, node in operands):
                continue
            if node in called:
                raise ValueError(f"The formula calls {name}(), which is not defined.")
            self.variables[name] = self.variables.get(name, True) and node in factors

    def _borrow(
        self, name: str, own: Mapping[str, Any], rows: int | None, is_operand: bool
    ) -> bool:
        """Keep what the user's code means by ``name``, unless it should have been a column."""
        if name in _FUNCTIONS or name in TRANSFORMS:
            return not is_operand
        if name not in own:
            return hasattr(builtins, name) and not is_operand
        value = own[name]
        if is_operand and callable(value):
            return False
        # A loose array could not follow the rows when some are dropped, or are new.
        if isinstance(value, np.ndarray | pd.Series | list) and np.shape(value)[:1] == (rows,):
            return False
        self.borrowed[name] = value
        return True

    def evaluate(self, frame: pd.DataFrame, index: pd.Index) -> Predictor:
        """Build the predictor on clean, complete rows; ``index`` names them in messages."""
        rows = len(frame)
        if self._is_intercept:
            return Predictor(np.ones((rows, 1)), ["Intercept"], {"Intercept": [0]}, np.zeros(rows))
        if self._aliases:
            frame = frame.assign(**{name: frame[label] for name, label in self._aliases.items()})
        for name, dtype in frame.dtypes.items():
            if name in self._plain and isinstance(dtype, pd.CategoricalDtype):
                _check_size(name, len(dtype.categories), rows)
            elif name in self._plain and dtype.kind != "f":
                raise ValueError(
                    f"Column {name!r} holds dates or durations. Convert it to a number, such as "
                    f"days since the start, or write C({name}) for one level each."
                )
        matrix = self._materialize(frame, index)
        names = list(self._spec.column_names)
        if not np.isfinite(matrix).all():
            remedy = "Terms must be finite: check the column, and any log or division of it."
            for name, values in zip(names, matrix.T, strict=True):
                reject(~np.isfinite(values), values, index, f"The term {name!r}", remedy)

        offset, keep, terms = np.zeros(rows), list[int](), {}
        for term, positions in self._spec.term_indices.items():
            label = "Intercept" if term == "1" else str(term)
            if label in self._offsets:
                if [names[j] for j in positions] != [label]:
                    raise ValueError(f"{label} must be one column of numbers.")
                offset += matrix[:, positions[0]]
            elif not positions:
                raise ValueError(
                    f"The term {label!r} has only one level in the rows used, so it is collinear "
                    "with the intercept. Drop it."
                )
            else:
                terms[label] = list(range(len(keep), len(keep) + len(positions)))
                keep += positions
        return Predictor(matrix.T[keep].T, [names[j] for j in keep], terms, offset)

    def _materialize(self, frame: pd.DataFrame, index: pd.Index) -> np.ndarray:
        if hidden := [name for name in self._called if name in frame]:
            frame = frame.drop(columns=hidden)  # formulaic looks among the columns first.
        builder = PandasMaterializer(frame, {**_FUNCTIONS, **self.borrowed})
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                # formulaic only warns of an unseen level, and codes it as the baseline.
                warnings.simplefilter("error", DataMismatchWarning)
                result = builder.get_model_matrix(self._spec)
        except DataMismatchWarning as warning:
            self._check_levels(builder, index)
            reason = str(warning).split(". They")[0]
            raise ValueError(
                f"levels= leaves out a level in {self._spec.formula}. {reason}."
            ) from None
        except FormulaicError as error:
            raise ValueError(str(error)) from error
        except TypeError as error:
            raise ValueError(
                f"A term of '{self._spec.formula}' does not give numbers. Wrap one that gives text "
                "or dates in C()."
            ) from error
        self._spec = result.model_spec
        self._check_levels(builder, index)
        return np.asarray(result.__wrapped__, dtype=float)

    def _check_levels(self, builder: PandasMaterializer, index: pd.Index) -> None:
        """Reject computed factors with a missing or unseen level; columns are checked on entry."""
        for code, (kind, state) in self._spec.encoder_state.items():
            if kind is Factor.Kind.CATEGORICAL and code not in self._plain and state:
                values = pd.Series(builder.factor_cache[code].values.__wrapped__)
                levels = state.get("categories", values)
                columns.reject_unseen(~values.isin(levels), values, index, code, levels)
