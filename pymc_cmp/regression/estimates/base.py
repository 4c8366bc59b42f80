"""The view that a maximum-likelihood fit and a posterior share, and evaluating rows under draws."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse, special

from pymc_cmp._messages import listing, warn
from pymc_cmp.counts import Moments
from pymc_cmp.problems import ApproximationWarning, FitWarning
from pymc_cmp.regression.data import on_rows
from pymc_cmp.regression.design import Design, RowParameters
from pymc_cmp.regression.estimates import quantities
from pymc_cmp.regression.estimates.fitted_counts import FittedCounts
from pymc_cmp.regression.estimates.quantities import Quantity, RowFunction
from pymc_cmp.regression.estimates.uncertainty import Uncertain
from pymc_cmp.regression.families import Counts, Family, Marginal
from pymc_cmp.regression.likelihood import Specification

Blocks = Callable[[], Iterable[tuple[Design, sparse.csc_array]]]
"""Yields the rows of some sums a block at a time: a design, and weights of shape (sums, rows)."""

VectorFunction = Callable[[np.ndarray], np.ndarray]
"""Takes one vector of estimates, in the order of the design's layout, and gives some values."""

Columns = dict[str, np.ndarray]
"""The columns of a table with a row for each kept row, by their headings."""

# The covariance of this many rows takes some seconds to factor.
_MOST_JOINT_ROWS = 2000
# A table is made in blocks of about this many rows times draws.
_TABLE_CELLS = 500_000
# A function of the predictors is given about this many rows times draws at once.
_CELLS_PER_CALL = 200_000
# Beyond this many rows times draws, a sum takes a quantity's rough form.
_MOST_EXACT = 2_000_000
# The rough form is given this many rows under one draw. They stay in the processor's cache, and
# share the kernel's work.
_ROUGH_ROWS = 15_000
# The predictors of those rows are evaluated for this many draws at once.
_ROUGH_DRAWS = 8
# A part of a block has about this many kriging weights at most.
_MOST_KRIGING_WEIGHTS = 2_000_000


