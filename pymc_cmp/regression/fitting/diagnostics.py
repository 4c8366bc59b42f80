"""Recognise data that cannot be fitted and fits that cannot be trusted, and say why."""

from typing import Any

import numpy as np

from pymc_cmp._messages import listing, show
from pymc_cmp.problems import (
    BoundaryWarning,
    ConvergenceWarning,
    EdgeWarning,
    FitWarning,
    NoSpreadWarning,
    OffsetWarning,
)
from pymc_cmp.regression.design import TRUNCATED, Predictor, TrainingDesign
from pymc_cmp.regression.families import Family
from pymc_cmp.regression.fitting.maximum import Maximum

# An sd whose standard error is this large, in the units of its predictor, is not determined.
_VAGUE = 10.0


def check_design(design: TrainingDesign, family: Family) -> None:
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
    if not design.layout.size:
        raise ValueError("The formulas leave nothing to estimate. Add a term or an intercept.")
    if len(set(names)) < size:
        twice = max(names, key=names.count)
        raise ValueError(f"A column has the name of another parameter, {twice!r}. Rename it.")
    if "psi" in design.predictors and np.min(design.table.bounds.get(TRUNCATED[0], 0)) > 0:
        raise ValueError(
            "truncated= leaves no room for a zero, so it cannot be combined with zero_inflation= "
            "or hurdle=. Drop one of them: a hurdle truncates its count part by itself."
        )
    if not design.response.any():
        raise ValueError(
            f"The response {design.response_name!r} is constant: it has no positive counts, so "
            "there is no mean to estimate."
        )
    if "phi" in family.labels and design.response.min() == design.response.max():
        raise ValueError(
            f"The response {design.response_name!r} is constant: every count is "
            f"{show(design.response[0])}, so there is no dispersion to estimate."
        )
    for grouping in design.groups.values():
        is_spare = grouping.predictor == "mu" and "phi" not in family.labels
        if len(grouping.levels) == design.nobs and not (is_spare and len(grouping.columns) == 1):
            raise ValueError(
                f"The grouping factor {grouping.factor!r} has as many levels as there are rows, so "
                "its effects cannot be told from the counts' own variation. Drop its term, or keep "
                "only an intercept in the mean, with family='Poisson'."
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


def extreme_group(design: TrainingDesign, family: Family) -> str | None:
    """Say if the terms can send some rows' mu to 0 or to infinity, and lose nothing by it.

    That is so of a group of zeros, or of one whose counts are all at a bound.
    """
    y, mean = design.response, design.predictors["mu"]
    is_least, is_most = family.extremes(y, design.table.bounds)
    if not (is_free := is_least | is_most).any():
        return None
    q = mean.basis.q
    spreads, axes = np.linalg.eigh((q.T * ~is_free) @ q / len(y))
    unseen = axes[:, spreads < 1e-13]  # The directions that move no other count.
    if not unseen.size:
        return None
    moves = (q @ unseen * (is_least * 1.0 - is_most)[:, None])[is_least != is_most]
    weights, verdict = one_way(moves) if moves.size else None, "is infinite"
    if weights is None:  # A hurdle's zeros say nothing of mu, one way or the other.
        spreads, axes = np.linalg.eigh(moves.T @ moves / len(y))
        if spreads[0] > 1e-13:
            return None
        weights, verdict = axes[:, 0], "does not exist"
    rows = np.abs(q @ (direction := unseen @ weights)) > 1e-6
    if not is_free[rows].all():
        return None
    if rows.all():
        return (
            f"Every count of {design.response_name!r} is at the least or the greatest that its "
            "count part can give, so there is no mean to estimate. For 0 and 1, use a binary model."
        )
    what = (
        "zeros" if not y[rows].any() else f"counts at their bounds ({listing(np.unique(y[rows]))})"
    )
    return (
        f"{design.response_name!r} is a group of all {what}{design.where(rows)}, so the "
        f"maximum-likelihood estimate of {listing(_moved(mean, direction))} {verdict}. Drop or "
        "merge those rows, or let the priors hold it: find_map() or sample()."
    )


def _moved(predictor: Predictor, direction: np.ndarray) -> list[str]:
    effects = np.abs(predictor.basis.r_inverse @ direction * predictor.matrix).max(axis=0)
    return [predictor.columns[j] for j in np.flatnonzero(effects > 1e-6 * effects.max())]


def boundaries(design: TrainingDesign, family: Family, found: Maximum) -> list[FitWarning]:
    """Say, as the ends of sentences, where the predictors that have no estimate were heading."""
    if found.status == "converged":
        return []
    determined = design.layout.split(found.determined)
    heading = family.boundaries(design, design.at(found.estimates))
    if found.status == "stalled":  # Group effects go astray where Laplace's approximation fails.
        astray = {grouping.predictor for grouping in design.groups.values()}
        heading = {name: problem for name, problem in heading.items() if name not in astray}
    return [problem for name, problem in heading.items() if not determined[name].all()]


def _vague_variances(design: TrainingDesign, found: Maximum) -> FitWarning | None:
    """Warn of group effects whose covariance could as well be another."""
    for key, span in design.layout.roots.items():
        grouping = design.groups[key]
        white = np.linalg.solve(grouping.whitening, grouping.root(found.root[span].T))
        is_vague = not found.determined[span].all() or np.linalg.norm(white, axis=0).max() > _VAGUE
        is_singular = not grouping.root(found.params[span]).diagonal().all()
        others = (other for other in design.groups.values() if other is not grouping)
        if (is_vague and not is_singular) or any(map(grouping.repeats, others)):
            return ConvergenceWarning(
                f"The data do not determine the variances of {key!r}: other values fit as well. "
                "Drop a slope that does not vary within the levels, or a repeated factor."
            )
    return None


def search_problems(
    design: TrainingDesign, family: Family, found: Maximum, cause: FitWarning | None = None
) -> list[FitWarning]:
    """Return the warnings that a search for the maximum deserves; a known cause comes first."""
    caution = cause or family.caution(design.at(found.estimates))
    if found.status == "converged":
        if (
            design.groups
            and design.nodes == 1
            and "phi" in family.labels
            and design.response.max() == 1
        ):
            caution = NoSpreadWarning(
                f"{design.response_name!r} is only ever 0 or 1, so its dispersion has no finite "
                "estimate; this one comes from Laplace's approximation. Use a binary model."
            )
        return [problem for problem in (caution, _vague_variances(design, found)) if problem]
    kind: type[FitWarning] = ConvergenceWarning
    verdict = "The fit did not converge, and its numbers are not estimates"
    if found.status == "boundary":
        kind, lost = BoundaryWarning, listing(found.lost(design))
        verdict = f"The maximum is on the boundary, with no standard error for {lost}"
    if not cause and (reasons := boundaries(design, family, found)):
        return [type(reason)(f"{verdict}: {reason}") for reason in reasons]
    if not cause and (span := np.ptp(design.predictors["mu"].offset)) > 30:
        caution = OffsetWarning(
            f"The offset spans {span:.3g} on the log scale: if it is a time or a size, pass it as "
            "exposure= instead."
        )
    remedy = "Simplify the formulas, try another family, or use priors: find_map() or sample()."
    if design.nodes == 1 and any(g.predictor != "mu" for g in design.groups.values()):
        remedy = (
            "Laplace's approximation can break down for effects on the zeros or the dispersion. "
            "With one grouping factor, use fit(quadrature=15); otherwise drop a group term."
        )
    if family.has_edge and design.groups and not cause:  # The effects stop short of it.
        caution = EdgeWarning(f"The group effects probably reach the edge. {family.domain}")
    return [(type(caution) if caution else kind)(f"{verdict}. {caution or remedy}")]
