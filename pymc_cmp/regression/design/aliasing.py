"""Drop the columns that follow from earlier ones, and tell which new rows can do without them.

Scale each column of a predictor's matrix to a largest entry of 1, and part the result into the
kept columns K and the dropped ones D. On the training rows,

    D = K C + A,

for a matrix C of ``combinations``, where A is 0 unless absorbed factors give a part. So the kept
coefficients estimate b_K + C b_D. A new row can be estimated if it too has d = k C + a, and a
combination r b_K has a meaning of its own only if r C = 0 (Searle 1971).
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from pymc_cmp.regression.design.absorption import AbsorbedPart, Factors, within
from pymc_cmp.regression.formula.predictor import COLLINEAR, Predictor
from pymc_cmp.regression.terms import GroupView, LatentTerm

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
    absorbed : AbsorbedPart
        The part A of the dropped columns.
    """

    kept: np.ndarray
    scale: np.ndarray
    combinations: np.ndarray
    terms: dict[str, list[int]]
    absorbed: AbsorbedPart = AbsorbedPart({})

    @classmethod
    def of(cls, predictor: Predictor, factors: Factors) -> "Aliasing":
        """Keep each column that adds something to the factors and earlier columns, as R does."""
        scale = np.abs(predictor.matrix).max(axis=0)
        scale[scale == 0] = 1
        matrix = within(factors, predictor.matrix)
        tolerance = _COLLINEAR_WITHIN if factors else COLLINEAR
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
        aliasing = cls(kept, scale, combinations, predictor.terms)
        if aliasing.kept.all():
            return aliasing
        return aliasing._replace(absorbed=AbsorbedPart.of(factors, aliasing.gaps(predictor)))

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
        # So far they are on the scaled columns' coefficients, which are the user's times the scale.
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

    def is_estimable(
        self, predictor: Predictor, latent: Mapping[str, LatentTerm], view: GroupView
    ) -> np.ndarray:
        """Tell in which new rows the dropped columns follow from the others, as in training.

        ``predictor``, with all its written columns, and the ``latent`` terms are on those rows.
        """
        tolerance = _ROUNDING * np.abs(predictor.matrix / self.scale).max(axis=1, initial=1)
        gaps = self.gaps(predictor)
        if view == "fitted":
            follows = np.abs(gaps - self.absorbed.at(latent)) <= tolerance[:, None]
        else:
            # These rows are at the average level, so a column with a part A is not checked.
            follows = (np.abs(gaps) <= tolerance[:, None]) | self.absorbed.is_nonzero
        return follows.all(axis=1)

    @property
    def absorbed_terms(self) -> list[str]:
        """The terms that lost a column which only the absorbed effects can make up."""
        is_absorbed = np.zeros(len(self.kept), bool)
        is_absorbed[~self.kept] = self.absorbed.is_nonzero
        return [term for term, places in self.terms.items() if is_absorbed[places].any()]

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
