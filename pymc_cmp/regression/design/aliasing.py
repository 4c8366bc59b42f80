"""Drop the columns that follow from earlier ones, and tell which new rows can do without them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_cmp.regression.design.predictor import COLLINEAR, Predictor


class Aliasing(NamedTuple):
    """Which of a predictor's columns are kept, and how they make up the others in training."""

    kept: np.ndarray
    scale: np.ndarray
    combinations: np.ndarray

    @classmethod
    def of(cls, predictor: Predictor) -> "Aliasing":
        """Keep each column that adds something to those before it, as R does."""
        scale = np.abs(predictor.matrix).max(axis=0)
        scale[scale == 0] = 1
        r = np.linalg.qr(predictor.matrix / scale, mode="r")
        kept, basis = np.zeros(len(scale), bool), np.empty((len(r), 0))
        for j, column in enumerate(r.T):
            rest = column - basis @ (column @ basis)
            rest -= basis @ (rest @ basis)  # Twice is enough to undo the rounding.
            if (length := np.linalg.norm(rest)) > COLLINEAR * np.linalg.norm(column):
                kept[j], basis = True, np.column_stack([basis, rest / length])
        return cls(kept, scale, np.linalg.solve(basis.T @ r[:, kept], basis.T @ r[:, ~kept]))

    def is_estimable(self, predictor: Predictor) -> np.ndarray:
        """Tell in which rows the dropped columns are what they would have been in training."""
        unit = predictor.matrix / self.scale
        gaps = unit[:, ~self.kept] - unit[:, self.kept] @ self.combinations
        allowed = 1e-7 * np.abs(unit).max(axis=1, keepdims=True, initial=1)
        return (np.abs(gaps) <= allowed).all(axis=1)

    def reduce(self, predictor: Predictor) -> Predictor:
        """Return the predictor without the dropped columns."""
        place = self.kept.cumsum() - 1
        terms = {
            term: [int(place[j]) for j in columns if self.kept[j]]
            for term, columns in predictor.terms.items()
        }
        return replace(
            predictor,
            matrix=predictor.matrix[:, self.kept],
            columns=[name for name, keep in zip(predictor.columns, self.kept, strict=True) if keep],
            terms={term: columns for term, columns in terms.items() if columns},
            written=predictor.columns,
        )
