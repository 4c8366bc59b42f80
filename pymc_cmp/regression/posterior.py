"""How a posterior is labelled, and what its draws say about a set of rows."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_cmp import kernel
from pymc_cmp.kernel import Parametrisation
from pymc_cmp.regression import diagnostics
from pymc_cmp.regression.design import Design, TrainingDesign
from pymc_cmp.regression.likelihood import edge_margin
from pymc_cmp.regression.messages import listing, suggestion, warn
from pymc_cmp.regression.prediction import approximate_mean
from pymc_cmp.regression.predictor import Predictor

_TAKEN = {"beta", "phi", "term", "dispersion_term", "obs", "observation", "chain", "draw", "sample"}
# Draws are processed in blocks of about this many cells, to keep the kernel's scratch space small.
_BLOCK = 500_000
# A posterior leans on CMPmu's edge if this share of its draws do.
_LEANING_SHARE = 0.01


def dimension(name: str, predictor: Predictor) -> str | None:
    """Return the dimension of ``beta`` or ``phi``; None for a phi with no formula."""
    if name == "beta":
        return "term"
    return None if predictor.columns == ["Intercept"] else "dispersion_term"


def response_variable(design: TrainingDesign) -> str:
    """Return the response's name, changed only if PyMC or netCDF could not hold it."""
    name = design.response_name.replace("/", "_").replace(":", "_").strip()
    return f"{name}_observed" if name in _TAKEN or name.endswith("__") else name


def row_labels(design: Design) -> np.ndarray:
    """Label the fitted rows, or all new ones: by their index if it will do, or else by position."""
    index = design.given_index
    rows = design.kept if isinstance(design, TrainingDesign) else slice(None)
    kind = index.inferred_type if index.is_unique else None
    if kind in ("integer", "string") and not index.hasnans:
        return np.array(index.tolist())[rows]
    return np.arange(len(index))[rows]


