"""One formula: its terms, the columns they need, and their matrix on any rows."""

import keyword
import re
import warnings
from collections.abc import Collection, Mapping
from functools import cached_property, lru_cache
from typing import Any, Self

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term

from pymc_cmp._messages import reject, warn
from pymc_cmp._private import formulaic as private
from pymc_cmp._threads import options_turn
from pymc_cmp.problems import FormulaWarning
from pymc_cmp.regression.data import columns
from pymc_cmp.regression.data.times import Clocks
from pymc_cmp.regression.formula.expression import Expression
from pymc_cmp.regression.formula.factors import check_size
from pymc_cmp.regression.formula.lint import vanishing_powers
from pymc_cmp.regression.formula.other_rows import RowCheck
from pymc_cmp.regression.formula.predictor import Predictor
from pymc_cmp.regression.formula.spelling import QUOTED, translate


@lru_cache(maxsize=64)  # Parsing is an eighth of a small fit, and simulations repeat it.
def _parse(text: str, available: tuple[str, ...]) -> Any:
    context = {"__formulaic_variables_available__": available}
    return formulaic.Formula.from_spec(text, context=context)


def parse(text: str, frame: pd.DataFrame, available: list[str]) -> tuple[Any, Any]:
    """Return the terms left (or None) and right of ``~``; a dot stands for ``available``."""
    try:
        parsed = _parse(translate(text, frame.columns), tuple(available))
    except (FormulaicError, SyntaxError) as error:
        hint = _backtick_hint(text, frame)
        reason = str(error).splitlines()[0]
        if "`**`" in reason:
            hint += " For the power of a number, write it inside I(), as in I(x^0.5)."
        raise ValueError(f"Cannot read the formula {text!r}: {reason}{hint}") from None
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", parsed)
    if not all(isinstance(side, formulaic.SimpleFormula | None) for side in (left, right)):
        raise ValueError(
            f"The formula {text!r} has several parts. Put a group effect in brackets, as in (1|g), "
            "and give other terms as dispersion='~ ...', zero_inflation= or hurdle=."
        )
    return left, right


def _backtick_hint(text: str, frame: pd.DataFrame) -> str:
    bare = QUOTED.sub("", text)
    for name in map(str, frame.columns):
        is_legal = name.strip().replace(".", "_").isidentifier() or not name.strip()
        needs_quotes = f"({name}" in bare if keyword.iskeyword(name) else not is_legal
        if needs_quotes and name in bare:
            return f" Write the column {name!r} between backticks: `{name}`."
    return ""


def lag_advice(text: str, name: str) -> str:
    """Say how to make a lagged column, if a formula tries to make one itself."""
    if not re.search(r"\b(lag|shift|diff|rolling)\w*\(", text):
        return ""
    return (
        "For an earlier value, sort the rows by time and make it a column, as in data['before'] = "
        f"data[{name!r}].shift(1), or within units data.groupby('id')[{name!r}].shift(1). The "
        "first rows then drop out. For the log of a count that can be 0, write log1p(before)."
    )


def _looked_up(factor: Factor) -> Factor:
    """Have formulaic take a factor's values from us, and not run its code."""
    is_code = factor.eval_method is Factor.EvalMethod.PYTHON
    return Factor(factor.expr, eval_method="lookup") if is_code else factor


