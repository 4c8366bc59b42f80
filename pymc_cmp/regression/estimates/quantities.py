"""What can be estimated for a row: a moment, a parameter or a predictor."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_cmp._messages import suggestion
from pymc_cmp.regression.design import RowParameters
from pymc_cmp.regression.estimates.uncertainty import LINKS
from pymc_cmp.regression.families import Family

Function = Callable[[RowParameters], np.ndarray]
# The step in a predictor, for a slope that the family does not give.
_STEP = 1e-5


class Quantity(NamedTuple):
    """A function of a row's predictors.

    Attributes
    ----------
    value, rough : callable
        The function; and the same to seven digits, for sums over many rows and draws.
    slopes : callable
        Gives its derivative by each predictor.
    link : str
        Names the scale on which its estimate is nearest to normal.
    predictor : str
        The one without whose coefficients it has no standard error.
    """

    value: Function
    rough: Function
    slopes: Callable[[RowParameters], RowParameters]
    link: str
    predictor: str

    def linked(self) -> "Quantity":
        """Return it on the scale of its link."""
        link = LINKS[self.link]

        def slopes(at: RowParameters) -> RowParameters:
            slope = link.slope(self.value(at))
            return {name: slope * x for name, x in self.slopes(at).items()}

        value, rough = (lambda at, f=f: link.forward(f(at)) for f in (self.value, self.rough))
        return Quantity(value, rough, slopes, "identity", self.predictor)


def _differences(function: Function, at: RowParameters) -> RowParameters:
    names = (name for name in at if "bound" not in name)
    ends = {k: [function(at | {k: at[k] + h}) for h in (_STEP, -_STEP)] for k in names}
    return {name: (above - below) / (2 * _STEP) for name, (above, below) in ends.items()}


def _of_function(function: Function, link: str, name: str) -> Quantity:
    whole = np.errstate(all="ignore")(lambda at: np.broadcast_to(function(at), at["mu"].shape))
    return Quantity(
        whole, whole, np.errstate(all="ignore")(partial(_differences, whole)), link, name
    )


def predictor(name: str) -> Quantity:
    """Return a predictor itself."""
    found = _of_function(lambda at: at[name], "identity", name)
    return found._replace(slopes=lambda at: {name: np.ones(at["mu"].shape)})


def read_counts(y_values: Any) -> np.ndarray:
    """Check the counts whose probabilities are wanted."""
    counts = np.atleast_1d(np.asarray(y_values, dtype=float))
    if counts.ndim != 1 or not ((counts >= 0) & (counts < 2**53) & (counts % 1 == 0)).all():
        raise ValueError("y_values must be a list of whole numbers, none of them negative.")
    return counts


def probability(family: Family, y_values: Any) -> Quantity:
    """Return the probability that a count is any of some values."""
    if not family.has_likelihood:
        raise ValueError("A quasi-Poisson fit has no probabilities. Use family='CMPmean'.")
    counts = np.unique(read_counts(y_values))
    if not len(counts):
        raise ValueError("y_values must have at least one count.")
    runs = np.split(counts, np.flatnonzero(np.diff(counts) > 1) + 1)

    def value(at: RowParameters) -> np.ndarray:
        total = sum(np.exp(family.log_mass(run[0], run[-1], at).value) for run in runs)
        return np.where(family.exists(at), total, np.nan)

    return _of_function(value, "logit", "mu")


def quantity(family: Family, which: str, *others: str) -> Quantity:
    """Return a moment or a parameter, by its name. The caller also offers some ``others``."""
    if which == "mean":
        return Quantity(
            family.mean, family.rough_mean, lambda at: family.moments(at).slopes, "log", "mu"
        )
    if which == "var":
        return _of_function(lambda at: family.moments(at).variance, "log", "mu")
    names = {label: name for name, label in family.labels.items()}
    with np.errstate(all="ignore"):  # A Poisson has a phi of 0, though it has no such predictor.
        offered = family.parameters(dict.fromkeys(family.labels, np.zeros(1)))
    if which not in offered:
        choices = suggestion(str(which), ["mean", "var", *others, *offered])
        if which == "psi":
            choices = "The model has no zero_inflation= or hurdle=."
        raise ValueError(f"There is no which={which!r}. {choices}")
    link = {"mu": "log", "psi": "logit"}.get(which, "identity")
    return _of_function(lambda at: family.parameters(at)[which], link, names.get(which, "mu"))
