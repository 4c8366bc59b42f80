"""From a user's frame to clean columns.

- `columns` finds a column in any library's table, and reads it as floats or as levels.
- `labels` and `twins` catch text that would silently mean something other than was meant.
- `levels` numbers the levels of a factor, in the fitted rows and in new ones.
- `table` keeps the rows that have every column, and checks their weights, exposures and bounds.
- `dates` reads times from any container, `times` has the clocks that turn them into numbers, and
  `zones` finds the time zone that some times follow.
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
