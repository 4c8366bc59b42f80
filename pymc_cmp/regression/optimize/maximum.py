"""Judge where a search ended, and what its curvature there says of the estimates' errors."""

from typing import Literal, NamedTuple

import numpy as np

from pymc_cmp.linalg.newton import Evaluation
from pymc_cmp.regression.design import Design
from pymc_cmp.regression.likelihood.objective import Objective

# At a true maximum the next step is far below this, in units of the linear predictors. On the way
# to a maximum at infinity the function levels off, but the steps stay long.
_DRIFT = 1e-3
# A direction is flat when its standard error exceeds 100, in the same units.
_FLAT = 1e-4

Status = Literal["converged", "boundary", "stalled"]


class Maximum(NamedTuple):
    """Where the search ended. The fields' names are part of the stored format.

    Attributes
    ----------
    params : ndarray
        In the order of the design's layout.
    value : float
        The log-likelihood, plus the penalty.
    root : ndarray
        ``root @ root.T`` is the inverse of the observed information, flat directions left out.
    determined : ndarray of bool
        The parameters for which that covariance means something.
    status : {"converged", "boundary", "stalled"}
        "boundary" means that the value is the supremum, but some parameter is infinite there.
    effects : ndarray
        The conditional modes of any group effects.
    nodes : int
        Of the quadrature over each effect.
    reml : bool
        Whether the value is the restricted log-likelihood.
    covariance_derivatives : ndarray, optional
        Under REML, the derivative of the covariance of the mean's coefficients, along each later
        column of ``root``. It is in the coordinates of the first columns, in which that is I.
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
        unknown = np.zeros_like(self.determined)
        return self._replace(root=np.nan * self.root, determined=unknown, status="stalled")

    def undetermined(self, design: Design) -> list[str]:
        """Name the coefficients that have no standard error."""
        return [
            x for x, known in zip(design.layout.names, self.determined, strict=False) if not known
        ]


def conclude(
    objective: Objective,
    point: Evaluation,
    is_stationary: bool,
    is_on_ridge: bool = False,
    least_saddle: float = _FLAT,
) -> Maximum:
    """Describe the last point of a search, given whether the function had levelled off there.

    It is no maximum if the function curves upwards by ``least_saddle`` or more in some direction.
    """
    params, size = objective.to_params @ point.x, len(point.x)
    stalled = Maximum(
        params, point.value, np.full((size, size), np.nan), np.zeros(size, bool), "stalled"
    )
    if not is_stationary:
        return stalled
    units, mean = np.ones(size), objective.slices["mu"]
    # On a ridge log lam = nu log(mean), so the predictor and its errors scale with nu or 1 / nu.
    if is_on_ridge or objective.family.is_canonical:
        units[mean] = max(1.0, float(np.linalg.norm(point.x[mean])))
    curvatures, axes = np.linalg.eigh(-point.hessian * np.outer(units, units))
    loadings = objective.to_params * units @ axes
    # θ may go on turning along a flat arc, as the correlations of a variance near 0 do.
    is_still = (
        np.abs(point.step / units)[: len(objective.design.layout.names)].max(initial=0) < _DRIFT
    )
    if is_still and (curvatures > _FLAT**2).all():
        root = loadings / np.sqrt(curvatures)
        return Maximum(params, point.value, root, np.ones(size, bool), "converged")
    is_flat = curvatures < _FLAT
    if not is_flat.any() or curvatures.min() <= -least_saddle:
        return stalled
    shares = np.linalg.norm(loadings[:, is_flat], axis=1) / np.linalg.norm(loadings, axis=1)
    root = loadings[:, ~is_flat] / np.sqrt(curvatures[~is_flat])
    return Maximum(params, point.value, root, shares < 1e-4, "boundary")
