"""Check observed counts where a variable is declared, before PyMC casts them to integers."""

from typing import Any

import numpy as np
import pandas as pd
from pymc.distributions.distribution import Discrete
from pymc.pytensorf import extract_obs_data
from pytensor.graph.basic import Variable

from pymc_cmp.kernel.constants import LARGEST_COUNT


class Counts(Discrete):
    """A discrete distribution whose observations must be counts, or missing."""

    def __new__(cls, name: str, *args: Any, observed: Any = None, **kwargs: Any) -> Any:
        """Add the variable to the current model."""
        if observed is not None:
            observed = _checked(name, observed)
        return super().__new__(cls, name, *args, observed=observed, **kwargs)


def is_count(values: np.ndarray) -> np.ndarray:
    """Tell which values are whole, not negative, and small enough for float64 to hold."""
    return (values >= 0) & (values <= LARGEST_COUNT) & (values == np.floor(values))


def _checked(name: str, observed: Any) -> Any:
    """Raise unless these are counts, and return them in a form that PyMC reads correctly."""
    data = observed
    if isinstance(observed, Variable):
        try:
            data = extract_obs_data(observed)
        except TypeError:  # computed from other data, with no values yet
            return observed
    try:
        if isinstance(data, pd.Series | pd.DataFrame):
            values = data.to_numpy(dtype=float, na_value=np.nan)
        else:
            values = np.ma.filled(np.ma.asarray(data).astype(float), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The observed values of {name!r} must be numbers: {error}.") from None
    missing = np.isnan(values)
    bad = ~(missing | is_count(values))
    if bad.any():
        index = tuple(int(i) for i in np.argwhere(np.atleast_1d(bad))[0])
        raise ValueError(
            f"The observed values of {name!r} must be counts (0, 1, 2, ...), but row "
            f"{index[0] if len(index) == 1 else index} (counting from 0) is "
            f"{float(np.atleast_1d(values)[index])!r}. Correct it, or set it to NaN to impute it."
        )
    if isinstance(observed, Variable):
        return observed
    counts = np.where(missing, 0, values).astype(np.int64)
    return np.ma.MaskedArray(counts, missing) if missing.any() else counts
