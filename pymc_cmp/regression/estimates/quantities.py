"""What can be estimated for a row: a moment, a probability, a parameter or a predictor."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pymc_cmp._messages import suggestion
from pymc_cmp.regression.data import CENSORED, TRUNCATED
from pymc_cmp.regression.design import RowParameters
from pymc_cmp.regression.estimates.uncertainty import LINKS
from pymc_cmp.regression.families import Family

RowFunction = Callable[[RowParameters], np.ndarray]
"""Takes the predictors of some rows, by name, and gives a value for each row."""

# The step in a predictor for a central difference, where the family does not give the slope.
_STEP = 1e-5
# From here up, a float cannot tell neighbouring counts apart.
_COUNT_LIMIT = 2**53
# The link of each parameter that has bounds.
_PARAMETER_LINKS = {"mu": "log", "psi": "logit"}


class Quantity(NamedTuple):
    """A function of a row's predictors, with what is needed to find its error.

    Attributes
    ----------
    value : callable
        The function itself.
    rough : callable
        The function to seven digits, which may be quicker. It is for sums over many rows and draws.
    slopes : callable
        Gives the function's derivative by each predictor, under that predictor's name.
    link : str
        A key of `uncertainty.LINKS`: the scale on which its estimate is nearest to normal.
    predictor : str
        If any coefficient of this predictor has no standard error, the quantity has none.
    """

    value: RowFunction
    rough: RowFunction
    slopes: Callable[[RowParameters], RowParameters]
    link: str
    predictor: str

    def linked(self) -> "Quantity":
        """Return the quantity on the scale of its link, such as the log mean for the mean."""
        link = LINKS[self.link]

        def value(at: RowParameters) -> np.ndarray:
            return link.forward(self.value(at))

        def rough(at: RowParameters) -> np.ndarray:
            return link.forward(self.rough(at))

        def slopes(at: RowParameters) -> RowParameters:
            link_slope = link.slope(self.value(at))
            return {name: link_slope * slope for name, slope in self.slopes(at).items()}

        return Quantity(value, rough, slopes, "identity", self.predictor)


def _with_numerical_slopes(function: RowFunction, link: str, predictor: str) -> Quantity:
    """Return a function of the predictors as a quantity, whose slopes are central differences."""

    @np.errstate(all="ignore")
    def value(at: RowParameters) -> np.ndarray:
        return np.broadcast_to(function(at), at["mu"].shape)

    @np.errstate(all="ignore")
    def slopes(at: RowParameters) -> RowParameters:
        by_predictor = {}
        for name in at:
            if name in TRUNCATED + CENSORED:  # A bound is data, and not an estimate.
                continue
            above = value(at | {name: at[name] + _STEP})
            below = value(at | {name: at[name] - _STEP})
            by_predictor[name] = (above - below) / (2 * _STEP)
        return by_predictor

    return Quantity(value, value, slopes, link, predictor)


def predictor(name: str) -> Quantity:
    """Return a linear predictor as a quantity."""
    identity = _with_numerical_slopes(lambda at: at[name], "identity", name)
    return identity._replace(slopes=lambda at: {name: np.ones(at["mu"].shape)})


def read_counts(y_values: ArrayLike) -> np.ndarray:
    """Check the counts whose probabilities a user wants, and return them as a vector of floats."""
    counts = np.atleast_1d(np.asarray(y_values, dtype=float))
    if counts.ndim != 1 or not ((counts >= 0) & (counts < _COUNT_LIMIT) & (counts % 1 == 0)).all():
        raise ValueError("y_values must be a list of whole numbers, none of them negative.")
    return counts


def probability(family: Family, y_values: ArrayLike) -> Quantity:
    """Return the probability that a row's count is any of ``y_values``."""
    if not family.has_likelihood:
        raise ValueError("A quasi-Poisson fit has no probabilities. Use family='CMPmean'.")
    counts = np.unique(read_counts(y_values))
    if not len(counts):
        raise ValueError("y_values must have at least one count.")
    # A run of consecutive counts takes a single call to the family.
    runs = np.split(counts, np.flatnonzero(np.diff(counts) > 1) + 1)

    def value(at: RowParameters) -> np.ndarray:
        total = sum(np.exp(family.log_mass(run[0], run[-1], at).value) for run in runs)
        return np.where(family.exists(at), total, np.nan)

    return _with_numerical_slopes(value, "logit", "mu")


def quantity(family: Family, which: str, *others: str) -> Quantity:
    """Return the mean, the variance or a parameter of a family, by the name that a user gives.

    ``others`` are the names that the caller handles itself. An error suggests them too.
    """
    if which == "mean":
        return Quantity(
            value=family.mean,
            rough=family.rough_mean,
            slopes=lambda at: family.moments(at).slopes,
            link="log",
            predictor="mu",
        )
    if which == "var":
        return _with_numerical_slopes(lambda at: family.moments(at).variance, "log", "mu")

    _require_parameter(family, which, others)
    predictors_by_label = {label: name for name, label in family.labels.items()}
    return _with_numerical_slopes(
        lambda at: family.parameters(at)[which],
        link=_PARAMETER_LINKS.get(which, "identity"),
        predictor=predictors_by_label.get(which, "mu"),
    )


def _require_parameter(family: Family, which: str, others: tuple[str, ...]) -> None:
    """Raise unless a family has a parameter of this name."""
    # Its labels would not do: a Poisson has a phi of 0, though it has no such predictor.
    with np.errstate(all="ignore"):
        offered = family.parameters(dict.fromkeys(family.labels, np.zeros(1)))
    if which in offered:
        return
    if which == "psi":
        advice = "The model has no zero_inflation= or hurdle=."
    else:
        advice = suggestion(str(which), ["mean", "var", *others, *offered])
    raise ValueError(f"There is no which={which!r}. {advice}")
