"""Recognise data that cannot be fitted and fits that cannot be trusted, and say why."""

import numpy as np
import pandas as pd

from pymc_cmp import kernel
from pymc_cmp.kernel import Parametrisation
from pymc_cmp.regression.design import TrainingDesign
from pymc_cmp.regression.likelihood import Maximum, edge_margin
from pymc_cmp.regression.messages import listing, show

# Where mu and nu * mu both exceed this, CMPmu's mu is within 5% of its mean: the worst case is
# a huge nu, which rounds mu to a whole number.
_MU_IS_THE_MEAN = 12
# The gap between mu and the mean is smooth, so a sample of rows and the extremes reveal it.
_ROWS_TO_CHECK = 200
# A fit leans on the edge when lam ** (1 / nu) is below this share of mu.
_LEANING = 0.05
_USE_CMPMEAN = "Use family='CMPmean', which has no edge and whose mu is the exact mean."


def check_design(design: TrainingDesign) -> None:
    """Raise if the data cannot tell the parameters apart."""
    rows, size = len(design.response), len(design.names)
    widest = max(len(design.mean.columns), len(design.dispersion.columns))
    if size > design.nobs or widest > rows:
        terms = design.dispersion.terms | design.mean.terms
        largest = max(terms, key=lambda term: len(terms[term]))
        width = len(terms[largest])
        culprit = f" ({largest!r} alone has {width})" if width > 1 else ""
        raise ValueError(
            f"There are more terms than rows: {size} parameters{culprit}, counting the "
            f"dispersion, for {rows} rows. Simplify the formula."
        )
    if not design.mean.columns and not design.dispersion.columns:
        raise ValueError("The formulas leave nothing to estimate. Add a term or an intercept.")
    if len(set(design.names)) < size:
        raise ValueError("A column has the name of the dispersion parameter, 'phi'. Rename it.")
    if design.response.min() == design.response.max():
        raise ValueError(
            f"The response {design.response_name!r} is constant: every count is "
            f"{show(design.response[0])}, so there is no dispersion to estimate."
        )
    for predictor in (design.mean, design.dispersion):
        _ = predictor.basis  # Raises for collinear terms.


def check_zero_groups(design: TrainingDesign) -> None:
    """Raise if the terms can send the mean of some zero counts to 0 and leave the rest alone."""
    is_zero = design.response == 0
    if not is_zero.any():
        return
    basis = design.mean.basis
    spreads, axes = np.linalg.eigh((basis.q.T * ~is_zero) @ basis.q / len(is_zero))
    unseen = axes[:, spreads < 1e-13]  # The directions that move no positive count.
    if not unseen.size:
        return
    from scipy.optimize import linprog

    moves = np.unique((basis.q[is_zero] @ unseen).round(9), axis=0)
    found = linprog(moves.sum(axis=0), A_ub=moves, b_ub=np.zeros(len(moves)), bounds=(-1, 1))
    if not found.success:
        return
    rows = basis.q @ (unseen @ found.x) < -1e-6
    if rows.any() and is_zero[rows].all():
        raise ValueError(
            f"{design.response_name!r} is a group of all zeros {_locate(design, rows)}, so the "
            f"maximum-likelihood estimate of {listing(_moved(design, unseen @ found.x))} is "
            "infinite. Drop or merge those rows, or let the priors hold it: find_map() or sample()."
        )


def _moved(design: TrainingDesign, direction: np.ndarray) -> list[str]:
    effects = np.abs(design.mean.basis.r_inverse @ direction * design.mean.matrix).max(axis=0)
    return [design.mean.columns[j] for j in np.flatnonzero(effects > 1e-6 * effects.max())]


def _locate(design: TrainingDesign, rows: np.ndarray) -> str:
    """Describe a set of rows by a column's values if one does so exactly, or else by label."""
    for name, column in design.frame.items():
        values = pd.unique(column[rows])
        if (
            name != design.response_name
            and len(values) < 9
            and not column[~rows].isin(values).any()
        ):
            return f"where {name!r} is {listing(values)}"
    return f"in rows {listing(design.index[rows], 5)}"


