"""The fitted distribution of each of some rows, as a frozen SciPy distribution."""

from typing import Any

import numpy as np

from pymc_cmp._storage import State
from pymc_cmp.regression.design import RowParameters, at_rows
from pymc_cmp.regression.results.prediction import Prediction
from pymc_cmp.stats.base import CountDistribution, shape_moments


class RowDistribution(CountDistribution, kind="regression.distribution"):
    """Its one parameter is the place of a row among those predicted, or -1 for a row with none."""

    _domain = "some rows have a missing value, or no fitted distribution. Leave them out"

    def __init__(self, prediction: Prediction, **options: Any) -> None:
        self._prediction, (point, design) = prediction, prediction.__rows__()
        self._family, self._at = point.family_on(design), point.at(design)
        super().__init__(**{"name": "fitted", "shapes": "row"} | options)

    def __new__(cls, *args: Any, **options: Any) -> "RowDistribution":
        """Skip SciPy's choice of a class, which knows only its own arguments."""
        return object.__new__(cls)

    def _updated_ctor_param(self) -> dict[str, Any]:
        return super()._updated_ctor_param() | {"prediction": self._prediction}

    def _state(self) -> State:
        return super()._state() | {"prediction": self._prediction}

    def _rows(self, row: Any, *others: Any) -> RowParameters:
        return at_rows(self._at, np.broadcast_arrays(np.atleast_1d(row), *others)[0].astype(int))

    def _argcheck(self, row: Any) -> np.ndarray:
        return np.asarray(row) >= 0

    def _centre(self, *shapes: Any) -> np.ndarray:
        return self._stats(*shapes)[0]

    def _logpmf(self, k: Any, row: Any) -> np.ndarray:
        return self._log_mass(k, k, row)

    def _log_mass(self, start: Any, stop: Any, *shapes: Any, **named: Any) -> np.ndarray:
        shape = np.broadcast(start, stop, *shapes).shape
        at = self._rows(*shapes, start, stop)
        return self._family.log_mass(np.asarray(start), np.asarray(stop), at).value.reshape(shape)

    def _quantiles(self, q: Any, row: Any, upper_tail: bool) -> np.ndarray:
        q, row = np.broadcast_arrays(q, row)
        found = np.empty(q.shape)
        for p in np.unique(q):
            found[q == p] = self._family.quantile(p, self._rows(row[q == p]), upper_tail)
        return found

    def _ppf(self, q: Any, row: Any) -> np.ndarray:
        return self._quantiles(q, row, False)

    def _isf(self, q: Any, row: Any) -> np.ndarray:
        return self._quantiles(q, row, True)

    def _stats(self, row: Any) -> tuple[np.ndarray, ...]:
        cumulants = np.broadcast_arrays(*self._family.moments(self._rows(row))[:4])
        return shape_moments(*(x.reshape(np.shape(row)) for x in cumulants))

    def _entropy(self, row: Any) -> np.ndarray:
        return self.expect(lambda y: -np.nan_to_num(self._logpmf(y, row), neginf=0), (row,))

    def _draw(self, rng: np.random.Generator, size: Any, *shapes: Any, **named: Any) -> np.ndarray:
        return self._family.draw(rng, self._rows(*shapes, np.empty(size))).reshape(size)


def frozen(prediction: Prediction) -> Any:
    """Return the distribution of all the rows, with NaN for those that have none."""
    point, design = prediction.__rows__()
    point.require_distribution()
    exists = point.family_on(design).exists(point.at(design))
    rows = np.where(exists, np.arange(design.table.size), -1)
    if design.table is not point.design.table:
        rows = np.nan_to_num(design.table.reindex(rows), nan=-1).astype(int)
    return RowDistribution(prediction)(rows)
