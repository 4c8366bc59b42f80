"""Named predictors on a set of rows, and the one layout of their parameters.

The names are ``mu``, for log mu or log lam; ``phi``, for the family's dispersion; and ``psi``, for
the logit of the count part's probability. On each row a predictor is

    eta = X beta + offset + the share of each of its latent terms.

A latent term is a group effect, a smooth, a field or an absorbed factor. It has ``effects``, and
parameters ``theta`` that set their covariance. One vector holds all the estimates, in the order

    each predictor's beta | each term's theta | each term's effects.

A `Layout` says where each part of that vector is. A `Design` holds the matrices of some rows, and
`Design.at` evaluates the predictors there. A `TrainingDesign` also has the rows' counts.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import gammaln

from pymc_cmp._storage import State, fields_of
from pymc_cmp.regression.data.table import Table
from pymc_cmp.regression.design import absorption
from pymc_cmp.regression.design.overlaps import unit_columns
from pymc_cmp.regression.formula.predictor import Predictor
from pymc_cmp.regression.terms import Absorbed, Grouping, GroupView, LatentTerm
from pymc_cmp.regression.terms.field import KrigedField
from pymc_cmp.regression.terms.smooth import Smooth

RowParameters: TypeAlias = dict[str, np.ndarray]
"""The value of each predictor and bound. The arrays broadcast, with the rows on their last axis."""


def sd_of(name: str) -> str:
    """Name the standard deviation of the part of a predictor that is unknown."""
    return f"sd of {name}"


def at_rows(at: RowParameters, rows: np.ndarray) -> RowParameters:
    """Select rows by their places. A value that all rows share stays single, unless it is mu."""
    return {
        name: values if values.size == 1 and name != "mu" else values[rows]
        for name, values in at.items()
    }


def total_weight(weights: np.ndarray) -> float:
    """Return the sum of some weights: an ``int``, if it is whole but for rounding."""
    total = float(weights.sum())
    return round(total) if math.isclose(total, round(total), rel_tol=1e-12) else total


def _consecutive_slices(sizes: dict[str, int], start: int) -> dict[str, slice]:
    """Lay parts of these sizes end to end, from ``start``."""
    slices = {}
    for key, size in sizes.items():
        slices[key] = slice(start, start + size)
        start += size
    return slices


class Layout(NamedTuple):
    """Where each parameter is in the vector of estimates, and what it is called.

    Attributes
    ----------
    slices : dict
        The place of each predictor's coefficients.
    names : list of str
        The names of all the coefficients, in order.
    written : dict
        Each predictor's names, with those of any collinear columns that were dropped.
    hidden : list of str
        The coefficients that a fit does not show: the intercept, beside absorbed factors.
    theta : dict
        The place of each latent term's parameters, after the coefficients.
    size : int
        The number of coefficients and thetas, which are the parameters that a search moves.
    effects : dict
        The place of each latent term's effects, after those ``size`` parameters.
    """

    slices: dict[str, slice]
    names: list[str]
    written: dict[str, list[str]]
    hidden: list[str]
    theta: dict[str, slice]
    size: int
    effects: dict[str, slice]

    def split(self, params: np.ndarray) -> dict[str, np.ndarray]:
        """Return each predictor's coefficients, from a vector of estimates or a stack of them."""
        return {name: params[..., span] for name, span in self.slices.items()}

    @property
    def dropped(self) -> list[str]:
        """The names of the columns that were dropped as collinear."""
        kept = set(self.names)
        return [name for names in self.written.values() for name in names if name not in kept]

    @property
    def shown(self) -> list[str]:
        """The names of the coefficients that a fit shows: the index of its ``params``."""
        return [
            name for names in self.written.values() for name in names if name not in self.hidden
        ]

    def label(self, values: np.ndarray) -> pd.Series:
        """Return a value for each coefficient that is shown, with NaN for the dropped ones."""
        series = pd.Series(values[: len(self.names)], index=self.names, copy=True)
        return series if self.shown == self.names else series.reindex(self.shown)

    def locate(self, j: int) -> tuple[str, int]:
        """Return the predictor of coefficient ``j``, and its column there."""
        return next((name, j - span.start) for name, span in self.slices.items() if j < span.stop)


