r"""The variation that a field has of its own, at times and places that were not fitted.

A sum of means over such rows is estimated by its expectation given the fitted field. To first order
the real sum differs from that by $g' e$, where $g$ has the sum's slope by each unseen effect, and
$e$ has the errors of kriging. Those are correlated, so they do not average away as noise would:
with $K$ their covariance, the sum has the further variance $g' K g$.

A field's θ is its sd, and then its range or its correlation. Here "range" means either one.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_cmp.regression.design import Design, RowParameters
from pymc_cmp.regression.terms.field import KrigedField

# Under a posterior, g' K g is found at these quantiles of the range. Its log is interpolated.
_RANGE_QUANTILES = (0.02, 0.5, 0.98)
# Kriging by a dense field under every draw may take this many distances.
_MOST_DISTANCES = 100_000_000
# Beyond that the draws are sorted by their range into this many classes, each kriged only once.
_RANGE_CLASSES = 24
# An eigenvalue of a correlation matrix below this share of the largest is only rounding.
_ROUNDING = 1e-14


def covariance_root(covariance: np.ndarray) -> np.ndarray:
    """Return R with ``R @ R.T`` a covariance that may be singular, or have very unequal sds."""
    sds = np.sqrt(covariance.diagonal().clip(1e-300))
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / np.outer(sds, sds))
    is_real = eigenvalues > _ROUNDING * eigenvalues.max()
    return sds[:, None] * eigenvectors * np.sqrt(np.where(is_real, eigenvalues, 0))


class _FieldSlopes(NamedTuple):
    """A field on some rows, and the slopes of the sums by its effects, with a row for each sum."""

    field: KrigedField
    slopes: sparse.csr_array


class UnseenFields:
    """Gathers g, the slopes of some sums by each field's unseen effects, a block at a time."""

    def __init__(self) -> None:
        # For each field, its blocks of rows. Their slopes have a column for each row.
        self._blocks: dict[str, list[_FieldSlopes]] = {}

    def add(self, design: Design, weights: sparse.sparray, slopes: RowParameters) -> None:
        """Take in a block of rows.

        ``weights`` is sums by rows. ``slopes`` has the derivative of what is summed, in each row,
        by each predictor.
        """
        for key, field in design.unseen_fields.items():
            if field.predictor in slopes:
                finite_slopes = np.nan_to_num(slopes[field.predictor], posinf=0, neginf=0)
                by_row = sparse.csr_array(weights * (finite_slopes * field.matrix[:, 0]))
                self._blocks.setdefault(key, []).append(_FieldSlopes(field, by_row))

    def factors(self, theta: dict[str, np.ndarray]) -> list[np.ndarray]:
        """Return for each field a factor of the sums' covariance g' K g, at a fit's θ."""
        factors = []
        for key, blocks in self._blocks.items():
            field, slopes = _join(blocks)
            covariance = field.unseen_covariance(theta[key], slopes)
            factors.append(covariance_root(np.nan_to_num(covariance)))
        return factors

    def draw(self, theta: dict[str, np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield for each field the sds of g' e, and standard normals to multiply them by.

        ``theta`` has a row for each draw of a posterior, and both results are sums by draws. The
        normals have the correlations of the sums at the median range.
        """
        rng = np.random.default_rng(0)
        for key, blocks in self._blocks.items():
            field, slopes = _join(blocks)
            field_sds, ranges = theta[key].T

            # K is proportional to the field's variance, so it is found for an sd of 1.
            nodes = np.quantile(ranges, _RANGE_QUANTILES)
            covariances = [field.unseen_covariance(np.array([1.0, node]), slopes) for node in nodes]
            sds_at_nodes = np.sqrt([matrix.diagonal().clip(1e-300) for matrix in covariances])
            log_sds = [np.interp(ranges, nodes, of_sum) for of_sum in np.log(sds_at_nodes).T]

            median = len(nodes) // 2
            correlation_root = covariance_root(covariances[median]) / sds_at_nodes[median][:, None]
            normals = rng.standard_normal((slopes.shape[0], len(ranges)))
            yield np.abs(field_sds) * np.exp(log_sds), correlation_root @ normals


def _join(blocks: list[_FieldSlopes]) -> _FieldSlopes:
    """Return a field on the rows of all its blocks, with a column of slopes per unseen level."""
    by_coordinate = zip(*(block.field.coordinates() for block in blocks), strict=True)
    coordinates = [np.concatenate(parts) for parts in by_coordinate]
    field = blocks[0].field.on(*coordinates)
    by_row = sparse.hstack([block.slopes for block in blocks], format="csr")
    by_level = by_row @ sparse.eye_array(field.n_levels, format="csr")[field.codes]
    n_fitted = len(field.levels)
    return _FieldSlopes(field, by_level[:, n_fitted:])


def with_shared_ranges(design: Design, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return draws under which a design can afford to be kriged, and the place of each in `draws`.

    For a large grid they are sorted by their range, and those of a class all take its mean range.
    Otherwise they are as given.
    """
    order = np.arange(len(draws))
    for key, field in design.unseen_fields.items():
        n_distances = design.table.size * len(field.levels) * len(draws)
        if field.is_dense and n_distances > _MOST_DISTANCES and len(draws) > _RANGE_CLASSES:
            range_column = design.layout.theta[key].start + 1
            by_range = np.argsort(draws[:, range_column])
            draws = draws[by_range]  # A copy, so the caller's draws are not changed below.
            order = order[by_range]
            # Each class is a view, so this writes into ``draws``.
            for ranges in np.array_split(draws[:, range_column], _RANGE_CLASSES):
                ranges[:] = ranges.mean()
    return draws, order
