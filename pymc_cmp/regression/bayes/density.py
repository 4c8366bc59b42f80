"""The posterior density of the parameters, with the true priors and the kernel's likelihood.

Any group effects are integrated out. The joint density would be of no use for a mode: it is
infinite where an sd and its effects are all 0.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_cmp.regression.bayes.bayesian_model import BayesianModel, Gaussian
from pymc_cmp.regression.bayes.joint import Joint
from pymc_cmp.regression.likelihood.laplace import Laplace
from pymc_cmp.regression.likelihood.objective import Objective

# The Newton decrement at which the effects are at their mode.
_AT_MODE = 1e-10


class Density:
    """The log density and its gradient, as a function of the coordinates of ``around``.

    With ``jacobian`` it is the density that a sampler sees, and without it that of the parameters.
    Searches for the effects begin at those in ``estimates``.
    """

    def __init__(
        self, model: BayesianModel, around: Gaussian, estimates: np.ndarray, jacobian: bool
    ) -> None:
        design, joint = model.design, Joint(model, around)
        self._objective = (Laplace if design.random else Objective)(design, model.family)
        if isinstance(self._objective, Laplace):
            self._u, self._best = self._objective.spherical(np.nan_to_num(estimates)), -np.inf
        free, score = pt.dvector(), pt.dvector()  # The kernel finds the likelihood's score.
        prior, [params] = joint.graph(free, [joint.parameters()], jacobian)
        slope = pt.grad(prior + (score * params).sum(), free)
        # A search takes some hundred calls, far too few to repay compiling the graphs.
        self._params = pm.compile([free], params, mode="FAST_COMPILE")
        self._prior = pm.compile([free, score], [prior, slope], mode="FAST_COMPILE")
        self._from_params = np.linalg.inv(self._objective.to_params)

    def __call__(self, free: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log density and its gradient."""
        objective = self._objective
        x = objective.coordinates(self._params(free))
        if not isinstance(objective, Laplace):
            likelihood = objective.evaluate(x)
            prior, slope = self._prior(free, likelihood.gradient @ self._from_params)
            return likelihood.value + prior, slope
        if (solution := objective.solve(x, self._u, _AT_MODE)) is None:
            return -np.inf, np.zeros_like(free)
        prior, slope = self._prior(free, objective.gradient(solution) @ self._from_params)
        if (value := solution.value + prior) > self._best:
            self._u, self._best = solution.u, value
        return value, slope

    def estimates(self, free: np.ndarray) -> np.ndarray:
        """Return the parameters at the highest point so far, followed by the effects there."""
        params = self._params(free)
        if not isinstance(self._objective, Laplace):
            return params
        return np.concatenate([params, self._objective.effects(params, self._u)])
