r"""The variation that a field has of its own, at times and places that were not fitted.

A sum of means over such rows is estimated by its expectation given the fitted field. To first order
the real sum differs from that by $g' e$, where $g$ has the sum's slope by each unseen effect, and
$e$ has the errors of kriging. Those are correlated, so they do not average away as noise would.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from pymc_cmp.regression.design import Design, RowParameters
from pymc_cmp.regression.terms.field import KrigedField

# Under a posterior the variance is found at these quantiles of the range or the correlation, and
# its log is interpolated between them.
_QUANTILES = (0.02, 0.5, 0.98)
# Kriging by a dense field under every draw may take this many distances. Beyond that the draws are
# sorted into classes by their range, and each class is kriged once.
_MOST_DISTANCES = 100_000_000
_CLASSES = 24


def covariance_root(covariance: np.ndarray) -> np.ndarray:
    """Return a factor of a covariance that may be singular, and whose sds may differ greatly."""
    sds = np.sqrt(covariance.diagonal().clip(1e-300))
    values, axes = np.linalg.eigh(covariance / np.outer(sds, sds))
    is_real = values > 1e-14 * values.max()
    return sds[:, None] * axes * np.sqrt(np.where(is_real, values, 0))


class UnseenFields:
    """Gathers the slopes of some sums by the unseen effects of each field, a block at a time."""

    def __init__(self) -> None:
        self._blocks: dict[str, list[tuple[KrigedField, sparse.csr_array]]] = {}

    def add(self, design: Design, weights: sparse.sparray, slopes: RowParameters) -> None:
        """Take in some rows, with their weights in each sum and their slopes by each predictor."""
        for key, field in design.unseen_fields.items():
            if field.predictor in slopes:
                finite_slopes = np.nan_to_num(slopes[field.predictor], posinf=0, neginf=0)
                by_row = sparse.csr_array(weights * (finite_slopes * field.matrix[:, 0]))
                self._blocks.setdefault(key, []).append((field, by_row))

    def _joined(self) -> Iterator[tuple[str, KrigedField, sparse.csr_array]]:
        """Yield each field on all the rows, and the sums' slopes by its unseen effects."""
        for key, blocks in self._blocks.items():
            coordinates = zip(*(field.coordinates() for field, _ in blocks), strict=True)
            whole = blocks[0][0].on(*map(np.concatenate, coordinates))
            by_row = sparse.hstack([slopes for _, slopes in blocks], format="csr")
            by_level = by_row @ sparse.eye_array(whole.n_levels, format="csr")[whole.codes]
            yield key, whole, by_level[:, len(whole.levels) :]

    def factors(self, theta: dict[str, np.ndarray]) -> list[np.ndarray]:
        """Return a covariance factor of the sums for each field."""
        return [
            covariance_root(np.nan_to_num(field.unseen_covariance(theta[key], slopes)))
            for key, field, slopes in self._joined()
        ]

    def draw(self, theta: dict[str, np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield for each field the sds of the sums and standard normals, each sums by draws."""
        rng = np.random.default_rng(0)
        for key, field, slopes in self._joined():
            field_sds, reaches = theta[key].T
            nodes = np.quantile(reaches, _QUANTILES)
            covariances = [field.unseen_covariance(np.array([1.0, x]), slopes) for x in nodes]
            sds_at_nodes = np.sqrt([x.diagonal().clip(1e-300) for x in covariances])
            log_sds = [np.interp(reaches, nodes, x) for x in np.log(sds_at_nodes).T]
            middle = len(nodes) // 2
            correlation_root = covariance_root(covariances[middle]) / sds_at_nodes[middle][:, None]
            normals = rng.standard_normal((slopes.shape[0], len(reaches)))
            yield np.abs(field_sds) * np.exp(log_sds), correlation_root @ normals


def with_shared_ranges(design: Design, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return draws that a large grid can afford to krige under, and their places among these."""
    order = np.arange(len(draws))
    for key, field in design.unseen_fields.items():
        n_distances = design.table.size * len(field.levels) * len(draws)
        if field.is_dense and n_distances > _MOST_DISTANCES and len(draws) > _CLASSES:
            column = design.layout.theta[key].start + 1
            by_range = np.argsort(draws[:, column])
            draws = draws[by_range]
            order = order[by_range]
            for ranges in np.array_split(draws[:, column], _CLASSES):
                ranges[:] = ranges.mean()
    return draws, order
