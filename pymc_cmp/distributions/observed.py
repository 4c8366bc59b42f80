"""Check observed counts where a variable is declared, before PyMC casts them to integers.

PyMC narrows signed integers to 32 bits, or 16 under ``floatX=float32``, and floats to ``floatX``.
It leaves unsigned integers alone, so counts are handed to it as those.
"""

from typing import Any

import numpy as np
import pandas as pd
from pymc import Discrete
from pytensor.graph.basic import Variable

from pymc_cmp._private.pymc import extract_obs_data, smarttypeX
from pymc_cmp.kernel.constants import LARGEST_COUNT

# From here on, a float32 may be a rounded count.
_LARGEST_FLOAT32_COUNT = 2.0**24


class Counts(Discrete):
    """A discrete distribution whose observations must be counts, or missing."""

    def __new__(cls, name: str, *args: Any, observed: Any = None, **kwargs: Any) -> Any:
        """Add the variable to the current model."""
        if observed is not None:
            observed = checked_counts(name, observed)
        return super().__new__(cls, name, *args, observed=observed, **kwargs)


def is_count(values: np.ndarray) -> np.ndarray:
    """Tell which values are whole, not negative, and small enough for float64 to hold."""
    return (values >= 0) & (values <= LARGEST_COUNT) & (values == np.floor(values))


def checked_counts(name: str, observed: Any, can_impute: bool = True) -> Any:
    """Raise unless these are counts, and return them in a form that PyMC reads correctly."""
    data = observed
    if isinstance(observed, Variable):
        try:
            data = extract_obs_data(observed)
        except TypeError:  # computed from other data, with no values yet
            return _unnarrowed(observed)
    try:
        if isinstance(data, pd.Series | pd.DataFrame):
            values = data.to_numpy(dtype=float, na_value=np.nan)
        else:
            values = np.ma.filled(np.ma.asarray(data).astype(float), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The observed values of {name!r} must be numbers: {error}.") from None
    missing = np.isnan(values)
    narrowed = isinstance(observed, Variable) and observed.dtype in ("int16", "int32", "float32")
    bad = ~(missing & can_impute | is_count(values))
    if narrowed and observed.dtype == "float32":
        bad |= values >= _LARGEST_FLOAT32_COUNT
    if bad.any():
        index = tuple(int(i) for i in np.argwhere(np.atleast_1d(bad))[0])
        remedy = "Correct it, or set it to NaN to impute it."
        if not can_impute:
            remedy = "Correct it, or leave its row out."
        if narrowed:
            remedy = (
                f"Correct it. If it was a large count, pm.Data has spoilt it by storing it as "
                f"{observed.dtype}: give pm.Data the counts as uint64."
            )
        raise ValueError(
            f"The observed values of {name!r} must be counts (0, 1, 2, ...), but row "
            f"{index[0] if len(index) == 1 else index} (counting from 0) is "
            f"{float(np.atleast_1d(values)[index])!r}. {remedy}"
        )
    if isinstance(observed, Variable):
        return _unnarrowed(observed)
    counts = np.where(missing, 0, values).astype(np.uint64)
    return np.ma.MaskedArray(counts, missing) if missing.any() else counts


def _unnarrowed(observed: Variable) -> Variable:
    """Shield a tensor that PyMC would narrow. What pm.Data holds is narrow already."""
    return observed if smarttypeX(observed).dtype == observed.dtype else observed.astype("uint64")