@dataclass(frozen=True, eq=False)
class Design:
    """The matrices of a model on the complete rows of a table.

    Attributes
    ----------
    predictors : dict
        The fixed part of ``mu``, ``phi`` and ``psi``: each one's matrix and offset.
    labels : dict
        What the family calls each predictor.
    table : Table
    latent : dict
        The latent terms, by the names that users see.
    view : {"fitted", "typical", "new"}
        Whether the rows take their levels' fitted effects, effects of 0, or those of new levels.
        A smooth's effects are always the fitted ones.
    """

    predictors: dict[str, Predictor]
    labels: dict[str, str]
    table: Table
    latent: dict[str, LatentTerm] = field(default_factory=dict, kw_only=True)
    view: GroupView = field(default="fitted", kw_only=True)

    @cached_property
    def layout(self) -> Layout:
        """The place and the name of each parameter in a vector of estimates."""
        slices = {}
        names: list[str] = []
        written = {}
        for name, predictor in self.predictors.items():
            slices[name] = slice(len(names), len(names) + len(predictor.columns))
            names += [self.term_label(name, column) for column in predictor.columns]
            written_columns = predictor.written or predictor.columns
            written[name] = [self.term_label(name, column) for column in written_columns]

        theta_sizes = {key: len(term.lambda_derivatives) for key, term in self.latent.items()}
        effect_sizes = {key: term.shape[0] * term.shape[1] for key, term in self.latent.items()}
        size = len(names) + sum(theta_sizes.values())
        return Layout(
            slices,
            names,
            written,
            hidden=["Intercept"] if self.maximised else [],
            theta=_consecutive_slices(theta_sizes, start=len(names)),
            size=size,
            effects=_consecutive_slices(effect_sizes, start=size),
        )

    @cached_property
    def random(self) -> dict[str, LatentTerm]:
        """The latent terms that are integrated out."""
        return {key: term for key, term in self.latent.items() if term.is_random}

    @cached_property
    def maximised(self) -> dict[str, LatentTerm]:
        """The latent terms that are maximised over: fixed effects, though not coefficients."""
        return {key: term for key, term in self.latent.items() if not term.is_random}

    @cached_property
    def smooths(self) -> dict[str, Smooth]:
        """The latent terms that are smooths."""
        return {key: term for key, term in self.latent.items() if isinstance(term, Smooth)}

    @cached_property
    def structured(self) -> dict[str, LatentTerm]:
        """The smooths and the fields, whose effects do not fall into independent levels."""
        return {key: term for key, term in self.random.items() if key not in self.groups}

    @cached_property
    def by_level(self) -> dict[str, LatentTerm]:
        """The random terms whose effects belong to levels: the groups and the fields."""
        return {key: term for key, term in self.random.items() if not term.is_smooth}

    @cached_property
    def is_averaged(self) -> bool:
        """Whether some rows have effects that are unknown, and are to be averaged over."""
        if self.view == "typical":
            return False
        return any(self.view == "new" or term.has_unseen for term in self.by_level.values())

    @property
    def takes_effects(self) -> bool:
        """Whether the rows have the fitted effects of some latent term."""
        return self.view == "fitted" and bool(self.latent)

    @cached_property
    def unseen_fields(self) -> dict[str, KrigedField]:
        """The fields that these rows take at some times or places which were not fitted."""
        if self.view != "fitted":
            return {}
        return {
            key: term
            for key, term in self.latent.items()
            if isinstance(term, KrigedField) and term.has_unseen
        }

    def unseen_field_variance(self, params: np.ndarray) -> np.ndarray | float:
        """Return the variance of each row's log mean that the `unseen_fields` leave unknown."""
        theta = self.theta(params)
        return sum(term.unseen_variance(theta[key]) for key, term in self.unseen_fields.items())

    @cached_property
    def groups(self) -> dict[str, Grouping]:
        """The latent terms that are group effects."""
        return {key: term for key, term in self.latent.items() if isinstance(term, Grouping)}

    @cached_property
    def absorbed(self) -> dict[str, Absorbed]:
        """The absorbed factors, also where REML integrates them out."""
        return {key: term for key, term in self.latent.items() if isinstance(term, Absorbed)}

    def absorbed_in(self, name: str) -> dict[str, Absorbed]:
        """Return the absorbed factors of one predictor."""
        return {key: term for key, term in self.absorbed.items() if term.predictor == name}

    def theta(self, params: np.ndarray) -> dict[str, np.ndarray]:
        """Return each latent term's parameters, from a vector or a stack of them."""
        return {key: params[..., span] for key, span in self.layout.theta.items()}

    def effects(self, params: np.ndarray) -> dict[str, np.ndarray]:
        """Return each term's effects, levels by columns, from a vector or a stack of them.

        A vector may stop before the effects that it does not need.
        """
        return {
            key: params[..., span].reshape(*params.shape[:-1], *self.latent[key].shape)
            for key, span in self.layout.effects.items()
            if span.stop <= params.shape[-1]
        }

    def at(self, params: np.ndarray) -> RowParameters:
        """Evaluate the predictors at a vector of estimates, or at one for each draw.

        The result has the rows' bounds too. Where a predictor has effects that are unknown, as a
        new level's are, it also has their standard deviation, under the name from `sd_of`.
        """
        values = {
            name: self.predictors[name].at(coefficients)
            for name, coefficients in self.layout.split(params).items()
        }
        theta = self.theta(params)
        effects = self.effects(params)
        for key, term in self.latent.items():
            name = term.predictor
            unknown_variance = None
            if self.view == "fitted" or term.is_smooth:
                values[name] = values[name] + term.share(theta[key], effects[key])
                if term.has_unseen:
                    unknown_variance = term.unseen_variance(theta[key])
            elif self.view == "new":
                unknown_variance = term.variance(theta[key])
            if unknown_variance is not None:
                sd_so_far = values.get(sd_of(name), 0)
                values[sd_of(name)] = np.sqrt(sd_so_far**2 + unknown_variance)
        values["mu"] = np.broadcast_to(values["mu"], (*params.shape[:-1], self.table.size))
        return self.table.bounds | values

    def term_label(self, name: str, term: str) -> str:
        """Name a predictor's term as its coefficients are named: ``x``, ``phi`` or ``phi[x]``."""
        if name == "mu":
            return term
        predictor = self.predictors[name]
        is_constant = (predictor.written or predictor.columns) == ["Intercept"]
        if is_constant and term == "Intercept":
            return self.labels[name]
        return f"{self.labels[name]}[{term}]"

    def _row_fields(self, rows: np.ndarray | slice) -> dict[str, Any]:
        """Return some rows of each field that has rows, but the predictors and latent terms."""
        n_rows = len(self.predictors["mu"].offset[rows])
        return {"table": self.table.bare(rows, n_rows)}

    def take(self, rows: np.ndarray | slice) -> Self:
        """Return some of the rows, in any order and any number of times, without their labels."""
        predictors = {name: predictor.take(rows) for name, predictor in self.predictors.items()}
        latent = {key: term.take(rows) for key, term in self.latent.items()}
        return replace(self, predictors=predictors, latent=latent, **self._row_fields(rows))

    def replacing(self, name: str, predictor: Predictor) -> Self:
        """Return the design with another predictor under ``name``."""
        return replace(self, predictors=self.predictors | {name: predictor})

    def keeping(self, labels: dict[str, str]) -> Self:
        """Return the design with only the predictors in ``labels``, labelled as it says."""
        kept_terms = (term for term in self.latent.values() if term.predictor in labels)
        latent = {term.key(labels[term.predictor]): term for term in kept_terms}
        predictors = {name: self.predictors[name] for name in labels}
        return replace(self, predictors=predictors, labels=labels, latent=latent)

    def only(self, key: str) -> Self:
        """Return the design in which one latent term makes up the whole of its predictor.

        The predictor's other columns, its offset and all other latent terms are set to 0. A smooth
        keeps its unpenalised columns. The layout does not change.
        """
        term = self.latent[key]
        predictor = self.predictors[term.predictor]
        term_columns = predictor.terms.get(term.factor, []) if term.is_smooth else []
        is_of_term = np.isin(np.arange(len(predictor.columns)), term_columns)
        term_alone = replace(
            predictor, matrix=predictor.matrix * is_of_term, offset=0 * predictor.offset
        )
        latent = {
            other_key: other if other_key == key else replace(other, matrix=0 * other.matrix)
            for other_key, other in self.latent.items()
        }
        predictors = self.predictors | {term.predictor: term_alone}
        return replace(self, predictors=predictors, latent=latent)

    def without_latent(self, *names: str) -> Self:
        """Return the design without the latent terms of the named predictors; by default of all."""
        if not self.latent:
            return self
        if not names:
            return replace(self, latent={})
        latent = {key: term for key, term in self.latent.items() if term.predictor not in names}
        return replace(self, latent=latent)


