"""A model's formulas, one for each predictor, and the columns that they read."""

import importlib
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from types import ModuleType
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.types import Factor
from scipy import sparse

from pymc_cmp._messages import show
from pymc_cmp._storage import State
from pymc_cmp.problems import FormulaWarning
from pymc_cmp.regression.data import columns, dates
from pymc_cmp.regression.data.levels import read_factor
from pymc_cmp.regression.data.table import Table, check_counts, check_within
from pymc_cmp.regression.data.times import Clocks
from pymc_cmp.regression.formula.bars import Bar, split_bars
from pymc_cmp.regression.formula.calls import SMOOTHS, Call, FieldCall, find_calls, function_name
from pymc_cmp.regression.formula.names import Scope
from pymc_cmp.regression.formula.parsing import parse
from pymc_cmp.regression.formula.side import Terms
from pymc_cmp.regression.formula.smooths import SmoothTerms

# What a formula means is fixed by its edition, which a model stores. Edition 3 is that of every
# model of formats 1 to 3; docs/formulas.md lists what it reads differently.
EDITION = 4

Columns: TypeAlias = dict[str, np.ndarray | pd.api.extensions.ExtensionArray]
"""Copies of some columns of the data, by name."""


class Response:
    """The left side of the main formula. ``frame`` and ``scope`` are as in `Terms`.

    Attributes
    ----------
    name : str
        The response's column, or its code if it is computed.
    variables : list of str
        The columns that it reads.
    """

    def __init__(self, formula: str, frame: pd.DataFrame, scope: Scope) -> None:
        without_bars, _ = split_bars(formula)
        # The right side is not needed yet, so any name will do for its dot.
        left = parse(without_bars, frame, dot=["_"]).left
        if left is None or len(left) != 1 or len(left[0].factors) != 1:
            raise ValueError(
                f"The formula needs one response left of ~, as in 'y ~ x', not {formula!r}."
            )
        factor = left[0].factors[0]
        if factor.eval_method is Factor.EvalMethod.LITERAL:
            raise ValueError(f"The response in {formula!r} must be a column.")
        self._terms = Terms(left, frame, formula, scope, len(frame))
        self.variables = list(self._terms.variables)
        is_column = factor.eval_method is Factor.EvalMethod.LOOKUP
        self.name = self.variables[0] if is_column else factor.expr

    def read(self, data: pd.DataFrame) -> dict[str, np.ndarray]:
        """Copy the columns that the response needs, as numbers."""
        return {
            name: columns.as_numbers(columns.find(data, name), f"The response {name!r}")
            for name in self.variables
        }

    def counts(self, table: Table) -> np.ndarray:
        """Return the counts on the rows of a table, or raise if they are not counts."""
        subject = f"The response {self.name!r}"
        if self.name in table.frame:
            counts = columns.as_numbers(table.frame[self.name], subject)
        else:
            matrix = self._terms.evaluate(table.frame, table.index).matrix
            counts, *other_columns = matrix.T
            if other_columns:
                raise ValueError(f"{subject} must be one column of counts.")
        advice = " To model a rate, give the count as the response and the time as exposure=."
        check_counts(counts, table.index, subject, "Counts", advice)
        check_within(counts, table, subject)
        return counts


class GroupTerm(NamedTuple):
    """A term with a bar, read against the data."""

    predictor: str  # the predictor whose formula has it
    bar: Bar  # with its factor's columns as the data spell them
    terms: Terms  # the terms left of the bar


