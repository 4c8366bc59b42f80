"""Check observed counts where a variable is declared, before PyMC casts them to integers.

PyMC narrows signed integers to 32 bits, or 16 under ``floatX=float32``, and floats to ``floatX``.
It leaves unsigned integers alone, so counts are handed to it as those.
"""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pymc import Discrete
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorLike, TensorVariable

from pymc_cmp._private.pymc import extract_obs_data, smarttypeX
from pymc_cmp.kernel.constants import LARGEST_COUNT

# From here on, a float32 may be a rounded count.
_LARGEST_FLOAT32_COUNT = 2.0**24
# The types in which pm.Data may have stored, and so spoilt, a large count.
_NARROW_DTYPES = ("int16", "int32", "float32")


class Counts(Discrete):
    """A discrete distribution whose observations must be counts, or missing."""

    def __new__(
        cls, name: str, *args: Any, observed: TensorLike | None = None, **kwargs: Any
    ) -> TensorVariable:
        """Add the variable to the current model."""
        if observed is not None:
            observed = checked_counts(name, observed)
        return super().__new__(cls, name, *args, observed=observed, **kwargs)


def is_count(values: np.ndarray) -> np.ndarray:
    """Tell which values are whole, not negative, and small enough for float64 to hold."""
    return (values >= 0) & (values <= LARGEST_COUNT) & (values == np.floor(values))


def checked_counts(
    name: str, observed: TensorLike, can_impute: bool = True
) -> np.ndarray | Variable:
    """Return observed counts in a form that PyMC reads correctly, or raise if they are not counts.

    Parameters
    ----------
    name : str
        The variable's name, for the error.
    observed : tensor_like
        What the user gave as ``observed``. A tensor comes back as a tensor.
    can_impute : bool
        Whether a value may be missing. The array that comes back is then masked there.
    """
    if not isinstance(observed, Variable):
        values = _as_floats(name, observed)
        _require_counts(name, values, can_impute)
        is_missing = np.isnan(values)
        counts = np.where(is_missing, 0, values).astype(np.uint64)
        return np.ma.MaskedArray(counts, is_missing) if is_missing.any() else counts

    try:
        data = extract_obs_data(observed)
    except TypeError:  # The tensor is computed from other data, and has no values yet.
        return _shielded_from_narrowing(observed)
    _require_counts(name, _as_floats(name, data), can_impute, tensor_dtype=observed.dtype)
    return _shielded_from_narrowing(observed)


def _as_floats(name: str, data: ArrayLike) -> np.ndarray:
    """Return observed values as floats, with NaN for those that are missing or masked."""
    try:
        if isinstance(data, pd.Series | pd.DataFrame):
            return data.to_numpy(dtype=float, na_value=np.nan)
        return np.ma.filled(np.ma.asarray(data).astype(float), np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The observed values of {name!r} must be numbers: {error}.") from None


def _require_counts(
    name: str, values: np.ndarray, can_impute: bool, tensor_dtype: str | None = None
) -> None:
    """Raise at the first value that is not a count. ``tensor_dtype`` is that of any ``pm.Data``."""
    is_allowed = is_count(values)
    if can_impute:
        is_allowed |= np.isnan(values)
    if tensor_dtype == "float32":
        is_allowed &= ~(values >= _LARGEST_FLOAT32_COUNT)  # Unlike <, this lets NaN through.
    if is_allowed.all():
        return

    if tensor_dtype in _NARROW_DTYPES:
        remedy = (
            "Correct it. If it was a large count, pm.Data has spoilt it by storing it as "
            f"{tensor_dtype}: give pm.Data the counts as uint64."
        )
    elif can_impute:
        remedy = "Correct it, or set it to NaN to impute it."
    else:
        remedy = "Correct it, or leave its row out."
    index = tuple(int(i) for i in np.argwhere(np.atleast_1d(~is_allowed))[0])
    row = index[0] if len(index) == 1 else index
    value = float(np.atleast_1d(values)[index])
    raise ValueError(
        f"The observed values of {name!r} must be counts (0, 1, 2, ...), but row {row} "
        f"(counting from 0) is {value!r}. {remedy}"
    )


def _shielded_from_narrowing(observed: Variable) -> Variable:
    """Cast a tensor to uint64 if PyMC would narrow it. What pm.Data holds is narrow already."""
    if smarttypeX(observed).dtype == observed.dtype:
        return observed
    return observed.astype("uint64")
