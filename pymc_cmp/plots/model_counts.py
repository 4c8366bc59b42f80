"""The counts of a PyMC or Bambi model, beside the distribution that its posterior gives them."""

from __future__ import annotations

import copy
import re
import sys
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import PartialObservedRV
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_cmp._messages import listing, suggestion, warn
from pymc_cmp.distributions.discovery import inlined, is_marginalised
from pymc_cmp.distributions.named_dims import positional
from pymc_cmp.distributions.observed import is_count
from pymc_cmp.distributions.weighted import WeightedRV
from pymc_cmp.plots import likelihoods
from pymc_cmp.plots.likelihoods import Known, Rows, Simulated, Summed, evaluate
from pymc_cmp.plots.model_draws import OTHER_MODEL, replay_of
from pymc_cmp.regression import CENSORED, Counts, FittedCounts, Moments, on_rows

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from pymc_cmp._typing import InferenceResult
    from pymc_cmp.plots._types import Model


def is_model(subject: object) -> bool:
    """Tell whether this is a PyMC or a Bambi model, without importing Bambi."""
    bambi_model_type = getattr(sys.modules.get("bambi"), "Model", ())
    return isinstance(subject, (pm.Model, bambi_model_type))


class ModelCounts(FittedCounts):
    """One observed variable of a model, with its present data. Its elements are the rows."""

    def __init__(self, model: Model, idata: InferenceResult, var_name: str | None) -> None:
        self._bambi = None if isinstance(model, pm.Model) else model
        if self._bambi and not model.backend:
            model = copy.copy(model)  # The user's own model stays unbuilt.
            model.build()
            self._bambi = model
        replay = replay_of(model, idata)
        self._replay = replay

        # Find the variable of the counts, inside any wrapper for missing values or weights.
        self.response_name, observed = _choose(replay.model, var_name)
        variable = positional(observed, replay.model)
        is_partial = isinstance(observed.owner.op, PartialObservedRV)
        if is_partial:
            variable = observed.owner.inputs[0]
        weights = pt.ones(())
        if isinstance(variable.owner.op, WeightedRV):
            variable, weights = variable.owner.inputs
        _check_discrete(variable, self.response_name)
        [[counts, weights]] = evaluate(replay, [observed, weights], 1)
        _check_counts(counts, observed, replay.model, idata)
        self.response = counts.ravel().astype(float)
        self.weights = weights * np.ones(counts.size)
        self._present = self._find_present(observed, counts.shape)
        rows = Rows(counts.shape, np.arange(counts.size), self.response)
        if is_partial:
            rows = Rows(self._present.shape, np.flatnonzero(self._present), self.response)
        was_marginalised = is_marginalised(variable)
        if was_marginalised:
            variable = _as_written(variable, replay.model, self.response_name)
        try:
            self._likelihood, title = self._read(variable, rows, was_marginalised)
        except (AssertionError, IndexError, ValueError) as error:
            raise ValueError(
                f"The model cannot be evaluated at these draws ({str(error).splitlines()[0]}). "
                f"{OTHER_MODEL} After pm.set_data, the counts must have as many rows as the rest."
            ) from error
        self.title = f"{title} posterior"
        if isinstance(self._likelihood, Simulated):
            self.title += ", by simulation"
        if self._bambi:
            self._follow_bambi(self._bambi)

    def _read(
        self, variable: TensorVariable, rows: Rows, was_marginalised: bool
    ) -> tuple[Known | Summed | Simulated, str]:
        """Return the best way to the variable's probabilities, and the name of its distribution."""
        if was_marginalised:
            simulated = Simulated(variable, self._replay, rows, is_dear=True)
            return simulated, f"marginalised {_name(variable)}"
        title = _title(variable)
        recognised = likelihoods.recognise(variable)
        if recognised is not None:
            return Known(recognised, self._replay, rows), title or recognised.family.title
        if self._bambi:  # A weighted response has a logp that is not that of one count.
            variable = likelihoods.unwrapped(variable)
        title = title or _name(variable)
        try:
            return Summed(variable, self._replay, rows), title
        except NotImplementedError:
            try:
                return Simulated(variable, self._replay, rows), title
            except NotImplementedError:
                raise TypeError(
                    f"{self.response_name!r} has no logp that sums to 1 over the counts of each "
                    "row, and cannot be drawn from. Give its CustomDist a random function."
                ) from None

    def _find_present(self, observed: TensorVariable, shape: tuple[int, ...]) -> np.ndarray:
        """Tell which elements were observed, in the shape of the user's array."""
        model = self._replay.model
        name = self.response_name
        if observed.name == name:
            return np.ones(shape, bool)
        # PyMC joins an observed half and an unobserved one. Mark them with 1 and 0.
        unobserved = model[f"{name}_unobserved"]
        marks = {
            observed: pt.full(observed.shape, 1, observed.dtype),
            unobserved: pt.full(unobserved.shape, 0, unobserved.dtype),
        }
        [[marked]] = evaluate(self._replay, [graph_replace(model[name], marks)], 1)
        return marked == 1

    def _follow_bambi(self, model: Model) -> None:
        """Take the weights and the censoring that Bambi keeps in its response."""
        from pymc_cmp._private import bambi as internals

        term = internals.response(model)
        kind = internals.kind(term)
        if kind == "weighted":
            self.weights = np.asarray(internals.fitted_values(term), float)[:, 1]
            if not is_count(self.weights).all():
                raise ValueError(
                    f"The checks take weights as repeated rows, so those of {term.name!r} must be "
                    "whole numbers."
                )
        elif kind == "censored":
            codes = internals.fitted_values(term)[:, 1]
            y = self.response
            # Bambi bounds only the censored rows, though the bound held for the others too.
            lower_role, upper_role = CENSORED
            sides = [(lower_role, internals.LEFT, y.min()), (upper_role, internals.RIGHT, y.max())]
            for role, code, end in sides:
                is_censored = codes == code
                if not is_censored.any():
                    continue
                if isinstance(self._likelihood, Known) and (is_censored == (y == end)).all():
                    self._likelihood.at[role] = np.array([[end]])
                else:
                    warn(
                        f"{term.name!r} does not say where its other rows would have been "
                        "censored, so the expected frequencies, means and dispersion are off. "
                        "Rely on pit, and on residuals against normal quantiles."
                    )

    def log_mass(self, lower: Counts, upper: Counts, cost: int = 1) -> np.ndarray:
        """Return each row's log P(lower <= Y <= upper), averaged over the draws."""
        return self._likelihood.log_mass(lower, upper, cost)

    @cached_property
    def _moments(self) -> Moments:
        return self._likelihood.moments()

    def moments(self) -> Moments:
        """Return the moments, draws by rows."""
        return self._moments

    def covariate(self, name: str) -> pd.Series:
        """Return a column of Bambi's data, or a ``pm.Data``, or a dimension's labels."""
        model = self._replay.model
        shape = self._present.shape
        if self._bambi:
            data = self._bambi.data
            if name not in data:
                raise ValueError(f"The data have no column {name!r}. {suggestion(name, data)}")
            return self.by_row(data[name])
        dims = model.named_vars_to_dims.get(self.response_name, ())
        choices = [x.name for x in model.data_vars] + [d for d in dims if model.coords.get(d)]
        if name not in choices:
            raise ValueError(
                f"The model has no pm.Data or dimension {name!r}. Pass the values themselves as x. "
                + (suggestion(name, choices) if choices else "")
            )
        if model.named_vars.get(name) in model.data_vars:
            values = model[name].eval()
            value_dims = model.named_vars_to_dims.get(name, ())
        else:
            values = pd.Index(model.coords[name], tupleize_cols=False).to_numpy()
            value_dims = (name,)
        if value_dims and None not in value_dims and set(value_dims) <= set(dims):
            # Put the axes in the response's order, with one of length 1 for each that is absent.
            values = values.transpose(np.argsort([dims.index(dim) for dim in value_dims]))
            values = values[tuple(slice(None) if dim in value_dims else None for dim in dims)]
        does_broadcast = values.ndim == len(shape) and all(
            length in (1, full) for length, full in zip(values.shape, shape, strict=True)
        )
        if does_broadcast:
            values = np.broadcast_to(values, shape)
        return self.by_row(values).rename(name)

    def by_row(self, values: ArrayLike) -> pd.Series:
        """Return the user's values as a column; they may include the rows with missing counts."""
        present = self._present
        if self._bambi:
            data = self._bambi.data
            kept = np.ones(len(data), bool)
            if len(data) > len(self.response):  # It has the rows that dropna=True left out.
                # Whatever could be a column's name in the formula: text in backticks, or a word.
                used = set(re.findall(r"(?<=`)[^`]+(?=`)|[\w.]+", self._bambi.formula.main))
                kept = data[[column for column in data if column in used]].notna().all(axis=1)
            return super().by_row(on_rows(values, "x", data.index, np.asarray(kept)))
        if isinstance(values, pd.Series) and present.ndim == 1:
            values = self._by_label(values)
        if np.shape(values) not in (present.shape, (present.size,)):
            return super().by_row(values)
        if np.ndim(values) != 1:
            return super().by_row(np.asarray(values)[present])
        return super().by_row(pd.Series(values)[present.ravel()])

    def _by_label(self, values: pd.Series) -> pd.Series:
        """Follow the labels of the response's dimension, if a Series has them all."""
        model = self._replay.model
        [dim] = model.named_vars_to_dims.get(self.response_name) or [None]
        labels = pd.Index(model.coords.get(dim) or (), tupleize_cols=False)
        if labels.empty or not (values.index.is_unique and labels.isin(values.index).all()):
            return values
        if labels.equals(pd.RangeIndex(len(values))) and not labels.equals(values.index):
            warn(f"x is paired with {dim!r} by its index. To pair by position, pass an array.")
        return values.reindex(labels)


