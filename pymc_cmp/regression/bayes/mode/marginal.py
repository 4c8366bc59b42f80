"""The posterior density of the parameters, with the true priors and the kernel's likelihood.

Any effects are integrated out, by Laplace's approximation. The joint density would be of no use for
a mode: it is infinite where an sd and its effects are all 0.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_cmp.regression.bayes.arrays import Array, join, stack
from pymc_cmp.regression.bayes.coordinates import Gaussian, Unconstrained, Variables
from pymc_cmp.regression.bayes.density import TapedPrior
from pymc_cmp.regression.bayes.priors import BayesianModel
from pymc_cmp.regression.likelihood.laplace import Laplace
from pymc_cmp.regression.likelihood.objective import Objective

# The Newton decrement at which the effects are at their mode.
_AT_MODE = 1e-10


class MarginalDensity:
    """The log density and its gradient, as a function of the free scale of a `Gaussian`.

    Parameters
    ----------
    estimates : ndarray
        The first search for the effects' mode begins at the effects here. Each later one begins at
        those of the highest point so far.
    jacobian : bool
        Whether the density is that of the free scale, as a sampler sees it, or of the parameters.
    """

    def __init__(
        self, posterior: BayesianModel, gaussian: Gaussian, estimates: np.ndarray, jacobian: bool
    ) -> None:
        design = posterior.design
        self._objective = (Laplace if design.random else Objective)(design, posterior.family)
        # The objective has coordinates of its own. Its gradient times this is that by the params.
        self._from_params = np.linalg.inv(self._objective.to_params)
        if isinstance(self._objective, Laplace):
            self._best_u = self._objective.spherical(np.nan_to_num(estimates))
            self._best_value = -np.inf

        prior = TapedPrior(Unconstrained(posterior, gaussian), _as_a_fit_has_them, jacobian)
        free = pt.dvector()
        log_prior, [params] = prior.graph(free)
        # The kernel finds the likelihood's score by the params, and the chain rule is applied here.
        score = pt.dvector()
        gradient = pt.grad(log_prior + (score * params).sum(), free)
        # A search takes some hundred calls, far too few to repay compiling the graphs.
        self._params = pm.compile([free], params, mode="FAST_COMPILE")
        self._with_prior = pm.compile([free, score], [log_prior, gradient], mode="FAST_COMPILE")

    def __call__(self, free: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log density and its gradient."""
        objective = self._objective
        point = objective.coordinates(self._params(free))
        if not isinstance(objective, Laplace):
            likelihood = objective.evaluate(point)
            log_prior, gradient = self._with_prior(free, likelihood.gradient @ self._from_params)
            return likelihood.value + log_prior, gradient

        solution = objective.solve(point, self._best_u, _AT_MODE)
        if solution is None:
            return -np.inf, np.zeros_like(free)
        score = objective.gradient(solution) @ self._from_params
        log_prior, gradient = self._with_prior(free, score)
        value = solution.value + log_prior
        if value > self._best_value:
            self._best_u = solution.u
            self._best_value = value
        return value, gradient

    def estimates(self, free: np.ndarray) -> np.ndarray:
        """Return the coefficients, θ and the effects at the highest point so far, ``free``."""
        params = self._params(free)
        if not isinstance(self._objective, Laplace):
            return params
        return np.concatenate([params, self._objective.effects(params, self._best_u)])


def _as_a_fit_has_them(variables: Variables) -> list[Array]:
    """Return the parameters as one vector: the coefficients, and then θ."""
    posterior = variables.posterior
    values = variables.values
    parts = [values[name] for name in posterior.design.predictors if name in values]
    if posterior.design.random:
        parts.append(stack(posterior.covariances.theta(values)))
    return [join(parts)]
