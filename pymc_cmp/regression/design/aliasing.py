"""Drop the columns that follow from earlier ones, and tell which new rows can do without them.

Scale each column of a predictor's matrix to a largest entry of 1, and part the result into the
kept columns K and the dropped ones D. On the training rows,

    D = K C + A,

for a matrix C of ``combinations``, where A is 0 unless absorbed factors give a part. So the kept
coefficients estimate b_K + C b_D. A new row can be estimated if it too has d = k C + a, and a
combination r b_K has a meaning of its own only if r C = 0 (Searle 1971).
"""

from collections.abc import Collection
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from pymc_cmp.regression.formula.predictor import COLLINEAR, Predictor

# Among columns of size 1, a gap or a share below this is 0.
_ROUNDING = 1e-7
# What absorbed factors leave of a column is less exactly known than the column.
_COLLINEAR_WITHIN = 100 * COLLINEAR


class Aliasing(NamedTuple):
    """Which of a predictor's columns are kept, and how they make up the others in training.

    Attributes
    ----------
    kept : ndarray of bool
        For each column as written.
    scale : ndarray
        Each written column's largest absolute value, or 1 for a column of zeros.
    combinations : ndarray
        The matrix C, kept columns by dropped ones.
    terms : dict
        The places of each term's columns, as written.
    """

    kept: np.ndarray
    scale: np.ndarray
    combinations: np.ndarray
    terms: dict[str, list[int]]

    @classmethod
    def of(cls, predictor: Predictor, within: np.ndarray | None = None) -> "Aliasing":
        """Keep each column that adds something to those before it, as R does.

        ``within`` is what absorbed factors leave of the columns, if there are such factors.
        """
        scale = np.abs(predictor.matrix).max(axis=0)
        scale[scale == 0] = 1
        matrix = predictor.matrix if within is None else within
        tolerance = COLLINEAR if within is None else _COLLINEAR_WITHIN
        least_lengths = np.linalg.norm(predictor.matrix / scale, axis=0) * tolerance

        # The columns of R depend on one another just as the matrix's do, and are far shorter.
        r = np.linalg.qr(matrix / scale, mode="r")
        kept = np.zeros(len(scale), bool)
        basis = np.empty((len(r), 0))
        for j, column in enumerate(r.T):
            # Gram-Schmidt. Doing it twice is enough to undo the rounding.
            residual = column - basis @ (column @ basis)
            residual -= basis @ (residual @ basis)
            length = np.linalg.norm(residual)
            if length > least_lengths[j]:
                kept[j] = True
                basis = np.column_stack([basis, residual / length])
        combinations = np.linalg.solve(basis.T @ r[:, kept], basis.T @ r[:, ~kept])
        return cls(kept, scale, combinations, predictor.terms)

    @classmethod
    def none(cls, predictor: Predictor) -> "Aliasing":
        """Return the aliasing of a predictor that keeps every column."""
        width = len(predictor.columns)
        return cls(np.ones(width, bool), np.ones(width), np.empty((width, 0)), predictor.terms)

    def hypothesis(self, columns: Collection[int]) -> np.ndarray:
        """Return the constraints on the kept coefficients that take some written columns out.

        Each row of the result is one constraint. They are the part of "these coefficients are 0"
        that can be estimated, and do not depend on which columns were dropped.
        """
        is_tested = np.isin(np.arange(len(self.kept)), list(columns))
        is_kept_tested = is_tested[self.kept]
        is_dropped_tested = is_tested[~self.kept]
        constraints = np.eye(len(is_kept_tested))[is_kept_tested]

        # A dropped column that is not tested can stand in for some of the tested ones. Only the
        # directions that no such column reaches can be tested.
        stand_ins = self.combinations[np.ix_(is_kept_tested, ~is_dropped_tested)]
        if (np.abs(stand_ins) > _ROUNDING).any():
            directions, singular_values, _ = np.linalg.svd(stand_ins)
            rank = (singular_values > _ROUNDING).sum()
            constraints = directions[:, rank:].T @ constraints
            constraints[np.abs(constraints) < _ROUNDING**2] = 0
        return constraints * self.scale[self.kept]

    def is_arbitrary(self, rows: np.ndarray) -> np.ndarray:
        """Tell which combinations of the kept coefficients depend on which columns were dropped.

        Each of the ``rows`` is one combination.
        """
        scaled = rows / self.scale[self.kept]
        tolerance = _ROUNDING * np.abs(scaled).max(axis=1, keepdims=True, initial=0)
        return (np.abs(scaled @ self.combinations) > tolerance).any(axis=1)

    def gaps(self, predictor: Predictor) -> np.ndarray:
        """Return D - K C: what the kept columns leave of the dropped ones, on any rows."""
        scaled = predictor.matrix / self.scale
        return scaled[:, ~self.kept] - scaled[:, self.kept] @ self.combinations

    def is_estimable(self, predictor: Predictor, absorbed: np.ndarray | float = 0.0) -> np.ndarray:
        """Tell, rows by dropped columns, where the `gaps` are just the ``absorbed`` part A."""
        tolerance = _ROUNDING * np.abs(predictor.matrix / self.scale).max(axis=1, initial=1)
        return np.abs(self.gaps(predictor) - absorbed) <= tolerance[:, None]

    def reduce(self, predictor: Predictor) -> Predictor:
        """Return the predictor without the dropped columns, or any term that has none left."""
        new_places = self.kept.cumsum() - 1
        terms = {}
        for term, places in predictor.terms.items():
            kept_places = [int(new_places[j]) for j in places if self.kept[j]]
            if kept_places:
                terms[term] = kept_places
        return replace(
            predictor,
            matrix=predictor.matrix[:, self.kept],
            columns=list(compress(predictor.columns, self.kept)),
            terms=terms,
            written=predictor.columns,
        )
