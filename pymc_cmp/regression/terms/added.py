"""A term of the user's own in a PyMC model, as a posterior has it: a value for each row."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from pymc_cmp.regression.terms.base import LatentTerm, TermInputs


@dataclass(frozen=True, eq=False)
class Added(LatentTerm):
    """Each training row is a level."""

    @classmethod
    def to(cls, predictor: str, rows: int) -> Self:
        """Make that of a predictor."""
        levels = pd.RangeIndex(rows)
        return cls(predictor, "added", np.ones((rows, 1)), ["value"], levels, np.arange(rows))

    @classmethod
    def build(cls, rows: TermInputs) -> Iterator[Self]:
        return iter(())  # No formula asks for it.

    def __str__(self) -> str:
        return self.factor

    @property
    def lambda_derivatives(self) -> np.ndarray:
        return np.empty((0, 1, 1))

    def draw(self, rng: np.random.Generator, theta: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        return self.at(fitted)
