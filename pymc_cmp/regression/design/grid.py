"""The reference grid of marginal means: the rows to predict, and their weights in each mean.

Each combination of the compared values has one mean. In it every other factor is averaged over its
levels, with equal weights, and every other number is held at its mean (Searle, Speed and Milliken
1980). `Grid.by_predictors` averages the predictors, and `Grid.by_cells` gives the rows whose
predictions are to be averaged.

Such a row, one combination of the averaged factors within one mean, is called a *cell*. But
`Grid.cells` and `cells_of` hold the labels of the means themselves.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from pymc_cmp.regression.data.table import Table
from pymc_cmp.regression.design.crossing import MEAN, WEIGHT, Crossing
from pymc_cmp.regression.design.designer import Designer
from pymc_cmp.regression.design.layout import Design
from pymc_cmp.regression.design.shift import Shift
from pymc_cmp.regression.design.variables import Value, Variables, typical
from pymc_cmp.regression.formula.predictor import Predictor
from pymc_cmp.regression.formula.side import Terms
from pymc_cmp.regression.terms import GroupView

Names: TypeAlias = str | Iterable[str] | None
"""The names of no, one or several variables."""

At: TypeAlias = Mapping[str, Value | Iterable[Value]] | None
"""A user's ``at``: one value, or several, for each of some variables."""

# The most means in one table.
_MOST_MEANS = 10_000
# The most entries in the matrix that one term is averaged over, which take 400 MB.
_MOST_ENTRIES = 50_000_000
# The most cells, over all the means, that are all predicted and averaged.
_MOST_AVERAGED = 100_000
# Beyond that, about this many cells are sampled in all.
_SAMPLED = 20_000
# The least size of each mean's sample. It holds 2, 3, 4 or 6 levels equally often.
_LEAST_SAMPLED = 12


class Part(NamedTuple):
    """Some rows to predict, and how they add up to the means.

    Attributes
    ----------
    design : Design
    owners : ndarray of int
        The number of the mean that each row belongs to.
    weights : ndarray
        Each row's weight in its mean.
    lost : ndarray of int
        The means that would need a row that cannot be estimated.
    """

    design: Design
    owners: np.ndarray
    weights: np.ndarray
    lost: np.ndarray


class _Combinations(NamedTuple):
    """Each mean's combinations of some factors."""

    rows: pd.DataFrame  # As `Crossing.rows` returns them, with their means and weights
    table: Table  # The same, read as new data


