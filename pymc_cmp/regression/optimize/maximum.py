"""Judge where a search ended, and what the curvature there says of the estimates' errors.

Write the observed information at the end as A diag(c) A', with orthonormal axes A and curvatures c.
The coordinates are in units of the linear predictors, so one threshold serves every model.

- If every c is positive and the next step is short, the search has *converged*. A root of the
  covariance is A diag(c)^(-1/2), mapped to the parameters.
- If some c are about 0 and none is clearly negative, the supremum is on a *boundary*: some
  parameter is infinite, or does not matter. The flat axes are left out of the root, and a
  parameter that moves along one has no standard error.
- Otherwise the search has *stalled*.
"""

from typing import Literal, NamedTuple

import numpy as np

from pymc_cmp.linalg.newton import Evaluation
from pymc_cmp.regression.design import Design
from pymc_cmp.regression.likelihood.objective import Objective

# At a true maximum the next step is far below this, in units of the linear predictors. On the way
# to a maximum at infinity the function levels off, but the steps stay long.
_DRIFT = 1e-3
# An axis is flat when its curvature is below this, so that its standard error exceeds 100.
_FLAT = 1e-4
# A parameter is determined if less than this share of its length lies along the flat axes.
_FLAT_SHARE = 1e-4

Status = Literal["converged", "boundary", "stalled"]


class Maximum(NamedTuple):
    """Where a search ended. The fields' names are part of the stored format.

    Attributes
    ----------
    params : ndarray
        The coefficients and θ, in the order of the design's layout.
    value : float
        The log-likelihood, plus any penalty.
    root : ndarray
        Parameters by axes. ``root @ root.T`` is the inverse of the observed information, with the
        flat axes left out.
    determined : ndarray of bool
        The parameters for which that covariance means something.
    status : {"converged", "boundary", "stalled"}
        "boundary" means that the value is the supremum, but some parameter is infinite there.
    effects : ndarray
        The conditional modes of the latent terms' effects.
    nodes : int
        The nodes of the quadrature over each effect; 1 is Laplace's approximation.
    reml : bool
        Whether the value is the restricted log-likelihood.
    covariance_derivatives : ndarray, optional
        Under REML, the derivative of the covariance of the mean's coefficients, along each later
        column of ``root``. It is in the coordinates of the first columns, in which that
        covariance is the identity.
    """

    params: np.ndarray
    value: float
    root: np.ndarray
    determined: np.ndarray
    status: Status
    effects: np.ndarray = np.empty(0)
    nodes: int = 1
    reml: bool = False
    covariance_derivatives: np.ndarray | None = None

    @property
    def estimates(self) -> np.ndarray:
        """The parameters and then the effects, as ``Design.at`` takes them."""
        return np.concatenate([self.params, self.effects]) if len(self.effects) else self.params

    def stalled(self) -> "Maximum":
        """Return the same point, as the end of a search that did not show it to be a maximum."""
        none_determined = np.zeros_like(self.determined)
        return self._replace(root=np.nan * self.root, determined=none_determined, status="stalled")

    def undetermined(self, design: Design) -> list[str]:
        """Return the names of the coefficients that have no standard error."""
        return [name for j, name in enumerate(design.layout.names) if not self.determined[j]]


def conclude(
    objective: Objective,
    point: Evaluation,
    is_stationary: bool,
    is_on_ridge: bool = False,
    least_saddle: float = _FLAT,
) -> Maximum:
    """Describe the last point of a search.

    Parameters
    ----------
    objective : Objective
    point : Evaluation
    is_stationary : bool
        Whether the function had levelled off at the point.
    is_on_ridge : bool
        Whether the search kept to the ridge of `variable_projection`.
    least_saddle : float
        The point is no maximum if the function curves upwards by this much along some axis.
    """
    params = objective.to_params @ point.x
    size = len(point.x)
    no_root = np.full((size, size), np.nan)
    stalled = Maximum(params, point.value, no_root, np.zeros(size, bool), "stalled")
    if not is_stationary:
        return stalled

    units = np.ones(size)
    if is_on_ridge or objective.family.is_canonical:
        # There log lam = nu log(mean), so the predictor and its errors scale with nu or 1 / nu.
        mean = objective.slices["mu"]
        units[mean] = max(1.0, float(np.linalg.norm(point.x[mean])))
    curvatures, axes = np.linalg.eigh(-point.hessian * np.outer(units, units))
    loadings = objective.to_params * units @ axes  # Parameters by axes.

    # Only the coefficients must be still. θ may go on turning along a flat arc, as the
    # correlations of a variance near 0 do.
    n_coefficients = len(objective.design.layout.names)
    next_step = np.abs(point.step / units)[:n_coefficients]
    # Once they are still, an axis counts as flat only below the far smaller `_FLAT` squared.
    if next_step.max(initial=0) < _DRIFT and (curvatures > _FLAT**2).all():
        root = loadings / np.sqrt(curvatures)
        return Maximum(params, point.value, root, np.ones(size, bool), "converged")

    is_flat = curvatures < _FLAT
    if not is_flat.any() or curvatures.min() <= -least_saddle:
        return stalled
    flat_shares = np.linalg.norm(loadings[:, is_flat], axis=1) / np.linalg.norm(loadings, axis=1)
    root = loadings[:, ~is_flat] / np.sqrt(curvatures[~is_flat])
    return Maximum(params, point.value, root, flat_shares < _FLAT_SHARE, "boundary")
