"""Recognise data that cannot be fitted and fits that cannot be trusted, and say why."""

from typing import Any

import numpy as np

from pymc_cmp._messages import listing, show
from pymc_cmp.problems import BoundaryWarning, ConvergenceWarning, FitWarning, OffsetWarning
from pymc_cmp.regression.design import Predictor, TrainingDesign
from pymc_cmp.regression.families import Family
from pymc_cmp.regression.fitting.maximum import Maximum


def check_design(design: TrainingDesign) -> None:
    """Raise if the data cannot tell the parameters apart."""
    names, predictors = design.layout.names, design.predictors.values()
    rows, size = len(design.response), len(names)
    if size > design.nobs or max(len(p.columns) for p in predictors) > rows:
        terms = {term: columns for p in predictors for term, columns in p.terms.items()}
        largest = max(terms, key=lambda term: len(terms[term]))
        width = len(terms[largest])
        culprit = f" ({largest!r} alone has {width})" if width > 1 else ""
        raise ValueError(
            f"There are more terms than rows: {size} parameters{culprit}, counting the "
            f"dispersion, for {rows} rows. Simplify the formula."
        )
    if not size:
        raise ValueError("The formulas leave nothing to estimate. Add a term or an intercept.")
    if len(set(names)) < size:
        twice = max(names, key=names.count)
        raise ValueError(f"A column has the name of another parameter, {twice!r}. Rename it.")
    if design.response.min() == design.response.max():
        raise ValueError(
            f"The response {design.response_name!r} is constant: every count is "
            f"{show(design.response[0])}, so there is no dispersion to estimate."
        )
    for predictor in predictors:
        _ = predictor.basis  # Raises for collinear terms.


def one_way(moves: np.ndarray, least: Any = -1) -> np.ndarray | None:
    """Find a combination of the columns that lowers some rows and raises none, if there is one.

    Its weights run from ``least``, one for all or one for each, to 1.
    """
    from scipy.optimize import linprog

    moves = np.unique(moves.round(9), axis=0)
    bounds = np.column_stack(np.broadcast_arrays(least, np.ones(moves.shape[1])))
    found = linprog(moves.sum(axis=0), A_ub=moves, b_ub=np.zeros(len(moves)), bounds=bounds)
    return found.x if found.success and (moves @ found.x).min() < -1e-6 else None


def zero_group(design: TrainingDesign) -> str | None:
    """Say if the terms can send the mean of some zero counts to 0 and leave the rest alone."""
    is_zero, mean = design.response == 0, design.predictors["mu"]
    if not is_zero.any():
        return None
    q = mean.basis.q
    spreads, axes = np.linalg.eigh((q.T * ~is_zero) @ q / len(is_zero))
    unseen = axes[:, spreads < 1e-13]  # The directions that move no positive count.
    if not unseen.size or (weights := one_way(q[is_zero] @ unseen)) is None:
        return None
    rows = q @ (direction := unseen @ weights) < -1e-6
    if not is_zero[rows].all():
        return None
    return (
        f"{design.response_name!r} is a group of all zeros{design.where(rows)}, so the "
        f"maximum-likelihood estimate of {listing(_moved(mean, direction))} is infinite. Drop or "
        "merge those rows, or let the priors hold it: find_map() or sample()."
    )


def _moved(predictor: Predictor, direction: np.ndarray) -> list[str]:
    effects = np.abs(predictor.basis.r_inverse @ direction * predictor.matrix).max(axis=0)
    return [predictor.columns[j] for j in np.flatnonzero(effects > 1e-6 * effects.max())]


def fit_problem(
    design: TrainingDesign, family: Family, found: Maximum, cause: FitWarning | None = None
) -> FitWarning | None:
    """Return the warning that a maximum-likelihood fit deserves; a known cause comes first."""
    at = design.at(found.params)
    caution = cause or family.caution(at)
    if found.status == "converged":
        return caution
    kind: type[FitWarning] = ConvergenceWarning
    verdict = "The fit did not converge, and its numbers are not estimates"
    if found.status == "boundary":
        kind, lost = BoundaryWarning, listing(np.array(design.layout.names)[~found.determined])
        verdict = f"The maximum is on the boundary, with no standard error for {lost}"
    if not cause and (boundary := family.boundary(design, at)):
        return type(boundary)(f"{verdict}: {boundary}")
    if not cause and (span := np.ptp(design.predictors["mu"].offset)) > 30:
        return OffsetWarning(
            f"{verdict}. The offset spans {span:.3g} on the log scale: if it is a time or a size, "
            "pass it as exposure= instead."
        )
    if caution:
        return type(caution)(f"{verdict}. {caution}")
    return kind(
        f"{verdict}. Simplify the formulas, try another family, or use priors: find_map() or "
        "sample()."
    )
