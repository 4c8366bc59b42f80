"""Find the rows whose mu the terms can send to 0 or to infinity, and lose nothing by it.

That is so of a group of zeros, or of one whose counts are all at a bound. Some coefficient then has
no finite estimate (Santos Silva and Tenreyro 2010).

Call a row *extreme* if its count is the least or the greatest that it could be. With the mean's
basis q, there is separation if some direction d changes only extreme rows, and each for the better:

    (q d)[i] = 0 if row i is not extreme,    <= 0 if it is the least,    >= 0 if it is the greatest.

The first condition leaves a null space, usually empty. A linear programme searches that.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pymc_cmp._messages import listing, show
from pymc_cmp.regression.design import TrainingDesign

# A log mean below minus this may have been on its way to infinity.
_VANISHED = 10.0
# A direction moves a row if it changes its predictor by more than this.
_CHANGE = 1e-6
# Groups are looked for among the pairs of columns only if there are no more columns than this.
_MOST_COLUMNS = 12


class Separation(NamedTuple):
    """The rows that are separated, and the coefficients that move them.

    Attributes
    ----------
    rows : ndarray of bool
    coefficients : list of str
    is_infinite : bool
        Whether the estimates head for infinity. If not, the likelihood is merely flat in them.
    """

    rows: np.ndarray
    coefficients: list[str]
    is_infinite: bool


def one_way(changes: np.ndarray, least: ArrayLike = -1) -> np.ndarray | None:
    """Return weights w for which ``changes @ w`` lowers some rows and raises none; else None.

    ``changes`` is of shape (n, p). The weights run from ``least``, one for all or for each, to 1.
    """
    from scipy.optimize import linprog

    changes = np.unique(changes.round(9), axis=0)
    bounds = np.column_stack(np.broadcast_arrays(least, np.ones(changes.shape[1])))
    result = linprog(changes.sum(axis=0), A_ub=changes, b_ub=np.zeros(len(changes)), bounds=bounds)
    if result.success and (changes @ result.x).min() < -_CHANGE:
        return result.x
    return None


def _null_space(q: np.ndarray, is_held: np.ndarray) -> np.ndarray:
    """Return, as columns, the directions in a basis that move none of the rows that are held."""
    mean_squares, axes = np.linalg.eigh((q.T * is_held) @ q / len(q))
    return axes[:, mean_squares < _CHANGE**2 / 10]


def find(design: TrainingDesign) -> Separation | None:
    """Return the separation by the mean's coefficients, if there is any."""
    mean = design.predictors["mu"]
    q = mean.basis.q
    is_least, is_most = design.extremes()
    is_extreme = is_least | is_most
    if not is_extreme.any():
        return None
    candidates = _null_space(q, ~is_extreme)
    if not candidates.size:
        return None

    # With these signs, a negative change is for the better. Rows that have gone to their limit no
    # longer hold the others back, so search until no more go.
    changes = q @ candidates * (is_least * 1.0 - is_most)[:, None]
    # A row that is both the least and the greatest has no change here, and holds nothing back.
    is_one_sided = is_least != is_most
    is_held = is_one_sided.copy()
    while is_held.any():
        weights = one_way(changes[is_held])
        if weights is None:
            break
        is_held &= changes @ weights > -_CHANGE / 2

    # A hurdle's zeros say nothing of mu, one way or the other, so they go with the rest.
    directions = _null_space(q, is_held | ~is_extreme)
    is_moved = (np.abs(q @ directions) > _CHANGE).any(axis=1)
    if not is_moved.any() or not is_extreme[is_moved].all():
        return None

    coefficient_moves = np.linalg.norm(mean.basis.r_inverse @ directions, axis=1)
    sizes = coefficient_moves * abs(mean.matrix).max(axis=0)  # In the units of the predictor.
    names = [mean.columns[j] for j in np.flatnonzero(sizes > _CHANGE * sizes.max())]
    return Separation(is_moved, names, is_infinite=bool((is_held != is_one_sided).any()))


def find_beside_absorbed(design: TrainingDesign, eta: np.ndarray) -> Separation | None:
    """Return any separation in which absorbed factors take part.

    ``eta`` has the mean's predictor in each row where a search ended. The rows that went towards a
    mean of 0 are separated if some direction changes them alone: the rank then falls without them.
    """
    is_least, is_most = design.extremes()
    has_vanished = is_least & ~is_most & design.has_finite_effects & (eta < -_VANISHED)
    if not has_vanished.any():
        return None
    other_rows = design.take(np.flatnonzero(~has_vanished)).identified()
    if other_rows.rank < design.rank:
        return Separation(has_vanished, ["absorbed effects"], is_infinite=True)
    return None


def refusal(design: TrainingDesign, separation: Separation) -> ValueError:
    """Return the error that counts the separated rows, and gives one step that drops them all.

    The error's attribute ``keep`` marks the other rows of the user's data.
    """
    rows = separation.rows
    name = design.response_name
    if rows.all():
        return ValueError(
            f"Every count of {name!r} is at the least or the greatest that its count part can "
            "give, so there is no mean to estimate. For 0 and 1, use a binary model."
        )
    counts = design.response[rows]
    what = f"counts at their bounds ({listing(np.unique(counts))})" if counts.any() else "zeros"
    fate = "is infinite" if separation.is_infinite else "does not exist"
    priors = "" if design.maximised else "or let the priors hold it, with find_map() or sample(); "
    code = _code_to_drop(design, rows) or "data[error.keep], where error is this exception"
    error = ValueError(
        f"{name!r} is a group of all {what}{design.describe_rows(rows)}, so the maximum-likelihood "
        f"estimate of {listing(separation.coefficients, 4)} {fate}. Merge levels; {priors}or drop "
        f"all {rows.sum()} such rows, with collinear='drop' if that empties a cell: {code}"
    )
    vars(error)["keep"] = design.table.reindex(rows) != 1
    return error


def _code_to_drop(design: TrainingDesign, rows: np.ndarray) -> str | None:
    """Write pandas code that drops just these rows, if they are all the groups of low counts.

    The groups may be by any column or pair of columns, and the coarsest are tried first.
    """
    table = design.table
    frame = table.frame
    name = design.response_name
    has_the_columns = {name, *table.gaps} <= set(frame)
    has_every_complete_row = table.size + table.n_missing == len(table.kept)
    if not (has_the_columns and has_every_complete_row):
        return None

    columns = sorted(frame.columns.drop(name), key=lambda column: frame[column].nunique())
    groupings = [[column] for column in columns]
    if len(columns) <= _MOST_COLUMNS:
        groupings += [list(pair) for pair in combinations(columns, 2)]

    highest = design.response[rows].max()
    is_left = rows.copy()
    conditions = []
    for by in groupings:
        is_low = frame.groupby(by, observed=True)[name].transform("max").to_numpy() <= highest
        if (is_low & is_left).any() and not (is_low & ~rows).any():
            is_left &= ~is_low
            conditions.append(f"(d.groupby({by})[{name!r}].transform('max') > {show(highest)})")
        if not is_left.any():
            complete = f".dropna(subset={list(table.gaps)})" if table.gaps else ""
            return f"data{complete}.loc[lambda d: {' & '.join(conditions)}]"
    return None
