"""Smooths that can give the same function as one another, and what the data cannot then say.

A smooth's straight part goes unpenalised, so where earlier columns already give it, it is left
out. That changes no prediction. What it does to the terms depends on who shares the line:

- One smooth and the formula's other terms, as in ``x + s(x)``. The smooth is what departs from the
  line, and there is no `Overlap`.
- Smooths with a covariate in common, as in ``s(x) + te(x, z)``. The first keeps the line, and the
  penalties share out the rest.
- All the levels of a ``by`` together, as in ``s(x) + s(x, by=g)``. Any line can be moved from the
  common term to every level, so only their sums are identified.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from pymc_cmp.regression.formula.predictor import Predictor
from pymc_cmp.regression.formula.smooths import SmoothTerms
from pymc_cmp.regression.terms.absorbed import ROUNDING


class Lines(NamedTuple):
    """The unpenalised columns of one curve, on the training rows, before any is left out."""

    side: SmoothTerms
    curve: str
    matrix: np.ndarray


class Overlap(NamedTuple):
    """Curves of one predictor that can stand in for one another.

    Attributes
    ----------
    predictor : str
    sides : list of SmoothTerms
    curves : list of str
    by_level : SmoothTerms or None
        The smooth whose levels share a line with other terms, if any. Then neither the curves nor
        the coefficients of the ``columns`` are identified.
    terms : list of str
        The terms, other than smooths, that those columns belong to.
    columns : list of str
    needs_reference : bool
        Whether all would be identified if the first of those levels had no curve.
    """

    predictor: str
    sides: list[SmoothTerms]
    curves: list[str]
    by_level: SmoothTerms | None
    terms: list[str]
    columns: list[str]
    needs_reference: bool


def independent(known: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the places of the columns that do not follow from the known ones, or one another."""
    r = np.linalg.qr(unit_columns(np.hstack([known, columns])), "r")
    kept = list(range(known.shape[1]))
    for j in range(len(kept), r.shape[1]):
        left = r[:, j] - r[:, kept] @ np.linalg.lstsq(r[:, kept], r[:, j])[0]
        if np.linalg.norm(left) > ROUNDING:
            kept.append(j)
    return np.array(kept[known.shape[1] :], np.intp) - known.shape[1]


def unit_columns(matrix: np.ndarray) -> np.ndarray:
    """Scale each column to a length of 1, unless it is 0."""
    return matrix / np.linalg.norm(matrix, axis=0).clip(1e-300)


def _null_space(matrix: np.ndarray) -> np.ndarray:
    """Return orthonormal combinations of the columns that are 0, to within rounding."""
    _, sizes, axes = np.linalg.svd(np.linalg.qr(matrix, "r"))
    return axes[np.count_nonzero(sizes > ROUNDING) :].T


def _are_nested(one: Lines, other: Lines) -> bool:
    """Tell whether two curves have a covariate in common, and the same ``by`` and level."""
    suffixes = {lines.curve.removeprefix(lines.side.label) for lines in (one, other)}
    return len(suffixes) == 1 and bool({*one.side.call.arguments} & {*other.side.call.arguments})


def find_overlaps(name: str, predictor: Predictor, every: list[Lines]) -> Iterator[Overlap]:
    """Group the curves of a predictor by the lines that they share."""
    curves = [lines.curve for lines in every]
    plain_terms = {term: places for term, places in predictor.terms.items() if term not in curves}
    plain = np.array([j for places in plain_terms.values() for j in places], np.intp)
    known = unit_columns(predictor.matrix[:, plain])
    straight = unit_columns(np.hstack([lines.matrix for lines in every]))
    owners = np.repeat(range(len(every)), [lines.matrix.shape[1] for lines in every])

    # Take out what the other terms give, and the lines of which that leaves nothing.
    coefficients = np.linalg.lstsq(known, straight)[0]
    residuals = straight - known @ coefficients
    is_left = np.linalg.norm(residuals, axis=0) > ROUNDING
    residuals, coefficients, owners = (x[..., is_left] for x in (residuals, coefficients, owners))

    # Two lines are in one dependency if the projection on the null space links them.
    null = _null_space(residuals)
    is_linked = np.array([[_are_nested(one, other) for other in every] for one in every])
    first, second = np.nonzero(np.abs(null @ null.T) > ROUNDING)
    is_linked[owners[first], owners[second]] = True
    count, groups = connected_components(is_linked, directed=False)

    for group in range(count):
        members = [every[j] for j in np.flatnonzero(groups == group)]
        if len(members) == 1:
            continue
        sides = [lines.side for lines in members]
        shared = [lines.curve for lines in members]
        by_level = next((side for side in sides[::-1] if sides.count(side) > 1), None)
        sides = list(dict.fromkeys(sides))
        if by_level is None:
            yield Overlap(name, sides, shared, None, [], [], False)
            continue
        is_member = groups[owners] == group
        moved = np.abs(coefficients[:, is_member] @ null[is_member]).max(axis=1, initial=0)
        places = {*plain[moved > ROUNDING]}
        terms = [term for term, columns in plain_terms.items() if places & {*columns}]
        places |= {j for curve in shared for j in predictor.terms.get(curve, [])}
        is_kept = is_member & (owners != curves.index(by_level.keys[0]))
        needs_reference = not _null_space(residuals[:, is_kept]).size
        columns = [predictor.columns[j] for j in sorted(places)]
        yield Overlap(name, sides, shared, by_level, terms, columns, needs_reference)