class Terms:
    """One side of a formula, which learns its levels and transforms from the first rows it sees.

    A name that is not a column is looked up in ``scope``. An array there of length ``rows`` is
    taken for a column that should have been in the data. With ``rows=None`` a stored model is
    being built again, and nothing is warned of twice.

    Attributes
    ----------
    variables : dict
        The columns it reads, as the data spell them, each with whether it does so only through
        ``C()``, ``factor()`` or the like.
    offsets : set of str
        The terms that are offsets.
    quoted : set of str
        The strings written in it.
    borrowed : dict
        What it took from the scope.
    weights : ndarray or None
        Those of the training rows, as `weigh` gave them.
    """

    def __init__(
        self, terms: Any, frame: pd.DataFrame, text: str, scope: Mapping[str, Any], rows: int | None
    ) -> None:
        self.variables: dict[str, bool] = {}
        self.quoted: set[str] = set()
        self.borrowed: dict[str, Any] = {}
        self.weights: np.ndarray | None = None
        self._is_intercept = [str(term) for term in terms] == ["1"]
        self._plain: set[str] = set()
        self.offsets: set[str] = set()
        self._expressions: dict[str, Expression] = {}
        self._checks: dict[str, RowCheck] = {}
        self._clocks = Clocks()
        for term in terms:
            for factor in term.factors:
                if factor.eval_method is Factor.EvalMethod.LOOKUP:
                    self.variables[factor.expr] = False
                    self._plain.add(factor.expr)
                elif factor.eval_method is Factor.EvalMethod.PYTHON:
                    if factor.expr not in self._expressions:
                        self._add(Expression(factor.expr, frame, scope, rows))
                    if factor.expr.startswith("offset("):
                        if len(term.factors) > 1:
                            raise ValueError(f"An offset cannot be in an interaction: {term}.")
                        self.offsets.add(str(term))
        self._labels = {term: "Intercept" if term == "1" else str(term) for term in terms}
        if self._expressions:
            terms = formulaic.SimpleFormula([Term(map(_looked_up, t.factors)) for t in terms])
        self._spec = formulaic.ModelSpec(formula=terms, output="numpy", na_action="ignore")
        self._aliases: dict[str, str] = {}
        for name in list(self.variables):
            if not columns.matches(frame, name) and (hint := _backtick_hint(text, frame)):
                raise ValueError(f"The data have no column {name!r}.{hint}")
            if (label := columns.spelt(frame, name)) != name:
                self._aliases[name] = label
                self.variables[label] = self.variables.pop(name) and self.variables.get(label, True)
        if rows is not None and not self._is_intercept:
            factors = frozenset([*self._plain, *self._expressions])
            for message in vanishing_powers(translate(text, frame.columns), factors):
                warn(FormulaWarning(message))
            for expression in self._expressions.values():
                for message in expression.cautions():
                    warn(FormulaWarning(message))

    def _add(self, expression: Expression) -> None:
        self._expressions[expression.code] = expression
        self.quoted |= expression.quoted
        self.borrowed |= expression.borrowed
        for name, is_factor in expression.variables.items():
            self.variables[name] = self.variables.get(name, True) and is_factor

    def weigh(self, weights: np.ndarray | None) -> None:
        """Give the weights of the training rows, before anything is learnt from those."""
        self.weights = weights
        for expression in self._expressions.values():
            expression.weights = weights

    def open_bands(self) -> None:
        """Let the first and the last band of each ``cut`` hold any value beyond them."""
        for expression in self._expressions.values():
            expression.open_bands()

    def using(self, clocks: Clocks) -> Self:
        """Read times by a model's clocks."""
        self._clocks = clocks
        for expression in self._expressions.values():
            expression.clocks = clocks
        return self

    def reads_not_as_times(self) -> set[str]:
        """Return the columns of which some term would make sense even as levels."""
        names = self._plain.union(*(x.reads_not_as_times() for x in self._expressions.values()))
        return {self._aliases.get(name, name) for name in names}

    @cached_property
    def reads(self) -> dict[str, set[str]]:
        """The columns that each term reads."""
        return {
            k: {x for p in parts for x in self.columns_of(p)} for k, parts in self.parts.items()
        }

    @cached_property
    def parts(self) -> dict[str, list[str]]:
        """The columns and the code that each term multiplies."""
        return {label: [f.expr for f in term.factors] for term, label in self._labels.items()}

    def learnt(self, label: str) -> list[object]:
        """Return what the calls in a term took from the training rows, such as knots."""
        return [self._expressions[x].learnt for x in self.parts[label] if x in self._expressions]

    def constants(self, label: str) -> list[object]:
        """Return what a term took from the scope."""
        return [self._expressions[x].borrowed for x in self.parts[label] if x in self._expressions]

    def containing(self, label: str) -> list[str]:
        """Name the interactions that contain a term."""
        return [other for other, parts in self.parts.items() if {*self.parts[label]} < {*parts}]

    def outermost(self) -> list[str]:
        """Name the terms that no interaction contains, other than the intercept and offsets."""
        others = {"Intercept", *self.offsets}
        return [x for x in self.parts if x not in others and not self.containing(x)]

    def columns_of(self, part: str) -> list[str]:
        """Return the columns that one of the `parts` reads."""
        names = (
            self._expressions[part].variables if part in self._expressions else {part} & self._plain
        )
        return [self._aliases.get(name, name) for name in names]

    def levels_of(self, part: str, frame: pd.DataFrame) -> pd.Series | None:
        """Return each row's level of one of the `parts`; None if that is not a factor."""
        if self._spec.encoder_state.get(part, [None])[0] is not Factor.Kind.CATEGORICAL:
            return None
        frame, code = self._as_spelt(frame), self._expressions.get(part)
        values = private.unwrap(code.evaluate(frame)) if code else frame[part]
        known = pd.Index(private.levels(self._spec.encoder_state[part][1]))
        levels = pd.Categorical.from_codes(known.get_indexer(np.asarray(values)), known)
        return pd.Series(levels.remove_unused_categories())

    def unseen_levels(self, frame: pd.DataFrame) -> dict[str, np.ndarray]:
        """Tell, for each factor that code makes, which rows have a level that it has not learnt."""
        factors = {code: self.levels_of(code, frame) for code in self._expressions}
        return {code: x.isna().to_numpy() for code, x in factors.items() if x is not None}

    def without(self, label: str, frame: pd.DataFrame) -> "Terms":
        """Return the other terms, as if this one had not been written."""
        others = formulaic.SimpleFormula([t for t, own in self._labels.items() if own != label])
        terms = Terms(others, frame, "", self.borrowed, None).using(self._clocks)
        terms.weigh(self.weights)
        return terms

    def _as_spelt(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Add the columns under the names that the formula gives them."""
        if not self._aliases:
            return frame
        return frame.assign(**{name: frame[label] for name, label in self._aliases.items()})

    def check_new(self, frame: pd.DataFrame, training: pd.DataFrame) -> None:
        """Raise unless every term means on these rows what it meant on the ``training`` rows."""
        for code, expression in self._expressions.items():
            if code not in self._checks:
                self._checks[code] = RowCheck(expression, self._as_spelt(training))
            if not self._checks[code].passes(self._as_spelt(frame)):
                raise ValueError(
                    f"The term {code!r} depends on the other rows of the data, so it would mean "
                    "something else on new ones. Use center(), scale() or cut(), which remember "
                    "the training rows, or compute the column beforehand."
                )

    def evaluate(
        self,
        frame: pd.DataFrame,
        index: pd.Index,
        offsets: Collection[str] | None = None,
        instead: Mapping[str, pd.DataFrame] | None = None,
    ) -> Predictor:
        """Build the predictor on clean, complete rows, with some of its ``offsets`` or all.

        ``index`` names the rows in messages. ``instead`` has other rows for some of the code.
        """
        rows = len(frame)
        if self._is_intercept:
            return Predictor(np.ones((rows, 1)), ["Intercept"], {"Intercept": [0]}, np.zeros(rows))
        frame = self._as_spelt(frame)
        for name, dtype in frame.dtypes.items():
            if name in self._plain and isinstance(dtype, pd.CategoricalDtype):
                check_size(name, len(dtype.categories), rows)
            elif name in self._plain and dtype.kind != "f":
                raise ValueError(
                    f"Column {name!r} holds dates or durations. Convert it to a number, such as "
                    f"days since the start, or write C({name}) for one level each."
                )
        matrix = self._materialize(frame, index, instead or {})
        names = list(self._spec.column_names)
        if not np.isfinite(matrix).all():
            for name, values in zip(names, matrix.T, strict=True):
                remedy = lag_advice(name, next((x for x in self.variables if x in name), "x")) or (
                    "Terms must be finite: check the column, and any log or division of it."
                )
                reject(~np.isfinite(values), values, index, f"The term {name!r}", remedy)

        offset, keep, terms = np.zeros(rows), list[int](), {}
        for term, positions in self._spec.term_indices.items():
            label = self._labels[term]
            if label in self.offsets:
                if [names[j] for j in positions] != [label]:
                    raise ValueError(f"{label} must be one column of numbers.")
                if offsets is None or label in offsets:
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

    def _materialize(
        self, frame: pd.DataFrame, index: pd.Index, instead: Mapping[str, pd.DataFrame]
    ) -> np.ndarray:
        values = {
            code: part.evaluate(self._as_spelt(instead[code]) if code in instead else frame)
            for code, part in self._expressions.items()
        }
        if hidden := [code for code in values if code in frame]:
            frame = frame.drop(columns=hidden)  # formulaic looks among the columns first.
        try:
            with options_turn, warnings.catch_warnings(), np.errstate(all="ignore"):
                # formulaic only warns of an unseen level, and codes it as the baseline.
                warnings.simplefilter("error", DataMismatchWarning)
                result = self._spec.get_model_matrix(frame, context=values)
        except DataMismatchWarning as warning:
            self._check_levels(values, index)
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
        self._check_levels(values, index)
        return np.asarray(result, dtype=float)

    def _check_levels(self, values: dict[str, Any], index: pd.Index) -> None:
        """Reject computed factors with a missing or unseen level; columns are checked on entry."""
        for code, (kind, state) in self._spec.encoder_state.items():
            if kind is Factor.Kind.CATEGORICAL and code in values and state:
                column, levels = pd.Series(private.unwrap(values[code])), private.levels(state)
                remedy = (
                    "Every row needs a level. If these are bands, give breaks that cover every "
                    "value, from -Inf to Inf if need be."
                )
                reject(column.isna(), column, index, code, remedy)
                columns.reject_unseen(~column.isin(levels), column, index, code, levels)
