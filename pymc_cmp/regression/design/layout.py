"""Named predictors on a set of rows, and the one layout of their parameters.

The names are ``mu``, for log mu or log lam; ``phi``, for the family's dispersion; and ``psi``, for
the logit of the count part's probability.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import gammaln

from pymc_cmp._storage import State, fields_of
from pymc_cmp.regression.data.table import Table
from pymc_cmp.regression.formula.predictor import Predictor
from pymc_cmp.regression.terms import Absorbed, Grouping, GroupView, LatentTerm
from pymc_cmp.regression.terms.absorbed import ROUNDING, demean, identify
from pymc_cmp.regression.terms.field import KrigedField
from pymc_cmp.regression.terms.smooth import Smooth

RowParameters = dict[str, np.ndarray]
"""The value of each predictor and bound. The arrays broadcast, with the rows on their last axis."""


def sd_of(name: str) -> str:
    """Name the standard deviation of the part of a predictor that is unknown."""
    return f"sd of {name}"


def at_rows(at: RowParameters, rows: np.ndarray) -> RowParameters:
    """Select rows by their places. Any value but mu's that all share stays single."""
    return {k: x if x.size == 1 and k != "mu" else x[rows] for k, x in at.items()}


def total_weight(weights: np.ndarray) -> float:
    """Return the sum of some weights: an ``int``, if it is whole but for rounding."""
    total = float(weights.sum())
    return round(total) if math.isclose(total, round(total), rel_tol=1e-12) else total


class Layout(NamedTuple):
    """Each predictor's slice of the parameter vector, and each parameter's name.

    ``written`` has each predictor's names, with those of any collinear columns that were dropped.
    The intercept beside absorbed factors is ``hidden``. After the coefficients comes the ``theta``
    of each latent term, which completes the ``size`` parameters that a search moves. A vector of
    estimates goes on with the ``effects``.
    """

    slices: dict[str, slice]
    names: list[str]
    written: dict[str, list[str]]
    hidden: list[str]
    theta: dict[str, slice]
    size: int
    effects: dict[str, slice]

    def split(self, params: np.ndarray) -> dict[str, np.ndarray]:
        """Cut the last axis into each predictor's part."""
        return {name: params[..., span] for name, span in self.slices.items()}

    @property
    def dropped(self) -> list[str]:
        """The names of the collinear columns."""
        names = set(self.names)
        return [name for part in self.written.values() for name in part if name not in names]

    @property
    def shown(self) -> list[str]:
        """The index of a fit's ``params``."""
        return [name for part in self.written.values() for name in part if name not in self.hidden]

    def label(self, values: np.ndarray) -> pd.Series:
        """Return a value for each coefficient that is shown, with NaN for the dropped ones."""
        series = pd.Series(values[: len(self.names)], index=self.names, copy=True)
        return series if self.shown == self.names else series.reindex(self.shown)

    def locate(self, j: int) -> tuple[str, int]:
        """Return the predictor of parameter ``j``, and its column there."""
        return next((name, j - s.start) for name, s in self.slices.items() if j < s.stop)


