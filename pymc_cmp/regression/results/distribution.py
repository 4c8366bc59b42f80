"""The fitted distribution of each of some rows, as a frozen SciPy distribution."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_cmp._storage import State
from pymc_cmp.regression.design import Design, RowParameters
from pymc_cmp.regression.estimates import Estimates
from pymc_cmp.regression.results.prediction import Prediction
from pymc_cmp.stats.base import CountDistribution, shape_moments

if TYPE_CHECKING:
    from pymc_cmp._private.scipy import FrozenDistribution

# The parameter of a row that has no distribution. SciPy gives NaN for it.
_NO_ROW = -1
# The most rows times draws, for each of which every predictor is held: 400 MB apiece.
_MAX_PLACES = 50_000_000


class RowDistribution(CountDistribution, kind="regression.distribution"):
    """A SciPy distribution whose one parameter, ``row``, is a place among a prediction's kept rows.

    Rows that the design left out, as for a missing value, are not counted: see ``Table.kept``. A
    posterior has a place for each row under each draw, and they are numbered draw after draw.

    Its methods are those that SciPy and `CountDistribution` ask of a subclass.
    """

    _domain = "some rows have a missing value, or no fitted distribution. Leave them out"

    def __new__(cls, *args: Any, **options: Any) -> "RowDistribution":
        """Skip SciPy's choice of a class, which knows only its own arguments."""
        return object.__new__(cls)

    def __init__(self, prediction: Prediction, **options: Any) -> None:
        estimates, design = prediction.__rows__()
        self._prediction = prediction
        self._family = estimates.family_on(design)
        self._n_rows = design.table.size
        self._at = _under_each_draw(estimates, design)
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
        draws, rows = np.divmod(places.astype(int), self._n_rows)
        at = {}
        for name, values in self._at.items():
            if values.size == 1 and name != "mu":  # A value that they all share stays single.
                at[name] = values.reshape(1)
            else:
                at[name] = np.broadcast_to(values, self._at["mu"].shape)[draws, rows]
        return at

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


def _under_each_draw(estimates: Estimates, design: Design) -> RowParameters:
    """Return some rows' predictors, as arrays that broadcast to draws by rows."""
    if estimates.is_point:
        at = design.at(estimates.draws[0])
        return at | {"mu": at["mu"][None]}
    return design.at(estimates.draws)


def frozen(prediction: Prediction) -> "FrozenDistribution":
    """Return the distribution of all a prediction's rows. It gives NaN for those that have none."""
    estimates, design = prediction.__rows__()
    estimates.require_distribution()
    shape = len(estimates.draws), design.table.size
    if shape[0] * shape[1] > _MAX_PLACES:
        raise ValueError(
            f"{shape[1]:,} rows under {shape[0]:,} draws are too many distributions to hold. Pass "
            "fewer rows, or fewer draws, as in idata.isel(draw=slice(None, None, 10))."
        )
    exists = estimates.family_on(design).exists(_under_each_draw(estimates, design))
    places = np.where(exists, np.arange(shape[0] * shape[1]).reshape(shape), _NO_ROW)
    has_new_rows = design.table is not estimates.design.table
    if has_new_rows:  # Those with a missing value keep their places.
        places = np.nan_to_num(design.table.reindex(places.T).T, nan=_NO_ROW).astype(int)
    return RowDistribution(prediction)(places[0] if estimates.is_point else places)