@dataclass(frozen=True, eq=False)
class TrainingDesign(Design):
    """A design with its counts, and the positive weights that multiply their log-likelihoods.

    Whole weights are repeats. A row with any other weight is still one count, where counts are
    drawn or dealt out. A survey's weights are scaled to average 1.

    Attributes
    ----------
    response, weights : ndarray
        Each row's count y, and its weight.
    response_name : str
    log_factorial : ndarray
        Each row's log y!.
    nobs : float
        The sum of the weights, as `total_weight` gives it.
    nodes : int
        The number of quadrature nodes for each group effect; 1 is Laplace's approximation.
    zeros : str or None
        The argument that gave psi its formula: ``"hurdle"`` or ``"zero_inflation"``.
    reml : bool
        Whether the fixed effects of the mean are integrated out.
    is_survey : bool
        Whether the weights are inverse chances of being sampled.
    """

    response: np.ndarray
    response_name: str
    weights: np.ndarray
    log_factorial: np.ndarray
    nobs: float
    nodes: int = 1
    zeros: str | None = None
    reml: bool = False
    is_survey: bool = False

    def state(self) -> State:
        """Return the design as plain arrays, for an object that has no formulas."""
        predictors = {name: fields_of(predictor) for name, predictor in self.predictors.items()}
        return fields_of(self) | {"predictors": predictors, "table": fields_of(self.table)}

    @classmethod
    def from_state(cls, state: State) -> Self:
        """Build a design again from the plain arrays that `state` returned."""
        predictors = {name: Predictor(**fields) for name, fields in state["predictors"].items()}
        rebuilt: State = {"predictors": predictors, "table": Table(**state["table"])}
        return cls(**(state | rebuilt))

    @property
    def n_absorbed(self) -> int:
        """The degrees of freedom of the absorbed factors, beside the intercept."""
        return max(sum(term.n_parameters for term in self.absorbed.values()) - 1, 0)

    @property
    def n_fixed_effects(self) -> int:
        """The number of fixed effects in the mean: its coefficients, and any absorbed effects."""
        return len(self.predictors["mu"].columns) + self.n_absorbed

    @property
    def n_parameters(self) -> int:
        """The degrees of freedom of the whole model, which include no random effects."""
        return self.layout.size + self.n_absorbed

    @property
    def has_finite_effects(self) -> np.ndarray:
        """Whether no effect of a row is infinite; a single True if there are no latent terms."""
        return np.all([term.has_finite_effects for term in self.latent.values()], axis=0)

    def extremes(self) -> tuple[np.ndarray, np.ndarray]:
        """Tell which counts are the least that their rows allow, and which the greatest."""
        return self.table.extremes(self.response, has_hurdle=self.zeros == "hurdle")

    def identified(self) -> Self:
        """Return the design with any absorbed factors fitted to its present rows and counts."""
        if not self.absorbed:
            return self
        factors = absorption.identify(self.absorbed, *self.extremes())
        return replace(self, latent=self.latent | factors)

    def spans(self, name: str, columns: np.ndarray) -> bool:
        """Tell whether a predictor's columns and absorbed factors can give all of ``columns``."""
        return absorption.spans(self.absorbed_in(name), self.predictors[name], columns)

    @property
    def rank(self) -> int:
        """The number of directions in which the mean's fixed effects change these rows."""
        matrix = absorption.within(self.absorbed, unit_columns(self.predictors["mu"].matrix))
        return int(np.linalg.matrix_rank(matrix, absorption.ROUNDING / 100)) + self.n_absorbed

    def between_df(self, term: LatentTerm) -> int:
        """Return the degrees of freedom between a term's levels.

        They are the number of levels, less that of the fixed effects that are constant within each.
        A smooth has no levels, and gets the number of its penalised columns.
        """
        if term.is_smooth:
            return term.shape[1]
        matrix = self.predictors[term.predictor].matrix
        n_constant = sum(term.is_within(column) for column in matrix.T)
        for factor in self.absorbed_in(term.predictor).values():
            if term.is_within(factor.codes):
                n_constant += len(factor.levels) - 1
        return max(len(term.levels) - n_constant, 1)

    def spans_levels(self, name: str, codes: np.ndarray, column: np.ndarray | float = 1.0) -> bool:
        """Tell whether a predictor's fixed effects can give each level its own intercept.

        ``codes`` has each row's level. With a ``column``, ask the same of a slope in that column.
        """
        n_levels = codes.max() + 1
        if n_levels > len(self.predictors[name].columns) + self.n_absorbed:
            return False
        # Columns that can give one random set of effects can, almost surely, give every set.
        effects = np.random.default_rng(0).normal(size=n_levels)
        return self.spans(name, (effects[codes] * column)[:, None])

    def observing(self, counts: np.ndarray) -> Self:
        """Return the design with other counts."""
        return replace(self, response=counts.astype(float), log_factorial=gammaln(counts + 1.0))

    def weighing(self, weights: np.ndarray) -> Self:
        """Return the design with other weights."""
        return replace(self, weights=weights, nobs=total_weight(weights))

    def _row_fields(self, rows: np.ndarray | slice) -> dict[str, Any]:
        weights = self.weights[rows]
        return super()._row_fields(rows) | {
            "response": self.response[rows],
            "weights": weights,
            "log_factorial": self.log_factorial[rows],
            "nobs": total_weight(weights),
        }

    def part(self, rows: np.ndarray | slice, levels: slice) -> Self:
        """Return the ``rows`` that belong to some ``levels`` of the groups.

        Unlike those from `take`, the predictors keep the coordinates of the whole design.
        """
        predictors = {
            name: predictor.take_in_same_basis(rows) for name, predictor in self.predictors.items()
        }
        latent = {key: term.part(rows, levels) for key, term in self.latent.items()}
        return replace(self, predictors=predictors, latent=latent, **self._row_fields(rows))

    @cached_property
    def is_weighted(self) -> bool:
        """Whether any row stands for other than one observation."""
        return bool((self.weights != 1).any())

    @cached_property
    def is_repeated(self) -> bool:
        """Whether the weights are repeats: whole numbers, not all 1, and not a survey's."""
        return self.is_weighted and not self.is_survey and not (self.weights % 1).any()

    @property
    def repeats(self) -> np.ndarray:
        """The number of counts that each row holds."""
        if self.is_repeated:
            return self.weights.astype(np.int64)
        return np.ones(len(self.weights), np.int64)

    @property
    def n_counts(self) -> int:
        """The number of counts in all the rows."""
        return int(self.nobs) if self.is_repeated else len(self.weights)

    @property
    def has_weight_for_reml(self) -> bool:
        """Whether fractional weights leave an observation over, after the mean's fixed effects."""
        # Whole weights and a survey's always pass, as they add up to `n_counts`.
        return self.nobs >= min(self.n_fixed_effects + 1, self.n_counts)

    def require_likelihood(self, subject: str, instead: str) -> None:
        """Raise under a survey's weights, where what a fit maximises is not a likelihood.

        The message starts with the ``subject`` that needs one, and says what to do ``instead``.
        """
        if self.is_survey:
            raise ValueError(
                f"{subject} needs a likelihood, and with survey_weights= the weighted sum that a "
                f"fit maximises is not one. {instead}"
            )

    def describe_rows(self, rows: np.ndarray) -> str:
        """Describe a mask of rows, in words to follow the response's name; none for all rows."""
        rows = np.broadcast_to(rows, self.response.shape)
        return "" if rows.all() else f" {self.table.describe(rows, self.response_name)}"
