"""The fitted distribution of each of some rows, as a frozen SciPy distribution."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_cmp._storage import State
from pymc_cmp.regression.design import RowParameters, at_rows
from pymc_cmp.regression.results.prediction import Prediction
from pymc_cmp.stats.base import CountDistribution, shape_moments

if TYPE_CHECKING:
    from pymc_cmp._private.scipy import FrozenDistribution

# The parameter of a row that has no distribution. SciPy gives NaN for it.
_NO_ROW = -1


class RowDistribution(CountDistribution, kind="regression.distribution"):
    """A SciPy distribution whose one parameter, ``row``, is a place among a prediction's kept rows.

    Rows that the design left out, as for a missing value, are not counted: see ``Table.kept``.
    Its methods are those that SciPy and `CountDistribution` ask of a subclass.
    """

    _domain = "some rows have a missing value, or no fitted distribution. Leave them out"

    def __new__(cls, *args: Any, **options: Any) -> "RowDistribution":
        """Skip SciPy's choice of a class, which knows only its own arguments."""
        return object.__new__(cls)

    def __init__(self, prediction: Prediction, **options: Any) -> None:
        point, design = prediction.__rows__()
        self._prediction = prediction
        self._family = point.family_on(design)
        self._at = point.at(design)
        defaults = {"name": "fitted", "shapes": "row"}
        super().__init__(**(defaults | options))

    def _updated_ctor_param(self) -> dict[str, Any]:
        """Return the arguments with which SciPy builds a copy, to freeze it."""
        return super()._updated_ctor_param() | {"prediction": self._prediction}

    def _state(self) -> State:
        return super()._state() | {"prediction": self._prediction}

    def _predictors(self, row: ArrayLike, *others: ArrayLike) -> RowParameters:
        """Return the predictors of some rows, which are broadcast against the other arguments."""
        places, *_ = np.broadcast_arrays(np.atleast_1d(row), *others)
        return at_rows(self._at, places.astype(int))

    def _argcheck(self, row: ArrayLike) -> np.ndarray:
        return np.asarray(row) >= 0

    def _centre(self, *shapes: ArrayLike) -> np.ndarray:
        mean, *_ = self._stats(*shapes)
        return mean

    def _logpmf(self, k: ArrayLike, row: ArrayLike) -> np.ndarray:
        return self._log_mass(k, k, row)

    def _log_mass(
        self, start: ArrayLike, stop: ArrayLike, *shapes: ArrayLike, **named: Any
    ) -> np.ndarray:
        [row] = shapes
        at = self._predictors(row, start, stop)
        log_mass = self._family.log_mass(np.asarray(start), np.asarray(stop), at).value
        return log_mass.reshape(np.broadcast(start, stop, row).shape)

    def _quantiles(self, q: ArrayLike, row: ArrayLike, upper_tail: bool) -> np.ndarray:
        """Return the quantiles from either tail. A family takes one probability at a time."""
        probabilities, rows = np.broadcast_arrays(q, row)
        quantiles = np.empty(probabilities.shape)
        for probability in np.unique(probabilities):
            is_asked = probabilities == probability
            at = self._predictors(rows[is_asked])
            quantiles[is_asked] = self._family.quantile(probability, at, upper_tail)
        return quantiles

    def _ppf(self, q: ArrayLike, row: ArrayLike) -> np.ndarray:
        return self._quantiles(q, row, upper_tail=False)

    def _isf(self, q: ArrayLike, row: ArrayLike) -> np.ndarray:
        return self._quantiles(q, row, upper_tail=True)

    def _stats(self, row: ArrayLike) -> tuple[np.ndarray, ...]:
        moments = self._family.moments(self._predictors(row))
        cumulants = np.broadcast_arrays(
            moments.mean, moments.variance, moments.third, moments.fourth
        )
        return shape_moments(*(cumulant.reshape(np.shape(row)) for cumulant in cumulants))

    def _entropy(self, row: ArrayLike) -> np.ndarray:
        return self.expect(lambda y: -np.nan_to_num(self._logpmf(y, row), neginf=0), (row,))

    def _draw(
        self, rng: np.random.Generator, size: tuple[int, ...], *shapes: ArrayLike, **named: Any
    ) -> np.ndarray:
        [row] = shapes
        at = self._predictors(row, np.empty(size))
        return self._family.draw(rng, at).reshape(size)


def frozen(prediction: Prediction) -> "FrozenDistribution":
    """Return the distribution of all a prediction's rows. It gives NaN for those that have none."""
    point, design = prediction.__rows__()
    point.require_distribution()
    exists = point.family_on(design).exists(point.at(design))
    rows = np.where(exists, np.arange(design.table.size), _NO_ROW)
    has_new_rows = design.table is not point.design.table
    if has_new_rows:  # Those with a missing value keep their places.
        rows = np.nan_to_num(design.table.reindex(rows), nan=_NO_ROW).astype(int)
    return RowDistribution(prediction)(rows)
