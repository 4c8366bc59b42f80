"""The outer parameters h: which they are, their free scale, and their prior.

They are all the parameters but those of the mean's coefficients whose priors are normal or flat.
Here h is always on the free scale of a `Gaussian`, and an array of them has one in each row.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm

from pymc_cmp.regression.bayes import correlations
from pymc_cmp.regression.bayes.coordinates import Gaussian
from pymc_cmp.regression.bayes.priors import BayesianModel

# With no latent terms and at most this many parameters, all are outer, and the density is exact.
_MOST_EXACT = 8


class Parameters(NamedTuple):
    """All the parameters at some values of h, with the inner coefficients at their prior's mean.

    Attributes
    ----------
    values : dict
        Each block on the user's scale, with a row for each h.
    params : ndarray
        The same as a fit has them: the coefficients, and then θ.
    nu : ndarray
        The factor by which the inner coefficients' priors widen: see `BayesianModel.average_nu`.
    log_prior : ndarray
        The log prior density of h, plus that of the inner coefficients at their mean.
    """

    values: dict[str, np.ndarray]
    params: np.ndarray
    nu: np.ndarray
    log_prior: np.ndarray


def inner_coefficients(posterior: BayesianModel) -> list[int]:
    """Return the positions of the mean's coefficients that are inner."""
    design = posterior.design
    block = posterior.blocks["mu"]
    # In the canonical form the coefficients lie on a curved ridge with phi, which nesting follows.
    is_small = not design.random and design.layout.size <= _MOST_EXACT
    if is_small and not (posterior.family.is_canonical and design.predictors["phi"].columns):
        return []
    if posterior.has_tied_prior:  # One nu must scale all the inner priors.
        return block.default
    return sorted(block.default + block.positions_of(pm.Normal, pm.Flat))


class Outer:
    """The outer parameters of a posterior.

    Attributes
    ----------
    inner : list of int
        The positions of the mean's coefficients that are not among them.
    centre, root : ndarray
        A first normal approximation to h, whose covariance is ``root @ root.T``.
    """

    def __init__(self, posterior: BayesianModel, gaussian: Gaussian) -> None:
        self._posterior = posterior
        self._gaussian = gaussian
        self.inner = inner_coefficients(posterior)
        # The mean's coefficients come first among the parameters, so positions are also places.
        self._places = np.setdiff1d(np.arange(posterior.design.layout.size), self.inner)
        self.centre = gaussian.centre[self._places]
        self.root = np.linalg.qr(gaussian.root[self._places].T, mode="r").T

    @np.errstate(all="ignore")
    def parameters(self, h: np.ndarray) -> Parameters:
        """Return all the parameters at some values of h, with their log prior."""
        posterior = self._posterior
        bounds = self._gaussian.bounds
        free = np.tile(self._gaussian.centre, (len(h), 1))
        free[:, self._places] = h
        bounded = np.array(bounds.to_value(free).value)
        log_jacobian = np.log(bounds.slope(free)[:, self._places]).sum(axis=1)

        values = {name: bounded[:, span] for name, span in posterior.spans.items()}
        if "corr" in values:
            corr, of_corr = correlations.from_free(values["corr"].T, posterior.covariances.sizes)
            values["corr"] = np.transpose(corr)
            log_jacobian += of_corr

        nu = np.ones(len(h))
        if self.inner:
            if posterior.has_tied_prior:
                nu = nu * posterior.average_nu(values.get("phi"))
            values["mu"][:, self.inner] = self._prior_means(values["mu"], nu)

        parts = [values[name] for name in posterior.design.predictors if name in values]
        if posterior.design.random:
            by_column = {name: block.T for name, block in values.items()}
            parts.append(np.column_stack(posterior.covariances.theta(by_column)))
        params = np.hstack(parts)

        # Far out in a tail, rounding puts a parameter on its bound, where there may be no density.
        log_prior = sum(posterior.log_priors(values).values()) + log_jacobian
        is_usable = np.isfinite(log_prior + params.sum(axis=1))
        return Parameters(values, params, nu, np.where(is_usable, log_prior, -np.inf))

    def columns(self, parameters: Parameters) -> np.ndarray:
        """Return the outer ones among some parameters, on the user's scale, as columns."""
        return np.hstack(list(parameters.values.values()))[:, self._places]

    def _prior_means(self, coefficients: np.ndarray, nu: np.ndarray) -> np.ndarray:
        """Return the prior mean of the inner coefficients, given the other ``coefficients``.

        The priors are those of mixed coefficients, M β, as in `Block`. With i for inner and o for
        outer, the mean of β_i solves M_ii β_i = mean_i - M_io β_o.
        """
        posterior = self._posterior
        mixing = posterior.blocks["mu"].mixing[self.inner]
        others = np.setdiff1d(np.arange(mixing.shape[1]), self.inner)
        # The mean of the mixed coefficients is linear in nu.
        at_0, _ = posterior.normal_prior("mu", 0.0)
        at_1, _ = posterior.normal_prior("mu", 1.0)
        mixed_means = (at_0 + np.outer(nu, at_1 - at_0))[:, self.inner]
        left_over = mixed_means - coefficients[:, others] @ mixing[:, others].T
        return np.linalg.solve(mixing[:, self.inner], left_over.T).T

    @np.errstate(all="ignore")
    def free(self, estimates: np.ndarray) -> np.ndarray:
        """Return the h of each row of some estimates, which begin with the coefficients and θ."""
        params = estimates[:, : self._posterior.design.layout.size]
        if self._posterior.design.random:
            params = np.array([self._posterior.covariances.from_theta(row) for row in params])
        return np.asarray(self._gaussian.bounds.from_value(params))[:, self._places]
