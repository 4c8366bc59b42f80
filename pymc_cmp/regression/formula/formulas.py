"""A model's formulas, one for each predictor, and the columns that they read."""

import importlib
import re
from collections.abc import Iterator, Mapping, Sequence
from types import ModuleType
from typing import Any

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
from pymc_cmp.regression.formula.calls import SMOOTHS, Call, FieldCall
from pymc_cmp.regression.formula.side import Terms, parse
from pymc_cmp.regression.formula.smooths import SmoothTerms

# What a formula means is fixed by its edition, which a model stores. Edition 3 is that of every
# model of formats 1 to 3; docs/formulas.md lists what it reads differently.
EDITION = 4


class Response:
    """The left side of the main formula. The arguments are those of `Terms`."""

    def __init__(self, formula: str, frame: pd.DataFrame, scope: Mapping[str, Any]) -> None:
        left, _ = parse(split_bars(formula)[0], frame, ["_"])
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
        """Copy the columns that it needs."""
        return {
            name: columns.as_numbers(columns.find(data, name), f"The response {name!r}")
            for name in self.variables
        }

    def counts(self, table: Table) -> np.ndarray:
        """Return the counts on the rows of a table."""
        subject = f"The response {self.name!r}"
        if self.name in table.frame:
            counts = columns.as_numbers(table.frame[self.name], subject)
        else:
            counts, *others = self._terms.evaluate(table.frame, table.index).matrix.T
            if others:
                raise ValueError(f"{subject} must be one column of counts.")
        rate = " To model a rate, give the count as the response and the time as exposure=."
        check_counts(counts, table.index, subject, "Counts", rate)
        check_within(counts, table, subject)
        return counts


