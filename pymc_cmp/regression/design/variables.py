"""A model's variables as a user names them, and the values at which to hold or compare each."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmp._messages import suggestion
from pymc_cmp.regression.data import columns, dates
from pymc_cmp.regression.data.levels import plain_labels
from pymc_cmp.regression.data.times import DateClock
from pymc_cmp.regression.design.designer import Designer
from pymc_cmp.regression.formula.side import Terms
from pymc_cmp.regression.formula.spelling import canonical

# A number with no more values than this was set by the experimenter, as a dose is.
_FEW_VALUES = 12
_DECLARED_FACTOR = re.compile(r"(C|factor|as.factor)\(")


def typical(values: Any, weights: np.ndarray) -> Any:
    """Return the commonest level, or a median that is one of the values."""
    values = pd.Series(values)
    totals = pd.Series(weights).groupby(values.reset_index(drop=True), observed=True).sum()
    if columns.is_categorical(values):
        return totals.idxmax()
    return totals.index[np.searchsorted(totals.cumsum(), totals.sum() / 2)]


class Variables:
    """The covariates, and the factors that code such as ``C(t % 12)`` makes of a number.

    Attributes
    ----------
    computed : dict
        For the code of each such factor, the number's name. Bands, as of ``cut(x, 3)``, are left
        out: the mean of the number lies in one of them.
    """

    def __init__(self, designer: Designer) -> None:
        self._designer, self._frame = designer, designer.training.table.frame
        self._levels, self.computed = dict[str, pd.Series](), dict[str, str]()
        for terms in designer.formulas.sides:
            for code in sorted({part for parts in terms.parts.values() for part in parts}):
                if len(reads := terms.columns_of(code)) == 1 and not self._is_factor(reads[0]):
                    levels = terms.levels_of(code, self._frame)
                    if levels is not None and not self._is_bands(terms, code, levels):
                        self._levels[code], self.computed[code] = levels, reads[0]

    def _is_factor(self, name: str) -> bool:
        return name in self._designer.truths or columns.is_categorical(self.seen(name))

    def _is_bands(self, terms: Terms, code: str, levels: pd.Series) -> bool:
        [name] = terms.columns_of(code)
        runs = levels[np.argsort(self._frame[name].to_numpy())].cat.codes.diff().ne(0).sum()
        with suppress(ValueError):  # Code that needs the other rows is refused later.
            at_mean = terms.levels_of(code, self._frame[:1].assign(**{name: self._mean(name)}))
            is_in_order = runs == levels.nunique() and not pd.isna(at_mean).any()
            return is_in_order and not _DECLARED_FACTOR.match(code)
        return True

    def named(self, name: Any) -> str:
        """Return the variable that a name means; a term such as ``C(g)`` means its column."""
        formulas = self._designer.formulas
        if (name := self._designer.spelt(name)) in formulas.covariates:
            return name
        for terms in formulas.terms.values():
            for label, reads in terms.reads.items():
                if canonical(label) == canonical(name) and len(reads) == 1:
                    return label if label in self.computed else next(iter(reads))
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
        choices = suggestion(str(name), formulas.covariates) if formulas.covariates else ""
        raise ValueError(f"{name!r} is not a covariate of the model. {choices or 'It has none.'}")

    def seen(self, name: str) -> pd.Series:
        """Return a variable on the training rows."""
        if name in self.computed:
            return self._levels[name]
        column = self._designer.covariate(name)
        return column.astype(bool) if name in self._designer.truths else column

    def has_levels(self, name: str) -> bool:
        """Tell whether a variable is a factor, or a number with few values."""
        return columns.is_categorical(column := self.seen(name)) or column.nunique() <= _FEW_VALUES

    def default(self, name: str, is_compared: bool) -> pd.Index:
        """Return a factor's levels; and a number's values if it is compared, or else its mean."""
        if columns.is_categorical(column := self.seen(name)):
            return plain_labels(column.cat.categories)
        if not is_compared and name not in self._designer.truths:
            return pd.Index([self._mean(name)])
        if len(values := pd.Index(column.unique()).sort_values()) > _FEW_VALUES:
            raise ValueError(
                f"{name!r} is a number with {len(values)} values. Say which to compare, as in "
                f"at={{{name!r}: [...]}}."
            )
        return plain_labels(values)

    def rows_like(self, code: str, wanted: pd.Series, index: pd.Index) -> pd.DataFrame:
        """Return a training row for each wanted level of a computed factor, to stand for it."""
        first = self._levels[code].drop_duplicates()
        places = pd.Index(first.to_numpy()).get_indexer(wanted)
        columns.reject_unseen(places < 0, wanted, index, code, first)
        return self._frame.loc[first.index[places]].reset_index(drop=True)

    def calendar(self, name: str) -> DateClock | None:
        """Return the clock of a covariate of dates, if a term counts its days on a wall clock."""
        clock = self._designer.formulas.clocks.learnt.get(name)
        return clock if isinstance(clock, DateClock) and clock.schedule else None

    def _mean(self, name: str) -> Any:
        column, weights = self._designer.covariate(name), self._designer.training.weights
        if isinstance(column.dtype, pd.PeriodDtype):
            steps = column.array.asi8 - column.min().ordinal
            return column.min() + round(float(np.average(steps, weights=weights)))
        calendar = self.calendar(name)
        column = calendar.on_face(column, name) if calendar else dates.native(column)
        low = column.min()  # Dates can only be averaged as distances.
        mean = low + ((column - low) * (weights / weights.sum())).sum()
        if calendar:
            return calendar.instants(pd.Series([mean])).iloc[0]
        is_centred = isinstance(mean, float) and abs(mean) < 1e-13 * abs(low)  # to rounding
        return 0.0 if is_centred else mean