@dataclass(frozen=True, eq=False)
class Design:
    """The predictors on the complete rows of a table, and what a family calls each of them.

    ``latent`` holds the latent terms by the names that users see, and ``view`` says how these
    rows take them.
    """

    predictors: dict[str, Predictor]
    labels: dict[str, str]
    table: Table
    latent: dict[str, LatentTerm] = field(default_factory=dict, kw_only=True)
    view: GroupView = field(default="fitted", kw_only=True)

    @cached_property
    def layout(self) -> Layout:
        """The mean's columns under their own names, then ``phi`` or ``phi[<column>]``."""
        slices, names, written = {}, list[str](), {}
        for name, predictor in self.predictors.items():
            slices[name] = slice(len(names), len(names) + len(predictor.columns))
            names += [self.term_label(name, column) for column in predictor.columns]
            written[name] = [
                self.term_label(name, x) for x in predictor.written or predictor.columns
            ]
        theta, effects, end = {}, {}, len(names)
        for key, term in self.latent.items():
            theta[key] = slice(end, end := end + len(term.lambda_derivatives))
        size, hidden = end, ["Intercept"] * self.maximised
        for key, term in self.latent.items():
            effects[key] = slice(end, end := end + term.shape[0] * term.shape[1])
        return Layout(slices, names, written, hidden, theta, size, effects)

    @cached_property
    def random(self) -> dict[str, LatentTerm]:
        """The latent terms that are integrated out."""
        return {key: term for key, term in self.latent.items() if term.is_random}

    @cached_property
    def smooths(self) -> dict[str, Smooth]:
        """Those that are smooths."""
        return {key: term for key, term in self.latent.items() if isinstance(term, Smooth)}

    @cached_property
    def structured(self) -> dict[str, LatentTerm]:
        """The smooths and the fields, whose effects do not fall into independent levels."""
        return {key: term for key, term in self.random.items() if key not in self.groups}

    @cached_property
    def by_level(self) -> dict[str, LatentTerm]:
        """The other random ones, whose effects belong to levels: groups and fields."""
        return {key: term for key, term in self.random.items() if not term.is_smooth}

    @cached_property
    def is_averaged(self) -> bool:
        """Whether some rows have effects that are unknown, and are to be averaged over."""
        terms = self.by_level.values() if self.view != "typical" else ()
        return any(self.view == "new" or term.has_unseen for term in terms)

    @property
    def takes_effects(self) -> bool:
        """Whether the rows have the fitted effects of some latent term."""
        return self.view == "fitted" and bool(self.latent)

    @cached_property
    def unseen_fields(self) -> dict[str, KrigedField]:
        """The fields that these rows take at some times or places which were not fitted."""
        fields = {key: x for key, x in self.latent.items() if isinstance(x, KrigedField)}
        return {key: x for key, x in fields.items() if self.view == "fitted" and x.has_unseen}

    def unseen_field_variance(self, params: np.ndarray) -> np.ndarray | float:
        """Return the variance that those leave in each row's log mean, given the fitted effects."""
        theta = self.theta(params)
        return sum(field.unseen_variance(theta[key]) for key, field in self.unseen_fields.items())

    @cached_property
    def groups(self) -> dict[str, Grouping]:
        """Those that are group effects."""
        return {key: term for key, term in self.latent.items() if isinstance(term, Grouping)}

    @cached_property
    def absorbed(self) -> dict[str, Absorbed]:
        """The absorbed factors."""
        return {key: term for key, term in self.latent.items() if isinstance(term, Absorbed)}

    @cached_property
    def maximised(self) -> bool:
        """Whether any latent term is maximised over."""
        return len(self.random) < len(self.latent)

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

        For new levels the result has the sd of their effects too, under the name from `sd_of`.
        """
        at = {name: self.predictors[name].at(x) for name, x in self.layout.split(params).items()}
        theta, effects = self.theta(params), self.effects(params)
        for key, term in self.latent.items():
            name, is_fitted = term.predictor, self.view == "fitted" or term.is_smooth
            if is_fitted:
                at[name] = at[name] + term.share(theta[key], effects[key])
            if term.has_unseen if is_fitted else self.view == "new":
                variance = (term.unseen_variance if is_fitted else term.variance)(theta[key])
                at[sd_of(name)] = np.sqrt(at.get(sd_of(name), 0) ** 2 + variance)
        at["mu"] = np.broadcast_to(at["mu"], (*params.shape[:-1], self.table.size))
        return self.table.bounds | at

    def term_label(self, name: str, term: str) -> str:
        """Name a predictor's term as its coefficients are named: ``x``, ``phi`` or ``phi[x]``."""
        predictor = self.predictors[name]
        is_alone = term == "Intercept" and (predictor.written or predictor.columns) == [term]
        return term if name == "mu" else self.labels[name] + ("" if is_alone else f"[{term}]")

    def _of_rows(self, rows: np.ndarray | slice) -> dict[str, Any]:
        return {"table": self.table.bare(rows, len(self.predictors["mu"].offset[rows]))}

    def take(self, rows: np.ndarray | slice) -> Self:
        """Return some of the rows, in any order and any number of times, without their labels."""
        predictors = {name: p.take(rows) for name, p in self.predictors.items()}
        latent = {key: term.take(rows) for key, term in self.latent.items()}
        return replace(self, predictors=predictors, latent=latent, **self._of_rows(rows))

    def replacing(self, name: str, predictor: Predictor) -> Self:
        """Return the design with another predictor under ``name``."""
        return replace(self, predictors=self.predictors | {name: predictor})

    def keeping(self, labels: dict[str, str]) -> Self:
        """Return the design with only these predictors, under these labels."""
        kept = (term for term in self.latent.values() if term.predictor in labels)
        latent = {term.key(labels[term.predictor]): term for term in kept}
        predictors = {name: self.predictors[name] for name in labels}
        return replace(self, predictors=predictors, labels=labels, latent=latent)

    def only(self, key: str) -> Self:
        """Return the design in which a latent term, with its coefficients, is all its predictor."""
        term = self.latent[key]
        predictor = self.predictors[term.predictor]
        kept = predictor.terms.get(term.factor, []) if term.is_smooth else []
        matrix = predictor.matrix * np.isin(np.arange(len(predictor.columns)), kept)
        alone = replace(predictor, matrix=matrix, offset=0 * predictor.offset)
        predictors = self.predictors | {term.predictor: alone}
        latent = {
            k: x if k == key else replace(x, matrix=0 * x.matrix) for k, x in self.latent.items()
        }
        return replace(self, predictors=predictors, latent=latent)

    def without_latent(self, *names: str) -> Self:
        """Return the design with no latent terms on these predictors, or on any."""
        latent = {key: x for key, x in self.latent.items() if names and x.predictor not in names}
        return replace(self, latent=latent) if self.latent else self


