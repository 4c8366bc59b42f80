"""The observed rows, with some covariates set: the grid of average effects.

A *setting* gives one value to each variable that is set. Every row is predicted under every
setting, and the predictions are averaged with the rows' weights. This is g-computation (Robins
1986).
"""

import math
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmp._messages import listing, warn
from pymc_cmp._typing import Data
from pymc_cmp.problems import FitWarning
from pymc_cmp.regression.data import as_frame, columns
from pymc_cmp.regression.data.levels import plain_labels
from pymc_cmp.regression.data.table import Table
from pymc_cmp.regression.design.designer import Designer
from pymc_cmp.regression.design.grid import At, Names, Part, cells_of, listed, only_value, read_at
from pymc_cmp.regression.design.layout import Design
from pymc_cmp.regression.design.shift import Shift
from pymc_cmp.regression.design.variables import Value, Variables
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

    The rows are those of ``data``, which the user gave as ``over=``, or else the training rows.
    With ``is_total`` their predictions are summed, and not averaged.

    Attributes
    ----------
    cells, by, focus, view, held, averaged
        As for a `Grid`. Only what ``at`` names is held or averaged.
    weights : ndarray
        The number of observations that each row stands for.
    size : int
        The number of rows times that of settings.
    set_factors : list of str
        The variables that are set, and that also give the rows their groups, times or places.
    """

    def __init__(
        self,
        designer: Designer,
        focus: Names,
        by: Names,
        at: At,
        view: GroupView,
        data: Data | None = None,
        is_total: bool = False,
    ) -> None:
        self._designer = designer
        self._variables = Variables(designer)
        self._is_total = is_total
        self.view = view
        self.focus = [self._settable(name) for name in listed(focus)]
        asked = read_at(designer, at)
        self._extras = self._take_extras(asked)
        asked = {self._settable(name): values for name, values in asked.items()}
        self.by = [self._subgroup_variable(name) for name in listed(by)]
        chosen = self.by + self.focus
        if len(set(chosen)) < len(chosen):
            raise ValueError(
                "A covariate cannot be both compared and in by=. For its effect among some rows, "
                "pass those as over=."
            )

        # The rows as they are.
        if data is None:
            user_rows = None
            self._base: Design = designer.training
            # A survey's total is its population's, so the weights keep their own scale.
            self.weights = designer.training.table.extras.get("weights", designer.training.weights)
        else:
            frame = as_frame(data)
            self._base = self._design_of_new_rows(frame)
            user_rows = frame[self._base.table.kept]
            self.weights = self._base.table.extras.get("weights", np.ones(self._base.table.size))

        # The values that they are set to.
        self._set_values = {
            name: self._variables.default(name, is_compared=True)
            for name in self.focus
            if name not in asked
        }
        self._set_values |= asked
        others = {name: list(values) for name, values in asked.items() if name not in chosen}
        held = {name: values[0] for name, values in others.items() if len(values) == 1}
        self.held = held | self._extras
        self.averaged = {name: values for name, values in others.items() if len(values) > 1}
        self.size = self._count_settings() * len(self.weights)
        self.set_factors = [name for name in self._set_values if name in self._factors]

        # A variable of ``by`` that is not set parts the rows into subgroups.
        self._subgroup_codes: dict[str, np.ndarray] = {}
        levels = dict(self._set_values)
        for name in self.by:
            if name not in asked:
                self._subgroup_codes[name], levels[name] = self._subgroups(name, user_rows)
        self._cell_levels = {name: levels[name] for name in chosen}
        self.cells = cells_of(self._cell_levels)

    @property
    def _factors(self) -> list[str]:
        """The columns by which these rows find their effects."""
        return [] if self.view == "typical" else self._designer.formulas.factors

    def _settable(self, name: str) -> str:
        """Return the variable that a name means. With their own effects, rows can change level."""
        column_name = self._designer.spelt(name)
        if self.view == "fitted" and column_name in self._factors:
            return column_name
        return self._variables.named(name)

    def _subgroup_variable(self, name: str) -> str:
        """Return the variable that a name in ``by`` means. Any column can make subgroups."""
        try:
            return self._variables.named(name)
        except ValueError:
            return self._designer.spelt(name)

    def _take_extras(self, asked: dict[str, pd.Index]) -> dict[str, Any]:
        """Take any exposure, offset and bounds out of ``asked``, and return them by role.

        Each may be named by its role, or by its column unless that is also a covariate.
        """
        not_extras = {*self._designer.formulas.covariates, "weights"}
        extras = {}
        for role, source in self._designer.sources.items():
            for key in ({role, source} & asked.keys()) - not_extras:
                extras[role] = only_value(asked.pop(key), role)
        return extras

    def _design_of_new_rows(self, frame: pd.DataFrame) -> Design:
        """Build the design of the user's rows as they are, and warn of any that are left out."""
        designer = self._designer
        weights = self._weights_column(frame)
        table = designer.read_new(frame, self.view, weights=weights, **self._extras)
        design = designer.new(table, self.view)
        if not design.table.size:
            raise ValueError("No row of over= has all the values that the model needs.")
        if design.table.n_missing:
            warn(FitWarning(f"Rows of over= that lack {listing(design.table.gaps)} were left out."))
        return design

    def _weights_column(self, frame: pd.DataFrame) -> str | None:
        """Return the name of the column that weighs new rows, or None if each counts once."""
        training = self._designer.training
        source = self._designer.sources.get("weights")
        # A fraction discounts a row's evidence, and is no part of what a new row will have.
        is_fractional = training.is_weighted and not (training.is_repeated or training.is_survey)
        if isinstance(source, str) and columns.has(frame, source) and not is_fractional:
            return source
        if training.is_survey:
            text = "over= has no column of the survey's weights, so each of its rows counts once."
            warn(FitWarning(f"{text} For a part of the population, use over='data' with by=."))
        return None

    def _count_settings(self) -> int:
        """Return the number of settings, and raise if predicting them all would take too long."""
        n_settings = math.prod(len(values) for values in self._set_values.values())
        n_rows = len(self.weights)
        if n_settings * max(n_rows, _OVERHEAD) > _MOST_ROWS:
            raise ValueError(
                f"That is {n_settings:,} settings of {n_rows:,} rows, which is too many. "
                "Choose some levels with at=, or some rows with over=."
            )
        return n_settings

    def _subgroups(self, name: str, user_rows: pd.DataFrame | None) -> tuple[np.ndarray, pd.Index]:
        """Return each row's code, and the levels, of a column of new rows or the training ones."""
        if user_rows is not None:
            column = columns.find(user_rows, name)
        elif name in self._variables.computed or name in self._designer.truths:
            column = self._variables.seen(name)
        else:
            column = self._designer.column(name)
        codes, levels = pd.factorize(column, sort=True)
        if codes.min() < 0:
            raise ValueError(f"{name!r} is missing in some rows. Fill it in, or drop those rows.")
        return codes, plain_labels(pd.Index(np.asarray(levels)))

    def parts(self, shift: Shift | None = None) -> Iterator[Part]:
        """Yield the rows under each setting, with the mean that each is in and its weight there."""
        share_of_setting = 1 / math.prod(len(values) for values in self.averaged.values())
        for places in product(*(range(len(values)) for values in self._set_values.values())):
            codes = dict(zip(self._set_values, places, strict=True))
            owners = self._owners(codes)
            weights = self.weights * share_of_setting
            if not self._is_total:
                weights = weights / np.bincount(owners, self.weights)[owners]
            setting = {name: self._set_values[name][code] for name, code in codes.items()}
            design = self._design(setting, shift)

            # A mean is lost if any one of its rows cannot be estimated.
            is_estimable = design.table.kept
            is_of_whole_mean = ~np.isin(owners, owners[~is_estimable])
            yield Part(
                design.take(np.flatnonzero(is_of_whole_mean[is_estimable])),
                owners[is_of_whole_mean],
                weights[is_of_whole_mean],
                lost=np.unique(owners[~is_of_whole_mean]),
            )

    def _owners(self, setting_codes: dict[str, int]) -> np.ndarray:
        """Return the place among the `cells` of each row's mean, under one setting."""
        codes = self._subgroup_codes | setting_codes
        owners = np.zeros(len(self.weights), np.intp)
        for name, levels in self._cell_levels.items():
            owners = owners * len(levels) + codes[name]
        return owners

    def _design(self, setting: dict[str, Value], shift: Shift | None) -> Design:
        """Build the design of the rows under one setting."""
        designer = self._designer
        computed = self._variables.computed
        base_table = self._base.table
        set_columns = {name: value for name, value in setting.items() if name not in computed}
        rows = base_table.frame.assign(**set_columns)
        # An exposure, an offset or a bound that was an array has no column to be read from.
        arrays = {
            role: base_table.extras[role]
            for role, source in designer.sources.items()
            if source is None and role != "weights"
        }
        extras: dict[str, Any] = arrays | self._extras

        def evaluate(terms: Terms, table: Table) -> Predictor:
            rows_of_computed = {}
            for code in setting.keys() & computed.keys():
                levels = pd.Series(setting[code], table.frame.index)
                rows_of_computed[code] = self._variables.rows_like(code, levels, table.index)
            if shift:
                return shift.evaluate(terms, table.frame, table.index, None, rows_of_computed)
            return terms.evaluate(table.frame, table.index, None, rows_of_computed)

        is_factor_shifted = shift is not None and shift.name in self._factors
        if not self.set_factors and not is_factor_shifted:
            # The rows keep their levels, which need not be matched again.
            table = designer.read_new(rows, "typical", **extras)
            return designer.new(table, self.view, evaluate, like=self._base)
        table = designer.read_new(rows, self.view, **extras)
        design = designer.new(table, self.view, evaluate, averages_unseen=True)
        return shift.with_fields(design) if shift else design
