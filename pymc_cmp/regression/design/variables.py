"""A model's variables as a user names them, and the values at which to hold or compare each."""

import re
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_cmp._messages import suggestion
from pymc_cmp.regression.data import columns, dates
from pymc_cmp.regression.data.levels import plain_labels
from pymc_cmp.regression.data.times import DateClock
from pymc_cmp.regression.design.designer import Designer
from pymc_cmp.regression.formula.side import Terms
from pymc_cmp.regression.formula.spelling import canonical

Value: TypeAlias = float | str | pd.Timestamp | pd.Timedelta | pd.Period
"""One value of a variable: a number, a level or a time."""

# A number with no more values than this was set by the experimenter, as a dose is.
_FEW_VALUES = 12
# A mean under this share of the least value's size is the rounding error of a centred column.
_CENTRED = 1e-13
_DECLARED_FACTOR = re.compile(r"(C|factor|as.factor)\(")


def typical(values: ArrayLike, weights: np.ndarray) -> Value:
    """Return the commonest level of a factor, or a weighted median that is one of the values."""
    column = pd.Series(values).reset_index(drop=True)
    totals = pd.Series(weights).groupby(column, observed=True).sum()
    if columns.is_categorical(column):
        return totals.idxmax()
    return totals.index[np.searchsorted(totals.cumsum(), totals.sum() / 2)]


class Variables:
    """The covariates, and the factors that code such as ``C(t % 12)`` computes from a number.

    A computed factor is a variable in its own right, named by its code: a marginal mean averages
    over its levels, while the number is held at its mean in the other terms.

    Attributes
    ----------
    computed : dict
        For the code of each computed factor, the number's name. Bands, as of ``cut(x, 3)``, are
        left out: the mean of the number lies in one of them.
    """

    def __init__(self, designer: Designer) -> None:
        self._designer = designer
        self._frame = designer.training.table.frame
        self.computed: dict[str, str] = {}
        self._computed_levels: dict[str, pd.Series] = {}  # Each one's level on each training row
        for terms in designer.formulas.sides:
            codes = {part for parts in terms.parts.values() for part in parts}
            for code in sorted(codes):
                self._add_if_computed_factor(terms, code)

    def _add_if_computed_factor(self, terms: Terms, code: str) -> None:
        """Record a piece of code if it makes levels, other than bands, of a single number."""
        names = terms.columns_of(code)
        if len(names) != 1 or self._is_factor(names[0]):
            return
        levels = terms.levels_of(code, self._frame)
        if levels is not None and not self._is_bands(terms, code, levels):
            self._computed_levels[code] = levels
            self.computed[code] = names[0]

    def _is_factor(self, name: str) -> bool:
        return name in self._designer.truths or columns.is_categorical(self.seen(name))

    def _is_bands(self, terms: Terms, code: str, levels: pd.Series) -> bool:
        """Tell whether some code cuts a number into ranges, one of which holds its mean."""
        [name] = terms.columns_of(code)
        levels_in_order = levels[np.argsort(self._frame[name].to_numpy())]
        # Along the sorted number, each band is one unbroken run; the levels of t % 12 recur.
        n_runs = levels_in_order.cat.codes.diff().ne(0).sum()
        try:
            row_at_mean = self._frame[:1].assign(**{name: self._mean(name)})
            level_at_mean = terms.levels_of(code, row_at_mean)
        except ValueError:
            return True  # Code that needs the other rows is refused later.
        are_ranges = n_runs == levels.nunique() and not pd.isna(level_at_mean).any()
        return are_ranges and not _DECLARED_FACTOR.match(code)

    def named(self, name: str) -> str:
        """Return the variable that a name means; a term such as ``C(g)`` means its column."""
        formulas = self._designer.formulas
        name = self._designer.spelt(name)
        if name in formulas.covariates:
            return name
        for terms in formulas.terms.values():
            for label, variables in terms.reads.items():
                if canonical(label) == canonical(name) and len(variables) == 1:
                    [column_name] = variables
                    return label if label in self.computed else column_name
        if any(name in factor for factor in formulas.absorbed):
            raise ValueError(
                f"{name!r} is absorbed, and marginal means are of the formula's terms. Write "
                f"C({name}) there instead, or see absorbed_effects."
            )
        if name in formulas.factors:
            raise ValueError(
                f"{name!r} only groups the rows, and marginal means are of the other terms. For "
                "its levels, pass over='data' to marginal_means, or see random_effects."
            )
        covariates = formulas.covariates
        choices = suggestion(str(name), covariates) if covariates else "It has none."
        raise ValueError(f"{name!r} is not a covariate of the model. {choices}")

    def seen(self, name: str) -> pd.Series:
        """Return a variable on the training rows."""
        if name in self.computed:
            return self._computed_levels[name]
        column = self._designer.covariate(name)
        return column.astype(bool) if name in self._designer.truths else column

    def has_levels(self, name: str) -> bool:
        """Tell whether a variable is a factor, or a number with few values."""
        column = self.seen(name)
        return columns.is_categorical(column) or column.nunique() <= _FEW_VALUES

    def default(self, name: str, is_compared: bool) -> pd.Index:
        """Return the values that a variable takes unless the user gives it some.

        A factor takes its levels. A number takes its values if it is compared, or else its mean.
        """
        column = self.seen(name)
        if columns.is_categorical(column):
            return plain_labels(column.cat.categories)
        if not is_compared and name not in self._designer.truths:
            return pd.Index([self._mean(name)])
        values = pd.Index(column.unique()).sort_values()
        if len(values) > _FEW_VALUES:
            raise ValueError(
                f"{name!r} is a number with {len(values)} values. Say which to compare, as in "
                f"at={{{name!r}: [...]}}."
            )
        return plain_labels(values)

    def rows_like(self, code: str, wanted: pd.Series, index: pd.Index) -> pd.DataFrame:
        """Return, for each ``wanted`` level of a computed factor, a training row that has it.

        The code gives those levels when it is evaluated on the result. ``index`` labels the wanted
        rows in an error.
        """
        first_of_each_level = self._computed_levels[code].drop_duplicates()
        places = pd.Index(first_of_each_level.to_numpy()).get_indexer(wanted)
        columns.reject_unseen(places < 0, wanted, index, code, first_of_each_level)
        return self._frame.loc[first_of_each_level.index[places]].reset_index(drop=True)

    def calendar(self, name: str) -> DateClock | None:
        """Return the clock of a covariate of dates, if a term counts its days on a wall clock."""
        clock = self._designer.formulas.clocks.learnt.get(name)
        return clock if isinstance(clock, DateClock) and clock.schedule else None

    def _mean(self, name: str) -> Value:
        """Return the weighted mean of a covariate of numbers or times."""
        column = self._designer.covariate(name)
        weights = self._designer.training.weights
        if isinstance(column.dtype, pd.PeriodDtype):
            steps = column.array.asi8 - column.min().ordinal
            return column.min() + round(float(np.average(steps, weights=weights)))
        calendar = self.calendar(name)
        column = calendar.on_face(column, name) if calendar else dates.native(column)
        least = column.min()  # Dates can only be averaged as distances.
        mean = least + ((column - least) * (weights / weights.sum())).sum()
        if calendar:
            return calendar.instants(pd.Series([mean])).iloc[0]
        is_centred = isinstance(mean, float) and abs(mean) < _CENTRED * abs(least)
        return 0.0 if is_centred else mean
