"""From a user's frame to clean columns.

`columns` reads one, `labels` and `twins` catch text that would silently mean something else, and
`levels` codes a factor. A `table` is the complete rows of them all. `dates` reads times from any
container, and `times` has the clocks that turn them into numbers, with the help of `zones`.
"""

from pymc_cmp.regression.data.columns import as_frame, in_band_order, is_categorical, on_rows
from pymc_cmp.regression.data.table import BOUNDS, CENSORED, TRUNCATED, Table

__all__ = [
    "BOUNDS",
    "CENSORED",
    "TRUNCATED",
    "Table",
    "as_frame",
    "in_band_order",
    "is_categorical",
    "on_rows",
]
