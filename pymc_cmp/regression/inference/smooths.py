"""Each smooth's effective degrees of freedom, and the test that it is 0 (Wood 2013)."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_cmp.regression.estimates.degrees import BellMcCaffrey
from pymc_cmp.regression.estimates.point import PointEstimate
from pymc_cmp.regression.likelihood import Specification

# The rank of a test is its reference degrees of freedom rounded up, unless they pass by only this.
_SLACK = 0.05


class SmoothTest(NamedTuple):
    """A chi-squared statistic on ``rank`` degrees of freedom."""

    edf: float
    most: int
    statistic: float
    rank: int
    factor: np.ndarray | None = None  # Under CR2, that of the constraints, for their own df.


def overlap_notes(spec: Specification) -> list[str]:
    """Caution against the tests of smooths that overlap, as ``s(x)`` and ``te(x, z)`` do."""
    names = {
        " and ".join(spec.design.term_label(overlap.predictor, x.name) for x in overlap.sides): None
        for overlap in spec.overlaps
        if not overlap.by_level
    }
    return [
        f"The tests of {overlapping} may mislead, and differ from mgcv's: the terms overlap, so "
        "each can stand in for part of another, and none is a pure interaction. Compare the fits "
        "with and without one, by their AIC or by cross_validate()."
        for overlapping in names
    ]


def smooth_tests(point: PointEstimate) -> dict[str, SmoothTest]:
    """Test each smooth, with the smoothing parameters taken as known."""
    design, maximum, found = point.design, point.maximum, {}
    if not design.smooths:
        return {}
    fitted = design.effects(maximum.estimates)
    under_model = point
    if point.smooths:
        under_model = PointEstimate(point.spec, maximum._replace(root=point.smooths.model_root))
    unidentified = point.spec.unidentified
    for key, term in design.smooths.items():
        predictor, span = design.predictors[term.predictor], design.layout.slices[term.predictor]
        own = np.array(predictor.terms.get(term.factor, []), np.intp)
        size = len(own) + term.shape[1]
        if key in unidentified:
            curve = point.spec.designer.formulas.smooth(term.predictor, term.factor).curve
            assert curve
            most = len(curve.places)
            found[key] = SmoothTest(np.nan, most, np.nan, most)
            continue
        if maximum.status == "stalled" or not maximum.determined[span].all():
            found[key] = SmoothTest(np.nan, size, np.nan, size)
            continue
        spherical_root = _roots(under_model, key)[1]
        influence = np.eye(len(spherical_root)) - spherical_root @ spherical_root.T
        edf = max(len(own) + np.trace(influence), 0)
        reference = 2 * edf - len(own) - (influence**2).sum()
        rank = int(np.clip(np.ceil(reference - _SLACK), 1, size))

        coefficients_root, spherical_root = _roots(point, key)
        scales = term.whole_factor(design.theta(maximum.params)[key])
        columns = np.hstack([predictor.matrix[:, own], term.matrix])
        r = np.linalg.qr(columns * np.sqrt(design.weights)[:, None], "r")
        factor = r @ np.vstack([coefficients_root[own], scales[:, None] * spherical_root])
        axes, sds, _ = np.linalg.svd(factor, full_matrices=False)
        whitening = (axes[:, :rank] / sds[:rank]).T
        values = whitening @ r @ np.r_[maximum.params[span][own], fitted[key].ravel()]
        constraints = whitening @ factor if isinstance(point.degrees, BellMcCaffrey) else None
        found[key] = SmoothTest(edf, size, values @ values, rank, constraints)
    return found


def _roots(point: PointEstimate, key: str) -> tuple[np.ndarray, np.ndarray]:
    """Return covariance factors of the coefficients of a smooth's predictor, and of its own u.

    Both are given all the other parameters.
    """
    root = point.maximum.root
    span = point.design.layout.slices[point.design.smooths[key].predictor]
    free = linalg.null_space(np.delete(root, span, axis=0))
    free = free @ free.T
    if isinstance(point.degrees, BellMcCaffrey):  # Rounding must not swamp the model's columns.
        size = point.degrees.halves.shape[1]
        free = linalg.block_diag(np.eye(size), free[size:, size:])
    moved, given = point.fitted_effects.spherical_root(key)
    coefficients_root = np.pad(root[span] @ free, [(0, 0), (0, given.shape[1])])
    return coefficients_root, np.hstack([moved @ free, given])
