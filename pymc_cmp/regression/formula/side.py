"""One side of a formula: its terms, the columns that they need, and their matrix on any rows.

In formulaic's words, a *term* such as ``g:log(x)`` is a product of *factors*, each of which is a
column or some code. As "factor" also means a column of levels, they are called *parts* here. We run
the code, as an `Expression`; formulaic codes the levels and multiplies the parts.
"""

import re
import warnings
from collections.abc import Collection, Mapping
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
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
from pymc_cmp.regression.formula.names import Scope
from pymc_cmp.regression.formula.other_rows import RowCheck
from pymc_cmp.regression.formula.parsing import backtick_hint
from pymc_cmp.regression.formula.predictor import Predictor
from pymc_cmp.regression.formula.spelling import translate


class Terms:
    """One side of a formula, which learns its levels and transforms from the first rows it sees.

    Parameters
    ----------
    terms : SimpleFormula
        The side, as `parse` gives it.
    frame : DataFrame
        The data, whose columns its names may mean. No values are read yet.
    text : str
        The formula as written, for messages.
    scope : mapping
        The user's variables, in which a name that is not a column is looked up.
    rows : int or None
        The number of rows in the data. An array of that length in the scope is taken for a column
        that should have been in the data. None means that a stored model is being built again, and
        nothing is warned of twice.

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
        The variables that it took from the scope.
    weights : ndarray or None
        The weights of the training rows, as `weigh` gave them.
    """

    def __init__(
        self, terms: SimpleFormula, frame: pd.DataFrame, text: str, scope: Scope, rows: int | None
    ) -> None:
        self.variables: dict[str, bool] = {}
        self.offsets: set[str] = set()
        self.quoted: set[str] = set()
        self.borrowed: dict[str, object] = {}
        self.weights: np.ndarray | None = None
        self._bare_columns: set[str] = set()  # the parts that are just a column
        self._expressions: dict[str, Expression] = {}  # the parts that are code, by their code
        self._aliases: dict[str, str] = {}  # the data's spelling of any column that differs
        self._row_checks: dict[str, RowCheck] = {}
        self._clocks = Clocks()
        self._is_only_intercept = [str(term) for term in terms] == ["1"]
        self._labels = {term: "Intercept" if term == "1" else str(term) for term in terms}

        for term in terms:
            self._add_term(term, frame, scope, rows)
        if self._expressions:
            terms = SimpleFormula([Term(map(_as_look_up, term.factors)) for term in terms])
        self._spec = ModelSpec(formula=terms, output="numpy", na_action="ignore")
        self._match_columns(frame, text)
        if rows is not None and not self._is_only_intercept:
            self._warn_of_misreadings(frame, text)

    def _add_term(self, term: Term, frame: pd.DataFrame, scope: Scope, rows: int | None) -> None:
        """Note the columns and the code in a term, and whether it is an offset."""
        for part in term.factors:
            if part.eval_method is Factor.EvalMethod.LOOKUP:
                self.variables[part.expr] = False
                self._bare_columns.add(part.expr)
            elif part.eval_method is Factor.EvalMethod.PYTHON:
                if part.expr not in self._expressions:
                    self._add_expression(Expression(part.expr, frame, scope, rows))
                if part.expr.startswith("offset("):
                    if len(term.factors) > 1:
                        raise ValueError(f"An offset cannot be in an interaction: {term}.")
                    self.offsets.add(str(term))

    def _add_expression(self, expression: Expression) -> None:
        self._expressions[expression.code] = expression
        self.quoted |= expression.quoted
        self.borrowed |= expression.borrowed
        for name, is_factor in expression.variables.items():
            self._add_variable(name, is_factor)

    def _add_variable(self, name: str, is_factor: bool) -> None:
        """Note a mention of a column, which is only a factor if every mention makes it one."""
        self.variables[name] = self.variables.get(name, True) and is_factor

    def _match_columns(self, frame: pd.DataFrame, text: str) -> None:
        """Give the `variables` the data's spelling. Raise if one seems to lack its backticks."""
        for name in list(self.variables):
            if not columns.matches(frame, name) and (hint := backtick_hint(text, frame)):
                raise ValueError(f"The data have no column {name!r}.{hint}")
            header = columns.spelt(frame, name)
            if header != name:
                self._aliases[name] = header
                self._add_variable(header, self.variables.pop(name))

    def _warn_of_misreadings(self, frame: pd.DataFrame, text: str) -> None:
        """Warn of whatever in the formula will run, but not as it reads."""
        parts = frozenset([*self._bare_columns, *self._expressions])
        for message in vanishing_powers(translate(text, frame.columns), parts):
            warn(FormulaWarning(message))
        for expression in self._expressions.values():
            for message in expression.cautions():
                warn(FormulaWarning(message))

    def weigh(self, weights: np.ndarray | None) -> None:
        """Give the terms the weights of the training rows, before they learn anything."""
        self.weights = weights
        for expression in self._expressions.values():
            expression.weights = weights

    def using(self, clocks: Clocks) -> Self:
        """Have the terms read times by a model's clocks, and return the terms."""
        self._clocks = clocks
        for expression in self._expressions.values():
            expression.clocks = clocks
        return self

    def open_bands(self) -> None:
        """Let the first and the last band of each ``cut`` hold any value beyond them."""
        for expression in self._expressions.values():
            expression.open_bands()

    @cached_property
    def parts(self) -> dict[str, list[str]]:
        """The columns and the code that each term multiplies, by the term's label."""
        return {label: [part.expr for part in term.factors] for term, label in self._labels.items()}

    @cached_property
    def reads(self) -> dict[str, set[str]]:
        """The columns that each term reads, by the term's label."""
        reads = {}
        for label, parts in self.parts.items():
            reads[label] = {column for part in parts for column in self.columns_of(part)}
        return reads

    def columns_of(self, part: str) -> list[str]:
        """Return the columns that one of the `parts` reads, as the data spell them."""
        if part in self._expressions:
            return [self._header(name) for name in self._expressions[part].variables]
        if part in self._bare_columns:
            return [self._header(part)]
        return []

    def reads_not_as_times(self) -> set[str]:
        """Return the columns that some term reads in a way that would also suit levels.

        Dates that come as text are read as times only in the other columns: those that are named
        only as a spline's first argument, as a smooth's covariate, or before ``.dt``.
        """
        names = set(self._bare_columns)
        for expression in self._expressions.values():
            names |= expression.reads_not_as_times()
        return {self._header(name) for name in names}

    def learnt(self, label: str) -> list[object]:
        """Return what the calls in a term took from the training rows, such as knots."""
        return [expression.learnt for expression in self._expressions_in(label)]

    def constants(self, label: str) -> list[object]:
        """Return the variables that the code in a term took from the scope."""
        return [expression.borrowed for expression in self._expressions_in(label)]

    def _expressions_in(self, label: str) -> list[Expression]:
        return [self._expressions[part] for part in self.parts[label] if part in self._expressions]

    def containing(self, label: str) -> list[str]:
        """Name the interactions that contain a term."""
        inner_parts = set(self.parts[label])
        return [other for other, parts in self.parts.items() if inner_parts < set(parts)]

    def outermost(self) -> list[str]:
        """Name the terms that no interaction contains, other than the intercept and offsets."""
        skipped = {"Intercept", *self.offsets}
        return [
            label for label in self.parts if label not in skipped and not self.containing(label)
        ]

    def without(self, label: str, frame: pd.DataFrame) -> "Terms":
        """Return the other terms, with nothing learnt, as if this one had not been written."""
        others = [term for term, other_label in self._labels.items() if other_label != label]
        reduced = Terms(SimpleFormula(others), frame, text="", scope=self.borrowed, rows=None)
        reduced.using(self._clocks)
        reduced.weigh(self.weights)
        return reduced

    def levels_of(self, part: str, frame: pd.DataFrame) -> pd.Series | None:
        """Return each row's level of one of the `parts`; None if that part has no levels.

        A level that the training rows lacked is missing.
        """
        kind, encoding = self._spec.encoder_state.get(part, (None, None))
        if kind is not Factor.Kind.CATEGORICAL:
            return None
        frame = self._with_aliases(frame)
        if part in self._expressions:
            values = private.unwrap(self._expressions[part].evaluate(frame))
        else:
            values = frame[part]
        levels = pd.Index(private.levels(encoding))
        categorical = pd.Categorical.from_codes(levels.get_indexer(np.asarray(values)), levels)
        return pd.Series(categorical.remove_unused_categories())

    def unseen_levels(self, frame: pd.DataFrame) -> dict[str, np.ndarray]:
        """Tell, for each factor that code makes, which rows have a level that it has not learnt."""
        is_unseen = {}
        for code in self._expressions:
            levels = self.levels_of(code, frame)
            if levels is not None:
                is_unseen[code] = levels.isna().to_numpy()
        return is_unseen

    def _header(self, name: str) -> str:
        """Return the data's spelling of a column that the formula names."""
        return self._aliases.get(name, name)

    def _with_aliases(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return a frame that also has its columns under the formula's names for them."""
        if not self._aliases:
            return frame
        return frame.assign(**{name: frame[header] for name, header in self._aliases.items()})

    def check_new(self, frame: pd.DataFrame, training: pd.DataFrame) -> None:
        """Raise unless every term means on these rows what it meant on the ``training`` rows."""
        for code, expression in self._expressions.items():
            if code not in self._row_checks:
                self._row_checks[code] = RowCheck(expression, self._with_aliases(training))
            if not self._row_checks[code].passes(self._with_aliases(frame)):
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
        """Build the predictor on some rows. The first rows given are the training rows.

        Parameters
        ----------
        frame : DataFrame
            Clean, complete rows.
        index : Index
            The user's names for the rows, for messages.
        offsets : collection of str, optional
            The offset terms to include; by default all.
        instead : mapping, optional
            For some parts that are code, another frame of the same length to run them on. Thus a
            marginal mean sets the level of ``C(t % 12)`` apart from ``t``: see `design.variables`.
        """
        n_rows = len(frame)
        if self._is_only_intercept:
            ones = np.ones((n_rows, 1))
            return Predictor(ones, ["Intercept"], {"Intercept": [0]}, offset=np.zeros(n_rows))
        frame = self._with_aliases(frame)
        self._check_bare_columns(frame)
        matrix = self._model_matrix(frame, index, instead or {})
        self._check_finite(matrix, index)
        return self._as_predictor(matrix, offsets)

    def _check_bare_columns(self, frame: pd.DataFrame) -> None:
        """Raise unless each column that is a part by itself holds numbers, or few enough levels."""
        for name, dtype in frame.dtypes.items():
            if name not in self._bare_columns:
                continue
            if isinstance(dtype, pd.CategoricalDtype):
                check_size(name, len(dtype.categories), len(frame))
            elif dtype.kind != "f":
                raise ValueError(
                    f"Column {name!r} holds dates or durations. Convert it to a number, such as "
                    f"days since the start, or write C({name}) for one level each."
                )

    def _model_matrix(
        self, frame: pd.DataFrame, index: pd.Index, instead: Mapping[str, pd.DataFrame]
    ) -> np.ndarray:
        """Run the code, and have formulaic make every term's columns, the offsets' included."""
        values = {}
        for code, expression in self._expressions.items():
            rows = self._with_aliases(instead[code]) if code in instead else frame
            values[code] = expression.evaluate(rows)
        # formulaic looks among the columns first, so one named like some code would hide it.
        namesakes = [code for code in values if code in frame]
        if namesakes:
            frame = frame.drop(columns=namesakes)

        try:
            with options_turn, warnings.catch_warnings(), np.errstate(all="ignore"):
                # formulaic only warns of an unseen level, and codes it as the baseline.
                warnings.simplefilter("error", DataMismatchWarning)
                matrix = self._spec.get_model_matrix(frame, context=values)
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

        self._spec = matrix.model_spec  # It now holds the levels and the columns' names.
        self._check_levels(values, index)
        return np.asarray(matrix, dtype=float)

    def _check_levels(self, values: Mapping[str, object], index: pd.Index) -> None:
        """Reject a missing or unseen level in the ``values`` of the code.

        The data's own columns are checked when they are read.
        """
        for code, (kind, encoding) in self._spec.encoder_state.items():
            if kind is Factor.Kind.CATEGORICAL and code in values and encoding:
                column = pd.Series(private.unwrap(values[code]))
                levels = private.levels(encoding)
                remedy = (
                    "Every row needs a level. If these are bands, give breaks that cover every "
                    "value, from -Inf to Inf if need be."
                )
                reject(column.isna(), column, index, code, remedy)
                columns.reject_unseen(~column.isin(levels), column, index, code, levels)

    def _check_finite(self, matrix: np.ndarray, index: pd.Index) -> None:
        """Raise at the first column of the model matrix that has a NaN or an infinity."""
        if np.isfinite(matrix).all():
            return
        for name, values in zip(self._spec.column_names, matrix.T, strict=True):
            variable = next((variable for variable in self.variables if variable in name), "x")
            remedy = (
                lag_advice(name, variable)
                or "Terms must be finite: check the column, and any log or division of it."
            )
            reject(~np.isfinite(values), values, index, f"The term {name!r}", remedy)

    def _as_predictor(self, matrix: np.ndarray, offsets: Collection[str] | None) -> Predictor:
        """Split the model matrix into the columns with coefficients, and a sum of offsets."""
        names = self._spec.column_names
        offset = np.zeros(len(matrix))
        kept: list[int] = []
        terms = {}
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
                terms[label] = list(range(len(kept), len(kept) + len(positions)))
                kept += positions
        column_major = matrix.T[kept].T
        return Predictor(column_major, [names[j] for j in kept], terms, offset)


def _as_look_up(part: Factor) -> Factor:
    """Have formulaic take a part's values from us, and not run its code."""
    if part.eval_method is Factor.EvalMethod.PYTHON:
        return Factor(part.expr, eval_method="lookup")
    return part


def lag_advice(text: str, name: str) -> str:
    """Say how to lag the column ``name``, if a formula tries to; otherwise return no text."""
    if not re.search(r"\b(lag|shift|diff|rolling)\w*\(", text):
        return ""
    return (
        "For an earlier value, sort the rows by time and make it a column, as in data['before'] = "
        f"data[{name!r}].shift(1), or within units data.groupby('id')[{name!r}].shift(1). The "
        "first rows then drop out. For the log of a count that can be 0, write log1p(before)."
    )
