"""Search for the mode of the marginal posterior, on which the sampler's coordinates centre.

The search is by BFGS, in units of the first approximation's standard deviations. The curvature at
its end is from central differences of the gradient.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize

from pymc_cmp._messages import listing, warn
from pymc_cmp.problems import ConvergenceWarning, ImproperPosteriorWarning
from pymc_cmp.regression.bayes.coordinates import Centre, Gaussian
from pymc_cmp.regression.bayes.mode.approximation import approximate
from pymc_cmp.regression.bayes.mode.marginal import MarginalDensity
from pymc_cmp.regression.bayes.priors import BayesianModel
from pymc_cmp.regression.bayes.priors.defaults import far_origin
from pymc_cmp.regression.bayes.priors.propriety import impropriety
from pymc_cmp.regression.optimize import Maximum, maximize

# In standard deviations: wide enough to average over the corner of a prior like the Laplace.
_DIFFERENCE_STEP = 0.1
# The search has arrived if Newton's next step would be shorter than this, in the same units.
_ARRIVED = 1e-3
# The slope at which the search stops.
_LEVEL = 1e-6
# The same under Laplace's approximation, whose gradient rests on differences and so is rougher.
_LEVEL_WITH_EFFECTS = 1e-4


class _Mode(NamedTuple):
    """The normal approximation at a search's end, the estimates there, and whether it arrived."""

    gaussian: Gaussian
    estimates: np.ndarray
    has_arrived: bool


def find_map(posterior: BayesianModel) -> pd.Series:
    """Return the coefficients at the mode, and warn if it is in doubt."""
    if posterior.has_function_priors:
        raise ValueError(
            "A prior with parameters of its own can make the joint density infinite, so there may "
            "be no mode to find. Use sample(), or give distributions from .dist()."
        )
    design = posterior.design
    warn(far_origin(posterior.covariances, posterior.blocks["sd"].default))
    if design.random and posterior.is_flat:
        first = maximize(design, posterior.family)
        estimates = first.estimates
        has_arrived = first.status == "converged"
    else:
        gaussian, first = approximate(posterior)
        if _is_at_edge(posterior, first):
            estimates = first.estimates
            has_arrived = False
        else:
            _, estimates, has_arrived = _refine(posterior, gaussian, first, jacobian=False)

    caution = posterior.family.caution(design.at(estimates))
    if first.status == "boundary":
        warn(ImproperPosteriorWarning(f"{_unbounded(posterior, first)} {caution or ''}".strip()))
    elif not has_arrived:
        cause = caution or "A prior with a corner, like the Laplace, can stop it; use sample()."
        warn(ConvergenceWarning(f"The search for the mode did not converge. {cause}"))
    else:
        warn(caution)
    return design.layout.label(estimates)


def find_centre(posterior: BayesianModel) -> Centre:
    """Return the point about which to build coordinates, and warn of doubtful priors.

    Priors that are functions have no density of their own, so the defaults stand in for them.
    """
    posterior = posterior.without_function_priors()
    gaussian, first = approximate(posterior)
    if first.status == "boundary":
        raise ValueError(_unbounded(posterior, first))
    warn(far_origin(posterior.covariances, posterior.blocks["sd"].default))

    guide = posterior
    if _is_at_edge(posterior, first):  # The posterior is still proper, and near that of CMPmean.
        guide = posterior.without_edge()
        gaussian, first = approximate(guide)
    if posterior.design.random or not posterior.has_normal_priors:
        gaussian, estimates, _ = _refine(guide, gaussian, first, jacobian=True)
    else:
        estimates = gaussian.params
    warn(impropriety(posterior, estimates))
    return Centre(gaussian, guide.family, estimates)


def _is_at_edge(posterior: BayesianModel, maximum: Maximum) -> bool:
    """Tell whether the effects' mode met an edge, where Laplace's approximation does not exist."""
    has_effects = bool(posterior.design.random)
    return has_effects and posterior.family.has_edge and maximum.status == "stalled"


def _unbounded(posterior: BayesianModel, maximum: Maximum) -> str:
    names = listing(maximum.undetermined(posterior.design))
    return (
        f"Neither the data nor the priors bound {names}, so the posterior has no mode and "
        "cannot be sampled. Use priors that are not flat; fit() explains the cause."
    )


def _refine(posterior: BayesianModel, start: Gaussian, first: Maximum, jacobian: bool) -> _Mode:
    """Maximise the `MarginalDensity`, from the result of `approximate`."""
    density = MarginalDensity(posterior, start, first.estimates, jacobian)

    def cost(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = density(start.centre + start.root @ z)
        if not np.isfinite(value + gradient.sum()):
            return np.inf, np.zeros_like(z)
        return -value, -gradient @ start.root

    size = len(start.centre)
    tolerance = _LEVEL_WITH_EFFECTS if posterior.design.random else _LEVEL
    with np.errstate(all="ignore"):
        end = optimize.minimize(cost, np.zeros(size), jac=True, options={"gtol": tolerance})
        steps = _DIFFERENCE_STEP * np.eye(size)
        rises = np.array([cost(end.x + step)[1] - cost(end.x - step)[1] for step in steps])
    # The Hessian is `rises` over two steps, averaged with its transpose.
    curvatures, axes = np.linalg.eigh((rises + rises.T) / (4 * _DIFFERENCE_STEP))
    if not np.isfinite(end.fun):
        raise ValueError(
            "The posterior density is zero or undefined near the data's own estimates. Check the "
            "parameters of the priors, and that they allow such values."
        )

    # A coefficient that ends on its prior's bound leaves a direction with no slope or curvature.
    next_step = np.linalg.norm(end.jac @ axes / np.sqrt(np.maximum(curvatures, 1)))
    centre = start.centre + start.root @ end.x
    root = start.root @ (axes / np.sqrt(curvatures)) if curvatures.min() > 0 else start.root
    gaussian = Gaussian(centre, root, start.bounds)
    return _Mode(gaussian, density.estimates(centre), bool(next_step < _ARRIVED))
