"""Each cluster's share of a fit's information, and what a sandwich loses by it.

In coordinates where the whole information is the identity, let H_g be the share of cluster g. The
cluster's leverage is the trace of H_g. Under the model its score at the estimates has the variance
H_g - H_g^2, since the fit has moved towards that cluster's counts (MacKinnon, Nielsen and Webb
2023). So of the variance c'c of any function, a sandwich misses

    c' (sum_g H_g^2) c:

all of it, if one cluster alone informs it. The matrix sum_g H_g^2 is called the *concentration*.
The coordinates are those along the columns of the root of the model's covariance.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from scipy import linalg

from pymc_cmp.counts import Derivatives
from pymc_cmp.regression.design import RowParameters
from pymc_cmp.regression.estimates.degrees import MOST_MISSED
from pymc_cmp.regression.estimates.point import PointEstimate, chain_rule

Unit: TypeAlias = tuple[np.ndarray, float]
"""Some rows whose scores a sandwich adds up, and the weight that it gives the square of the sum."""

# Clusters whose leverage is below this cost less than this share of any variance, all together:
# H_g^2 is at most trace(H_g) H_g, and the H_g add up to at most the identity.
HEAVY = 0.1


class _Product(NamedTuple):
    """One predictor's part of the information, as ``left.T @ right``. Both are rows by coordinates.

    ``left`` is the change in the predictor along each coordinate. ``right`` is minus the change in
    the row's weighted score for that predictor.
    """

    left: np.ndarray
    right: np.ndarray


class Information:
    """A fit's information, row by row, in coordinates where the whole is the identity.

    Row i's share is the sum, over the predictors, of the outer product of ``left[i]`` and
    ``right[i]``. Keeping those factors avoids a square matrix for each row.
    """

    def __init__(self, products: list[_Product]) -> None:
        self._lefts = [np.nan_to_num(product.left) for product in products]
        self._rights = [np.nan_to_num(product.right) for product in products]

    @classmethod
    def observed(cls, point: PointEstimate) -> Self:
        """Return the observed information."""
        weights = point.design.weights
        derivatives = point.row_derivatives()
        if point.family.is_canonical:
            # Without the score in its (phi, phi) entry, CMP's is the expected information, which is
            # never indefinite.
            score_term = Derivatives(np.zeros(1), {}, {("phi", "phi"): derivatives.first["phi"]})
            derivatives = derivatives - score_term
        direct, with_effects = _predictor_changes(point)
        products = []
        for name, changes in direct.items():
            curvatures = {
                other: -weights * derivatives.second_by(name, other) for other in with_effects
            }
            products.append(_Product(changes, chain_rule(with_effects, curvatures)))
        return cls(products)

    @classmethod
    def of_design(cls, point: PointEstimate) -> Self:
        """Return the information that the layout of the rows gives each predictor's coefficients.

        The observed information of a dispersion, a psi or a variance follows each cluster's own
        residuals. So each predictor is taken alone, and in all but the mean's the rows count alike.
        """
        design = point.design
        direct, with_effects = _predictor_changes(point)
        derivatives = point.row_derivatives()
        products = []
        for name, span in design.layout.slices.items():
            # Project on the directions that move this predictor's coefficients and nothing else.
            directions = linalg.null_space(np.delete(point.maximum.root, span, axis=0))
            projection = directions @ directions.T
            curvatures = -derivatives.second_by(name, name) * np.ones(design.table.size)
            if name != "mu":
                curvatures[:] = np.average(curvatures, weights=design.weights)
            weighted = (design.weights * curvatures)[:, None] * with_effects[name]
            products.append(_Product(direct[name] @ projection, weighted @ projection))
        return cls(products)

    def leverages(self) -> np.ndarray:
        """Return each row's leverage, the trace of its share."""
        pairs = zip(self._lefts, self._rights, strict=True)
        return np.sum([np.einsum("nk,nk->n", left, right) for left, right in pairs], axis=0)

    def share(self, rows: np.ndarray) -> np.ndarray:
        """Return H, the share of the information that some rows hold, made symmetric."""
        pairs = zip(self._lefts, self._rights, strict=True)
        total = np.sum([left[rows].T @ right[rows] for left, right in pairs], axis=0)
        return (total + total.T) / 2

    def concentration(self, units: Iterable[Unit]) -> np.ndarray | None:
        """Return the weighted sum of some units' H H', or None if no function loses much by it."""
        n_coordinates = self._lefts[0].shape[1]
        total = np.zeros((n_coordinates, n_coordinates))
        for rows, weight in units:
            left = np.vstack([matrix[rows] for matrix in self._lefts])
            right = np.vstack([matrix[rows] for matrix in self._rights])
            total += weight * np.linalg.multi_dot([left.T, right, right.T, left])
        most_missed = np.linalg.eigvalsh(total).max(initial=0)
        return total if most_missed > MOST_MISSED else None


def _predictor_changes(point: PointEstimate) -> tuple[RowParameters, RowParameters]:
    """Return the change in each predictor along each coordinate, as rows by coordinates.

    In the first result the groups' effects are held. In the second they follow the parameters.
    """
    design = point.design
    n_coordinates = point.maximum.root.shape[1]

    def along_coordinates(factors: RowParameters) -> RowParameters:
        # Any later columns hold the smooths' conditional part, and are not coordinates.
        return {name: factor[:, :n_coordinates] for name, factor in factors.items()}

    with_effects = along_coordinates(point.predictor_errors(design)[0])
    if not design.by_level:
        return with_effects, with_effects
    direct = along_coordinates(point.predictor_errors(replace(design, view="typical"))[0])
    return direct, with_effects


def members(codes: np.ndarray) -> list[np.ndarray]:
    """Return the rows of each cluster, given the cluster of each row."""
    return np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])


def heavy_clusters(codes: np.ndarray, leverages: np.ndarray) -> Iterator[Unit]:
    """Yield the clusters that have much leverage, given each row's cluster and leverage."""
    for cluster in np.flatnonzero(np.bincount(codes, leverages) > HEAVY):
        yield np.flatnonzero(codes == cluster), 1.0


def heavy_rows(repeats: np.ndarray, leverages: np.ndarray) -> Iterator[Unit]:
    """Yield the rows in which a single count has much leverage.

    A row that stands for w counts is w units, each with H / w, so their squares add up to H^2 / w.
    """
    for row in np.flatnonzero(leverages > HEAVY * repeats):
        yield np.array([row]), 1 / repeats[row]
