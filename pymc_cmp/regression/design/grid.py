"""The reference grid of marginal means: a row for each cell, with the predictors averaged."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_cmp._messages import suggestion
from pymc_cmp.regression.design import columns
from pymc_cmp.regression.design.designer import Designer
from pymc_cmp.regression.design.formula import Terms
from pymc_cmp.regression.design.groups import GroupView, plain_labels
from pymc_cmp.regression.design.predictor import Predictor
from pymc_cmp.regression.design.table import Table

# A number with no more values than this was set by the experimenter, as a dose is.
_FEW_VALUES = 12
# The most means; and the most cells in the matrix that one term is averaged over, 400 MB.
_MOST_MEANS, _MOST_CELLS = 10_000, 50_000_000


def typical(values: Any, weights: np.ndarray) -> Any:
    """Return the commonest level, or a median that is one of the values."""
    values = pd.Series(values)
    totals = pd.Series(weights).groupby(values.reset_index(drop=True), observed=True).sum()
    if columns.is_categorical(values):
        return totals.idxmax()
    return totals.index[np.searchsorted(totals.cumsum(), totals.sum() / 2)]


class Grid:
    """Every combination of the values of ``by`` and ``focus``, with the rest held or averaged.

    Each term is averaged over only the factors that it reads, so many factors cost little.

    Attributes
    ----------
    cells : Index
        With a level for each of ``by``, and then for each of ``focus``.
    by : list of str
    held, averaged : dict
        The one value of each other covariate, exposure or bound; or its values, of equal weight.
    design : Design
    """

    def __init__(self, designer: Designer, focus: Any, by: Any, at: Any, view: GroupView) -> None:
        if not isinstance(at, Mapping | None):
            raise TypeError(f"at must be a dict, as in at={{'x': [1, 2]}}, not {at!r}.")
        self._designer, self._view = designer, view
        self.by = [self._column(name) for name in _listed(by)]
        chosen = [*self.by, *(self._column(name) for name in _listed(focus))]
        if len(chosen) == len(self.by) or len(set(chosen)) < len(chosen):
            raise ValueError("Name one or more covariates to compare, and others in by=.")
        asked = {name: _values(name, value) for name, value in (at or {}).items()}
        self._given, self.held = self._extras(asked)
        asked = {self._column(name): values for name, values in asked.items()}
        self._unit_offsets = self._exposures({*asked, *chosen})
        values = {
            name: asked[name] if name in asked else self._default(name, name in chosen)
            for name in designer.formulas.covariates
        }
        if (size := math.prod(len(values[name]) for name in chosen)) > _MOST_MEANS:
            raise ValueError(
                f"That makes {size:,} means, and the limit is {_MOST_MEANS:,}. Choose some levels "
                "with at=."
            )
        self._chosen = {name: values.pop(name) for name in chosen}
        self._others = values
        self.averaged = {name: list(x) for name, x in values.items() if len(x) > 1}
        idle = self._idle_columns()
        self.held = {
            k: x[0] for k, x in values.items() if len(x) == 1 and k not in idle
        } | self.held
        cells = pd.MultiIndex.from_product(list(self._chosen.values()), names=chosen)
        self.cells = cells if len(chosen) > 1 else cells.get_level_values(0)
        self._tables: dict[tuple[str, ...], Table] = {}
        self.design = designer.new(self._table(()), view, self._average)

    def _column(self, name: Any) -> str:
        """Return the covariate that a name means; a term such as ``C(g)`` means its column."""
        formulas = self._designer.formulas
        if name in formulas.covariates:
            return name
        for terms in formulas.terms.values():
            if len(terms.reads.get(name, ())) == 1:
                return next(iter(terms.reads[name]))
        if name in formulas.factors:
            raise ValueError(
                f"{name!r} only groups the rows, and marginal means are of the other terms. For "
                "its levels, see random_effects or predict()."
            )
        choices = suggestion(str(name), formulas.covariates) if formulas.covariates else ""
        raise ValueError(f"{name!r} is not a covariate of the model. {choices or 'It has none.'}")

    def _extras(self, asked: dict[str, pd.Index]) -> tuple[dict[str, Any], dict[str, Any]]:
        """Take the exposure, the offset and the bounds out of ``asked``, or else choose them."""
        training, covariates = self._designer.training, self._designer.formulas.covariates
        given, held = {}, {}
        for role, source in self._designer.sources.items():
            is_bound = role in training.table.bounds
            if role == "weights" or (is_bound and source in covariates):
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
                given[role] = float(role == "exposure")
            held[role if name == role else f"{role} {name}"] = given[role]
        return given, held

    def _exposures(self, named: set[str]) -> set[str]:
        """Return the mean's ``offset()`` terms whose columns were not given values: they are 0."""
        terms = self._designer.formulas.terms["mu"]
        found = {label for label in terms.offsets if not terms.reads[label] & named}
        self.held |= dict.fromkeys(sorted(found), 0.0)
        return found

    def _idle_columns(self) -> set[str]:
        """Return the columns that only those offsets read."""
        formulas = self._designer.formulas
        return set(formulas.covariates).difference(
            *(
                reads
                for terms in formulas.sides
                for label, reads in terms.reads.items()
                if terms is not formulas.terms["mu"] or label not in self._unit_offsets
            )
        )

    def _default(self, name: str, is_chosen: bool) -> pd.Index:
        """Return a factor's levels; and a number's values if it is compared, or else its mean."""
        column, weights = self._designer.covariate(name), self._designer.training.weights
        if name in self._designer.truths:
            return pd.Index(np.unique(column).astype(bool))
        if columns.is_categorical(column):
            return plain_labels(column.cat.categories)
        if not is_chosen:
            low = column.min()  # Dates can only be averaged as distances.
            mean = low + ((column - low) * (weights / weights.sum())).sum()
            is_centred = isinstance(mean, float) and abs(mean) < 1e-13 * abs(low)  # to rounding
            return pd.Index([0.0 if is_centred else mean])
        if len(values := pd.Index(column.unique()).sort_values()) > _FEW_VALUES:
            raise ValueError(
                f"{name!r} is a number with {len(values)} values. Say which to compare, as in "
                f"at={{{name!r}: [...]}}."
            )
        return plain_labels(values)

    def _table(self, over: tuple[str, ...]) -> Table:
        """Read the rows of each cell, one for each combination of some averaged factors."""
        if over not in self._tables:
            values = self._chosen | {k: x if k in over else x[:1] for k, x in self._others.items()}
            widest = max(len(p.columns) for p in self._designer.training.predictors.values())
            if math.prod(map(len, values.values())) * widest > _MOST_CELLS:
                raise ValueError(
                    f"There are too many combinations of {', '.join([*self._chosen, *over])} to "
                    "average over. Choose some levels with at=."
                )
            rows = pd.MultiIndex.from_product(list(values.values()), names=list(values))
            frame = rows.to_frame(index=False)
            self._tables[over] = self._designer.read_new(frame, self._view, **self._given)
        return self._tables[over]

    def _average(self, terms: Terms, table: Table) -> Predictor:
        """Build a predictor on the cells that ``table`` keeps."""
        is_mean = terms is self._designer.formulas.terms["mu"]
        offsets = terms.offsets - self._unit_offsets if is_mean else terms.offsets
        found: dict[tuple[str, ...], Predictor] = {}

        def over(reads: set[str]) -> Predictor:
            if (key := tuple(name for name in self.averaged if name in reads)) not in found:
                rows = self._table(key)
                whole = terms.evaluate(rows.frame, rows.index, offsets)
                shape = len(self.cells), rows.size // len(self.cells)
                matrix = whole.matrix.reshape(*shape, len(whole.columns)).mean(axis=1)
                offset = whole.offset.reshape(shape).mean(axis=1)
                found[key] = replace(whole, matrix=matrix[table.kept], offset=offset[table.kept])
            return found[key]

        result = over(set().union(*(terms.reads[label] for label in offsets)))
        matrix = result.matrix.copy()
        for label, places in result.terms.items():
            matrix[:, places] = over(terms.reads[label]).matrix[:, places]
        return replace(result, matrix=matrix)


def _listed(value: Any) -> list[Any]:
    return [] if value is None else list(value) if pd.api.types.is_list_like(value) else [value]


def _values(name: str, value: Any) -> pd.Index:
    values = pd.Index(_listed(value))
    if not len(values) or values.hasnans or not values.is_unique:
        raise ValueError(f"at must give {name!r} one value, or several that differ, not {value!r}.")
    return values
