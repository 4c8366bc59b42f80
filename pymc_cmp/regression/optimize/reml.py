"""Read a maximum of the restricted likelihood as estimates of the whole model."""

import numpy as np
from scipy import linalg

from pymc_cmp.counts import Derivatives
from pymc_cmp.linalg import Bordered
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.families import AT_LIMIT, FAR, Family
from pymc_cmp.regression.likelihood.conditional import Point
from pymc_cmp.regression.likelihood.laplace import Laplace
from pymc_cmp.regression.likelihood.restricted import integrating, log_slope
from pymc_cmp.regression.optimize.maximum import Maximum
from pymc_cmp.regression.terms import Structure

# The Newton decrement at which the effects are at their mode.
_AT_MODE = 1e-13
# Derivatives are differences over this share of a standard error, or of a unit if that is less.
_DIFFERENCE = 1e-4
# A smooth is nearly straight with so many effective degrees of freedom beyond its line, and is
# curved with so many. The first keeps this share of its sd's error.
_STRAIGHT = 0.5
_CURVED = 2.0
_NEXT_TO_NOTHING = 1e-4


def with_coefficients(
    design: TrainingDesign, inner: TrainingDesign, family: Family, found: Maximum
) -> Maximum:
    """Put the mean's coefficients back among the parameters, given the maximum for ``inner``.

    Their covariance is that given the other parameters, plus what they gain by following those,
    as in TMB (Kass and Steffey 1989).
    """
    basis, size = design.predictors["mu"].basis, len(design.predictors["mu"].columns)
    effects, coordinates = np.split(found.effects, [len(found.effects) - size])
    params = np.concatenate([basis.r_inverse @ coordinates, found.params])
    objective, count = Laplace(inner, family), found.root.shape[1]
    x = objective.coordinates(np.nan_to_num(found.params, posinf=AT_LIMIT, neginf=-AT_LIMIT))
    root, slopes = np.full((len(params), size + count), np.nan), np.zeros((count, size, size))
    status, u = found.status, objective.spherical(found.estimates)
    if status != "stalled" and not size:
        root = found.root
    elif status != "stalled" and (mode := objective.conditional(x).mode(u, _AT_MODE)):
        factor, u = _covariance_factor(mode, size), mode.x + mode.step
        root = linalg.block_diag(basis.r_inverse @ factor, found.root)
        for j, axis in enumerate(np.linalg.solve(objective.to_params, found.root).T):
            step = _DIFFERENCE / max(np.abs(axis).max(), 1)
            if beside := objective.conditional(x + step * axis).mode(u, _AT_MODE):
                change = linalg.solve_triangular(factor, _covariance_factor(beside, size))
                if family.is_canonical:  # What matters is the covariance of the log means.
                    ends = np.array([x, x + step * axis]) @ objective.to_params.T
                    change *= np.exp(
                        np.diff(log_slope(design, family, inner.layout.split(ends)["phi"]))
                    )
                slopes[j] = (change @ change.T - np.eye(size)) / step
                root[:size, size + j] = (
                    basis.r_inverse @ (beside.x + beside.step - u)[-size:] / step
                )
        slopes = np.tensordot(_holding_straight_smooths(inner, found, mode), slopes, 1)
    else:
        status = "stalled"
    determined = np.concatenate([np.ones(size, bool), found.determined]) & (status != "stalled")
    value = found.value + log_prior(objective, x, design)
    return Maximum(params, value, root, determined, status, effects, 1, True, slopes)


def _holding_straight_smooths(inner: TrainingDesign, found: Maximum, mode: Point) -> np.ndarray:
    """Return the matrix that shrinks the axes of a root, so that they leave some sds alone.

    Near 0 the sd of a smooth has a huge error, and Satterthwaite's chi-squared takes that for doubt
    about the coefficients' variances. But the sd cannot fall below 0, so they cannot be too small
    by much. The sd is taken as known while its curve is nearly straight, and its error returns by
    degrees as the curve bends.
    """
    assert isinstance(mode.factor, Bordered)
    precision = np.eye(found.root.shape[1])
    for key, term in inner.smooths.items():
        theta = inner.layout.theta[key]
        variances = (mode.factor.low_rank[mode.conditional.structure.spans[key]] ** 2).sum(axis=1)
        penalised_edf = term.edf_by_penalty(found.params[theta], variances)
        for axis, edf in zip(found.root[theta], penalised_edf, strict=True):
            kept_share = np.interp(edf, [_STRAIGHT, _CURVED], [_NEXT_TO_NOTHING, 1])
            if axis.any():
                precision += (kept_share**-2 - 1) * np.outer(axis, axis) / (axis @ axis)
    return np.linalg.inv(np.linalg.cholesky(precision))


def log_prior(objective: Laplace, x: np.ndarray, design: TrainingDesign) -> float:
    """Scale the flat prior to a density of 1 in an orthonormal basis, whatever the terms."""
    own, count = objective.conditional(x), len(design.predictors["mu"].columns) + design.n_absorbed
    if not count:
        return 0.0
    if design.random:
        flat = {key: term for key, term in own.structure.terms.items() if key not in design.random}
        own = own.given(np.zeros(own.structure.size), Structure(flat))
    rows = Derivatives(np.zeros(1), {}, {("mu", "mu"): -design.weights})
    factor = own.structure.factorize(own.information(rows), own.precision, own.border(rows))
    return (factor.log_det - own.precision.log_det + count * np.log(2 * np.pi)) / 2


def _covariance_factor(mode: Point, size: int) -> np.ndarray:
    assert isinstance(mode.factor, Bordered)
    return mode.factor.low_rank[-size:, -size:]


def penalised_maximum(
    design: TrainingDesign, family: Family, fitted: TrainingDesign, estimates: np.ndarray
) -> float:
    """Maximise the joint density of the counts and the effects, at a fit's dispersion and θ.

    ``design`` may lack some of the ``fitted`` one's fixed effects. It is NaN if there is no mode.
    """
    held = np.nan_to_num(estimates, posinf=AT_LIMIT, neginf=-AT_LIMIT)
    at, own, theta = fitted.at(held), fitted.layout.split(held), fitted.theta(held)
    free = [k for k in ("mu", "psi") if k in at and (k == "mu" or np.abs(at[k]).max() < FAR)]
    inner = integrating(design, *free)
    others = [own[name] for name in own if name not in free]
    params = np.concatenate([[], *others, *(theta.get(key, []) for key in inner.latent)])
    with np.errstate(all="ignore"):
        if not inner.latent:  # The mean is its offset alone.
            return float(design.weights @ family.log_pmf(design.response, inner.at(params)).value)
        objective = Laplace(inner, family)
        conditional = objective.conditional(objective.coordinates(params))
        mode = conditional.mode(conditional.nearest(at), 1e3 * _AT_MODE)
    return mode.value if mode else np.nan