def _choose(model: pm.Model, var_name: str | None) -> tuple[str, TensorVariable]:
    """Return an observed variable, and the name that the user gave it."""
    observed = {}
    for variable in model.observed_RVs:
        stem = variable.name.removesuffix("_observed")  # PyMC splits one with missing values.
        observed[stem if f"{stem}_unobserved" in model.named_vars else variable.name] = variable
    if not observed:
        raise ValueError(
            "The model has no observed variable to check. A likelihood in a pm.Potential cannot "
            "be read: declare the counts with observed=."
        )
    if var_name is None and len(observed) > 1:
        raise ValueError(f"The model observes {listing(observed, 20)}. Choose one with var_name=.")
    name = next(iter(observed)) if var_name is None else var_name
    if name not in observed:
        raise ValueError(f"The model does not observe {name!r}. {suggestion(str(name), observed)}")
    return name, observed[name]


def _as_written(variable: TensorVariable, model: pm.Model, name: str) -> TensorVariable:
    """Return a marginalised variable as it was written, so that a draw includes what was removed.

    Its node also has an output for each other variable that depends on what was removed. If it
    depends on one of those, a simulation would have to draw what was removed given that one.
    """
    others = {x: x.name for x in model.basic_RVs if x is not variable and x.owner is variable.owner}
    while is_marginalised(variable):
        node = variable.owner
        written = dict(zip(node.outputs, inlined(node), strict=True))
        others = {written.get(x, x): other_name for x, other_name in others.items()}
        variable = written[variable]
    used = set(ancestors([variable]))
    parents = [other_name for x, other_name in others.items() if x in used]
    if parents:
        raise ValueError(
            f"{name!r} cannot be simulated from this model: it depends on {listing(parents)}, and "
            "that on a marginalised variable. If the latter is discrete, recover its draws with "
            "pymc-extras, and pass them with the model as it was before marginalize()."
        )
    return variable


