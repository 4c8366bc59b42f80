"""One view of a maximum-likelihood fit and of a posterior."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from pymc_cmp._messages import listing, warn
from pymc_cmp.counts import Moments
from pymc_cmp.problems import ApproximationWarning, FitWarning
from pymc_cmp.regression.data import on_rows
from pymc_cmp.regression.design import Design, RowParameters
from pymc_cmp.regression.estimates import quantities
from pymc_cmp.regression.estimates.fitted_counts import FittedCounts
from pymc_cmp.regression.estimates.quantities import Quantity
from pymc_cmp.regression.estimates.uncertainty import Uncertain
from pymc_cmp.regression.families import Counts, Family, Marginal
from pymc_cmp.regression.likelihood import Specification

Blocks = Callable[[], Iterable[tuple[Design, sparse.csc_array]]]
"""Yields designs, each with a matrix of weights: sums by rows."""

# A function is given about this many values at a time. Many rows are instead taken in blocks that
# stay in the processor's cache, a draw at a time, so that they share the kernel's work.
_CELLS, _ROWS, _DRAWS = 200_000, 15_000, 8
# Beyond this many values in a design, a sum takes their rough form.
_MOST_EXACT = 2_000_000
# A part has no more than this many kriging weights.
_KRIGED_CELLS = 2_000_000


class Estimates(FittedCounts):
    """A regression's parameters, and what they say of its training rows and of new ones.

    Attributes
    ----------
    draws : ndarray
        One vector of parameters a row, with any group effects, as the design's layout has them.
    """

    def __init__(self, spec: Specification, draws: np.ndarray, title: str) -> None:
        self.spec, self.design, self.family = spec, spec.design, spec.family
        self.draws, self.title = draws, title
        self.response, self.weights = spec.design.response, spec.design.weights
        self.response_name = spec.design.response_name
        self.n_coefficients = len(spec.design.predictors["mu"].columns) + spec.design.n_absorbed

    @property
    def repeats(self) -> np.ndarray:
        """The number of counts that each row holds. A survey's rows hold one each."""
        return self.design.repeats

    @abstractmethod
    def bands(self, design: Design, alpha: float) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return each kept row's mean, and the limits for a new "count" and for the "mean"."""

    @abstractmethod
    def count_limits(self, design: Design, alpha: float) -> np.ndarray:
        """Return the lower and the upper limits for a new count in each kept row."""

    # Any function of the estimates, with its uncertainty

    @abstractmethod
    def each(self, design: Design, quantity: Quantity) -> Uncertain:
        """Return a quantity in each kept row. For fitted groups, only its own error is right."""

    @abstractmethod
    def sums(
        self, blocks: Blocks, quantity: Quantity, link: str, is_realised: bool = True
    ) -> Uncertain:
        """Return weighted sums of a quantity over rows, with their whole covariance.

        If a sum ``is_realised``, that includes a field's own variation where it was not fitted.
        """

    @abstractmethod
    def apply(
        self, function: Callable[[np.ndarray], np.ndarray], is_whole: bool = False
    ) -> Uncertain:
        """Return a function of the parameters or, if it ``is_whole``, of all the estimates."""

    def predictor(self, design: Design, name: str) -> Uncertain:
        """Return a predictor in each kept row."""
        return self.each(design, quantities.predictor(name))

    def explain_errors(self) -> None:
        """Warn of the reason that some functions have no standard error."""
        if self.n_draws > 1:
            warn(FitWarning("Some draws give no finite value, so some standard errors are NaN."))

    @property
    def n_draws(self) -> int:
        """The number of vectors of estimates that a function is applied to."""
        return len(self.draws)

    def provenance(self) -> dict[str, str]:
        """Return a report's line on where that uncertainty comes from, if it needs one."""
        return {}

    def effects(self, key: str, alpha: float) -> np.ndarray:
        """Return a grouping's effects and the limits of their intervals, each levels by columns."""
        draws = self.design.effects(self.draws)[key]
        return np.array([draws.mean(axis=0), *np.quantile(draws, [alpha / 2, 1 - alpha / 2], 0)])

    def family_on(self, design: Design) -> Family:
        """Return the family of these rows, which for new groups averages over their effects."""
        return Marginal(self.family) if design.is_averaged else self.family

    def far_from_mean(self, design: Design) -> np.ndarray:
        """Tell in which rows a mu that is meant to be near the mean is not."""
        if not self.family.has_edge:
            return np.zeros(design.table.size, bool)
        return self.family.is_far_from_mean(design.at(self.draws.mean(axis=0)))

    def approximation(self, design: Design, which: str = "mean") -> ApproximationWarning | None:
        """Return the warning for predicting such rows; a dispersion or a psi needs none."""
        if which in self.design.labels.values() and which != "mu":
            return None
        return self.approximation_at("in rows", design.table.index[self.far_from_mean(design)])

    def approximation_at(self, words: str, places: pd.Index) -> ApproximationWarning | None:
        """Return that warning for some rows or cells, if there are any."""
        if not len(places):
            return None
        return ApproximationWarning(
            f"{self.family.name}'s mu is more than 5% from the true mean {words} "
            f"{listing(places, 5)}, so the mean there does not follow the coefficients or the "
            "exposure. Use family='CMPmean', whose mu is the exact mean."
        )

    def spaced(self, limit: int) -> np.ndarray:
        """Return at most ``limit`` of the draws, evenly spaced."""
        return self.draws[:: -(-len(self.draws) // limit)]

    def fitted(self, cost: int = 1) -> RowParameters:
        """Evaluate the training rows under some draws; ``cost`` is the work to come on each."""
        limit = self.most_draws(cost * self.design.table.size)
        return self.design.at(self.spaced(limit))

    def quantity(self, design: Design, which: str, *others: str) -> Quantity:
        """Return a moment or a parameter of some rows; the caller also offers ``others``."""
        return quantities.quantity(self.family_on(design), which, *others)

    def moments(self) -> Moments:
        """Return the exact moments of the training rows, under some draws."""
        return self.family.moments(self.fitted())

    def covariate(self, name: str) -> pd.Series:
        """Return any column on the training rows, as levels if a formula takes it so."""
        return self.spec.designer.column(name)

    def reads(self, name: str) -> bool:
        """Tell whether the formulas read a column."""
        return name in self.spec.designer.formulas.covariates + self.spec.designer.formulas.factors

    def by_row(self, values: Any) -> pd.Series:
        """Return the user's values for the training rows; a Series is paired by its index."""
        table = self.design.table
        return super().by_row(on_rows(values, "x", table.given_index, table.kept))

    def log_mass(self, lower: Counts, upper: Counts, cost: int = 1) -> np.ndarray:
        """Return each training row's log P(lower <= Y <= upper), averaged over the draws."""
        each = self.family.log_mass(lower, upper, self.fitted(cost)).value
        return special.logsumexp(each, axis=0) - np.log(len(each))


def cut(design: Design, weights: Any, rows: int) -> Iterator[tuple[Design, sparse.csr_array]]:
    """Yield a block in parts of so many rows, or of fewer if each is kriged from many places."""
    for field in design.unseen_fields.values():
        if field.is_dense:
            rows = min(rows, 1 + _KRIGED_CELLS // len(field.levels))
    for part in (slice(j, j + rows) for j in range(0, max(design.table.size, 1), rows)):
        yield design.take(part), sparse.csr_array(weights[:, part])


def over_draws(draws: np.ndarray, design: Design, function: quantities.Function) -> Iterator[Any]:
    """Yield a function of the predictors under a few draws at a time, as rows by draws."""
    step = 1 + _CELLS // max(design.table.size, 1)
    for start in range(0, len(draws), step):
        yield function(design.at(draws[start : start + step])).T


@np.errstate(all="ignore")
def summed(draws: np.ndarray, design: Design, weights: Any, quantity: Quantity) -> np.ndarray:
    """Return a block's sums under each draw."""
    if design.table.size * len(draws) <= _MOST_EXACT:
        parts = over_draws(draws, design, quantity.value)
        return np.hstack([weights @ values for values in parts])
    total = np.zeros((len(draws), weights.shape[0]))
    for part, matrix in cut(design, weights, _ROWS):
        for start in range(0, len(draws), _DRAWS):
            at = part.at(draws[start : start + _DRAWS])
            for j, sums in enumerate(total[start : start + _DRAWS]):
                at_draw = {name: x[j] if x.ndim > 1 else x for name, x in at.items()}
                sums += matrix @ quantity.rough(at_draw)
    return total.T


def with_fresh_effects(
    design: Design, params: np.ndarray, rng: np.random.Generator, only_unseen: bool = False
) -> RowParameters:
    """Evaluate the predictors with new random effects, at some estimates or at each draw."""
    at, theta = replace(design, view="typical").at(params), design.theta(params)
    for key, fitted in design.effects(params).items():
        if not (term := design.latent[key]).is_smooth:
            if only_unseen and not term.has_unseen:
                share = term.at(fitted)
            else:
                share = (term.draw_unseen if only_unseen else term.draw)(rng, theta[key], fitted)
            at[term.predictor] = at[term.predictor] + share
    return at


def drawn_at(design: Design, params: np.ndarray, rng: np.random.Generator) -> RowParameters:
    """Evaluate the predictors with a draw of each effect that these rows average over."""
    if not design.is_averaged:
        return design.at(params)
    return with_fresh_effects(design, params, rng, only_unseen=design.view == "fitted")
