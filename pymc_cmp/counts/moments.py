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
    about_mean = zip(*(_about(m, gap) for gap, _, m in gaps), strict=True)
    second, third, fourth = (average(list(values)) for values in about_mean)
    slopes = {
        name: average([m.slopes.get(name, 0) + d * w.first.get(name, 0) for d, w, m in gaps])
        for name in {name for weight, m in parts for name in weight.first | m.slopes}
    }
    return Moments(mean, second, third, fourth - 3 * second**2, slopes)


@np.errstate(all="ignore")
def mix_stack(log_weights: np.ndarray, parts: Moments) -> Moments:
    """Mix counts that lie along a first axis, whose weights do not depend on the predictors."""
    shares = np.exp(log_weights - np.logaddexp.reduce(log_weights, axis=0))

    def average(values: Values) -> np.ndarray:
        return np.where(shares == 0, 0, shares * values).sum(axis=0)

    mean = average(parts.mean)
    second, third, fourth = map(average, _about(parts, parts.mean - mean))
    slopes = {name: average(values) for name, values in parts.slopes.items()}
    return Moments(mean, second, third, fourth - 3 * second**2, slopes)


def _about(count: Moments, gap: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a count's second, third and fourth moments about a point ``gap`` below its mean."""
    second = count.variance + gap**2
    third = count.third + gap * (3 * count.variance + gap**2)
    fourth = count.fourth + 3 * count.variance**2
    fourth = fourth + gap * (4 * count.third + gap * (6 * count.variance + gap**2))
    return second, third, fourth