def _check_discrete(variable: TensorVariable, name: str) -> None:
    """Raise unless a variable has a distribution over whole numbers."""
    while isinstance(variable.owner.op, pm.Censored.rv_type):  # Its bounds can make it a float.
        variable = variable.owner.inputs[0]
    if not variable.dtype.startswith(("int", "uint")):
        raise ValueError(
            f"These checks are for counts, but {name!r} has a continuous distribution. If it is a "
            "CustomDist of counts, give it dtype='int64'."
        )


def _check_counts(
    counts: np.ndarray, variable: TensorVariable, model: pm.Model, idata: InferenceResult
) -> None:
    """Raise unless these are counts, and are the ones that ``idata`` was sampled for.

    Counts in a ``pm.Data`` may differ from those, as ``pm.set_data`` can change them.
    """
    if not counts.size or not is_count(counts).all():
        raise ValueError(f"The observed values of {variable.name!r} must be counts (0, 1, 2, ...).")
    sampled = getattr(idata, "observed_data", {})
    is_fixed = isinstance(model.rvs_to_values[variable], pt.TensorConstant)
    sampled_counts = sampled.get(variable.name, counts)
    if is_fixed and not np.array_equal(np.ravel(sampled_counts), counts.ravel()):
        raise ValueError(f"These draws are for other counts of {variable.name!r}. {OTHER_MODEL}")


def _name(variable: TensorVariable) -> str:
    """Return the name of a variable's distribution."""
    return type(variable.owner.op).__name__.removesuffix("RV").removeprefix("CustomDist_")


def _title(variable: TensorVariable) -> str | None:
    """Return the title of a hurdle variable, or None for any other.

    `likelihoods.recognise` builds a hurdle by truncating and then inflating, so its family's own
    title would say that.
    """
    op = variable.owner.op
    if isinstance(op, pm.Censored.rv_type):
        uncensored = _title(variable.owner.inputs[0])
        return f"censored {uncensored}" if uncensored else None
    if getattr(op, "prefix", None) == "Hurdle":
        return f"hurdle {op.name.removeprefix('Hurdle')}"
    return None
