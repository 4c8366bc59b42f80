"""Find the posterior's mode and its curvature there, and centre the PyMC model on them."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import linalg, optimize

from pymc_cmp._messages import listing, warn
from pymc_cmp.problems import ConvergenceWarning, ImproperPosteriorWarning
from pymc_cmp.regression.bayes.coefficients import Bounds, evaluate
from pymc_cmp.regression.bayes.propriety import impropriety
from pymc_cmp.regression.bayes.pymc_model import BayesianModel, Gaussian
from pymc_cmp.regression.fitting import Maximum, maximize
from pymc_cmp.regression.fitting.objective import Objective

# In standard deviations: wide enough to average over the corner of a prior like the Laplace.
_DIFFERENCE_STEP = 0.1
# The search has arrived if Newton's next step would be shorter than this, in the same units.
_ARRIVED = 1e-3


def find_map(model: BayesianModel) -> pd.Series:
    """Return the mode, and warn if it is in doubt."""
    around, found = _approximate(model)
    around, arrived = _refine(model, around, jacobian=False)
    params = around.params
    problem = model.family.caution(model.design.at(params))
    if found.status == "boundary":
        problem = ImproperPosteriorWarning(f"{_unbounded(model, found)} {problem or ''}".strip())
    elif not arrived:
        cause = problem or "A prior with a corner, like the Laplace, can stop it; use sample()."
        problem = ConvergenceWarning(f"The search for the mode did not converge. {cause}")
    warn(problem)
    return model.design.layout.label(params)


def to_pymc(model: BayesianModel) -> pm.Model:
    """Build the PyMC model, in coordinates where its posterior is nearly round."""
    around, found = _approximate(model)
    if found.status == "boundary":
        raise ValueError(_unbounded(model, found))
    warn(impropriety(model, around.params))
    if not model.has_normal_priors:
        around, _ = _refine(model, around, jacobian=True)
    return model.build(around)


def _unbounded(model: BayesianModel, found: Maximum) -> str:
    names = listing(found.lost(model.design))
    return (
        f"Neither the data nor the priors bound {names}, so the posterior has no mode and "
        "cannot be sampled. Use priors that are not flat; fit() explains the cause."
    )


def _approximate(model: BayesianModel) -> tuple[Gaussian, Maximum]:
    """Maximise with the kernel alone, taking each prior as normal. Nothing is compiled."""
    design = model.design
    found = _penalised(model, 1.0)
    if model.has_tied_prior:
        phi = np.broadcast_to(design.at(found.params)["phi"], design.weights.shape)
        found = _penalised(model, np.exp(np.clip(np.average(phi, weights=design.weights), -5, 5)))
    centre, root = np.nan_to_num(found.params, neginf=-10, posinf=10), found.root
    if found.status != "converged":  # Fall back on the information of a Poisson at the mean count.
        information = {"mu": design.weights @ design.response}
        root = linalg.block_diag(
            *(
                predictor.basis.r_inverse / np.sqrt(information.get(name, design.nobs / 2))
                for name, predictor in design.predictors.items()
            )
        )
    return _inside_bounds(model, centre, root), found


def _penalised(model: BayesianModel, nu: float) -> Maximum:
    normals = []
    for name, block in model.blocks.items():
        mean, sd = map(np.array, model.default_normal(name, nu))
        for prior in block.given:
            mean[prior.positions], sd[prior.positions] = prior.like_normal
        normals.append([mean, sd])
    mean, sd = np.hstack(normals)
    if np.isinf(sd).all():
        return maximize(model.design, model.family)
    scaled = linalg.block_diag(*(block.mixing for block in model.blocks.values())) / sd[:, None]

    def penalty(params: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        z = scaled @ params - mean / sd
        return -z @ z / 2, -z @ scaled, -scaled.T @ scaled

    return maximize(model.design, model.family, penalty=penalty)


def _inside_bounds(model: BayesianModel, centre: np.ndarray, root: np.ndarray) -> Gaussian:
    """Move into the priors' support, and from there to the unbounded space."""
    lower, upper = np.outer([-np.inf, np.inf], np.ones(len(centre)))
    for name, span in model.design.layout.slices.items():
        for prior in model.blocks[name].given:
            lower[span][prior.positions], upper[span][prior.positions] = prior.support
    bounds = Bounds(lower, upper, np.minimum(np.linalg.norm(root, axis=1), (upper - lower) / 4))
    if bounds.is_open:
        return Gaussian(centre, root, bounds)
    inside = lower + bounds.scale, upper - bounds.scale
    move = np.clip(centre, *inside) - centre
    # Let the coefficients that are correlated with the moved ones follow them.
    centre = centre + root @ np.linalg.lstsq(root[move != 0], move[move != 0])[0]
    return Gaussian(evaluate(bounds.forward(pt.constant(np.clip(centre, *inside)))), root, bounds)


def _refine(model: BayesianModel, around: Gaussian, jacobian: bool) -> tuple[Gaussian, bool]:
    """Maximise the density with the true priors; also tell whether the search arrived at a maximum.

    With ``jacobian`` it is the density that a sampler sees, and without it that of the parameters.
    """
    built, objective = model.build(around, whiten=False), Objective(model.design, model.family)
    inputs, prior = built.value_vars[::-1], built.logp(built.free_RVs, jacobian=jacobian)
    params = around.bounds.backward(pt.concatenate([value.flatten() for value in inputs]))
    pull = pt.dvector()  # The likelihood's gradient, which the kernel finds far faster.
    slopes = pt.grad(prior + pull @ params, inputs)
    slope = pt.concatenate([gradient.flatten() for gradient in slopes])
    # The search takes some hundred calls, far too few to repay compiling the graph.
    to_params = pm.compile(inputs, params, mode="FAST_COMPILE")
    function = pm.compile([*inputs, pull], [prior, slope], mode="FAST_COMPILE")
    from_params = np.linalg.inv(objective.to_params)

    def cost(z: np.ndarray) -> tuple[Any, np.ndarray]:
        blocks = model.design.layout.split(around.centre + around.root @ z).values()
        values = [x if v.ndim else x[0] for x, v in zip(filter(len, blocks), inputs, strict=True)]
        likelihood = objective.evaluate(objective.coordinates(to_params(*values)))
        value, gradient = function(*values, likelihood.gradient @ from_params)
        if not np.isfinite(likelihood.value + value + gradient.sum()):
            return np.inf, np.zeros_like(z)
        return -likelihood.value - value, -gradient @ around.root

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
