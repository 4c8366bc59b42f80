"""Read a maximum of the restricted likelihood as estimates of the whole model.

Under REML the search runs on an *inner* design, in which the mean's coefficients β are the last
latent effects, and finds the other parameters ω: the dispersion's coefficients, the zeros', and θ.
Then β is estimated by its conditional mode b(ω). With V(ω) its covariance given ω, and Σ the
covariance of ω,

    cov(β) = V + J Σ J',    J = db/dω,

as in TMB (Kass and Steffey 1989). With V = L L' and Σ = R R', a root of the whole covariance is

    [ L   J R ]
    [ 0    R  ].

Satterthwaite's degrees of freedom also need the derivative of V along each column of R. Both that
and J R are forward differences, from the mode at a point beside ω.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_cmp.counts import Derivatives
from pymc_cmp.linalg import Bordered
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.families import FAR, Family
from pymc_cmp.regression.families.base import finite
from pymc_cmp.regression.likelihood.conditional import Point
from pymc_cmp.regression.likelihood.laplace import Laplace
from pymc_cmp.regression.likelihood.restricted import integrating, log_slope
from pymc_cmp.regression.optimize.maximum import Maximum
from pymc_cmp.regression.terms import Structure

# The Newton decrement at which the effects are at their mode, closely enough to be differenced.
_AT_MODE = 1e-13
# The same, where only the density at the mode is wanted.
_NEAR_MODE = 1e3 * _AT_MODE
# Derivatives are differences over this share of a standard error, or of a unit if that is less.
_DIFFERENCE = 1e-4
# A smooth is nearly straight with at most so many effective degrees of freedom beyond its line.
_STRAIGHT = 0.5
# It is plainly curved with at least so many.
_CURVED = 2.0
# A nearly straight smooth keeps this share of its sd's error.
_NEXT_TO_NOTHING = 1e-4


class _Covariance(NamedTuple):
    """The `Maximum.root` and the `Maximum.covariance_derivatives` of the whole model."""

    root: np.ndarray
    derivatives: np.ndarray


def with_coefficients(
    design: TrainingDesign, inner: TrainingDesign, family: Family, restricted: Maximum
) -> Maximum:
    """Put the mean's coefficients back among the parameters.

    Parameters
    ----------
    design : TrainingDesign
        The whole model.
    inner : TrainingDesign
        The same, with the mean's coefficients as its last latent term.
    family : Family
    restricted : Maximum
        The maximum for ``inner``.
    """
    n_coefficients = len(design.predictors["mu"].columns)
    n_effects = len(restricted.effects) - n_coefficients
    effects, in_basis = np.split(restricted.effects, [n_effects])
    coefficients = design.predictors["mu"].basis.r_inverse @ in_basis
    params = np.concatenate([coefficients, restricted.params])

    objective = Laplace(inner, family)
    x = objective.coordinates(finite(restricted.params))
    status = restricted.status
    covariance = None if status == "stalled" else _covariance(design, objective, x, restricted)
    if covariance is None:
        status = "stalled"
        n_axes = restricted.root.shape[1]
        covariance = _Covariance(
            root=np.full((len(params), n_coefficients + n_axes), np.nan),
            derivatives=np.zeros((n_axes, n_coefficients, n_coefficients)),
        )

    determined = np.concatenate([np.ones(n_coefficients, bool), restricted.determined])
    return Maximum(
        params=params,
        value=restricted.value + log_prior(objective, x, design),
        root=covariance.root,
        determined=determined & (status != "stalled"),
        status=status,
        effects=effects,
        reml=True,
        covariance_derivatives=covariance.derivatives,
    )


def _covariance(
    design: TrainingDesign, objective: Laplace, x: np.ndarray, restricted: Maximum
) -> _Covariance | None:
    """Return the covariance of β and ω, given ω's coordinates ``x``. None if β has no mode."""
    inner = objective.design
    family = objective.family
    size = len(design.predictors["mu"].columns)
    derivatives = np.zeros((restricted.root.shape[1], size, size))
    if size == 0:
        return _Covariance(restricted.root, derivatives)

    mode = objective.conditional(x).mode(objective.spherical(restricted.estimates), _AT_MODE)
    if mode is None:
        return None
    u = mode.x + mode.step
    conditional_root = _conditional_root(mode, size)
    to_coefficients = design.predictors["mu"].basis.r_inverse
    root = linalg.block_diag(to_coefficients @ conditional_root, restricted.root)

    axes = np.linalg.solve(objective.to_params, restricted.root).T
    for j, axis in enumerate(axes):
        step = _DIFFERENCE / max(np.abs(axis).max(), 1)
        beside = objective.conditional(x + step * axis).mode(u, _AT_MODE)
        if beside is None:
            continue
        mode_change = (beside.x + beside.step - u)[-size:]
        root[:size, size + j] = to_coefficients @ mode_change / step

        # The root of V beside ω, in the coordinates in which V at ω is the identity.
        relative_root = linalg.solve_triangular(conditional_root, _conditional_root(beside, size))
        if family.is_canonical:  # What matters is the covariance of the log means.
            both_params = np.array([x, x + step * axis]) @ objective.to_params.T
            log_slopes = log_slope(design, family, inner.layout.split(both_params)["phi"])
            relative_root *= np.exp(np.diff(log_slopes))
        derivatives[j] = (relative_root @ relative_root.T - np.eye(size)) / step

    shrinkage = _holding_straight_smooths(inner, restricted, mode)
    return _Covariance(root, np.tensordot(shrinkage, derivatives, 1))


