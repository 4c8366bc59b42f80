"""A term of the user's own in a PyMC model, as a posterior has it: a value for each row."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from pymc_cmp.regression.terms.flat import Unpenalised


@dataclass(frozen=True, eq=False)
class Added(Unpenalised):
    """Each training row is a level."""

    @classmethod
    def to(cls, predictor: str, rows: int) -> Self:
        """Make that of a predictor."""
        levels = pd.RangeIndex(rows)
        return cls(predictor, "added", np.ones((rows, 1)), ["value"], levels, np.arange(rows))
