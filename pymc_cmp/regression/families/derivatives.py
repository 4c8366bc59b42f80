"""A value for each row, with its derivatives by the named predictors."""

from typing import NamedTuple

import numpy as np


class Derivatives(NamedTuple):
    """A derivative that is left out is zero. Each pair of names is in alphabetical order."""

    value: np.ndarray
    first: dict[str, np.ndarray]
    second: dict[tuple[str, str], np.ndarray]