class Grid:
    """Every combination of the values of ``by`` and ``focus``, with the rest held or averaged.

    An exposure is 1 and an offset 0, unless its column is compared, given a value, or ``shifted``
    for a slope. Then it follows that column.

    Attributes
    ----------
    cells : Index
        The label of each mean, with a level for each of ``by``, and then for each of ``focus``.
    by, focus : list of str
        The variables that slice the means, and those that are compared within each slice.
    view : {"fitted", "typical", "new"}
    held : dict
        The one value of each other covariate, exposure or bound that has only one.
    averaged : dict
        The values, of equal weight, of each other variable that has several.
    binary : list of str
        The numbers that are only ever 0 or 1, and are held at their means.
    nested : dict
        For each factor that is averaged only within other variables, those variables.
    is_per_unit : bool
        Whether an exposure or an offset was left at its unit.
    """

    def __init__(
        self,
        designer: Designer,
        focus: Names,
        by: Names,
        at: At,
        view: GroupView,
        shifted: str | None = None,
    ) -> None:
        variables = Variables(designer)
        self._designer = designer
        self._variables = variables
        self.view = view
        self.by = [variables.named(name) for name in listed(by)]
        self.focus = [variables.named(name) for name in listed(focus)]
        chosen = self.by + self.focus
        if len(set(chosen)) < len(chosen):
            raise ValueError("Name one or more covariates to compare, and others in by=.")

        # Fix the exposure, the offsets and the bounds.
        asked = read_at(designer, at)
        varied = set(chosen)
        if shifted and shifted not in asked:
            varied.add(shifted)
        self.is_per_unit = False
        self._extras, held_extras = self._take_extras(asked, varied)
        asked = {variables.named(name): values for name, values in asked.items()}
        named = {*asked, *chosen}
        self._zero_offsets = self._offsets_reading_none_of(named | varied)
        if self._zero_offsets:
            self.is_per_unit = True

        # Give each variable its values. If the user gave some to a number, then a factor that is
        # computed from it takes its level from those.
        self._computed = [
            code
            for code, source in variables.computed.items()
            if code in named or source not in named
        ]
        others = self._values_of_variables(asked, chosen)
        compared = {name: others.pop(name) for name in chosen}
        self.cells = cells_of(compared)

        used_names = set().union(*self._all_reads())
        used = {name: values for name, values in others.items() if name in used_names}
        self.averaged = {name: list(values) for name, values in used.items() if len(values) > 1}
        held = {name: values[0] for name, values in used.items() if len(values) == 1}
        self.held = held | held_extras | dict.fromkeys(sorted(self._zero_offsets), 0.0)
        self.binary = [
            name for name in held if name not in asked and _is_binary(variables.seen(name))
        ]

        self._crossing = self._cross(compared, others, asked)
        self.nested = {
            name: outer for name, outer in self._crossing.nested.items() if name in self.averaged
        }
        self._combinations_over: dict[tuple[str, ...], _Combinations] = {}

    def _take_extras(
        self, asked: dict[str, pd.Index], varied: set[str]
    ) -> tuple[dict[str, Any], dict[str, Value]]:
        """Take the exposure, the offset and the bounds out of ``asked``, or else choose them.

        Return their values twice: by role, and by the labels to show. One that follows a covariate
        is left out, for each row to read its own.
        """
        training = self._designer.training
        covariates = self._designer.formulas.covariates
        by_role = {}
        by_label = {}
        for role, source in self._designer.sources.items():
            is_bound = role in training.table.bounds
            if is_bound:
                follows_covariate = source in covariates
            else:
                is_held_by_role = role in asked and role != source
                follows_covariate = source in varied and not is_held_by_role
            if role == "weights" or follows_covariate:
                continue

            name = source if isinstance(source, str) else role
            key = name if name in asked else role
            if key in asked:
                values = asked[key] if key in covariates else asked.pop(key)
                value = only_value(values, role)
            elif is_bound:
                value = typical(training.table.extras[role], training.weights)
            else:
                value = 1.0 if role == "exposure" else 0.0
                self.is_per_unit = True
            by_role[role] = value
            by_label[role if name == role else f"{role} {name}"] = value
        return by_role, by_label

    def _offsets_reading_none_of(self, names: set[str]) -> set[str]:
        """Return the labels of the mean's ``offset()`` terms that read none of some variables."""
        terms = self._designer.formulas.terms["mu"]
        return {label for label in terms.offsets if not terms.reads[label] & names}

    def _values_of_variables(
        self, asked: dict[str, pd.Index], chosen: list[str]
    ) -> dict[str, pd.Index]:
        """Return each variable's values: those that were ``asked`` for, or else its default."""
        designer = self._designer
        values = {}
        for name in [*designer.formulas.covariates, *self._computed]:
            if name in asked:
                values[name] = asked[name]
            else:
                values[name] = self._variables.default(name, is_compared=name in chosen)
        # A covariate that is also a bound must be whole, as its mean is not.
        for role in designer.training.table.bounds:
            name = designer.sources[role]
            is_at_mean = name in values and name not in asked and name not in chosen
            if is_at_mean and values[name].dtype.kind == "f":
                values[name] = pd.Index(np.round(values[name]))
        return values

    def _cross(
        self, compared: dict[str, pd.Index], others: dict[str, pd.Index], asked: dict[str, pd.Index]
    ) -> Crossing:
        """Cross the compared variables with the others, allowing for factors that are nested."""
        # A factor can be nested only in those before it: the ones given values, then coarser ones.
        order = sorted(others, key=lambda name: (name not in asked, len(others[name])))
        seen = {}
        if self._designer.is_aliased:  # Otherwise every combination can be estimated.
            varying = [name for name in order if name in asked or name in self.averaged]
            for name in [*compared, *varying]:
                if self._variables.has_levels(name):
                    seen[name] = self._variables.seen(name)
        in_order = {name: others[name] for name in order}
        return Crossing(compared, in_order, pd.DataFrame(seen), self._is_only_within)

    def _is_mean(self, terms: Terms) -> bool:
        """Tell whether some terms are those of mu's formula. No marginal mean is meant."""
        return terms is self._designer.formulas.terms["mu"]

    def reads(self, terms: Terms) -> dict[str, set[str]]:
        """Return the variables that each of some terms reads, leaving out offsets that are 0."""
        variables_of_term = {}
        for label, parts in terms.parts.items():
            if self._is_mean(terms) and label in self._zero_offsets:
                continue
            names: set[str] = set()
            for part in parts:
                names.update([part] if part in self._computed else terms.columns_of(part))
            variables_of_term[label] = names
        return variables_of_term

    def _all_reads(self) -> list[set[str]]:
        """Return the variables of each term of every formula."""
        sides = self._designer.formulas.sides
        return [names for terms in sides for names in self.reads(terms).values()]

    def _is_only_within(self, inner: str, outer: str) -> bool:
        """Tell whether every term that reads ``inner`` also reads ``outer``."""
        return all(outer in names for names in self._all_reads() if inner in names)

    def interacting(self, names: list[str]) -> list[str]:
        """Name the held or averaged variables that share a term with ``names``, unless nested."""
        partners: set[str] = set()
        for term_names in self._all_reads():
            if term_names.intersection(names):
                partners |= term_names
        partners -= {*self.nested, *names}
        return [name for name in [*self.averaged, *self.held] if name in partners]

    def _most_rows(self) -> int:
        """Return the most rows that there is memory for."""
        predictors = self._designer.training.predictors.values()
        widest = max(len(predictor.written or predictor.columns) for predictor in predictors)
        return _MOST_ENTRIES // max(widest, 1)

    def _combinations(self, over: tuple[str, ...], sample: int | None = None) -> _Combinations:
        """Return each mean's combinations of some factors, or a sample of them."""
        if over not in self._combinations_over:
            if not sample and len(self.cells) * self._crossing.count(over) > self._most_rows():
                raise ValueError(
                    "There are too many combinations of "
                    f"{', '.join([*self.by, *self.focus, *over])} to average over. Choose some "
                    "levels with at=."
                )
            rows = self._crossing.rows(over, sample)
            table = self._designer.read_new(rows, self.view, **self._extras)
            self._combinations_over[over] = _Combinations(rows, table)
        return self._combinations_over[over]

    def _evaluate(
        self, shift: Shift | None, rows: pd.DataFrame, terms: Terms, table: Table
    ) -> Predictor:
        """Build a predictor on the combinations ``rows``, or on those that ``table`` has kept."""
        rows_of_computed = {
            code: self._variables.rows_like(code, rows[code][table.kept], table.index)
            for code in self._computed
        }
        offsets = terms.offsets - self._zero_offsets if self._is_mean(terms) else terms.offsets
        if shift:
            return shift.evaluate(terms, table.frame, table.index, offsets, rows_of_computed)
        return terms.evaluate(table.frame, table.index, offsets, rows_of_computed)

    def by_predictors(self, shift: Shift | None) -> list[Part]:
        """Return a row for each mean that can be estimated, with the predictors averaged.

        Each term is averaged over only the factors that it reads, so many factors cost little.
        """
        rows = self._combinations(self._crossing.closure(self.nested)).rows
        lacks_nested_level = rows[WEIGHT].isna().groupby(rows[MEAN]).any().to_numpy()
        # Over no factors there is one row for each mean, so the table's ``kept`` masks the means.
        table = self._combinations(over=()).table.subset(~lacks_nested_level)
        design = self._designer.new(table, self.view, partial(self._average, shift), is_grid=True)
        owners = np.flatnonzero(design.table.kept)
        lost = np.flatnonzero(~design.table.kept)
        return [Part(design, owners, np.ones(len(owners)), lost)]

    def _average(self, shift: Shift | None, terms: Terms, table: Table) -> Predictor:
        """Build a predictor with a row for each mean in ``table``, averaging term by term."""
        averages: dict[tuple[str, ...], Predictor] = {}

        def averaged_over(names: set[str]) -> Predictor:
            factors = self._crossing.closure(names & set(self.averaged))
            if factors not in averages:
                averages[factors] = self._average_whole(shift, terms, factors, table.kept)
            return averages[factors]

        variables_of_term = self.reads(terms)
        variables_of_offsets: set[str] = set()
        for label in terms.offsets:
            variables_of_offsets.update(variables_of_term.get(label, ()))
        predictor = averaged_over(variables_of_offsets)
        matrix = predictor.matrix.copy()
        for label, places in predictor.terms.items():
            matrix[:, places] = averaged_over(variables_of_term.get(label, set())).matrix[:, places]
        return replace(predictor, matrix=matrix)

    def _average_whole(
        self, shift: Shift | None, terms: Terms, factors: tuple[str, ...], is_wanted: np.ndarray
    ) -> Predictor:
        """Average all of a predictor's columns over some factors, for each mean that is wanted."""
        rows, table = self._combinations(factors)
        predictor = self._evaluate(shift, rows, terms, table)
        weights = rows[WEIGHT].to_numpy()
        first_rows = np.searchsorted(rows[MEAN], np.arange(len(self.cells)))
        matrix = np.add.reduceat(predictor.matrix * weights[:, None], first_rows)
        offset = np.add.reduceat(predictor.offset * weights, first_rows)
        return replace(predictor, matrix=matrix[is_wanted], offset=offset[is_wanted])

    def by_cells(self, shift: Shift | None) -> tuple[list[Part], str]:
        """Return the cells to predict and average, and a note if they are only a sample."""
        factors = self._crossing.closure(self.averaged)
        n_cells = self._crossing.count(factors)
        sample = self._sample_size(n_cells)
        note = "" if sample is None else f"a balanced sample of {sample:,} of the {n_cells:,} cells"

        rows, table = self._combinations(factors, sample)
        evaluate = partial(self._evaluate, shift, rows)
        design = self._designer.new(table, self.view, evaluate, is_grid=True)

        # A mean is lost if any one of its cells is.
        is_cell_lost = rows[WEIGHT].isna() | ~design.table.kept
        is_of_lost_mean = is_cell_lost.groupby(rows[MEAN]).transform("any")
        kept_rows = rows[~is_of_lost_mean]
        part = Part(
            design.take(np.flatnonzero(~is_of_lost_mean[design.table.kept])),
            owners=kept_rows[MEAN].to_numpy(),
            weights=kept_rows[WEIGHT].to_numpy(),
            lost=rows[MEAN][is_of_lost_mean].unique(),
        )
        return [part], note

    def _sample_size(self, n_cells: int) -> int | None:
        """Return how many combinations to sample for each mean, or None to take all its cells."""
        n_means = len(self.cells)
        most_per_mean = self._most_rows() // n_means
        if n_cells <= min(_MOST_AVERAGED // n_means, most_per_mean):
            return None
        # Only the crossed factors are sampled. Each combination keeps all of its nested levels.
        n_nested = self._crossing.count(self.nested)
        size = max(_SAMPLED // (n_nested * n_means), _LEAST_SAMPLED)
        return size if size * n_nested < min(n_cells, most_per_mean) else None


def _is_binary(column: pd.Series) -> bool:
    return set(column.unique()) == {0, 1}


def cells_of(values: dict[str, pd.Index]) -> pd.Index:
    """Return every combination of some variables' values."""
    size = math.prod(len(levels) for levels in values.values())
    if size > _MOST_MEANS:
        raise ValueError(
            f"That makes {size:,} means, and the limit is {_MOST_MEANS:,}. Choose some levels "
            "with at=."
        )
    if not values:
        return pd.Index(["overall"])
    cells = pd.MultiIndex.from_product(list(values.values()), names=list(values))
    return cells if len(values) > 1 else cells.get_level_values(0)


def read_at(designer: Designer, at: At) -> dict[str, pd.Index]:
    """Return the values that ``at`` gives each name, which must be distinct and not missing."""
    if at is None:
        return {}
    if not isinstance(at, Mapping):
        raise TypeError(f"at must be a dict, as in at={{'x': [1, 2]}}, not {at!r}.")
    asked = {}
    for name, given in at.items():
        values = pd.Index(listed(given))
        if not len(values) or values.hasnans or not values.is_unique:
            raise ValueError(
                f"at must give {name!r} one value, or several that differ, not {given!r}."
            )
        asked[designer.spelt(name)] = values
    return asked


def only_value(values: pd.Index, role: str) -> Value:
    """Return the one value that ``at`` may give an exposure, an offset or a bound."""
    if len(values) > 1:
        raise ValueError(f"at takes one value for the {role}, not {len(values)}.")
    return values[0]


def listed(value: Any) -> list[Any]:
    """Return None, one value or several values as a list."""
    if value is None:
        return []
    return list(value) if pd.api.types.is_list_like(value) else [value]