def _conditional_root(mode: Point, size: int) -> np.ndarray:
    """Return L, the upper-triangular root of the covariance of β, the last ``size`` effects."""
    assert isinstance(mode.factor, Bordered)
    return mode.factor.low_rank[-size:, -size:]


def _holding_straight_smooths(
    inner: TrainingDesign, restricted: Maximum, mode: Point
) -> np.ndarray:
    """Return the matrix that shrinks the columns of R, so that they leave some sds alone.

    Near 0 the sd of a smooth has a huge error, and Satterthwaite's chi-squared takes that for doubt
    about the coefficients' variances. But the sd cannot fall below 0, so they cannot be too small
    by much. The sd is taken as known while its curve is nearly straight, and its error returns by
    degrees as the curve bends.
    """
    assert isinstance(mode.factor, Bordered)
    # This is the precision of ω along the columns of R, where an sd's row of R is its axis.
    # Dividing it by kept_share² along that axis leaves that share of the sd's error.
    precision = np.eye(restricted.root.shape[1])
    for key, smooth in inner.smooths.items():
        sds = inner.layout.theta[key]
        effects = mode.conditional.structure.spans[key]
        effect_variances = (mode.factor.low_rank[effects] ** 2).sum(axis=1)
        penalised_edf = smooth.edf_by_penalty(restricted.params[sds], effect_variances)
        for axis, edf in zip(restricted.root[sds], penalised_edf, strict=True):
            kept_share = np.interp(edf, [_STRAIGHT, _CURVED], [_NEXT_TO_NOTHING, 1])
            if axis.any():
                precision += (kept_share**-2 - 1) * np.outer(axis, axis) / (axis @ axis)
    return np.linalg.inv(np.linalg.cholesky(precision))


def log_prior(objective: Laplace, x: np.ndarray, design: TrainingDesign) -> float:
    """Return the constant that a restricted log-likelihood adds to the inner objective.

    For the p fixed effects of the mean, with the columns X and the rows' weights W, that is

        (log det X'WX + p log 2π) / 2.

    It gives their flat prior a density of 1 in an orthonormal basis, so that the value does not
    depend on how the columns are scaled, or on whether a factor is absorbed.
    """
    n_fixed = design.n_fixed_effects
    if n_fixed == 0:
        return 0.0
    conditional = objective.conditional(x)
    if design.random:
        terms = conditional.structure.terms
        fixed = Structure({key: term for key, term in terms.items() if key not in design.random})
        conditional = conditional.given(np.zeros(conditional.structure.size), fixed)
    # Rows whose information is their weight.
    rows = Derivatives(np.zeros(1), {}, {("mu", "mu"): -design.weights})
    factor = conditional.structure.factorize(
        conditional.information(rows), conditional.precision, conditional.border(rows)
    )
    return (factor.log_det - conditional.precision.log_det + n_fixed * np.log(2 * np.pi)) / 2


def penalised_maximum(
    design: TrainingDesign, family: Family, fitted: TrainingDesign, estimates: np.ndarray
) -> float:
    """Maximise the joint log density of the counts and the effects, at a fit's dispersion and θ.

    The maximum is over the effects and the coefficients of the mean and of the zeros.

    Parameters
    ----------
    design : TrainingDesign
        The model to maximise. It may lack some of the fitted one's fixed effects.
    family : Family
    fitted : TrainingDesign
        The model that was fitted.
    estimates : ndarray
        Its parameters and effects.

    Returns
    -------
    float
        NaN if there is no mode.
    """
    estimates = finite(estimates)
    at = fitted.at(estimates)
    free = ["mu"]
    # Coefficients that have taken a logit to its limit have no mode, and are held.
    if "psi" in at and np.abs(at["psi"]).max() < FAR:
        free.append("psi")
    inner = integrating(design, *free)

    coefficients = fitted.layout.split(estimates)
    theta = fitted.theta(estimates)
    held_coefficients = [values for name, values in coefficients.items() if name not in free]
    held_theta = [theta[key] for key in inner.latent if key in theta]
    params = np.concatenate([[], *held_coefficients, *held_theta])

    with np.errstate(all="ignore"):
        if not inner.latent:  # The mean is its offset alone.
            return float(design.weights @ family.log_pmf(design.response, inner.at(params)).value)
        objective = Laplace(inner, family)
        conditional = objective.conditional(objective.coordinates(params))
        mode = conditional.mode(conditional.nearest(at), _NEAR_MODE)
    return np.nan if mode is None else mode.value
