"""Named predictors on a set of rows, and the one layout of their parameters.

The names are ``mu``, for log mu or log lam; ``phi``, for the family's dispersion; and ``psi``, for
the logit of the count part's probability.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import gammaln

from pymc_cmp._storage import State, fields_of
from pymc_cmp.regression.design.predictor import Predictor
from pymc_cmp.regression.design.table import Table

RowParameters = dict[str, np.ndarray]
"""The value of each predictor and bound. The arrays broadcast, with the rows on their last axis."""


class Layout(NamedTuple):
    """Each predictor's slice of the parameter vector, and each parameter's name.

    ``written`` has each predictor's names, with those of any collinear columns that were dropped.
    """

    slices: dict[str, slice]
    names: list[str]
    written: dict[str, list[str]]

    def split(self, params: np.ndarray) -> dict[str, np.ndarray]:
        """Cut the last axis into each predictor's part."""
        return {name: params[..., span] for name, span in self.slices.items()}

    @property
    def dropped(self) -> list[str]:
        """The names of the collinear columns."""
        names = set(self.names)
        return [name for part in self.written.values() for name in part if name not in names]

    def label(self, values: np.ndarray) -> pd.Series:
        """Return a value for each parameter by name, with NaN for the dropped ones."""
        series = pd.Series(values, index=self.names, copy=True)
        every = [name for part in self.written.values() for name in part]
        return series if len(every) == len(self.names) else series.reindex(every)

    def locate(self, j: int) -> tuple[str, int]:
        """Return the predictor of parameter ``j``, and its column there."""
        return next((name, j - s.start) for name, s in self.slices.items() if j < s.stop)


@dataclass(frozen=True, eq=False)
class Design:
    """The predictors on the complete rows of a table, and what a family calls each of them."""

    predictors: dict[str, Predictor]
    labels: dict[str, str]
    table: Table

    @cached_property
    def layout(self) -> Layout:
        """The mean's columns under their own names, then ``phi`` or ``phi[<column>]``."""
        slices, names, written = {}, list[str](), {}
        for name, predictor in self.predictors.items():
            slices[name] = slice(len(names), len(names) + len(predictor.columns))
            label, every = self.labels[name], predictor.written or predictor.columns
            form = "{1}" if name == "mu" else "{0}" if every == ["Intercept"] else "{0}[{1}]"
            names += [form.format(label, column) for column in predictor.columns]
            written[name] = [form.format(label, column) for column in every]
        return Layout(slices, names, written)

    def at(self, params: np.ndarray) -> RowParameters:
        """Evaluate the predictors at a vector of parameters, or at one for each draw."""
        at = {name: self.predictors[name].at(x) for name, x in self.layout.split(params).items()}
        return (
            self.table.bounds
            | at
            | {"mu": np.broadcast_to(at["mu"], (*params.shape[:-1], self.table.size))}
        )

    def replacing(self, name: str, predictor: Predictor) -> Self:
        """Return the design with another predictor under ``name``."""
        return replace(self, predictors=self.predictors | {name: predictor})

    def keeping(self, labels: dict[str, str]) -> Self:
        """Return the design with only these predictors, under these labels."""
        return replace(self, predictors={k: self.predictors[k] for k in labels}, labels=labels)


@dataclass(frozen=True, eq=False)
class TrainingDesign(Design):
    """A design with its counts, and their frequency weights, which are all positive."""

    response: np.ndarray
    response_name: str
    weights: np.ndarray
    log_factorial: np.ndarray
    nobs: int  # The sum of the weights.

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

    def observing(self, counts: np.ndarray) -> Self:
        """Return the design with other counts."""
        return replace(self, response=counts.astype(float), log_factorial=gammaln(counts + 1.0))

    @property
    def is_weighted(self) -> bool:
        """Whether any row stands for other than one observation."""
        return self.nobs != len(self.response)

    def where(self, rows: np.ndarray) -> str:
        """Describe some of the rows, to follow the response's name; empty if they are all."""
        rows = np.broadcast_to(rows, self.response.shape)
        return "" if rows.all() else f" {self.table.describe(rows, self.response_name)}"
