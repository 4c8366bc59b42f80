"""The moments of a count, and of a mixture of counts.

A mixture takes its component i with probability w_i. If that component has the mean m_i, then

    mean = sum_i w_i m_i
    E[(Y - mean)^k] = sum_i w_i E_i[(Y - mean)^k]
    d mean = sum_i w_i (d m_i + (m_i - mean) d log w_i)

where d is the derivative by any predictor. The last line holds even if the logs are those of
weights that do not sum to 1, as sum_i w_i (m_i - mean) = 0.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from pymc_cmp.counts.derivatives import Derivatives, Values


class Moments(NamedTuple):
    """The first four cumulants of each row's count. They are NaN where it has no distribution.

    Attributes
    ----------
    mean, variance : ndarray
    third : ndarray
        E[(Y - mean)^3].
    fourth : ndarray
        E[(Y - mean)^4] - 3 variance^2.
    slopes : dict
        The derivative of the mean by each predictor, under the predictor's name.
    """

    mean: np.ndarray
    variance: np.ndarray
    third: np.ndarray
    fourth: np.ndarray
    slopes: dict[str, np.ndarray]

    @classmethod
    def certain(cls, count: Values) -> "Moments":
        """Return the moments of a count that always takes one value."""
        return cls(np.asarray(count, dtype=float), np.zeros(1), np.zeros(1), np.zeros(1), {})


class _Powers(NamedTuple):
    """E[(Y - c)^k] for k = 2, 3 and 4, about some point c."""

    second: np.ndarray
    third: np.ndarray
    fourth: np.ndarray


@np.errstate(all="ignore")
def mix(*parts: tuple[Derivatives, Moments]) -> Moments:
    """Return the moments of a mixture, given the log weight and the moments of each component.

    The weights need not sum to 1. Where a component has no weight, its moments may be NaN.
    """
    log_weights = [log_weight for log_weight, _ in parts]
    components = [component for _, component in parts]
    log_total = reduce(np.logaddexp, [log_weight.value for log_weight in log_weights])
    shares = [np.exp(log_weight.value - log_total) for log_weight in log_weights]

    def average(by_component: Sequence[Values]) -> np.ndarray:
        terms = (
            np.where(share == 0, 0, share * values)
            for share, values in zip(shares, by_component, strict=True)
        )
        return reduce(np.add, terms)

    mean = average([component.mean for component in components])
    gaps = [component.mean - mean for component in components]

    powers = [_about(component, gap) for component, gap in zip(components, gaps, strict=True)]
    variance = average([power.second for power in powers])
    third = average([power.third for power in powers])
    fourth = average([power.fourth for power in powers])

    predictors: set[str] = set()
    for log_weight, component in parts:
        predictors.update(log_weight.first, component.slopes)
    slopes = {}
    for name in predictors:
        contributions = [
            component.slopes.get(name, 0) + gap * log_weight.first.get(name, 0)
            for component, gap, log_weight in zip(components, gaps, log_weights, strict=True)
        ]
        slopes[name] = average(contributions)
    return Moments(mean, variance, third, fourth - 3 * variance**2, slopes)


@np.errstate(all="ignore")
def mix_stack(log_weights: np.ndarray, components: Moments) -> Moments:
    """Return the moments of a mixture whose components lie along the first axis of each array.

    The weights need not sum to 1, and must not depend on the predictors.
    """
    shares = np.exp(log_weights - np.logaddexp.reduce(log_weights, axis=0))

    def average(values: Values) -> np.ndarray:
        return np.where(shares == 0, 0, shares * values).sum(axis=0)

    mean = average(components.mean)
    powers = _about(components, components.mean - mean)
    variance = average(powers.second)
    third = average(powers.third)
    fourth = average(powers.fourth)
    slopes = {name: average(values) for name, values in components.slopes.items()}
    return Moments(mean, variance, third, fourth - 3 * variance**2, slopes)


def _about(count: Moments, gap: np.ndarray) -> _Powers:
    """Return a count's moments about the point ``gap`` below its mean, by the binomial theorem."""
    second = count.variance + gap**2
    third = count.third + gap * (3 * count.variance + gap**2)
    central_fourth = count.fourth + 3 * count.variance**2
    fourth = central_fourth + gap * (4 * count.third + gap * (6 * count.variance + gap**2))
    return _Powers(second, third, fourth)
