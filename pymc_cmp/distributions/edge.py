"""Judge whether values of CMPmu's parameters are too near its edge to be trusted.

CMPmu sets lam ** (1 / nu) = mu - (1 - nu) / (2 nu), and so exists only where that is positive.
With eta = log mu and phi = log nu, two distances from the edge are used here. Both are 0 on it:

    margin = lam ** (1 / nu) / mu     which is near 1 for large counts
    room = phi + log(1 + 2 mu)        how far phi can fall; nearly normal in a posterior

The room follows from the edge solved for nu, which is nu = 1 / (1 + 2 mu).

Well before the edge, mu stops being the mean. That is judged by the exact mean, in the rows where
min(mu, nu mu) is small. The rules and their thresholds are our own, from trials.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from pymc_cmp import kernel
from pymc_cmp.kernel.constants import LARGEST_ETA
from pymc_cmp.problems import ApproximationWarning, EdgeWarning, FitWarning

# A row leans on the edge when its margin is below this.
LEANING = 0.05
# A posterior leans on the edge if this share of its draws do.
_LEANING_SHARE = 0.01
# NUTS strays this many standard deviations from a posterior's centre. In trials every posterior
# nearer to the edge had divergences, and none from 6 up had any.
_SAMPLER_REACH = 5.0
# A fit is clear of the edge from this many standard errors. In 22 trials 1 to 10% of draws
# diverged below 4, and under 0.5% above this.
_CLEAR_ERRORS = 4.5
# Where mu and nu * mu both exceed this, CMPmu's mu is within 5% of its mean: the worst case is
# a huge nu, which rounds mu to a whole number.
_MU_IS_THE_MEAN = 12
# A mu that is further than this share of the mean from it does not describe it.
_LARGEST_GAP = 0.05
# The gap between mu and the mean is smooth, so a sample of rows and the extremes reveal it.
_ROWS_TO_CHECK = 200

_EDGE = "the edge of CMPmu, which exists only for mu > (1 - nu) / (2 nu)"
_USE_CMPMEAN = "Use family='CMPmean', which has no edge and whose mu is the exact mean."


def edge_warning(
    eta: ArrayLike, phi: ArrayLike, diverging: ArrayLike | None = None, remedy: str = _USE_CMPMEAN
) -> FitWarning | None:
    """Return the warning that a point or a posterior of CMPmu deserves, if any.

    Parameters
    ----------
    eta, phi : array_like
        log mu and log nu, which broadcast to (rows,) or (draws, rows).
    diverging : array_like of bool, optional
        Whether each draw diverged, or whether any did.
    remedy : str
        The last sentence of the warning.
    """
    eta, phi = np.broadcast_arrays(*np.atleast_2d(eta, phi))
    if not eta.size:
        return None
    margin = kernel.edge_margin(eta, phi)
    nearest_row = margin.argmin(axis=1)
    least_margin = margin[np.arange(len(margin)), nearest_row]

    def describe_nearest_row(draw: int | np.intp) -> str:
        mu = np.exp(eta[draw, nearest_row[draw]])
        nu = np.exp(phi[draw, nearest_row[draw]])
        return f"one row has mu = {mu:.3g} with nu = {nu:.3g}"

    # The draw at the 1% quantile of the least margin: if it leans, so do all below it.
    rank = int(np.ceil(_LEANING_SHARE * (len(least_margin) - 1)))
    draw_at_rank = np.argsort(least_margin)[rank]
    if least_margin[draw_at_rank] < LEANING:
        row = describe_nearest_row(draw_at_rank)
        return EdgeWarning(f"The fit leans on {_EDGE}: {row}. {remedy}")
    if diverging is not None and np.any(diverging) and _is_within_reach(eta, phi):
        row = describe_nearest_row(least_margin.argmin())
        return EdgeWarning(
            f"The divergences probably come from {_EDGE}. The posterior is near enough for the "
            f"sampler to hit it: {row}. {remedy}"
        )
    return _approximation_warning(eta.mean(axis=0), phi.mean(axis=0), remedy)


def _approximation_warning(
    eta: np.ndarray, phi: np.ndarray, remedy: str
) -> ApproximationWarning | None:
    """Return a warning if mu is more than 5% from the mean in some row."""
    if _log_size(eta, phi).min() >= np.log(_MU_IS_THE_MEAN):
        return None
    mu, mean = furthest_from_mean(eta, phi)
    if abs(mu - mean) > _LARGEST_GAP * mean:
        return ApproximationWarning(
            f"CMPmu's mu is more than 5% from the true mean: one row has mu = {mu:.3g} and mean "
            f"{mean:.3g}, so the coefficients do not quite describe the mean. {remedy}"
        )
    return None


def room_to_fall(eta: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """Return phi + log(1 + 2 mu), which is how far phi is above its value at the edge."""
    # The cap keeps 2 mu from overflowing.
    return phi + np.log1p(2 * np.exp(np.minimum(eta, LARGEST_ETA - 1)))


def _is_within_reach(eta: np.ndarray, phi: np.ndarray) -> bool:
    """Tell whether a posterior, of shape (draws, rows), is near enough for NUTS to hit the edge."""
    room = room_to_fall(eta, phi).min(axis=1)
    centre = np.median(room)
    # The sd of the half that is nearer to the edge, mirrored about the centre.
    sd_towards_edge = np.sqrt(2 * np.mean(np.minimum(room - centre, 0) ** 2))
    return bool(centre < _SAMPLER_REACH * sd_towards_edge or room.min() < LEANING)


def is_clear_of_edge(
    eta: np.ndarray, phi: np.ndarray, eta_errors: np.ndarray, phi_errors: np.ndarray
) -> bool:
    """Tell whether a sampler would stay off the edge, given a fit and its errors.

    Parameters
    ----------
    eta, phi : ndarray of shape (rows,)
        The fitted log mu and log nu.
    eta_errors, phi_errors : ndarray of shape (rows, sources)
        How far each moves with one standard deviation of each independent source of error.
    """
    # The delta method. The room's derivative is 1 by phi, and 2 mu / (1 + 2 mu) by eta.
    room_by_eta = special.expit(eta + np.log(2))
    room_error = np.linalg.norm(phi_errors + room_by_eta[:, None] * eta_errors, axis=1)
    has_margin = kernel.edge_margin(eta, phi) >= LEANING
    has_room = room_to_fall(eta, phi) >= _CLEAR_ERRORS * room_error
    return bool((has_margin & has_room).all())


def is_far_from_mean(eta: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """Tell in which rows mu is more than 5% from the mean."""
    eta, phi = np.broadcast_arrays(eta, phi)
    at_risk = _log_size(eta, phi) < np.log(_MU_IS_THE_MEAN)
    is_far = at_risk.copy()
    if at_risk.any():
        mean = _exact_mean(eta[at_risk], phi[at_risk])
        is_far[at_risk] = np.abs(np.exp(eta[at_risk]) - mean) > _LARGEST_GAP * mean
    return is_far


def furthest_from_mean(eta: np.ndarray, phi: np.ndarray) -> tuple[float, float]:
    """Return mu and the mean in the row where their ratio is furthest from 1."""
    log_size = _log_size(eta, phi)
    at_risk = log_size < np.log(_MU_IS_THE_MEAN)
    at_risk[log_size.argmin()] = True  # There is always a row to report.
    eta = eta[at_risk]
    phi = phi[at_risk]

    margin = kernel.edge_margin(eta, phi)
    evenly_spaced = np.arange(0, len(eta), 1 + len(eta) // _ROWS_TO_CHECK)
    extremes = [margin.argmin(), margin.argmax(), eta.argmin()]
    rows = np.concatenate([evenly_spaced, extremes])

    mu = np.exp(eta[rows])
    mean = _exact_mean(eta[rows], phi[rows])
    relative_gap = np.abs(mu - mean) / np.maximum(mean, 1e-300)
    worst = np.nan_to_num(relative_gap, nan=-1).argmax()  # Past the edge there is no mean.
    return mu[worst], mean[worst]


def _log_size(eta: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """Return log min(mu, nu mu). The larger it is, the nearer mu is to the mean."""
    return eta + np.minimum(phi, 0)


def _exact_mean(eta: np.ndarray, phi: np.ndarray) -> np.ndarray:
    return kernel.describe(kernel.Parametrisation.CMPmu, eta, phi).mean
