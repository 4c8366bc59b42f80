"""Find the posterior's mode and its curvature there."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import linalg, optimize

from pymc_cmp.kernel import Parametrisation
from pymc_cmp.regression import likelihood
from pymc_cmp.regression.coefficients import Bounds, evaluate
from pymc_cmp.regression.likelihood import Maximum
from pymc_cmp.regression.pymc_model import Gaussian, Specification

# In standard deviations: wide enough to average over the corner of a prior like the Laplace.
_DIFFERENCE_STEP = 0.1
# The search has arrived if Newton's next step would be shorter than this, in the same units.
_ARRIVED = 1e-3


def approximate(spec: Specification) -> tuple[Gaussian, Maximum]:
    """Maximise with the kernel alone, taking each prior as normal. Nothing is compiled."""
    design = spec.design
    found = _penalised(spec, 1.0)
    if spec.family == Parametrisation.CMP and spec.beta.default:
        phi = np.broadcast_to(design.predictors(found.params)[1], design.weights.shape)
        found = _penalised(spec, np.exp(np.clip(np.average(phi, weights=design.weights), -5, 5)))
    centre, root = np.nan_to_num(found.params, neginf=-10), found.root
    if found.status != "converged":  # Fall back on the information of a Poisson at the mean count.
        root = linalg.block_diag(
            design.mean.basis.r_inverse / np.sqrt(design.weights @ design.response),
            design.dispersion.basis.r_inverse / np.sqrt(design.nobs / 2),
        )
    return _inside_bounds(spec, centre, root), found


def _penalised(spec: Specification, nu: float) -> Maximum:
    means, sds = [], []
    for block, normal in [
        (spec.beta, spec.default_beta(nu)),
        (spec.phi, (spec.phi.mean, spec.phi.sd)),
    ]:
        mean, sd = map(np.array, normal)
        for prior in block.given:
            mean[prior.positions], sd[prior.positions] = prior.like_normal
        means.append(mean)
        sds.append(sd)
    mean, sd = np.concatenate(means), np.concatenate(sds)
    if np.isinf(sd).all():
        return likelihood.maximize(spec.design, spec.family)
    scaled = linalg.block_diag(spec.beta.mixing, spec.phi.mixing) / sd[:, None]

    def penalty(params: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        z = scaled @ params - mean / sd
        return -z @ z / 2, -z @ scaled, -scaled.T @ scaled

    return likelihood.maximize(spec.design, spec.family, penalty=penalty)


def _inside_bounds(spec: Specification, centre: np.ndarray, root: np.ndarray) -> Gaussian:
    """Move into the priors' support, and from there to the unbounded space."""
    lower, upper = np.outer([-np.inf, np.inf], np.ones(len(centre)))
    for block, first in [(spec.beta, 0), (spec.phi, spec.split)]:
        for prior in block.given:
            positions = np.add(prior.positions, first)
            lower[positions], upper[positions] = prior.support
    bounds = Bounds(lower, upper, np.minimum(np.linalg.norm(root, axis=1), (upper - lower) / 4))
    if bounds.is_open:
        return Gaussian(centre, root, bounds)
    inside = lower + bounds.scale, upper - bounds.scale
    move = np.clip(centre, *inside) - centre
    # Let the coefficients that are correlated with the moved ones follow them.
    centre = centre + root @ np.linalg.lstsq(root[move != 0], move[move != 0])[0]
    return Gaussian(evaluate(bounds.forward(pt.constant(np.clip(centre, *inside)))), root, bounds)


def refine(spec: Specification, around: Gaussian, jacobian: bool) -> tuple[Gaussian, bool]:
    """Maximise the PyMC model's density; also tell whether the search arrived at a maximum.

    With ``jacobian`` it is the density that a sampler sees, and without it that of the parameters.
    """
    model = spec.model(around, whiten=False)
    inputs = [model.rvs_to_values[model[name]] for name in ("beta", "phi") if name in model]
    density = model.logp(jacobian=jacobian)
    slope = pt.concatenate([gradient.flatten() for gradient in pt.grad(density, inputs)])
    # The search takes some hundred calls, far too few to repay compiling the graph.
    function = pm.compile(inputs, [density, slope], mode="FAST_COMPILE")

    def cost(z: np.ndarray) -> tuple[Any, np.ndarray]:
        blocks = [x for x in np.split(around.centre + around.root @ z, [spec.split]) if x.size]
        value, gradient = function(
            *(x if v.ndim else x[0] for x, v in zip(blocks, inputs, strict=True))
        )
        if not np.isfinite(value + gradient.sum()):
            return np.inf, np.zeros_like(z)
        return -value, -gradient @ around.root

    size = len(around.centre)
    with np.errstate(all="ignore"):
        found = optimize.minimize(cost, np.zeros(size), jac=True, options={"gtol": 1e-6})
        steps = _DIFFERENCE_STEP * np.eye(size)
        rises = np.array([cost(found.x + step)[1] - cost(found.x - step)[1] for step in steps])
    centre = around.centre + around.root @ found.x
    curvatures, axes = np.linalg.eigh((rises + rises.T) / (4 * _DIFFERENCE_STEP))
    if not np.isfinite(found.fun):
        raise ValueError(
            "The posterior density is zero or undefined near the data's own estimates. Check the "
            "parameters of the priors, and that they allow such values."
        )
    # A coefficient that ends on its prior's bound leaves a direction with no slope or curvature.
    arrived = np.linalg.norm(found.jac @ axes / np.sqrt(np.maximum(curvatures, 1))) < _ARRIVED
    root = around.root @ (axes / np.sqrt(curvatures)) if curvatures.min() > 0 else around.root
    return Gaussian(centre, root, around.bounds), bool(arrived)
