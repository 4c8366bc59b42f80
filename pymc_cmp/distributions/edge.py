"""Judge whether values of CMPmu's parameters are too near its edge to be trusted."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pymc_cmp import kernel
from pymc_cmp.kernel.constants import LARGEST_ETA
from pymc_cmp.problems import ApproximationWarning, EdgeWarning, FitWarning

# A row leans on the edge when lam ** (1 / nu) is below this share of mu.
LEANING = 0.05
# A posterior leans on the edge if this share of its draws do.
_LEANING_SHARE = 0.01
# NUTS strays this many standard deviations from a posterior's centre. In trials every posterior
# nearer to the edge had divergences, and none from 6 up had any.
_REACH = 5.0
# A fit is clear of the edge from this many standard errors. In 22 trials 1 to 10% of draws
# diverged below 4, and under 0.5% above this.
_CLEAR = 4.5
# Where mu and nu * mu both exceed this, CMPmu's mu is within 5% of its mean: the worst case is
# a huge nu, which rounds mu to a whole number.
_MU_IS_THE_MEAN = 12
# A mu that is further than this share of the mean from it does not describe it.
_GAP = 0.05
# The gap between mu and the mean is smooth, so a sample of rows and the extremes reveal it.
_ROWS_TO_CHECK = 200
_EDGE = "the edge of CMPmu, which exists only for mu > (1 - nu) / (2 nu)"
_USE_CMPMEAN = "Use family='CMPmean', which has no edge and whose mu is the exact mean."


def edge_warning(
    eta: ArrayLike, phi: ArrayLike, diverging: ArrayLike | None = None, remedy: str = _USE_CMPMEAN
) -> FitWarning | None:
    """Return the warning that a point or a posterior of CMPmu deserves, if any.

    ``eta`` (log mu) and ``phi`` broadcast to (rows,) or (draws, rows). ``diverging`` says of each
    draw whether it diverged.
    """
    eta, phi = np.broadcast_arrays(*np.atleast_2d(eta, phi))
    if not eta.size:
        return None
    margin = kernel.edge_margin(eta, phi)
    nearest = np.arange(len(eta)), margin.argmin(axis=1)
    near_eta, near_phi, margin = eta[nearest], phi[nearest], margin[nearest]
    j = np.argsort(margin)[int(np.ceil(_LEANING_SHARE * (len(margin) - 1)))]
    if margin[j] < LEANING:
        row = _row(near_eta[j], near_phi[j])
        return EdgeWarning(f"The fit leans on {_EDGE}: {row}. {remedy}")
    if diverging is not None and np.any(diverging) and _within_reach(eta, phi):
        j = margin.argmin()
        return EdgeWarning(
            f"The divergences probably come from {_EDGE}. The posterior is near enough for the "
            f"sampler to hit it: {_row(near_eta[j], near_phi[j])}. {remedy}"
        )
    eta, phi = eta.mean(axis=0), phi.mean(axis=0)
    if _scale(eta, phi).min() >= np.log(_MU_IS_THE_MEAN):
        return None
    mu, mean = furthest_from_mean(eta, phi)
    if abs(mu - mean) > _GAP * mean:
        return ApproximationWarning(
            f"CMPmu's mu is more than 5% from the true mean: one row has mu = {mu:.3g} and mean "
            f"{mean:.3g}, so the coefficients do not quite describe the mean. {remedy}"
        )
    return None


def _row(eta: float, phi: float) -> str:
    return f"one row has mu = {np.exp(eta):.3g} with nu = {np.exp(phi):.3g}"


def room_to_fall(eta: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """Return how far phi is above the edge: unlike the margin, nearly normal in a posterior."""
    return phi + np.log1p(2 * np.exp(np.minimum(eta, LARGEST_ETA - 1)))


def _within_reach(eta: np.ndarray, phi: np.ndarray) -> bool:
    """Tell whether draws lie within a few standard deviations of the edge."""
    room = room_to_fall(eta, phi).min(axis=1)
    centre = np.median(room)
    sd = np.sqrt(2 * np.mean(np.minimum(room - centre, 0) ** 2))  # on the edge's side alone
    return bool(centre < _REACH * sd or room.min() < LEANING)


def is_clear_of_edge(
    eta: np.ndarray, phi: np.ndarray, eta_errors: np.ndarray, phi_errors: np.ndarray
) -> bool:
    """Tell whether a sampler would stay off the edge, given a fit and its errors.

    Those have a row for each row, and a column for each independent source of error.
    """
    slope = special.expit(eta + np.log(2))  # of `room_to_fall`, by eta
    error = np.linalg.norm(phi_errors + slope[:, None] * eta_errors, axis=1)
    is_inside = kernel.edge_margin(eta, phi) >= LEANING
    return bool((is_inside & (room_to_fall(eta, phi) >= _CLEAR * error)).all())


def is_far_from_mean(eta: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """Tell in which rows mu is more than 5% from the mean."""
    eta, phi = np.broadcast_arrays(eta, phi)
    rows = _scale(eta, phi) < np.log(_MU_IS_THE_MEAN)
    if rows.any():
        mean = kernel.describe(kernel.Parametrisation.CMPmu, eta[rows], phi[rows]).mean
        rows[rows.copy()] = np.abs(np.exp(eta[rows]) - mean) > _GAP * mean
    return rows


def _scale(eta: np.ndarray, phi: np.ndarray) -> np.ndarray:
    return eta + np.minimum(phi, 0)


def furthest_from_mean(eta: np.ndarray, phi: np.ndarray) -> tuple[float, float]:
    """Return mu and the mean in the row where their ratio is furthest from 1."""
    scale = _scale(eta, phi)
    at_risk = scale < np.log(_MU_IS_THE_MEAN)
    at_risk[scale.argmin()] = True
    eta, phi = eta[at_risk], phi[at_risk]
    margin = kernel.edge_margin(eta, phi)
    sample = np.arange(0, len(eta), 1 + len(eta) // _ROWS_TO_CHECK)
    rows = np.concatenate([sample, [margin.argmin(), margin.argmax(), eta.argmin()]])
    mu = np.exp(eta[rows])
    mean = kernel.describe(kernel.Parametrisation.CMPmu, eta[rows], phi[rows]).mean
    j = np.nan_to_num(np.abs(mu - mean) / np.maximum(mean, 1e-300), nan=-1).argmax()
    return mu[j], mean[j]
