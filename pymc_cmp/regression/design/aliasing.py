"""Drop the columns that follow from earlier ones, and tell which new rows can do without them."""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_cmp.regression.formula.predictor import COLLINEAR, Predictor

# Among columns of size 1, a gap or a share below this is 0.
_ROUNDING = 1e-7


class Aliasing(NamedTuple):
    """Which of a predictor's columns are kept, and how they make up the others in training."""

    kept: np.ndarray
    scale: np.ndarray
    combinations: np.ndarray
    terms: dict[str, list[int]]  # As written.

    @classmethod
    def of(cls, predictor: Predictor, within: np.ndarray | None = None) -> "Aliasing":
        """Keep each column that adds something to those before it, as R does.

        ``within`` is what absorbed factors leave of the columns, which is less exactly known.
        """
        scale = np.abs(predictor.matrix).max(axis=0)
        scale[scale == 0] = 1
        r = np.linalg.qr((predictor.matrix if within is None else within) / scale, mode="r")
        least = np.linalg.norm(predictor.matrix / scale, axis=0)
        least *= COLLINEAR if within is None else 100 * COLLINEAR
        kept, basis = np.zeros(len(scale), bool), np.empty((len(r), 0))
        for j, column in enumerate(r.T):
            rest = column - basis @ (column @ basis)
            rest -= basis @ (rest @ basis)  # Twice is enough to undo the rounding.
            if (length := np.linalg.norm(rest)) > least[j]:
                kept[j], basis = True, np.column_stack([basis, rest / length])
        combinations = np.linalg.solve(basis.T @ r[:, kept], basis.T @ r[:, ~kept])
        return cls(kept, scale, combinations, predictor.terms)

    @classmethod
    def none(cls, predictor: Predictor) -> "Aliasing":
        """Keep every column."""
        width = len(predictor.columns)
        return cls(np.ones(width, bool), np.ones(width), np.empty((width, 0)), predictor.terms)

    def hypothesis(self, columns: Collection[int]) -> np.ndarray:
        """Return the constraints on the kept coefficients that take these written columns out.

        They are the part of "these coefficients are 0" that can be estimated (Searle 1971), and
        do not depend on which columns were dropped.
        """
        is_out = np.isin(np.arange(len(self.kept)), list(columns))
        own = is_out[self.kept]
        # A dropped column that stays can stand in for some of those that go.
        stand_ins = self.combinations[np.ix_(own, ~is_out[~self.kept])]
        rows = np.eye(len(own))[own]
        if (np.abs(stand_ins) > _ROUNDING).any():
            axes, sizes, _ = np.linalg.svd(stand_ins)
            rows = axes[:, (sizes > _ROUNDING).sum() :].T @ rows
            rows[np.abs(rows) < _ROUNDING**2] = 0
        return rows * self.scale[self.kept]

    def is_arbitrary(self, rows: np.ndarray) -> np.ndarray:
        """Tell which combinations of the kept coefficients depend on what was dropped."""
        unit = rows / self.scale[self.kept]
        allowed = _ROUNDING * np.abs(unit).max(axis=1, keepdims=True, initial=0)
        return (np.abs(unit @ self.combinations) > allowed).any(axis=1)

    def gaps(self, predictor: Predictor) -> np.ndarray:
        """Return what the kept columns, combined as in training, leave of the dropped ones."""
        unit = predictor.matrix / self.scale
        return unit[:, ~self.kept] - unit[:, self.kept] @ self.combinations

    def is_estimable(self, predictor: Predictor, absorbed: np.ndarray | float = 0.0) -> np.ndarray:
        """Tell which gaps are 0, but for what absorbed factors gave in training."""
        allowed = _ROUNDING * np.abs(predictor.matrix / self.scale).max(axis=1, initial=1)
        return np.abs(self.gaps(predictor) - absorbed) <= allowed[:, None]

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