class Formulas:
    """The right sides of a model's formulas, read against a frame.

    Parameters
    ----------
    texts : dict
        The formula of each predictor, as written.
    dots : dict
        For each predictor, the columns that a dot may stand for.
    frame, scope, rows
        What the names in the formulas may mean, as in `Terms`.
    absorb : sequence of str
        The absorbed factors, each a column or several joined by colons.
    edition : int
        The rules by which the terms learn their bases, clocks and maps from the training rows.

    Attributes
    ----------
    terms : dict
        For each predictor, the `Terms` that make its own matrix: all but its latent terms.
    bars : list of GroupTerm
    smooths : list of SmoothTerms
    fields : list of FieldCall
        The latent terms of each sort, from all the formulas.
    factor_names : dict
        For the columns of each bar's factor, its name as written; a header may hide a space.
    absorbed : list of tuple
        The columns of each absorbed factor.
    sides : list of Terms
        All that make columns: the `Terms` of the predictors, of the bars and of the smooths.
    covariates : list of str
        The columns that the sides read.
    factors : list of str
        The columns that make groups, absorbed factors or the levels of a field.
    borrowed : dict
        The user's variables that the formulas need.
    clocks : Clocks
        What turns each column of times into numbers, for every term.
    maps : dict
        For each ``bym2``, its areas and the weights between them, once they have been read.
    zoned_since_edition_3 : list of str
        The columns whose zones edition 3 would have dropped: those of polars, and of text.
    """

    def __init__(
        self,
        texts: dict[str, str],
        dots: dict[str, list[str]],
        frame: pd.DataFrame,
        scope: Scope,
        rows: int | None = None,
        absorb: Sequence[str] = (),
        edition: int = EDITION,
    ) -> None:
        self.texts = texts
        self.dots = dots
        self.edition = edition
        self.absorbed = [_absorbed_columns(frame, text) for text in absorb]
        self.clocks = Clocks(is_edition_3=edition == 3)
        self.maps: dict[str, tuple[pd.Index, sparse.csr_array]] = {}
        self.zoned_since_edition_3: list[str] = []

        self.terms: dict[str, Terms] = {}
        self.bars: list[GroupTerm] = []
        self.factor_names: dict[tuple[str, ...], str] = {}
        self.smooths: list[SmoothTerms] = []
        self.fields: list[FieldCall] = []
        for predictor in texts:
            self._add_formula(predictor, frame, scope, rows)

        self.sides = [*self.terms.values(), *(group.terms for group in self.bars), *self.smooths]
        self.borrowed: dict[str, object] = {}
        for side in self.sides:
            side.using(self.clocks)
            self.borrowed |= side.borrowed
        for call in self.fields:
            self.borrowed |= call.borrowed
        self.covariates = _distinct_names(side.variables for side in self.sides)
        field_columns = [call.columns + call.within for call in self.fields]
        self.factors = _distinct_names([*self.factor_names, *self.absorbed, *field_columns])

    def _add_formula(
        self, predictor: str, frame: pd.DataFrame, scope: Scope, rows: int | None
    ) -> None:
        """Sort the terms of one predictor into `bars`, `smooths`, `fields` and `terms`."""
        text = self.texts[predictor]
        fixed_part, bars = split_bars(text)
        self._add_bars(predictor, bars, frame, scope, rows)

        # A dot does not stand for the columns that make groups, smooths or fields.
        dot = _without(self.dots[predictor], _distinct_names(bar.factor for bar in bars))
        if predictor == "mu" and self.absorbed:
            fixed_part += " + 1"  # The average level is an intercept, written or not.
            dot = _without(dot, _distinct_names(self.absorbed))
        left, right = parse(fixed_part, frame, dot)

        calls = find_calls(right, scope)
        if calls:
            latent_columns = self._add_calls(predictor, calls.values(), frame, scope, rows)
            right = parse(fixed_part, frame, _without(dot, latent_columns)).right
            right = SimpleFormula([term for term in right if str(term) not in calls])

        # Another predictor's formula may have that predictor's name on its left, as in phi ~ x.
        if predictor != "mu" and left is not None and [str(term) for term in left] != [predictor]:
            raise ValueError(f"The formula for {predictor} takes no response: '~ x', not {text!r}.")
        self.terms[predictor] = Terms(right, frame, fixed_part, scope, rows)

    def _add_bars(
        self, predictor: str, bars: list[Bar], frame: pd.DataFrame, scope: Scope, rows: int | None
    ) -> None:
        """Read a predictor's group terms."""
        for bar in bars:
            factor = tuple(columns.spelt(frame, name) for name in bar.factor)
            self.factor_names.setdefault(factor, ":".join(bar.factor))
            text = f"~ {bar.terms}"
            terms = Terms(parse(text, frame, dot=[]).right, frame, text, scope, rows)
            self.bars.append(GroupTerm(predictor, bar._replace(factor=factor), terms))

    def _add_calls(
        self,
        predictor: str,
        codes: Iterable[str],
        frame: pd.DataFrame,
        scope: Scope,
        rows: int | None,
    ) -> set[str]:
        """Read a predictor's smooths and fields, and return the columns that they use."""
        used_columns: set[str] = set()
        labels: set[str] = set()
        for code in codes:
            if function_name(code) in SMOOTHS:
                smooth = SmoothTerms(Call(predictor, code, scope), frame, scope, rows, self.edition)
                self.smooths.append(smooth)
                used_columns.update(smooth.variables)
                label = smooth.label + smooth.call.keywords.get("by", "")
            else:
                field = FieldCall(predictor, code, scope, frame)
                self.fields.append(field)
                used_columns.update(field.columns, field.within)
                label = field.label
            if label in labels:
                raise ValueError(f"The formula has {code} twice, but for its settings. Drop one.")
            labels.add(label)
        return used_columns

    def weigh(self, weights: np.ndarray) -> None:
        """Have each training row count as often as its weight says, in all that the terms learn."""
        if self.edition > 3 and (weights != 1).any():
            for side in self.sides:
                side.weigh(weights)

    def open_bands(self) -> None:
        """Let the first and the last band of each ``cut`` hold any value beyond them.

        This is for cross-validation, where a held-out value may lie beyond a fold's breaks.
        """
        for side in self.sides:
            side.open_bands()

    def smooth(self, predictor: str, curve: str) -> SmoothTerms:
        """Return the smooth, in one predictor, whose `SmoothTerms.keys` include ``curve``."""
        return next(smooth for smooth in self._smooths_of(predictor) if curve in smooth.keys)

    def _smooths_of(self, predictor: str) -> list[SmoothTerms]:
        return [smooth for smooth in self.smooths if smooth.call.predictor == predictor]

    def flat_reference_warnings(self) -> Iterator[FormulaWarning]:
        """Warn of each smooth by an ordered factor whose first level has no curve at all.

        Such a smooth holds differences from the first level, whose curve another term must give.
        """
        differences = [side for side in self.smooths if side.curve and side.curve.has_reference]
        for smooth in differences:
            assert smooth.curve and smooth.curve.levels is not None
            predictor = smooth.call.predictor
            read_elsewhere = set(self.terms[predictor].variables)
            for other in self._smooths_of(predictor):
                if other not in differences:
                    read_elsewhere.update(other.variables)
            if read_elsewhere.isdisjoint(smooth.smoothed_columns):
                yield FormulaWarning(
                    f"{smooth.by} is ordered, so as in mgcv {smooth.name} has no curve for its "
                    f"first level, {show(smooth.curve.levels[0])}, which is left flat. Add "
                    f"{smooth.label} for that level, or write by=factor({smooth.by}, "
                    "ordered=False) for a curve in each."
                )

    def state(self) -> State:
        """Return what `from_state` needs. Modules cannot be pickled, so they go by name.

        It also needs the ``"options"``, which `Designer.state` adds.
        """
        modules = {}
        scope = {}
        for name, value in self.borrowed.items():
            if isinstance(value, ModuleType):
                modules[name] = value.__name__
            else:
                scope[name] = value
        return {
            "formulas": self.texts,
            "dots": self.dots,
            "scope": scope,
            "modules": modules,
            "edition": self.edition,
            "clocks": self.clocks.learnt,
            "maps": self.maps,
            "zoned_since_edition_3": self.zoned_since_edition_3,
            "curves": [smooth.curve for smooth in self.smooths],
        }

    @classmethod
    def from_state(cls, state: State, frame: pd.DataFrame) -> "Formulas":
        """Read the formulas in a model's stored state against its stored columns."""
        modules = {name: importlib.import_module(path) for name, path in state["modules"].items()}
        formulas = cls(
            state["formulas"],
            state["dots"],
            frame,
            scope=state["scope"] | modules,
            absorb=state["options"].get("absorb", ()),
            edition=state["edition"],
        )
        formulas.clocks.learnt.update(state.get("clocks", {}))
        formulas.maps.update(state.get("maps", {}))
        formulas.zoned_since_edition_3 += state.get("zoned_since_edition_3", [])
        # The curves are not learnt again, as another machine's eigenvectors need not be the same.
        for smooth, curve in zip(formulas.smooths, state.get("curves", ()), strict=True):
            smooth.curve = curve
        return formulas

    def as_of(self, edition: int, frame: pd.DataFrame) -> "Formulas":
        """Return the same formulas by another edition's rules, with nothing learnt yet."""
        absorb = [":".join(names) for names in self.absorbed]
        return Formulas(self.texts, self.dots, frame, self.borrowed, absorb=absorb, edition=edition)

    def read(self, data: pd.DataFrame) -> Columns:
        """Copy the grouping columns and the covariates of the training rows."""
        copies = self.read_factors(data)
        quoted = set(_distinct_names(side.quoted for side in self.sides))
        for name in self.covariates:
            column = self._with_dates_read(columns.find(data, name), name)
            is_only_a_factor = all(side.variables.get(name, True) for side in self.sides)
            copies[name] = columns.as_covariate(
                column, name, is_factor=is_only_a_factor, quoted=quoted
            )
        return copies

    def _is_only_a_time(self, name: str) -> bool:
        """Tell whether every term that reads a column can only mean it as times."""
        return not any(name in side.reads_not_as_times() for side in self.sides)

    def _with_dates_read(self, column: pd.Series, name: str) -> pd.Series:
        """Return a covariate as pandas' own times, if its terms can only mean it as times."""
        if self.edition == 3 or column.dtype.kind in "biuf":
            return column
        if isinstance(column.dtype, pd.ArrowDtype) and hasattr(column.dtype.pyarrow_dtype, "unit"):
            return dates.native(column)  # Arrow's timestamps and durations lack some arithmetic.
        if not (self._is_only_a_time(name) and dates.holds_dates(column)):
            return column
        if not dates.is_zoned(column):
            self.zoned_since_edition_3.append(name)
        return dates.read(column, f"Column {name!r}")

    def read_covariates(self, data: pd.DataFrame, like: pd.DataFrame) -> Columns:
        """Copy the covariates of new rows, in the form that they have in the training frame."""
        copies: Columns = {}
        for name in self.covariates:
            column = columns.find(data, name)
            # Edition 3 holds dates that came as text as levels, though only a clock reads them.
            is_time_in_text = name in self.clocks.learnt and columns.is_categorical(like[name])
            if is_time_in_text and self._is_only_a_time(name):
                copies[name] = read_factor(column, name)
            else:
                copies[name] = columns.like(column, name, like[name])
        return copies

    def read_factors(self, data: pd.DataFrame, like: pd.DataFrame | None = None) -> Columns:
        """Copy the `factors` that are not also covariates.

        For new rows, ``like`` is the training frame, whose levels and time zones they take.
        """
        series_times = {call.columns[0] for call in self.fields if call.syntax.is_over_time}
        copies: Columns = {}
        for name in _without(self.factors, self.covariates):
            known_levels = ()
            if like is not None and columns.is_categorical(like[name]):
                known_levels = like[name].cat.categories
            column = columns.find(data, name)
            if name in series_times:
                # Objects are held as text, from which a clock reads no durations or periods.
                if column.dtype == object and dates.native(column).dtype.kind != "M":
                    column = dates.native(column)
            elif like is not None and dates.needs_zone(column, like[name]):
                column = dates.like(column, f"Column {name!r}", like[name])
            copies[name] = read_factor(column, name, known_levels)
        return copies


def _absorbed_columns(frame: pd.DataFrame, text: str) -> tuple[str, ...]:
    """Return the columns of an absorbed factor: one, or several joined by : or by fixest's ^."""
    names = [text] if columns.has(frame, text) else re.split(r"\s*[:^]\s*", text.strip())
    return tuple(columns.spelt(frame, name.strip("`")) for name in names)


def _distinct_names(groups: Iterable[Iterable[str]]) -> list[str]:
    """Return each name in some groups of names once, in the order of first mention."""
    return list(dict.fromkeys(name for group in groups for name in group))


def _without(names: list[str], excluded: Collection[str]) -> list[str]:
    return [name for name in names if name not in excluded]