@dataclass(frozen=True, eq=False)
class TrainingDesign(Design):
    """A design with its counts, and the positive weights that multiply their log-likelihoods.

    Whole weights are repeats. A row with any other weight is still one count, where counts are
    drawn or dealt out. A survey's weights are scaled to average 1.
    """

    response: np.ndarray
    response_name: str
    weights: np.ndarray
    log_factorial: np.ndarray
    nobs: float  # The sum of the weights, as `total_weight` gives it.
    nodes: int = 1  # Of the quadrature over each group effect; 1 is Laplace's approximation.
    zeros: str | None = None  # The argument that gave psi its formula.
    reml: bool = False  # Whether the fixed effects of the mean are integrated out.
    is_survey: bool = False  # Whether the weights are inverse chances of being sampled.

    def state(self) -> State:
        """Return the design as plain arrays, for an object that has no formulas."""
        predictors = {name: fields_of(predictor) for name, predictor in self.predictors.items()}
        return fields_of(self) | {"predictors": predictors, "table": fields_of(self.table)}

    @classmethod
    def from_state(cls, state: State) -> Self:
        """Build it again."""
        predictors = {name: Predictor(**fields) for name, fields in state["predictors"].items()}
        built: State = {"predictors": predictors, "table": Table(**state["table"])}
        return cls(**state | built)

    @property
    def n_absorbed(self) -> int:
        """The degrees of freedom of the absorbed factors, beside the intercept."""
        return max(sum(term.n_parameters for term in self.absorbed.values()) - 1, 0)

    @property
    def n_parameters(self) -> int:
        """The degrees of freedom of the whole model, which include no random effects."""
        return self.layout.size + self.n_absorbed

    def extremes(self) -> tuple[np.ndarray, np.ndarray]:
        """Tell which counts would lose nothing as mu went to 0, and which as it grew."""
        return self.table.extremes(self.response, self.zeros == "hurdle")

    def identified(self) -> Self:
        """Return the design with any absorbed factors fitted to its present rows and counts."""
        if not self.absorbed:
            return self
        return replace(self, latent=self.latent | identify(self.absorbed, *self.extremes()))

    def spans(self, name: str, columns: np.ndarray) -> bool:
        """Whether a predictor's coefficients and absorbed factors can give each of some columns."""
        predictor = self.predictors[name]
        if name != "mu" or not self.absorbed:
            return predictor.spans(columns)
        within = demean(self.absorbed, np.hstack([predictor.basis.q, columns]))[1]
        own, rest = np.hsplit(within, [len(predictor.columns)])
        residuals = rest - own @ np.linalg.lstsq(own, rest)[0]
        return bool((np.abs(residuals) <= ROUNDING * np.abs(columns).max(axis=0) + 1e-12).all())

    @property
    def rank(self) -> int:
        """The number of directions in which the mean's fixed effects change these rows."""
        matrix = self.predictors["mu"].matrix
        unit = matrix / np.linalg.norm(matrix, axis=0).clip(1e-300)
        within = demean(self.absorbed, unit)[1] if self.absorbed else unit
        return int(np.linalg.matrix_rank(within, ROUNDING / 100)) + self.n_absorbed

    def between_df(self, term: LatentTerm) -> int:
        """Count a term's levels, less the fixed effects that are constant within each."""
        if term.is_smooth:
            return term.shape[1]
        steady = sum(map(term.is_within, self.predictors[term.predictor].matrix.T))
        absorbed = (x for x in self.absorbed.values() if x.predictor == term.predictor)
        steady += sum(len(x.levels) - 1 for x in absorbed if term.is_within(x.codes))
        return max(len(term.levels) - steady, 1)

    def spans_levels(self, name: str, codes: np.ndarray, column: Any = 1.0) -> bool:
        """Whether they can give each level an intercept, or a slope in a column."""
        if (levels := codes.max() + 1) > len(self.predictors[name].columns) + self.n_absorbed:
            return False
        effects = np.random.default_rng(0).normal(size=levels)  # To span these is to span any.
        return self.spans(name, (effects[codes] * column)[:, None])

    def observing(self, counts: np.ndarray) -> Self:
        """Return the design with other counts."""
        return replace(self, response=counts.astype(float), log_factorial=gammaln(counts + 1.0))

    def weighing(self, weights: np.ndarray) -> Self:
        """Return the design with other weights."""
        return replace(self, weights=weights, nobs=total_weight(weights))

    def _of_rows(self, rows: np.ndarray | slice) -> dict[str, Any]:
        own = {name: getattr(self, name)[rows] for name in ("response", "weights", "log_factorial")}
        return super()._of_rows(rows) | own | {"nobs": total_weight(own["weights"])}

    def part(self, rows: np.ndarray | slice, levels: slice) -> Self:
        """Return the rows of some levels of the groups, in the coordinates of all the rows."""
        predictors = {name: p.part(rows) for name, p in self.predictors.items()}
        latent = {key: term.part(rows, levels) for key, term in self.latent.items()}
        return replace(self, predictors=predictors, latent=latent, **self._of_rows(rows))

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
        """Whether fractions add up to more than the observations that the mean's terms take."""
        n_fixed = len(self.predictors["mu"].columns) + self.n_absorbed
        return self.nobs >= min(n_fixed + 1, self.n_counts)

    def require_likelihood(self, subject: str, instead: str) -> None:
        """Raise under a survey's weights, where what a fit maximises is not a likelihood."""
        if self.is_survey:
            raise ValueError(
                f"{subject} needs a likelihood, and with survey_weights= the weighted sum that a "
                f"fit maximises is not one. {instead}"
            )

    def where(self, rows: np.ndarray) -> str:
        """Describe some of the rows, to follow the response's name; empty if they are all."""
        rows = np.broadcast_to(rows, self.response.shape)
        return "" if rows.all() else f" {self.table.describe(rows, self.response_name)}"
