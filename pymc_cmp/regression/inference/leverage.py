r"""Each cluster's share of a fit's information, and what a sandwich loses by it.

In coordinates where the whole information is the identity, let $H_g$ be the share of cluster $g$.
Under the model its score at the estimates has the variance $H_g - H_g^2$, since the fit has moved
towards that cluster's counts (MacKinnon, Nielsen and Webb 2023). So of the variance $c'c$ of any
function, a sandwich misses $c' (\sum_g H_g^2) c$: all of it, if one cluster alone informs it.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from scipy import linalg

from pymc_cmp.counts import Derivatives
from pymc_cmp.regression.design import RowParameters
from pymc_cmp.regression.estimates.degrees import MOST_MISSED
from pymc_cmp.regression.estimates.point import PointEstimate, along

Unit = tuple[np.ndarray, float]
"""Some rows whose scores a sandwich adds up, and the weight that it gives the square of the sum."""

# Clusters whose leverage is below this cost less than this share of any variance, all together.
HEAVY = 0.1


class Information:
    """A fit's information, row by row, along the columns of the root of its covariance.

    Each of the ``pairs`` has two matrices, rows by columns. A row's information is the sum over the
    pairs of the outer product of its rows in the two.
    """

    def __init__(self, pairs: list[tuple[np.ndarray, np.ndarray]]) -> None:
        self._pairs = [(np.nan_to_num(left), np.nan_to_num(right)) for left, right in pairs]
        self._size = pairs[0][0].shape[1]

    @classmethod
    def observed(cls, point: PointEstimate) -> "Information":
        """Return the observed information."""
        design = point.design
        rows = point.row_derivatives()
        if point.family.is_canonical:  # It is expected information in nu, and so never indefinite.
            rows = rows - Derivatives(np.zeros(1), {}, {("phi", "phi"): rows.first["phi"]})
        direct, with_effects = _changes(point)
        pairs = []
        for name, changes in direct.items():
            curvatures = {k: -design.weights * rows.second_by(name, k) for k in with_effects}
            pairs.append((changes, along(with_effects, curvatures)))
        return cls(pairs)

    @classmethod
    def of_design(cls, point: PointEstimate) -> "Information":
        """Return the information that the layout of the rows gives each predictor's coefficients.

        The observed information of a dispersion, a psi or a variance follows each cluster's own
        residuals. So each predictor is taken alone, and but for the mean's its rows count alike.
        """
        design = point.design
        direct, with_effects = _changes(point)
        rows = point.row_derivatives()
        pairs = []
        for name, span in design.layout.slices.items():
            alone = linalg.null_space(np.delete(point.maximum.root, span, axis=0))
            projection = alone @ alone.T
            curvatures = -rows.second_by(name, name) * np.ones(design.table.size)
            if name != "mu":
                curvatures[:] = np.average(curvatures, weights=design.weights)
            weighted = (design.weights * curvatures)[:, None] * with_effects[name]
            pairs.append((direct[name] @ projection, weighted @ projection))
        return cls(pairs)

    def leverages(self) -> np.ndarray:
        """Return the trace of each row's share."""
        return np.sum([np.einsum("nk,nk->n", left, right) for left, right in self._pairs], axis=0)

    def share(self, rows: np.ndarray) -> np.ndarray:
        """Return the share of some rows."""
        total = np.sum([left[rows].T @ right[rows] for left, right in self._pairs], axis=0)
        return (total + total.T) / 2

    def concentration(self, units: Iterable[Unit]) -> np.ndarray | None:
        """Return the sum of the squared shares; None if no function loses much by it."""
        total = np.zeros((self._size, self._size))
        for rows, weight in units:
            left, right = (np.vstack([pair[j][rows] for pair in self._pairs]) for j in (0, 1))
            total += weight * np.linalg.multi_dot([left.T, right, right.T, left])
        return total if np.linalg.eigvalsh(total).max(initial=0) > MOST_MISSED else None


def _changes(point: PointEstimate) -> tuple[RowParameters, RowParameters]:
    """Return the predictors' changes along each column, without the groups' effects and with."""
    design = point.design
    size = point.maximum.root.shape[1]
    with_effects = {name: x[:, :size] for name, x in point.predictor_errors(design)[0].items()}
    if not design.by_level:
        return with_effects, with_effects
    direct = point.predictor_errors(replace(design, view="typical"))[0]
    return {name: x[:, :size] for name, x in direct.items()}, with_effects


def members(codes: np.ndarray) -> list[np.ndarray]:
    """Return the rows of each cluster."""
    return np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])


def heavy_clusters(codes: np.ndarray, leverages: np.ndarray) -> Iterator[Unit]:
    """Yield the clusters that have much leverage."""
    for cluster in np.flatnonzero(np.bincount(codes, leverages) > HEAVY):
        yield np.flatnonzero(codes == cluster), 1.0


def heavy_rows(repeats: np.ndarray, leverages: np.ndarray) -> Iterator[Unit]:
    """Yield the rows in which a single count has much leverage."""
    for row in np.flatnonzero(leverages > HEAVY * repeats):
        yield np.array([row]), 1 / repeats[row]
