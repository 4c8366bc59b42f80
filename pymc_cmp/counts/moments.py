"""The moments of a count, and of a mixture of counts."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from pymc_cmp.counts.derivatives import Derivatives, Values


class Moments(NamedTuple):
    """A count's cumulants, and the slope of its mean by each predictor; NaN if it has none."""

    mean: np.ndarray
    variance: np.ndarray
    third: np.ndarray
    fourth: np.ndarray
    slopes: dict[str, np.ndarray]

    @classmethod
    def certain(cls, count: Values) -> "Moments":
        """Return those of a count that is known."""
        return cls(np.asarray(count, dtype=float), np.zeros(1), np.zeros(1), np.zeros(1), {})


@np.errstate(all="ignore")
def mix(*parts: tuple[Derivatives, Moments]) -> Moments:
    """Mix counts, each with the log of a weight. One of no weight need not exist."""
    total = reduce(np.logaddexp, (weight.value for weight, _ in parts))
    shares = [np.exp(weight.value - total) for weight, _ in parts]

    def average(values: list[Values]) -> np.ndarray:
        return reduce(
            np.add, (np.where(w == 0, 0, w * x) for w, x in zip(shares, values, strict=True))
        )

    mean = average([m.mean for _, m in parts])
    gaps = [(m.mean - mean, weight, m) for weight, m in parts]
    second = average([m.variance + d**2 for d, _, m in gaps])
    third = average([m.third + d * (3 * m.variance + d**2) for d, _, m in gaps])
    fourth = average(
        [
            m.fourth + 3 * m.variance**2 + d * (4 * m.third + d * (6 * m.variance + d**2))
            for d, _, m in gaps
        ]
    )
    slopes = {
        name: average([m.slopes.get(name, 0) + d * w.first.get(name, 0) for d, w, m in gaps])
        for name in {name for weight, m in parts for name in weight.first | m.slopes}
    }
    return Moments(mean, second, third, fourth - 3 * second**2, slopes)