class Formulas:
    """The right sides, read against a frame. ``scope`` and ``rows`` are as in `Terms`.

    Attributes
    ----------
    texts, dots, terms : dict
        For each predictor: its formula as written, the columns that a dot stands for, its `Terms`.
    bars : list
        For each group term: its predictor, its `Bar`, and the `Terms` left of the bar.
    factor_names : dict
        For the columns of each bar's factor, its name as written; a header may hide a space.
    absorbed : list of tuple
        The columns of each absorbed factor.
    smooths : list of SmoothTerms
    fields : list of FieldCall
    sides : list of Terms
        Those of the predictors, of the bars and of the smooths.
    covariates, factors : list of str
        The columns that those read, and the columns that make groups or a field's levels.
    borrowed : dict
        What they took from the scope.
    edition : int
        The rules by which the terms learn their bases, clocks and maps from the training rows.
    clocks : Clocks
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
        scope: Mapping[str, Any],
        rows: int | None = None,
        absorb: Sequence[str] = (),
        edition: int = EDITION,
    ) -> None:
        self.edition = edition
        self.absorbed = [_crossed(frame, text) for text in absorb]
        self.texts, self.dots, self.terms = texts, dots, {}
        self.bars: list[tuple[str, Bar, Terms]] = []
        self.factor_names: dict[tuple[str, ...], str] = {}
        self.smooths, self.fields = list[SmoothTerms](), list[FieldCall]()
        for name, text in texts.items():
            fixed, bars = split_bars(text)
            for bar in bars:
                written = ":".join(bar.factor)
                bar = bar._replace(factor=tuple(columns.spelt(frame, x) for x in bar.factor))
                self.factor_names.setdefault(bar.factor, written)
                terms = Terms(
                    parse(f"~ {bar.terms}", frame, [])[1], frame, f"~ {bar.terms}", scope, rows
                )
                self.bars.append((name, bar, terms))
            factors = {column for bar in bars for column in bar.factor}
            if name == "mu" and absorb:  # The average level is an intercept, written or not.
                fixed, factors = f"{fixed} + 1", factors.union(*self.absorbed)
            left, right = parse(fixed, frame, [x for x in dots[name] if x not in factors])
            if calls := _calls(right, scope):
                factors |= self._add_calls(name, calls, frame, scope, rows)
                right = parse(fixed, frame, [x for x in dots[name] if x not in factors])[1]
                right = SimpleFormula([term for term in right if str(term) not in calls])
            if name != "mu" and left is not None and [str(term) for term in left] != [name]:
                raise ValueError(f"The formula for {name} takes no response: '~ x', not {text!r}.")
            self.terms[name] = Terms(right, frame, fixed, scope, rows)
        self.sides = [*self.terms.values(), *(terms for *_, terms in self.bars), *self.smooths]
        self.clocks = Clocks(is_edition_3=edition == 3)
        self.maps: dict[str, tuple[pd.Index, sparse.csr_array]] = {}
        self.zoned_since_edition_3: list[str] = []
        for side in self.sides:
            side.using(self.clocks)
        self.covariates = list({v: None for terms in self.sides for v in terms.variables})
        keys = [*self.factor_names, *self.absorbed, *(x.columns + x.within for x in self.fields)]
        self.factors = list({name: None for own in keys for name in own})
        borrowed = [x.borrowed for x in self.sides] + [x.borrowed for x in self.fields]
        self.borrowed = {k: v for own in borrowed for k, v in own.items()}

    def weigh(self, weights: np.ndarray) -> None:
        """Have each training row count as often as its weight says, in all that the terms learn."""
        if self.edition > 3 and (weights != 1).any():
            for terms in self.sides:
                terms.weigh(weights)

    def flat_references(self) -> Iterator[FormulaWarning]:
        """Warn of each smooth by an ordered factor whose first level has no curve at all."""
        differences = [side for side in self.smooths if side.curve and side.curve.has_reference]
        for side in differences:
            assert side.curve and side.curve.levels is not None
            name = side.call.predictor
            others = [x for x in self.smooths if x.call.predictor == name and x not in differences]
            read = {column for terms in (self.terms[name], *others) for column in terms.variables}
            if not read & side.smoothed_columns:
                yield FormulaWarning(
                    f"{side.by} is ordered, so as in mgcv {side.name} has no curve for its first "
                    f"level, {show(side.curve.levels[0])}, which is left flat. Add {side.label} "
                    f"for that level, or write by=factor({side.by}, ordered=False) for a curve in "
                    "each."
                )

    def open_bands(self) -> None:
        """Let the first and the last band of each ``cut`` hold any value beyond them."""
        for terms in self.sides:
            terms.open_bands()

    def smooth(self, predictor: str, curve: str) -> SmoothTerms:
        """Return the side that has one of a predictor's curves."""
        return next(x for x in self.smooths if x.call.predictor == predictor and curve in x.keys)

    def _add_calls(
        self,
        name: str,
        calls: dict[str, str],
        frame: pd.DataFrame,
        scope: Mapping[str, Any],
        rows: int | None,
    ) -> set[str]:
        """Read a predictor's smooths and fields; return the columns that a dot leaves to them."""
        taken, labels = set[str](), list[str]()
        for code in calls.values():
            if code.partition("(")[0] in SMOOTHS:
                side = SmoothTerms(Call(name, code, scope), frame, scope, rows, self.edition)
                self.smooths.append(side)
                taken |= set(side.variables)
                labels.append(f"{side.label}{side.call.keywords.get('by', '')}")
            else:
                self.fields.append(field := FieldCall(name, code, scope, frame))
                taken |= {*field.columns, *field.within}
                labels.append(field.label)
            if labels[-1] in labels[:-1]:
                raise ValueError(f"The formula has {code} twice, but for its settings. Drop one.")
        return taken

    def state(self) -> State:
        """Return what `from_state` needs. Modules cannot be pickled, so they go by name."""
        modules = {k: v.__name__ for k, v in self.borrowed.items() if isinstance(v, ModuleType)}
        scope = {k: v for k, v in self.borrowed.items() if k not in modules}
        return {
            "formulas": self.texts,
            "dots": self.dots,
            "scope": scope,
            "modules": modules,
            "edition": self.edition,
            "clocks": self.clocks.learnt,
            "maps": self.maps,
            "zoned_since_edition_3": self.zoned_since_edition_3,
            "curves": [side.curve for side in self.smooths],
        }

    @classmethod
    def from_state(cls, state: State, frame: pd.DataFrame) -> "Formulas":
        """Read stored formulas against the stored columns."""
        modules = {k: importlib.import_module(name) for k, name in state["modules"].items()}
        scope, absorb = state["scope"] | modules, state["options"].get("absorb", ())
        formulas = cls(
            state["formulas"], state["dots"], frame, scope, absorb=absorb, edition=state["edition"]
        )
        formulas.clocks.learnt.update(state.get("clocks", {}))
        formulas.maps.update(state.get("maps", {}))
        formulas.zoned_since_edition_3 += state.get("zoned_since_edition_3", [])
        for side, curve in zip(formulas.smooths, state.get("curves", ()), strict=True):
            side.curve = curve  # Another machine's eigenvectors need not be the same.
        return formulas

    def as_of(self, edition: int, frame: pd.DataFrame) -> "Formulas":
        """Return the same formulas by another edition's rules, with nothing learnt yet."""
        absorb = [":".join(names) for names in self.absorbed]
        return Formulas(self.texts, self.dots, frame, self.borrowed, absorb=absorb, edition=edition)

    def read(self, data: pd.DataFrame) -> dict[str, Any]:
        """Copy the covariates and the grouping columns."""
        sides = self.sides
        return self.read_factors(data) | {
            name: columns.as_covariate(
                self._with_dates_read(columns.find(data, name), name),
                name,
                is_factor=all(terms.variables.get(name, True) for terms in sides),
                quoted=set().union(*(terms.quoted for terms in sides)),
            )
            for name in self.covariates
        }

    def _is_only_a_time(self, name: str) -> bool:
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

    def read_covariates(self, data: pd.DataFrame, like: pd.DataFrame) -> dict[str, Any]:
        """Copy the covariates of new rows, as they were read ``like`` the old."""
        values = {}
        for name in self.covariates:
            column = columns.find(data, name)
            # Edition 3 holds dates that came as text as levels, though only a clock reads them.
            is_text_time = name in self.clocks.learnt and columns.is_categorical(like[name])
            if is_text_time and self._is_only_a_time(name):
                values[name] = read_factor(column, name)
            else:
                values[name] = columns.like(column, name, like[name])
        return values

    def read_factors(self, data: pd.DataFrame, like: pd.DataFrame | None = None) -> dict[str, Any]:
        """Copy the grouping columns that are not covariates; of new rows, ``like`` the old."""
        found = {}
        series_times = {call.columns[0] for call in self.fields if call.name in ("ar1", "ou")}
        for name in (name for name in self.factors if name not in self.covariates):
            is_text = like is not None and columns.is_categorical(like[name])
            known = like[name].cat.categories if like is not None and is_text else ()
            column = columns.find(data, name)
            if name in series_times:  # Its clock reads it, but durations and periods not from text.
                is_lost_in_text = column.dtype == object and dates.native(column).dtype.kind != "M"
                column = dates.native(column) if is_lost_in_text else column
            elif like is not None and dates.needs_zone(column, like[name]):
                column = dates.like(column, f"Column {name!r}", like[name])
            found[name] = read_factor(column, name, known)
        return found


def _calls(terms: Any, scope: Mapping[str, Any]) -> dict[str, str]:
    """Return the code of each term that is a smooth or a field, by the term's text."""
    found = {}
    for term in terms:
        for factor in term.factors:
            if factor.eval_method is Factor.EvalMethod.PYTHON and Call.is_one(factor.expr, scope):
                if len(term.factors) > 1:
                    raise ValueError(
                        f"{factor.expr} cannot be in an interaction. For a curve in each level "
                        "write s(x, by=g), and for a series in each, ar1(t | g)."
                    )
                found[str(term)] = factor.expr
    return found


def _crossed(frame: pd.DataFrame, text: str) -> tuple[str, ...]:
    """Read a column's name, or those of several that are joined by colons or fixest's carets."""
    names = [text] if columns.has(frame, text) else re.split(r"\s*[:^]\s*", text.strip())
    return tuple(columns.spelt(frame, name.strip("`")) for name in names)