class Draws:
    """Draws of a regression's parameters, checked against its design and family.

    Attributes
    ----------
    params : ndarray
        One draw a row, in the order of ``design.names``.
    """

    def __init__(self, idata: Any, design: TrainingDesign, family: Parametrisation) -> None:
        self.family = family
        group = getattr(idata, "posterior", idata)
        if not hasattr(group, "data_vars"):
            raise TypeError(
                "Expected what sample() returns, or one group of draws such as idata.prior, not "
                f"{type(idata).__name__}."
            )
        if (drawn_for := group.attrs.get("family", family.name)) != family.name:
            raise ValueError(f"These draws are for {drawn_for}, but the model is {family.name}.")
        predictors = {"beta": design.mean, "phi": design.dispersion}
        for name in predictors:
            if name in group.data_vars and not predictors[name].columns:
                raise ValueError(f"These draws are for another model: this one has no {name!r}.")
        blocks = [_block(group, name, p) for name, p in predictors.items() if p.columns]
        self._template = blocks[0].isel(column=0, drop=True)
        blocks = [block.transpose(*self._template.dims, "column") for block in blocks]
        self.params = np.hstack([b.to_numpy().reshape(self._template.size, -1) for b in blocks])

    def spaced(self, limit: int) -> np.ndarray:
        """Return at most ``limit`` rows of `params`, evenly spaced."""
        return self.params[:: -(-len(self.params) // limit)]

    def _blocks(self, design: Design) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        size = 1 + _BLOCK // max(len(design.frame), 1)
        for start in range(0, len(self.params), size):
            rows = slice(start, start + size)
            yield rows, *predictors(design, self.params[rows])

    def _label(self, values: np.ndarray, name: str, dim: str, labels: Any) -> xr.DataArray:
        template = self._template
        shaped = values.reshape(*template.shape, len(labels))
        result = xr.DataArray(shaped, template.coords, (*template.dims, dim), name)
        return result.assign_coords({dim: labels})

    def log_likelihood(self, design: TrainingDesign) -> xr.DataArray:
        """Return the log-probability of each observation under each draw."""
        values = np.empty((len(self.params), len(design.response)))
        for rows, eta, phi in self._blocks(design):
            values[rows] = kernel.log_pmf(
                self.family, design.response, eta, phi, log_factorial=design.log_factorial
            )[0]
        name = response_variable(design)
        if design.nobs == len(design.response):
            return self._label(values, name, "obs", row_labels(design))
        # Cross-validation must leave out one observation, not all that a row stands for.
        values = np.repeat(values, design.weights.astype(int), axis=1)
        return self._label(values, name, "observation", np.arange(design.nobs))

    def predict(self, design: Design, which: str, name: str, seed: Any = None) -> xr.DataArray:
        """Return a count, a moment or a parameter for each row under each draw."""
        family, rng = self.family, np.random.default_rng(seed)
        quantities = {
            "count": lambda eta, phi: kernel.draw(rng, family, eta, phi, warn=False),
            "mean": lambda eta, phi: kernel.describe(family, eta, phi).mean,
            "var": lambda eta, phi: kernel.describe(family, eta, phi).variance,
            "mu": lambda eta, phi: approximate_mean(family, eta, phi),
            "phi": lambda eta, phi: phi,
        }
        if which not in quantities:
            raise ValueError(f"There is no which={which!r}. {suggestion(str(which), quantities)}")
        shape = len(self.params), len(design.frame)
        values = np.empty(shape, np.int64 if which == "count" else float)
        past_edge = np.zeros(shape[1], bool)
        for rows, eta, phi in self._blocks(design):
            values[rows] = quantities[which](eta, phi)
            if family == Parametrisation.CMPmu and which not in ("mu", "phi"):
                past_edge |= (edge_margin(eta, phi) <= 0).any(axis=0)
        if past_edge.any():
            warn(
                f"In rows {listing(design.index[past_edge], 5)}, some draws are past the edge of "
                f"CMPmu and give {'a count of 0' if which == 'count' else 'NaN'}. CMPmu needs "
                "mu > (1 - nu) / (2 nu); family='CMPmean' has no such edge."
            )
        if not (isinstance(design, TrainingDesign) or design.kept.all()):
            values = design.spread(values.T).T
        return self._label(values, name if which == "count" else which, "obs", row_labels(design))

    def edge_problem(self, design: TrainingDesign) -> str | None:
        """Return a warning's text if the draws lean on CMPmu's edge, or mu is not their mean."""
        if self.family != Parametrisation.CMPmu:
            return None
        eta, phi = predictors(design, self.spaced(200))
        nearest = pd.Series(edge_margin(eta, phi).min(axis=1))
        draw = nearest.index[nearest == nearest.quantile(_LEANING_SHARE, "higher")][0]
        leaning = diagnostics.edge_problem(self.family, eta[draw], phi[draw])
        if leaning and "leans" in leaning:
            return leaning
        return diagnostics.edge_problem(self.family, eta.mean(axis=0), phi.mean(axis=0))


def predictors(design: Design, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return eta and phi with a row for each draw; phi has one column if the rows share it."""
    beta, gamma = np.split(params, [len(design.mean.columns)], axis=1)
    rows = slice(1 if design.dispersion.is_shared else None)
    return (
        beta @ design.mean.matrix.T + design.mean.offset,
        gamma @ design.dispersion.matrix[rows].T + design.dispersion.offset[rows],
    )


def _block(group: Any, name: str, predictor: Predictor) -> xr.DataArray:
    """Return a variable's draws over a dimension "column", in the predictor's order."""
    if name not in group.data_vars:
        raise ValueError(
            f"The draws hold no {name!r}. Pass what this model's sample() returned, or one group "
            "of draws such as idata.prior."
        )
    draws, dim = group[name], dimension(name, predictor)
    held = [d for d in ("term", "dispersion_term") if d in draws.dims]
    terms = draws[held[0]].to_numpy().tolist() if held else ["Intercept"]
    if held != ([dim] if dim else []) or set(terms) != set(predictor.columns):
        raise ValueError(
            f"These draws are for another model: their {name!r} has the terms {listing(terms)}, "
            f"where this model has {listing(predictor.columns)}."
        )
    if not dim:
        return draws.expand_dims("column")
    return draws.sel({dim: predictor.columns}).drop_vars(dim).rename({dim: "column"})
