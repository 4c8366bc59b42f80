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

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from pymc_cmp.regression.design.absorption import ROUNDING
from pymc_cmp.regression.formula.predictor import Predictor
from pymc_cmp.regression.formula.smooths import SmoothTerms


class Lines(NamedTuple):
    """The unpenalised columns of one curve, on the training rows, before any is left out."""

    side: SmoothTerms  # The smooth that the curve belongs to
    curve: str  # The curve's key: the smooth's label, and then any level of its ``by``
    matrix: np.ndarray


class Overlap(NamedTuple):
    """Curves of one predictor that can stand in for one another.

    Attributes
    ----------
    predictor : str
    sides : list of SmoothTerms
        The smooths that the curves belong to.
    curves : list of str
        The curves' keys.
    by_level : SmoothTerms or None
        The smooth whose levels share a line with other terms, if any. Then neither the curves nor
        the coefficients of the ``columns`` are identified.
    terms : list of str
        The terms, other than smooths, that those columns belong to.
    columns : list of str
        With ``by_level``, the predictor's columns that take part in the shared line.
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
    """Return the places of the ``columns`` that do not follow from ``known``, or earlier ones."""
    n_known = known.shape[1]
    # The columns of R depend on one another just as the matrix's do, and are far shorter.
    r = np.linalg.qr(unit_columns(np.hstack([known, columns])), "r")
    kept = list(range(n_known))
    for j in range(n_known, r.shape[1]):
        residual = r[:, j] - r[:, kept] @ np.linalg.lstsq(r[:, kept], r[:, j])[0]
        if np.linalg.norm(residual) > ROUNDING:
            kept.append(j)
    return np.array(kept[n_known:], np.intp) - n_known


def unit_columns(matrix: np.ndarray) -> np.ndarray:
    """Scale each column to a length of 1, unless it is 0."""
    return matrix / np.linalg.norm(matrix, axis=0).clip(1e-300)


def _null_space(matrix: np.ndarray) -> np.ndarray:
    """Return, as columns, the orthonormal combinations of a matrix's columns that are 0."""
    _, singular_values, right_vectors = np.linalg.svd(np.linalg.qr(matrix, "r"))
    rank = np.count_nonzero(singular_values > ROUNDING)
    return right_vectors[rank:].T


def _share_covariate(first: Lines, second: Lines) -> bool:
    """Tell whether two curves have a covariate in common, and the same ``by`` and level."""
    first_level = first.curve.removeprefix(first.side.label)
    second_level = second.curve.removeprefix(second.side.label)
    shared = set(first.side.call.arguments) & set(second.side.call.arguments)
    return first_level == second_level and bool(shared)


class _Regression(NamedTuple):
    """The curves' lines, regressed on the predictor's plain columns: those of its other terms.

    A line that the plain columns give in full is left out.
    """

    coefficients: np.ndarray  # Plain columns by lines
    residuals: np.ndarray  # Rows by lines
    owners: np.ndarray  # The number of each line's curve


def _regress_lines(all_lines: list[Lines], plain_matrix: np.ndarray) -> _Regression:
    """Take out of every curve's lines what the predictor's other terms give."""
    regressors = unit_columns(plain_matrix)
    targets = unit_columns(np.hstack([lines.matrix for lines in all_lines]))
    owners = np.repeat(range(len(all_lines)), [lines.matrix.shape[1] for lines in all_lines])
    coefficients = np.linalg.lstsq(regressors, targets)[0]
    residuals = targets - regressors @ coefficients
    is_left = np.linalg.norm(residuals, axis=0) > ROUNDING
    return _Regression(coefficients[:, is_left], residuals[:, is_left], owners[is_left])


def _group_curves(all_lines: list[Lines], owners: np.ndarray, null: np.ndarray) -> np.ndarray:
    """Return each curve's group: the curves linked to it by covariates or dependent lines.

    ``owners`` is as in `_Regression`, and ``null`` is the `_null_space` of its residuals: a row
    for each line, and a column for each combination of lines that the plain columns give.
    """
    is_linked = np.array([[_share_covariate(a, b) for b in all_lines] for a in all_lines])
    # Two lines are in one dependency if the projection on the null space links them.
    first, second = np.nonzero(np.abs(null @ null.T) > ROUNDING)
    is_linked[owners[first], owners[second]] = True
    _, groups = connected_components(is_linked, directed=False)
    return groups


def find_overlaps(name: str, predictor: Predictor, all_lines: list[Lines]) -> Iterator[Overlap]:
    """Yield each set of curves of the predictor ``name`` that share a line or a covariate."""
    curves = [lines.curve for lines in all_lines]
    plain_terms = {term: places for term, places in predictor.terms.items() if term not in curves}
    plain_places = np.array([j for places in plain_terms.values() for j in places], np.intp)
    coefficients, residuals, owners = _regress_lines(all_lines, predictor.matrix[:, plain_places])
    null = _null_space(residuals)
    groups = _group_curves(all_lines, owners, null)

    for group in np.unique(groups):
        members = [all_lines[j] for j in np.flatnonzero(groups == group)]
        if len(members) == 1:
            continue
        member_curves = [lines.curve for lines in members]
        curves_per_smooth = Counter(lines.side for lines in members)
        smooths = list(curves_per_smooth)
        with_several_levels = [smooth for smooth in smooths if curves_per_smooth[smooth] > 1]
        if not with_several_levels:
            yield Overlap(
                name, smooths, member_curves, None, terms=[], columns=[], needs_reference=False
            )
            continue
        by_level = with_several_levels[-1]

        # Moving a line among these curves moves some coefficients of the plain columns too.
        is_member_line = groups[owners] == group
        moves = coefficients[:, is_member_line] @ null[is_member_line]
        moved_places = set(plain_places[np.abs(moves).max(axis=1, initial=0) > ROUNDING])
        terms = [term for term, places in plain_terms.items() if moved_places.intersection(places)]
        for curve in member_curves:
            moved_places.update(predictor.terms.get(curve, []))
        columns = [predictor.columns[j] for j in sorted(moved_places)]

        first_level = curves.index(by_level.keys[0])
        other_lines = residuals[:, is_member_line & (owners != first_level)]
        needs_reference = _null_space(other_lines).size == 0
        yield Overlap(name, smooths, member_curves, by_level, terms, columns, needs_reference)