class Estimates(FittedCounts):
    """A regression's parameters, and what they say of its training rows and of new ones.

    A subclass gives the uncertainty of three kinds of function: `in_each_row`, `sums` and `apply`.
    The "kept" rows of a design are those with no missing value. Its ``view`` says which effects
    they take: see `Design`. The "unknown" effects are those of new levels, which rows average over.

    Attributes
    ----------
    spec : Specification
    design : TrainingDesign
    family : Family
    draws : ndarray of shape (draws, estimates)
        Each row has the parameters and then any latent effects, in the order of the design's
        layout. A fit has a single row.
    is_point : bool
        Whether they are a fit's, whose results have no axis of draws.
    """

    is_point: ClassVar[bool] = False

    def __init__(self, spec: Specification, draws: np.ndarray, title: str) -> None:
        design = spec.design
        self.spec = spec
        self.design = design
        self.family = spec.family
        self.draws = draws
        self.title = title
        self.response = design.response
        self.response_name = design.response_name
        self.weights = design.weights
        self.n_coefficients = design.n_fixed_effects

    # Any function of the estimates, with its uncertainty

    @abstractmethod
    def in_each_row(self, design: Design, quantity: Quantity) -> Uncertain:
        """Return a quantity in each kept row.

        If the rows take fitted effects, each row's error is right, but the covariances between
        rows need not be. For those, use `sums`.
        """

    @abstractmethod
    def sums(
        self, blocks: Blocks, quantity: Quantity, link: str, is_realised: bool = True
    ) -> Uncertain:
        """Return weighted sums of a quantity over rows, with their whole covariance.

        ``link`` names the scale on which the sums are nearest to normal. If they are to be
        realised, and not just expected, their errors include a field's own variation at the times
        and places where it was not fitted.
        """

    @abstractmethod
    def apply(self, function: VectorFunction, is_whole: bool = False) -> Uncertain:
        """Return any function of a vector of estimates.

        It may read the latent effects, as well as the parameters, only if it ``is_whole``.
        """

    @abstractmethod
    def jointly(self, design: Design, quantity: Quantity) -> Uncertain:
        """Return a quantity in each kept row, with the whole covariance of the rows."""

    def _as_sums(self, design: Design, quantity: Quantity) -> Uncertain:
        """Return a quantity in each kept row as a sum of one row, which has all its covariances."""
        size = design.table.size
        if size > _MOST_JOINT_ROWS:
            raise ValueError(
                f"With fitted effects a simultaneous band may have {_MOST_JOINT_ROWS:,} rows, not "
                f"{size:,}. Take fewer, or pass groups='typical'."
            )
        one_row_each = sparse.eye_array(size, format="csc")
        return self.sums(lambda: [(design, one_row_each)], quantity, quantity.link)

    def predictor(self, design: Design, name: str) -> Uncertain:
        """Return a linear predictor in each kept row."""
        return self.in_each_row(design, quantities.predictor(name))

    def effects(self, key: str, alpha: float) -> np.ndarray:
        """Return a term's effects, their lower limits and their upper: each levels by columns."""
        draws = self.design.effects(self.draws)[key]
        lower, upper = np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0)
        return np.array([draws.mean(axis=0), lower, upper])

    # Predictions

    @abstractmethod
    def average(self, design: Design, function: RowFunction, cost: int = 1) -> np.ndarray:
        """Return a function of some rows' predictors, averaged over the draws.

        The function keeps any leading axis of draws, and gives ``cost`` values for each row.
        """

    @abstractmethod
    def row_columns(self, design: Design, which: str, alpha: float) -> Columns:
        """Return a quantity in each kept row, with its error and limits, as the "mean" columns."""

    @abstractmethod
    def intervals(self, design: Design, alpha: float) -> Columns:
        """Return the columns of ``Prediction.summary_frame``."""

    @abstractmethod
    def bands(self, design: Design, alpha: float) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return each kept row's mean, and the limits for a new "count" and for the "mean"."""

    @abstractmethod
    def count_limits(self, design: Design, alpha: float) -> np.ndarray:
        """Return the lower and the upper limits for a new count in each kept row."""

    @property
    def n_draws(self) -> int:
        """The number of vectors of estimates that a function is applied to."""
        return len(self.draws)

    def spaced(self, limit: int) -> np.ndarray:
        """Return at most ``limit`` of the draws, evenly spaced."""
        stride = math.ceil(len(self.draws) / limit)
        return self.draws[::stride]

    def family_on(self, design: Design) -> Family:
        """Return the family of some rows, which averages over any effects that are unknown."""
        return Marginal(self.family) if design.is_averaged else self.family

    def quantity(self, design: Design, which: str, *others: str) -> Quantity:
        """Return the moment or the parameter that a user names, for the family of some rows.

        ``others`` are the names that the caller handles itself. An error suggests them too.
        """
        return quantities.quantity(self.family_on(design), which, *others)

    # What to tell the user

    def exists(self, design: Design, which: str = "mean") -> np.ndarray:
        """Tell in which rows the fitted distribution exists, under every draw.

        Warn of the others, and of rows whose mu is far from their mean, if that bears on ``which``.
        """
        warn(self.approximation(design, which))
        exists = self.average(design, self.family_on(design).exists) == 1
        if not exists.all():
            subject = "The fitted distribution" if self.is_point else "Some draws' distribution"
            warn(
                f"{subject} does not exist in rows {listing(design.table.index[~exists], 5)}, "
                f"which get NaN. {self.family.domain}"
            )
        return exists

    def require_distribution(self) -> None:
        """Raise for a quasi-likelihood, which has no probabilities."""
        if not self.family.has_likelihood:
            raise ValueError(
                "A quasi-Poisson fit has a mean and a variance, but no probabilities to draw from "
                "or to check. Use family='CMPmean', whose mean is the same kind."
            )

    def provenance(self) -> dict[str, str]:
        """Return a report's facts on where the uncertainty comes from, if it needs any."""
        return {}

    def explain_errors(self) -> None:
        """Warn of the reason that some functions of the estimates have no standard error."""
        if self.n_draws > 1:
            warn(FitWarning("Some draws give no finite value, so some standard errors are NaN."))

    def far_from_mean(self, design: Design) -> np.ndarray:
        """Tell in which rows mu is far from the mean, for a family whose mu approximates it."""
        if not self.family.has_edge:
            return np.zeros(design.table.size, bool)
        return self.family.is_far_from_mean(design.at(self.draws.mean(axis=0)))

    def approximation(self, design: Design, which: str = "mean") -> ApproximationWarning | None:
        """Return a warning if ``which`` is predicted in rows whose mu is far from their mean."""
        is_dispersion_or_psi = which != "mu" and which in self.design.labels.values()
        if is_dispersion_or_psi:
            return None
        return self.approximation_at("in rows", design.table.index[self.far_from_mean(design)])

    def approximation_at(self, words: str, places: pd.Index) -> ApproximationWarning | None:
        """Return a warning that mu is far from the mean at some rows or cells, if there are any.

        ``words``, such as "in rows", introduce the list of those ``places``.
        """
        if not len(places):
            return None
        return ApproximationWarning(
            f"{self.family.name}'s mu is more than 5% from the true mean {words} "
            f"{listing(places, 5)}, so the mean there does not follow the coefficients or the "
            "exposure. Use family='CMPmean', whose mu is the exact mean."
        )

    # The training rows, as `FittedCounts`

    @property
    def repeats(self) -> np.ndarray:
        """The number of counts that each row holds. A survey's rows hold one each."""
        return self.design.repeats

    def fitted(self, cost: int = 1) -> RowParameters:
        """Return the predictors of the training rows, under as many draws as can be afforded.

        ``cost`` is the number of evaluations that the caller will make of each row under each draw.
        """
        limit = self.most_draws(cost * self.design.table.size)
        return self.design.at(self.spaced(limit))

    def moments(self) -> Moments:
        """Return the exact moments of the training rows, under some of the draws."""
        return self.family.moments(self.fitted())

    def log_mass(self, lower: Counts, upper: Counts, cost: int = 1) -> np.ndarray:
        """Return the log of each training row's P(lower <= Y <= upper), averaged over draws."""
        by_draw = self.family.log_mass(lower, upper, self.fitted(cost)).value
        return special.logsumexp(by_draw, axis=0) - np.log(len(by_draw))

    def covariate(self, name: str) -> pd.Series:
        """Return any column on the training rows, as levels if a formula takes it so."""
        return self.spec.designer.column(name)

    def reads(self, name: str) -> bool:
        """Tell whether the formulas read a column."""
        formulas = self.spec.designer.formulas
        return name in formulas.covariates + formulas.factors

    def by_row(self, values: ArrayLike) -> pd.Series:
        """Return a user's values for the training rows. A Series is paired by its index."""
        table = self.design.table
        return super().by_row(on_rows(values, "x", table.given_index, table.kept))


