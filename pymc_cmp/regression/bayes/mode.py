"""Find the posterior's mode and its curvature there, on which the sampler's coordinates centre."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from pymc_cmp._messages import listing, warn
from pymc_cmp.problems import ConvergenceWarning, ImproperPosteriorWarning
from pymc_cmp.regression.bayes.approximation import approximate
from pymc_cmp.regression.bayes.bayesian_model import BayesianModel, Gaussian
from pymc_cmp.regression.bayes.density import Density
from pymc_cmp.regression.bayes.elimination import Elimination
from pymc_cmp.regression.bayes.normal import Centre, expand
from pymc_cmp.regression.bayes.priors import far_origin
from pymc_cmp.regression.bayes.propriety import impropriety
from pymc_cmp.regression.optimize import Maximum, maximize

# In standard deviations: wide enough to average over the corner of a prior like the Laplace.
_DIFFERENCE_STEP = 0.1
# The search has arrived if Newton's next step would be shorter than this, in the same units.
_ARRIVED = 1e-3
# The slope at which it stops. That of Laplace's approximation rests on differences, so is rougher.
_LEVEL, _LEVEL_GROUPED = 1e-6, 1e-4


def find_map(model: BayesianModel) -> pd.Series:
    """Return the mode, and warn if it is in doubt."""
    if model.has_made_priors:
        raise ValueError(
            "A prior with parameters of its own can make the joint density infinite, so there may "
            "be no mode to find. Use sample(), or give distributions from .dist()."
        )
    warn(far_origin(model.design, model.blocks["sd"]))
    if model.design.random and model.is_flat:
        found = maximize(model.design, model.family)
        params, arrived = found.estimates, found.status == "converged"
    else:
        around, found = approximate(model)
        params, arrived = found.estimates, False
        if not _is_at_edge(model, found):
            _, params, arrived = _refine(model, around, found, jacobian=False)
    problem = model.family.caution(model.design.at(params))
    if found.status == "boundary":
        problem = ImproperPosteriorWarning(f"{_unbounded(model, found)} {problem or ''}".strip())
    elif not arrived:
        cause = problem or "A prior with a corner, like the Laplace, can stop it; use sample()."
        problem = ConvergenceWarning(f"The search for the mode did not converge. {cause}")
    warn(problem)
    return model.design.layout.label(params)


def centre(model: BayesianModel) -> tuple[Gaussian, Centre | Elimination]:
    """Find the coordinates in which the posterior is nearly round."""
    guide = model = model.without_made_priors()
    around, found = approximate(model)
    if found.status == "boundary":
        raise ValueError(_unbounded(model, found))
    warn(far_origin(model.design, model.blocks["sd"]))
    if _is_at_edge(model, found):  # The posterior is still proper, and near that of CMPmean.
        around, found = approximate(guide := model.without_edge())
    estimates = around.params
    if model.design.random or not model.has_normal_priors:
        around, estimates, _ = _refine(guide, around, found, jacobian=True)
    warn(impropriety(model, estimates))
    return around, expand(model.design, guide.family, estimates)


def _is_at_edge(model: BayesianModel, found: Maximum) -> bool:
    """Tell whether the effects' mode met an edge, where Laplace's approximation does not exist."""
    return bool(model.design.random) and model.family.has_edge and found.status == "stalled"


def _unbounded(model: BayesianModel, found: Maximum) -> str:
    names = listing(found.undetermined(model.design))
    return (
        f"Neither the data nor the priors bound {names}, so the posterior has no mode and "
        "cannot be sampled. Use priors that are not flat; fit() explains the cause."
    )


def _refine(
    model: BayesianModel, around: Gaussian, start: Maximum, jacobian: bool
) -> tuple[Gaussian, np.ndarray, bool]:
    """Maximise the `Density`; also return the estimates there, and whether the search arrived."""
    density = Density(model, around, start.estimates, jacobian)

    def cost(z: np.ndarray) -> tuple[Any, np.ndarray]:
        value, gradient = density(around.centre + around.root @ z)
        if not np.isfinite(value + gradient.sum()):
            return np.inf, np.zeros_like(z)
        return -value, -gradient @ around.root

    size, tolerance = len(around.centre), _LEVEL_GROUPED if model.design.random else _LEVEL
    with np.errstate(all="ignore"):
        found = optimize.minimize(cost, np.zeros(size), jac=True, options={"gtol": tolerance})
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
    return Gaussian(centre, root, around.bounds), density.estimates(centre), bool(arrived)
