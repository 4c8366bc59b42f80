"""A term that a user added to a predictor in their own PyMC model."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from pymc_cmp.regression.terms.base import LatentTerm, TermInputs


@dataclass(frozen=True, eq=False)
class Added(LatentTerm):
    """A posterior has only the term's value in each training row, so each row is a level."""

    @classmethod
    def to(cls, predictor: str, rows: int) -> Self:
        """Return the term that is added to a predictor, on this many training rows."""
        return cls(
            predictor=predictor,
            factor="added",
            matrix=np.ones((rows, 1)),
            columns=["value"],
            levels=pd.RangeIndex(rows),
            codes=np.arange(rows),
        )

    @classmethod
    def build(cls, inputs: TermInputs) -> Iterator[Self]:
        return iter(())  # No formula asks for this term.

    def __str__(self) -> str:
        return self.factor

    @property
    def lambda_derivatives(self) -> np.ndarray:
        return np.empty((0, 1, 1))  # There is no θ.

    def draw(self, rng: np.random.Generator, theta: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        return self.at(fitted)
