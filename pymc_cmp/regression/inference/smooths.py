"""Each smooth's effective degrees of freedom, and the test that it is 0 (Wood 2013).

A smooth has some unpenalised coefficients, such as its straight line, and penalised effects that
are scales times u, where u is standard normal before the data are seen. With V_u the covariance of
u given the data and the smoothing parameters, the influence matrix of u is A = I - V_u. Then

    edf          = n_unpenalised + trace(A)
    reference df = n_unpenalised + trace(2 A - A^2).

Let f be the smooth's values at the rows, and V_f their covariance. The statistic is f' V_f^- f,
where the pseudo-inverse keeps the r leading directions, and it is referred to chi-squared on r.
Wood lets r be a fraction; here it is the reference df, rounded up.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_cmp.regression.estimates.degrees import BellMcCaffrey
from pymc_cmp.regression.estimates.point import PointEstimate
from pymc_cmp.regression.likelihood import Specification

# Reference degrees of freedom that pass a whole number by no more than this are rounded down.
_SLACK = 0.05


class SmoothTest(NamedTuple):
    """The test that a smooth is 0.

    Attributes
    ----------
    edf : float
        The effective degrees of freedom.
    most : int
        The most degrees of freedom that the basis allows.
    statistic : float
        Chi-squared, on ``rank`` degrees of freedom.
    rank : int
    factor : ndarray, optional
        Under CR2, the covariance factor of the constraints, which gives the denominator's df.
    """

    edf: float
    most: int
    statistic: float
    rank: int
    factor: np.ndarray | None = None


def overlap_notes(spec: Specification) -> list[str]:
    """Return a caution for each set of smooths that overlap, as ``s(x)`` and ``te(x, z)`` do."""
    notes = []
    for overlap in spec.overlaps:
        if overlap.by_level:
            continue
        labels = [spec.design.term_label(overlap.predictor, side.name) for side in overlap.sides]
        notes.append(
            f"The tests of {' and '.join(labels)} may mislead, and differ from mgcv's: the terms "
            "overlap, so each can stand in for part of another, and none is a pure interaction. "
            "Compare the fits with and without one, by their AIC or by cross_validate()."
        )
    return list(dict.fromkeys(notes))


def smooth_tests(point: PointEstimate) -> dict[str, SmoothTest]:
    """Test each smooth, with the smoothing parameters taken as known."""
    if not point.design.smooths:
        return {}
    # The degrees of freedom come from the model's own covariance, even if the test's is robust.
    under_model = point
    if point.smooths:
        maximum = point.maximum._replace(root=point.smooths.model_root)
        under_model = PointEstimate(point.spec, maximum)
    unidentified = point.spec.unidentified
    tests = {}
    for key, term in point.design.smooths.items():
        if key in unidentified:
            curve = point.spec.designer.formulas.smooth(term.predictor, term.factor).curve
            assert curve
            tests[key] = _no_test(most=len(curve.places))
        else:
            tests[key] = _test_smooth(point, under_model, key)
    return tests


def _no_test(most: int) -> SmoothTest:
    return SmoothTest(edf=np.nan, most=most, statistic=np.nan, rank=most)


def _test_smooth(point: PointEstimate, under_model: PointEstimate, key: str) -> SmoothTest:
    """Test one smooth. ``under_model`` is the same estimate with the model's own covariance."""
    design = point.design
    maximum = point.maximum
    term = design.smooths[key]
    predictor = design.predictors[term.predictor]
    span = design.layout.slices[term.predictor]
    unpenalised = np.array(predictor.terms.get(term.factor, []), np.intp)
    most = len(unpenalised) + term.shape[1]
    if maximum.status == "stalled" or not maximum.determined[span].all():
        return _no_test(most)

    _, model_u_factor = _conditional_factors(under_model, key)
    influence = np.eye(len(model_u_factor)) - model_u_factor @ model_u_factor.T
    edf = max(len(unpenalised) + np.trace(influence), 0)
    # The module's formula: A is symmetric, so trace(A^2) is the sum of its squared entries.
    reference_df = 2 * edf - len(unpenalised) - (influence**2).sum()
    rank = int(np.clip(np.ceil(reference_df - _SLACK), 1, most))

    # With the smooth's columns X = Q R, the short vector R b can stand for the values f = X b.
    columns = np.hstack([predictor.matrix[:, unpenalised], term.matrix])
    r = np.linalg.qr(columns * np.sqrt(design.weights)[:, None], "r")
    effects = design.effects(maximum.estimates)[key].ravel()
    b = np.concatenate([maximum.params[span][unpenalised], effects])
    coefficient_factor, u_factor = _conditional_factors(point, key)
    scales = term.whole_factor(design.theta(maximum.params)[key])
    factor = r @ np.vstack([coefficient_factor[unpenalised], scales[:, None] * u_factor])

    axes, sds, _ = np.linalg.svd(factor, full_matrices=False)
    whitening = (axes[:, :rank] / sds[:rank]).T
    z = whitening @ r @ b
    z_factor = whitening @ factor if isinstance(point.degrees, BellMcCaffrey) else None
    return SmoothTest(edf, most, z @ z, rank, z_factor)


def _conditional_factors(point: PointEstimate, key: str) -> tuple[np.ndarray, np.ndarray]:
    """Return covariance factors of the coefficients of a smooth's predictor, and of the smooth's u.

    Both are given all the other parameters, and they share their columns.
    """
    root = point.maximum.root
    span = point.design.layout.slices[point.design.smooths[key].predictor]
    # Project on the directions that leave all the other parameters alone.
    directions = linalg.null_space(np.delete(root, span, axis=0))
    projection = directions @ directions.T
    if isinstance(point.degrees, BellMcCaffrey):
        # The first columns hold the model's own root, made tiny. Rounding must not swamp them.
        n_tiny = point.degrees.halves.shape[1]
        projection = linalg.block_diag(np.eye(n_tiny), projection[n_tiny:, n_tiny:])
    # u varies because the parameters move its mode, and also about that mode.
    u_with_params, u_given_params = point.fitted_effects.spherical_root(key)
    coefficient_factor = np.pad(root[span] @ projection, [(0, 0), (0, u_given_params.shape[1])])
    return coefficient_factor, np.hstack([u_with_params @ projection, u_given_params])