def edge_problem(family: Parametrisation, eta: np.ndarray, phi: np.ndarray) -> str | None:
    """Return a warning's text if CMPmu leans on its edge or has a mu 5% away from its mean.

    ``eta`` and ``phi`` are broadcast, so they may also hold posterior draws.
    """
    if family != Parametrisation.CMPmu:
        return None
    eta, phi = np.broadcast_arrays(eta, phi)
    at_risk = eta + np.minimum(phi, 0) < np.log(_MU_IS_THE_MEAN)
    if not at_risk.any():
        return None
    eta, phi = eta[at_risk], phi[at_risk]
    margin = edge_margin(eta, phi)
    if margin.min() < _LEANING:
        j = margin.argmin()
        return (
            "The fit leans on the edge of CMPmu, which exists only for mu > (1 - nu) / (2 nu): "
            f"one row has mu = {np.exp(eta[j]):.3g} with nu = {np.exp(phi[j]):.3g}. {_USE_CMPMEAN}"
        )
    sample = np.arange(0, len(eta), 1 + len(eta) // _ROWS_TO_CHECK)
    rows = np.concatenate([sample, [margin.argmin(), margin.argmax(), eta.argmin()]])
    mu, mean = np.exp(eta[rows]), kernel.describe(family, eta[rows], phi[rows]).mean
    excess = np.abs(mu - mean) > 0.05 * mean
    if not excess.any():
        return None
    j = np.nanargmax(np.abs(mu - mean) / np.maximum(mean, 1e-300))
    return (
        f"CMPmu's mu is more than 5% from the true mean: one row has mu = {mu[j]:.3g} and mean "
        f"{mean[j]:.3g}, so the coefficients do not quite describe the mean. {_USE_CMPMEAN}"
    )


def fit_problem(design: TrainingDesign, family: Parametrisation, found: Maximum) -> str | None:
    """Return the text of the warning that a maximum-likelihood fit deserves, if any."""
    eta, phi = design.predictors(found.params)
    edge = edge_problem(family, eta, phi)
    if found.status == "converged":
        return edge
    name = repr(design.response_name)
    lost = listing(np.array(design.names)[~found.determined])
    if found.status == "boundary":
        verdict = f"The maximum is on the boundary, with no standard error for {lost}"
    else:
        verdict = "The fit did not converge, and its numbers are not estimates"
    if family != Parametrisation.CMPmu and np.min(phi) < -12:
        where = "" if np.ndim(phi) == 0 else f" {_locate(design, phi < -12)}"
        return (
            f"{verdict}: nu goes to 0, as {name} is more dispersed than a geometric distribution"
            f"{where}, the limit of the COM-Poisson. Consider the negative binomial, or zero "
            "inflation."
        )
    tightest = np.broadcast_to(phi >= np.max(phi) - 1e-6, eta.shape)
    if np.max(phi) > 2.5 and _is_all_but_exact(design, family, eta, np.max(phi), tightest):
        where = "" if tightest.all() else f" {_locate(design, tightest)}"
        return (
            f"{verdict}: nu grows without limit, as {name}{where} keeps to the one or two whole "
            "numbers next to its mean. Use fewer terms or, for counts of 0 and 1, a binary model."
        )
    if np.ptp(design.mean.offset) > 30:
        return (
            f"{verdict}. The offset spans {np.ptp(design.mean.offset):.3g} on the log scale: if it "
            "is a time or a size, pass it as exposure= instead."
        )
    other = "try family='CMPmean', " if family != Parametrisation.CMPmean else ""
    remedy = f"Simplify the formulas, {other}or use priors: find_map() or sample()."
    return f"{verdict}. {edge or remedy}"


def _is_all_but_exact(
    design: TrainingDesign, family: Parametrisation, eta: np.ndarray, phi: float, rows: np.ndarray
) -> bool:
    mean = kernel.describe(family, eta[rows], phi).mean
    return bool((np.abs(design.response[rows] - mean) < 1.001).all())
