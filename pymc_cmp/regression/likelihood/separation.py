"""Find the rows whose mu the terms can send to 0 or to infinity, and lose nothing by it.

That is so of a group of zeros, or of one whose counts are all at a bound. Some coefficient then has
no finite estimate (Santos Silva and Tenreyro 2010).
"""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from pymc_cmp._messages import listing, show
from pymc_cmp.regression.design import TrainingDesign

# A log mean below minus this may have been on its way to infinity.
_VANISHED = 10.0
# A row moves along a direction if by more than this, and a direction is unseen below its square.
_CHANGE = 1e-6
# Groups are looked for among the pairs of columns only if there are no more columns than this.
_MOST_COLUMNS = 12


class Separation(NamedTuple):
    """All such rows, the coefficients that move them, and whether those head for infinity."""

    rows: np.ndarray
    coefficients: list[str]
    is_infinite: bool


def one_way(changes: np.ndarray, least: Any = -1) -> np.ndarray | None:
    """Find a combination of the columns that lowers some rows and raises none, if there is one.

    Its weights run from ``least``, one for all or one for each, to 1.
    """
    from scipy.optimize import linprog

    changes = np.unique(changes.round(9), axis=0)
    bounds = np.column_stack(np.broadcast_arrays(least, np.ones(changes.shape[1])))
    found = linprog(changes.sum(axis=0), A_ub=changes, b_ub=np.zeros(len(changes)), bounds=bounds)
    return found.x if found.success and (changes @ found.x).min() < -_CHANGE else None


def _unseen(q: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the directions that move none of these rows."""
    variances, axes = np.linalg.eigh((q.T * rows) @ q / len(q))
    return axes[:, variances < _CHANGE**2 / 10]


def find(design: TrainingDesign) -> Separation | None:
    """Return the separation, if there is any."""
    mean, (is_least, is_most) = design.predictors["mu"], design.extremes()
    q, is_free = mean.basis.q, is_least | is_most
    if not is_free.any() or not (unseen := _unseen(q, ~is_free)).size:
        return None
    # Rows that have gone to their limit no longer hold the others back, so search until none goes.
    changes, is_one_sided = q @ unseen * (is_least * 1.0 - is_most)[:, None], is_least != is_most
    holds = is_one_sided.copy()
    while holds.any() and (weights := one_way(changes[holds])) is not None:
        holds &= changes @ weights > -_CHANGE / 2
    # A hurdle's zeros say nothing of mu, one way or the other, so they go with the rest.
    directions = _unseen(q, holds | ~is_free)
    rows = (np.abs(q @ directions) > _CHANGE).any(axis=1)
    if not rows.any() or not is_free[rows].all():
        return None
    sizes = np.linalg.norm(mean.basis.r_inverse @ directions, axis=1) * abs(mean.matrix).max(axis=0)
    names = [mean.columns[j] for j in np.flatnonzero(sizes > _CHANGE * sizes.max())]
    return Separation(rows, names, bool((holds != is_one_sided).any()))


def find_beside_absorbed(design: TrainingDesign, eta: np.ndarray) -> Separation | None:
    """Return any separation in which absorbed factors take part, given where a search ended.

    The rows that went towards a mean of 0 are separated if some direction changes them alone.
    """
    is_least, is_most = design.extremes()
    is_finite = np.all([x.infinite_sign[x.codes, 0] == 0 for x in design.absorbed.values()], axis=0)
    if not (rows := is_least & ~is_most & is_finite & (eta < -_VANISHED)).any():
        return None
    others = design.take(np.flatnonzero(~rows)).identified()
    return Separation(rows, ["absorbed effects"], True) if others.rank < design.rank else None


def refusal(design: TrainingDesign, found: Separation) -> ValueError:
    """Return the error that counts the rows, and gives one step that drops them all."""
    y, rows, name = design.response, found.rows, design.response_name
    if rows.all():
        return ValueError(
            f"Every count of {name!r} is at the least or the greatest that its count part can "
            "give, so there is no mean to estimate. For 0 and 1, use a binary model."
        )
    what = f"counts at their bounds ({listing(np.unique(y[rows]))})" if y[rows].any() else "zeros"
    step = _by_groups(design, rows) or "data[error.keep], where error is this exception"
    priors = "or let the priors hold it, with find_map() or sample(); "
    error = ValueError(
        f"{name!r} is a group of all {what}{design.where(rows)}, so the maximum-likelihood "
        f"estimate of {listing(found.coefficients, 4)} "
        f"{'is infinite' if found.is_infinite else 'does not exist'}. Merge levels; "
        f"{'' if design.absorbed else priors}or drop all {rows.sum()} such rows, with "
        f"collinear='drop' if that empties a cell: {step}"
    )
    vars(error)["keep"] = design.table.reindex(rows) != 1
    return error


def _by_groups(design: TrainingDesign, rows: np.ndarray) -> str | None:
    """Write pandas code that drops just these rows, if they are all the groups of low counts."""
    table, name, most = design.table, design.response_name, design.response[rows].max()
    frame, has_no_idle_rows = table.frame, table.size + table.n_missing == len(table.kept)
    if not ({name, *table.gaps} <= set(frame) and has_no_idle_rows):
        return None
    others = sorted(frame.columns.drop(name), key=lambda column: frame[column].nunique())
    pairs = combinations(others, 2) if len(others) <= _MOST_COLUMNS else ()
    left, tests = rows.copy(), []
    for by in map(list, [*zip(others), *pairs]):
        is_low = frame.groupby(by, observed=True)[name].transform("max").to_numpy() <= most
        if (is_low & left).any() and not (is_low & ~rows).any():
            left &= ~is_low
            tests.append(f"(d.groupby({by})[{name!r}].transform('max') > {show(most)})")
        if not left.any():
            complete = f".dropna(subset={list(table.gaps)})" if table.gaps else ""
            return f"data{complete}.loc[lambda d: {' & '.join(tests)}]"
    return None
