"""Names for the types that several layers pass around."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from arviz import ELPDData, InferenceData
    from xarray import DataTree


class ConvertsToPandas(Protocol):
    """A table of another library, such as a polars frame or an Arrow table."""

    def to_pandas(self) -> pd.DataFrame:
        """Return the table as a pandas frame."""


Data: TypeAlias = pd.DataFrame | Mapping[str, ArrayLike] | ConvertsToPandas
"""A user's table of rows."""

Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
"""What ``numpy.random.default_rng`` takes."""

InferenceResult: TypeAlias = "InferenceData | DataTree"
"""What a sampler returns: an ``InferenceData`` under PyMC 5, and a ``DataTree`` under PyMC 6."""

LooResult: TypeAlias = "ELPDData"
"""What ``az.loo`` returns. Its fields differ between ArviZ 0 and 1."""