def split_block(
    design: Design, weights: sparse.sparray, most_rows: int
) -> Iterator[tuple[Design, sparse.csr_array]]:
    """Yield the rows of a design in parts, each with its columns of ``weights``.

    A part has ``most_rows``, or fewer if each row is kriged from many places. A design with no rows
    gives one empty part.
    """
    for field in design.unseen_fields.values():
        if field.is_dense:
            most_rows = min(most_rows, 1 + _MOST_KRIGING_WEIGHTS // len(field.levels))
    for start in range(0, max(design.table.size, 1), most_rows):
        rows = slice(start, start + most_rows)
        yield design.take(rows), sparse.csr_array(weights[:, rows])


def in_row_blocks(design: Design, n_draws: int, columns: Callable[[Design], Columns]) -> Columns:
    """Make a table a block of rows at a time, as each row holds a value for every draw."""
    block_size = 1 + _TABLE_CELLS // n_draws
    starts = range(0, max(design.table.size, 1), block_size)
    parts = [columns(design.take(slice(start, start + block_size))) for start in starts]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _values_in_batches(
    draws: np.ndarray, design: Design, function: RowFunction
) -> Iterator[np.ndarray]:
    """Yield a function of the predictors under a few draws at a time, as rows by draws."""
    batch_size = 1 + _CELLS_PER_CALL // max(design.table.size, 1)
    for start in range(0, len(draws), batch_size):
        yield function(design.at(draws[start : start + batch_size])).T


def values_by_draw(draws: np.ndarray, design: Design, function: RowFunction) -> np.ndarray:
    """Return a function of the predictors in each row under each draw, as rows by draws."""
    return np.hstack(list(_values_in_batches(draws, design, function)))


@np.errstate(all="ignore")
def sums_by_draw(
    draws: np.ndarray, design: Design, weights: sparse.sparray, quantity: Quantity
) -> np.ndarray:
    """Return weighted sums of a quantity, as sums by draws. ``weights`` is sums by rows."""
    if design.table.size * len(draws) <= _MOST_EXACT:
        batches = _values_in_batches(draws, design, quantity.value)
        return np.hstack([weights @ values for values in batches])

    totals = np.zeros((len(draws), weights.shape[0]))
    for part, part_weights in split_block(design, weights, _ROUGH_ROWS):
        for start in range(0, len(draws), _ROUGH_DRAWS):
            batch = draws[start : start + _ROUGH_DRAWS]
            at = part.at(batch)
            for j in range(len(batch)):
                totals[start + j] += part_weights @ quantity.rough(_under_draw(at, j))
    return totals.T


def _under_draw(at: RowParameters, draw: int) -> RowParameters:
    """Select one draw's predictors. An array without an axis of draws serves for them all."""
    return {name: values[draw] if values.ndim > 1 else values for name, values in at.items()}


def with_fresh_effects(
    design: Design, params: np.ndarray, rng: np.random.Generator, only_unseen: bool = False
) -> RowParameters:
    """Return the predictors of some rows, with newly drawn random effects.

    ``params`` is one vector of estimates, or a row for each draw. Smooths stay as they were fitted.
    With ``only_unseen``, so do the effects of all the levels that were fitted.
    """
    at = replace(design, view="typical").at(params)
    theta = design.theta(params)
    for key, fitted_effects in design.effects(params).items():
        term = design.latent[key]
        if term.is_smooth:  # The typical view has it already.
            continue
        if not only_unseen:
            share = term.draw(rng, theta[key], fitted_effects)
        elif term.has_unseen:
            share = term.draw_unseen(rng, theta[key], fitted_effects)
        else:
            share = term.at(fitted_effects)
        at[term.predictor] = at[term.predictor] + share
    return at


def with_unknown_effects_drawn(
    design: Design, params: np.ndarray, rng: np.random.Generator
) -> RowParameters:
    """Return the predictors of some rows, with a draw of each effect that they average over."""
    if not design.is_averaged:
        return design.at(params)
    return with_fresh_effects(design, params, rng, only_unseen=design.view == "fitted")
