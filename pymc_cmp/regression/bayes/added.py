"""The user's own tensors, added to a regression's predictors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorConstant, TensorVariable

from pymc_cmp._messages import suggestion
from pymc_cmp._private.pymc import MeasurableOp, support_point
from pymc_cmp.ops import as_float
from pymc_cmp.regression.bayes.coefficients import evaluate
from pymc_cmp.regression.data import on_rows
from pymc_cmp.regression.design import TrainingDesign


def read(add: Any, design: TrainingDesign, model: pm.Model) -> dict[str, TensorVariable]:
    """Check the argument ``add``, and return a scalar or a vector for each predictor in it."""
    if not isinstance(add := {} if add is None else add, Mapping):
        raise TypeError("add must name the predictor of each tensor, as in add={'mu': f}.")
    known = {label: name for name, label in design.labels.items()}
    found, rows = {}, design.table.size
    for key, term in add.items():
        if (name := key if key in design.labels else known.get(key)) is None:
            raise ValueError(f"The model has no predictor {key!r}. {suggestion(str(key), known)}")
        term = term.values if hasattr(getattr(term, "type", None), "dims") else term
        term = term.to_numpy() if isinstance(term, xr.DataArray) else term
        if isinstance(term, str):
            raise TypeError(f"add[{key!r}] must be a tensor or numbers. Write data[{term!r}].")
        if isinstance(term, pd.Series):
            term = on_rows(term, "added term", design.table.given_index, design.table.kept)
        found[name], own = as_float(term), set(model.basic_RVs)
        for x in ancestors([found[name]], blockers=own):
            if isinstance(x, TensorConstant) and x.type.shape == (rows,) and np.isnan(x.data).any():
                raise ValueError(f"add[{key!r}] has missing values. Drop their rows from the data.")
            if x not in own and isinstance(x.owner and x.owner.op, MeasurableOp):
                raise ValueError(
                    f"add[{key!r}] holds a random variable that is not of this model. Create it "
                    "inside `with pm.Model() as model:`, and call to_pymc(model, add=...)."
                )
        if (shape := tuple(evaluate(found[name].shape).tolist())) not in [(), (rows,)]:
            dropped = len(design.table.kept) - rows
            cause = f" ({dropped} were dropped: drop them from the data first)" * bool(dropped)
            raise ValueError(
                f"add[{key!r}] has the shape {shape}. It must be one number, or one for each of "
                f"the {rows} rows{cause}."
            )
    return found


def frozen(terms: Mapping[str, TensorVariable], model: pm.Model) -> dict[str, TensorVariable]:
    """Return the terms as functions of the model's variables alone, at today's data.

    The sampler's coordinates follow these. If they followed the data, PyMC would draw the
    coefficients afresh from their priors for new rows. It would do so too if they followed a
    variable that has a value for each row, so that is taken at its starting point.
    """
    variables, outputs = set(model.basic_RVs), list(terms.values())
    lengths = {x for x in model.dim_lengths.values() if isinstance(x, SharedVariable)}
    rows = {evaluate(x.shape).prod() for x in outputs if x.ndim}
    moving = {*model.data_vars, *(x for x in lengths if x.get_value().item() in rows)}
    held, blanks = {}, {}
    for x in ancestors(outputs, blockers=variables):
        if isinstance(x, SharedVariable):
            held[x] = pt.constant(x.get_value())
        elif x in variables and (x in model.observed_RVs or moving & set(ancestors([x]))):
            held[x] = pt.constant(evaluate(support_point(x)), dtype=x.dtype)
        elif x in variables:
            blanks[x] = x.type()
    # The variables stand aside, or cloning would copy them.
    apart = clone_replace(outputs, blanks | held)
    joined = graph_replace(apart, {blank: x for x, blank in blanks.items()}, strict=False)
    return dict(zip(terms, joined, strict=True))
