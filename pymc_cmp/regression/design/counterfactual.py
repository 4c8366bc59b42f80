"""The observed rows, with some covariates set: the grid of average effects (g-computation)."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmp._messages import listing, warn
from pymc_cmp.problems import FitWarning
from pymc_cmp.regression.data import as_frame, columns
from pymc_cmp.regression.data.levels import plain_labels
from pymc_cmp.regression.data.table import Table
from pymc_cmp.regression.design.designer import Designer
from pymc_cmp.regression.design.grid import Part, cells_of, listed, read_at
from pymc_cmp.regression.design.layout import Design
from pymc_cmp.regression.design.shift import Shift
from pymc_cmp.regression.design.variables import Variables
from pymc_cmp.regression.formula.predictor import Predictor
from pymc_cmp.regression.formula.side import Terms
from pymc_cmp.regression.terms import GroupView

# The most rows to predict, over all the settings, which takes about a minute.
_MOST_ROWS = 50_000_000
# Each setting costs as much as this many rows, however few it has.
_OVERHEAD = 10_000


class Counterfactuals:
    """Gives every row each value of ``focus`` in turn, and averages within the subgroups ``by``.

    A row keeps its other covariates, its exposure, its bounds and its own levels' effects. A
    variable that is set is set everywhere: in an exposure or a bound, and in groups and fields.

    Attributes
    ----------
    cells, by, focus, view, held, averaged
        As for a `Grid`. Only what ``at`` names is held or averaged.
    weights : ndarray
        The observations that each row stands for.
    size : int
        The rows times the settings.
    set_factors : list of str
        The variables that are set, and that also give the rows their groups, times or places.
    """

    def __init__(
        self,
        designer: Designer,
        focus: Any,
        by: Any,
        at: Any,
        view: GroupView,
        data: Any = None,
        is_total: bool = False,
    ) -> None:
        self._designer, self.view, self._is_total = designer, view, is_total
        self._variables = variables = Variables(designer)
        self.focus = [self._settable(name) for name in listed(focus)]
        self._given, asked = self._extras(read_at(designer, at))
        self.by = [self._named(name) for name in listed(by)]
        if len({*self.focus, *self.by}) < len(self.focus + self.by):
            raise ValueError(
                "A covariate cannot be both compared and in by=. For its effect among some rows, "
                "pass those as over=."
            )
        others = self._read_rows(data)
        self._set = {k: variables.default(k, True) for k in self.focus if k not in asked} | asked
        rest = {k: list(x) for k, x in asked.items() if k not in self.focus + self.by}
        self.held = {k: x[0] for k, x in rest.items() if len(x) == 1} | self._given
        self.averaged = {k: x for k, x in rest.items() if len(x) > 1}
        count = math.prod(map(len, self._set.values()))
        if count * max(len(self.weights), _OVERHEAD) > _MOST_ROWS:
            raise ValueError(
                f"That is {count:,} settings of {len(self.weights):,} rows, which is too many. "
                "Choose some levels with at=, or some rows with over=."
            )
        self.size = count * len(self.weights)
        self.set_factors = [name for name in self._set if name in self._factors]
        self._codes, values = dict[str, Any](), dict(self._set)
        for name in (name for name in self.by if name not in asked):
            self._codes[name], values[name] = self._subgroups(name, data, others)
        self._values = {name: values[name] for name in self.by + self.focus}
        self.cells = cells_of(self._values)

    @property
    def _factors(self) -> list[str]:
        """The columns by which these rows find their effects."""
        return [] if self.view == "typical" else self._designer.formulas.factors

    def _settable(self, name: Any) -> str:
        """Return the variable that a name means. With their own effects, rows can change level."""
        column = self._designer.spelt(name)
        if self.view == "fitted" and column in self._factors:
            return column
        return self._variables.named(name)

    def _named(self, name: Any) -> str:
        try:
            return self._variables.named(name)
        except ValueError:  # Any column can make subgroups.
            return self._designer.spelt(name)

    def _extras(self, asked: dict[str, pd.Index]) -> tuple[dict[str, Any], dict[str, pd.Index]]:
        """Part the values of an exposure, an offset or a bound from those of covariates."""
        given, covariates = {}, self._designer.formulas.covariates
        for role, source in self._designer.sources.items():
            for key in ({role, source} & asked.keys()) - {*covariates, "weights"}:
                if len(values := asked.pop(key)) > 1:
                    raise ValueError(f"at takes one value for the {role}, not {len(values)}.")
                given[role] = values[0]
        return given, {self._settable(name): x for name, x in asked.items()}

    def _read_rows(self, data: Any) -> pd.DataFrame:
        """Build the design of the rows as they are, and return any columns of the user's."""
        designer, source = self._designer, self._designer.sources.get("weights")
        if data is None:
            self._base: Design = designer.training
            # A survey's total is its population's, so the weights keep their own scale.
            self.weights = designer.training.table.extras.get("weights", designer.training.weights)
            return pd.DataFrame()
        data = as_frame(data)
        training = designer.training
        # A fraction discounts a row's evidence, and is no part of what a new row will have.
        is_fractional = training.is_weighted and not (training.is_repeated or training.is_survey)
        has_weights = isinstance(source, str) and columns.has(data, source) and not is_fractional
        weights = source if has_weights else None
        if training.is_survey and not has_weights:
            text = "over= has no column of the survey's weights, so each of its rows counts once."
            warn(FitWarning(f"{text} For a part of the population, use over='data' with by=."))
        table = designer.read_new(data, self.view, weights=weights, **self._given)
        self._base = designer.new(table, self.view)
        if not (table := self._base.table).size:
            raise ValueError("No row of over= has all the values that the model needs.")
        if table.n_missing:
            warn(FitWarning(f"Rows of over= that lack {listing(table.gaps)} were left out."))
        self.weights = table.extras.get("weights", np.ones(table.size))
        return data[table.kept]

    def _subgroups(self, name: str, data: Any, others: pd.DataFrame) -> tuple[np.ndarray, pd.Index]:
        if data is None:
            is_code = name in self._variables.computed or name in self._designer.truths
            column = self._variables.seen(name) if is_code else self._designer.column(name)
        else:
            column = columns.find(others, name)
        codes, levels = pd.factorize(column, sort=True)
        if codes.min() < 0:
            raise ValueError(f"{name!r} is missing in some rows. Fill it in, or drop those rows.")
        return codes, plain_labels(pd.Index(np.asarray(levels)))

    def parts(self, shift: Shift | None = None) -> Iterator[Part]:
        """Yield the rows under each setting."""
        shape, size = [len(x) for x in self._values.values()], len(self.weights)
        share = 1 / math.prod(map(len, self.averaged.values()))
        for places in product(*(range(len(x)) for x in self._set.values())):
            chosen = dict(zip(self._set, places, strict=True))
            owners = np.zeros(size, np.intp)
            for name, count in zip(self._values, shape, strict=True):
                owners = owners * count + (self._codes | chosen)[name]
            weights = self.weights * share
            if not self._is_total:
                weights = weights / np.bincount(owners, self.weights)[owners]
            design = self._design({k: self._set[k][j] for k, j in chosen.items()}, shift)
            kept = design.table.kept
            is_whole = ~np.isin(owners, owners[~kept])
            yield Part(
                design.take(np.flatnonzero(is_whole[kept])),
                owners[is_whole],
                weights[is_whole],
                np.unique(owners[~is_whole]),
            )

    def _design(self, values: dict[str, Any], shift: Shift | None) -> Design:
        designer, table, computed = self._designer, self._base.table, self._variables.computed
        rows = table.frame.assign(**{k: x for k, x in values.items() if k not in computed})
        roles = [k for k, x in designer.sources.items() if x is None and k != "weights"]
        given: dict[str, Any] = {role: table.extras[role] for role in roles} | self._given

        def evaluate(terms: Terms, table: Table) -> Predictor:
            frame, like = table.frame, self._variables.rows_like
            instead = {
                code: like(code, pd.Series(values[code], frame.index), table.index)
                for code in values.keys() & computed.keys()
            }
            own = partial(shift.evaluate, terms) if shift else terms.evaluate
            return own(frame, table.index, None, instead)

        is_shifted_factor = shift is not None and shift.name in self._factors
        if not (self.set_factors or is_shifted_factor):
            # The rows keep their levels, which need not be matched again.
            table = designer.read_new(rows, "typical", **given)
            return designer.new(table, self.view, evaluate, like=self._base)
        table = designer.read_new(rows, self.view, **given)
        design = designer.new(table, self.view, evaluate, averages_unseen=True)
        return shift.with_fields(design) if shift else design
