"""How a covariate's values are spread over their range, which decides how well a smooth can fit.

Each function takes the covariate's distinct ``values``, in increasing order.
"""

import numpy as np

# Values are crowded if the middle half of them take up less than this share of their range. For
# 1,000 normal ones it is 0.2, and for exponential ones 0.15.
_CROWDED = 0.125
# There must be this many values before a gap, or they are only a design's few doses.
_LEAST_BEFORE_GAP = 5


def is_crowded(values: np.ndarray) -> bool:
    """Tell whether most values lie in a small part of their range, or one gap takes half of it."""
    lower_quartile, upper_quartile = np.quantile(values, [0.25, 0.75])
    extent = values[-1] - values[0]
    is_narrow = upper_quartile - lower_quartile < _CROWDED * extent
    return is_narrow or np.diff(values).max() > extent / 2


def evener_covariate(code: str, values: np.ndarray) -> str:
    """Name a transformation of the covariate ``code`` under which its values are not crowded."""
    if values[0] > 0 and not is_crowded(np.log(values)):
        return f"log({code})"
    if values[0] == 0 and not is_crowded(np.log1p(values)):
        return f"log1p({code})"
    return "a column of their ranks"


def main_range(values: np.ndarray, ratio: float) -> tuple[float, float]:
    """Return the least and the greatest value that no wide gap parts from the median.

    A gap is wide if it is ``ratio`` times the span from the quartile on the other side up to it.
    The span starts at that quartile, and not at the end, as there may be far values there too.
    """
    return -_last_before_gap(-values[::-1], ratio), _last_before_gap(values, ratio)


def _last_before_gap(values: np.ndarray, ratio: float) -> float:
    """Return the value before the first wide gap above the median, or else the greatest."""
    median_place = (len(values) - 1) // 2
    places = np.arange(max(median_place, _LEAST_BEFORE_GAP - 1), len(values) - 1)
    lower_quartile = values[len(values) // 4]
    is_wide = np.diff(values)[places] > ratio * (values[places] - lower_quartile)
    if not is_wide.any():
        return values[-1]
    return values[places[is_wide.argmax()]]
