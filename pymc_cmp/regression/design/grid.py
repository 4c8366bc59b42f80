"""The reference grid of marginal means: the rows to predict, and their weights in each mean."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_cmp.regression.data.table import Table
from pymc_cmp.regression.design.crossing import MEAN, WEIGHT, Crossing
from pymc_cmp.regression.design.designer import Designer
from pymc_cmp.regression.design.layout import Design
from pymc_cmp.regression.design.shift import Shift
from pymc_cmp.regression.design.variables import Variables, typical
from pymc_cmp.regression.formula.predictor import Predictor
from pymc_cmp.regression.formula.side import Terms
from pymc_cmp.regression.terms import GroupView

# The most means; and the most cells in the matrix that one term is averaged over, 400 MB.
_MOST_MEANS, _MOST_CELLS = 10_000, 50_000_000
# The most cells whose means are all averaged; beyond that, about this many are sampled, and at
# least this many for each mean.
_MOST_AVERAGED, _SAMPLED, _LEAST_SAMPLED = 100_000, 20_000, 12


class Part(NamedTuple):
    """Some rows, with the mean that owns each and its weight there.

    The means that are ``lost`` would need a row that cannot be estimated.
    """

    design: Design
    owners: np.ndarray
    weights: np.ndarray
    lost: np.ndarray


class Grid:
    """Every combination of the values of ``by`` and ``focus``, with the rest held or averaged.

    An exposure is 1 and an offset 0, unless its column is compared, given a value, or ``shifted``
    for a slope. Then it follows that column.

    Attributes
    ----------
    cells : Index
        With a level for each of ``by``, and then for each of ``focus``.
    by, focus : list of str
    view : str
    held, averaged : dict
        The one value of each other covariate, exposure or bound; or its values, of equal weight.
    binary : list of str
        The numbers that are only ever 0 or 1, and are held at their means.
    nested : dict
        For each factor that is averaged only within others, those.
    is_per_unit : bool
        Whether an exposure or an offset was left at its unit.
    """

    def __init__(
        self,
        designer: Designer,
        focus: Any,
        by: Any,
        at: Any,
        view: GroupView,
        shifted: str | None = None,
    ) -> None:
        self._designer, self.view = designer, view
        self._variables = variables = Variables(designer)
        self.by, self.focus = ([variables.named(x) for x in listed(own)] for own in (by, focus))
        chosen = self.by + self.focus
        if len(set(chosen)) < len(chosen):
            raise ValueError("Name one or more covariates to compare, and others in by=.")
        asked = read_at(designer, at)
        self.is_per_unit = False
        varied = {*chosen, shifted} if shifted and shifted not in asked else {*chosen}
        self._given, self.held = self._extras(asked, varied)
        asked = {variables.named(name): values for name, values in asked.items()}
        named = {*asked, *chosen}
        self._unit_offsets = self._exposures(named | varied)
        # Code that reads a column that was given values takes its level from those.
        self._computed = [k for k, x in variables.computed.items() if k in named or x not in named]
        values = {
            name: asked[name] if name in asked else variables.default(name, name in chosen)
            for name in [*designer.formulas.covariates, *self._computed]
        }
        for role in designer.training.table.bounds:  # A bound must be whole, as its mean is not.
            name = designer.sources[role]
            if name in values and name not in named and values[name].dtype.kind == "f":
                values[name] = pd.Index(np.round(values[name]))
        compared, used = {name: values.pop(name) for name in chosen}, self._used()
        self.cells = cells_of(compared)
        self.averaged = {name: list(x) for name, x in values.items() if len(x) > 1 and name in used}
        held = {k: x[0] for k, x in values.items() if len(x) == 1 and k in used}
        self.held = held | self.held
        self.binary = [k for k in held if k not in asked and _is_binary(variables.seen(k))]
        # A factor can only follow those before it: the ones given values, then the coarser ones.
        order = sorted(values, key=lambda name: (name not in asked, len(values[name])))
        levels = [k for k in [*chosen, *order] if k in named or k in self.averaged]
        seen = {
            k: variables.seen(k) for k in levels if designer.is_aliased and variables.has_levels(k)
        }
        self._crossing = Crossing(
            compared, {k: values[k] for k in order}, pd.DataFrame(seen), self._is_only_within
        )
        self.nested = {k: x for k, x in self._crossing.nested.items() if k in self.averaged}
        self._tables: dict[tuple[str, ...], tuple[pd.DataFrame, Table]] = {}

    def _extras(
        self, asked: dict[str, pd.Index], varied: set[str]
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """Take the exposure, the offset and the bounds out of ``asked``, or else choose them.

        Those whose columns are ``varied`` are left out, for each row to read its own.
        """
        training, covariates = self._designer.training, self._designer.formulas.covariates
        given, held = {}, {}
        for role, source in self._designer.sources.items():
            is_bound = role in training.table.bounds
            is_held_by_role = role in asked and role != source
            is_read = source in covariates if is_bound else source in varied and not is_held_by_role
            if role == "weights" or is_read:
                continue
            name = source if isinstance(source, str) else role
            key = name if name in asked else role
            if key in asked:
                if len(values := asked[key] if key in covariates else asked.pop(key)) > 1:
                    raise ValueError(f"at takes one value for the {role}, not {len(values)}.")
                given[role] = values[0]
            elif is_bound:
                given[role] = typical(training.table.extras[role], training.weights)
            else:
                given[role], self.is_per_unit = float(role == "exposure"), True
            held[role if name == role else f"{role} {name}"] = given[role]
        return given, held

    def _exposures(self, named: set[str]) -> set[str]:
        """Return the mean's ``offset()`` terms whose columns were not given values: they are 0."""
        terms = self._designer.formulas.terms["mu"]
        found = {label for label in terms.offsets if not terms.reads[label] & named}
        self.held |= dict.fromkeys(sorted(found), 0.0)
        self.is_per_unit |= bool(found)
        return found

    def reads(self, terms: Terms) -> dict[str, set[str]]:
        """Return the variables of each term but the offsets that are 0."""
        is_mean = terms is self._designer.formulas.terms["mu"]
        return {
            label: {
                name
                for part in parts
                for name in ([part] if part in self._computed else terms.columns_of(part))
            }
            for label, parts in terms.parts.items()
            if not (is_mean and label in self._unit_offsets)
        }

    def _all_reads(self) -> list[set[str]]:
        return [x for terms in self._designer.formulas.sides for x in self.reads(terms).values()]

    def _used(self) -> set[str]:
        return set().union(*self._all_reads())

    def _is_only_within(self, inner: str, outer: str) -> bool:
        return all(outer in reads for reads in self._all_reads() if inner in reads)

    def interacting(self, names: list[str]) -> list[str]:
        """Name the held or averaged variables that share a term with these."""
        shared = [x for x in self._all_reads() if x & set(names)]
        others = [x for x in [*self.averaged, *self.held] if x not in [*self.nested, *names]]
        return [name for name in others if any(name in reads for reads in shared)]

    def _room(self) -> int:
        """Return the most rows that there is memory for."""
        predictors = self._designer.training.predictors.values()
        return _MOST_CELLS // max(len(p.written or p.columns) or 1 for p in predictors)

    def _read(self, over: tuple[str, ...], sample: int | None = None) -> tuple[pd.DataFrame, Table]:
        """Return the combinations of each mean over some factors, and those read as new rows."""
        if over not in self._tables:
            if not sample and len(self.cells) * self._crossing.count(over) > self._room():
                raise ValueError(
                    "There are too many combinations of "
                    f"{', '.join([*self.by, *self.focus, *over])} to average over. Choose some "
                    "levels with at=."
                )
            rows = self._crossing.rows(over, sample)
            self._tables[over] = rows, self._designer.read_new(rows, self.view, **self._given)
        return self._tables[over]

    def _evaluate(
        self, shift: Shift | None, rows: pd.DataFrame, terms: Terms, table: Table
    ) -> Predictor:
        """Build a predictor on the combinations that their table keeps."""
        is_mean, like = terms is self._designer.formulas.terms["mu"], self._variables.rows_like
        instead = {code: like(code, rows[code][table.kept], table.index) for code in self._computed}
        offsets = terms.offsets - self._unit_offsets if is_mean else terms.offsets
        evaluate = partial(shift.evaluate, terms) if shift else terms.evaluate
        return evaluate(table.frame, table.index, offsets, instead)

    def by_predictors(self, shift: Shift | None) -> list[Part]:
        """Return a row for each mean that can be estimated, with the predictors averaged.

        Each term is averaged over only the factors that it reads, so many factors cost little.
        """
        rows, _ = self._read(self._crossing.closure(self.nested))
        exists = ~rows[WEIGHT].isna().groupby(rows[MEAN]).any().to_numpy()
        table = self._read(())[1].subset(exists)
        design = self._designer.new(table, self.view, partial(self._average, shift), is_grid=True)
        owners, lost = np.flatnonzero(design.table.kept), np.flatnonzero(~design.table.kept)
        return [Part(design, owners, np.ones(len(owners)), lost)]

    def _average(self, shift: Shift | None, terms: Terms, table: Table) -> Predictor:
        reads, found = self.reads(terms), dict[tuple[str, ...], Predictor]()

        def over(names: set[str]) -> Predictor:
            if (key := self._crossing.closure(names & set(self.averaged))) not in found:
                rows, read = self._read(key)
                whole, weights = self._evaluate(shift, rows, terms, read), rows[WEIGHT].to_numpy()
                starts = np.searchsorted(rows[MEAN], np.arange(len(self.cells)))
                matrix = np.add.reduceat(whole.matrix * weights[:, None], starts)
                offset = np.add.reduceat(whole.offset * weights, starts)
                found[key] = replace(whole, matrix=matrix[table.kept], offset=offset[table.kept])
            return found[key]

        result = over(set().union(*(reads.get(label, ()) for label in terms.offsets)))
        matrix = result.matrix.copy()
        for label, places in result.terms.items():
            matrix[:, places] = over(reads.get(label, set())).matrix[:, places]
        return replace(result, matrix=matrix)

    def by_cells(self, shift: Shift | None) -> tuple[list[Part], str]:
        """Return the cells to average, and a note if they are a sample."""
        over, sample, note = self._crossing.closure(self.averaged), None, ""
        count, inner = self._crossing.count(over), self._crossing.count(self.nested)
        room, wanted = self._room() // len(self.cells), _SAMPLED // (inner * len(self.cells))
        is_too_many = count > min(_MOST_AVERAGED // len(self.cells), room)
        if is_too_many and (wanted := max(wanted, _LEAST_SAMPLED)) * inner < min(count, room):
            sample, note = wanted, f"a balanced sample of {wanted:,} of the {count:,} cells"
        rows, table = self._read(over, sample)
        evaluate = partial(self._evaluate, shift, rows)
        design = self._designer.new(table, self.view, evaluate, is_grid=True)
        is_lost = (rows[WEIGHT].isna() | ~design.table.kept).groupby(rows[MEAN]).transform("any")
        places = np.flatnonzero(~is_lost[design.table.kept])
        rows, lost = rows[~is_lost], rows[MEAN][is_lost].unique()
        return [
            Part(design.take(places), rows[MEAN].to_numpy(), rows[WEIGHT].to_numpy(), lost)
        ], note


def _is_binary(column: pd.Series) -> bool:
    return set(column.unique()) == {0, 1}


def cells_of(values: dict[str, pd.Index]) -> pd.Index:
    """Return every combination of some variables' values."""
    if (size := math.prod(map(len, values.values()))) > _MOST_MEANS:
        raise ValueError(
            f"That makes {size:,} means, and the limit is {_MOST_MEANS:,}. Choose some levels "
            "with at=."
        )
    if not values:
        return pd.Index(["overall"])
    cells = pd.MultiIndex.from_product(list(values.values()), names=list(values))
    return cells if len(values) > 1 else cells.get_level_values(0)


def read_at(designer: Designer, at: Any) -> dict[str, pd.Index]:
    """Return the values that ``at`` gives each name."""
    if not isinstance(at, Mapping | None):
        raise TypeError(f"at must be a dict, as in at={{'x': [1, 2]}}, not {at!r}.")
    return {designer.spelt(name): _values(name, value) for name, value in (at or {}).items()}


def listed(value: Any) -> list[Any]:
    """Return none, one or several values as a list."""
    return [] if value is None else list(value) if pd.api.types.is_list_like(value) else [value]


def _values(name: str, value: Any) -> pd.Index:
    values = pd.Index(listed(value))
    if not len(values) or values.hasnans or not values.is_unique:
        raise ValueError(f"at must give {name!r} one value, or several that differ, not {value!r}.")
    return values
