"""The user's own tensors, added to a regression's predictors."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.compile import SharedVariable
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorConstant, TensorVariable

from pymc_cmp._messages import suggestion
from pymc_cmp._private.pymc import support_point
from pymc_cmp.ops import as_float
from pymc_cmp.regression.bayes.arrays import evaluate
from pymc_cmp.regression.bayes.priors.given import is_random_variable
from pymc_cmp.regression.data import on_rows
from pymc_cmp.regression.design import TrainingDesign

AddArgument: TypeAlias = Mapping[str, TensorVariable | ArrayLike] | None
"""The argument ``add`` of ``to_pymc``."""


def read(add: AddArgument, design: TrainingDesign, model: pm.Model) -> dict[str, TensorVariable]:
    """Check the argument ``add``, and return a scalar or a vector for each predictor in it."""
    if add is None:
        return {}
    if not isinstance(add, Mapping):
        raise TypeError("add must name the predictor of each tensor, as in add={'mu': f}.")
    by_label = {label: name for name, label in design.labels.items()}
    terms = {}
    for key, given in add.items():
        name = key if key in design.labels else by_label.get(key)
        if name is None:
            hint = suggestion(str(key), by_label)
            raise ValueError(f"The model has no predictor {key!r}. {hint}")
        terms[name] = _as_tensor(given, key, design)
        _check_sources(terms[name], key, design, model)
        _check_shape(terms[name], key, design)
    return terms


def _as_tensor(term: TensorVariable, key: str, design: TrainingDesign) -> TensorVariable:
    if hasattr(getattr(term, "type", None), "dims"):  # It is a tensor of pymc.dims.
        term = term.values
    if isinstance(term, xr.DataArray):
        term = term.to_numpy()
    if isinstance(term, str):
        raise TypeError(f"add[{key!r}] must be a tensor or numbers. Write data[{term!r}].")
    if isinstance(term, pd.Series):
        term = on_rows(term, "added term", design.table.given_index, design.table.kept)
    return as_float(term)


def _check_sources(term: TensorVariable, key: str, design: TrainingDesign, model: pm.Model) -> None:
    """Raise if a term is made from missing values, or from another model's variable."""
    variables = set(model.basic_RVs)
    for source in ancestors([term], blockers=variables):
        is_column = isinstance(source, TensorConstant) and source.type.shape == (design.table.size,)
        if is_column and np.isnan(source.data).any():
            raise ValueError(f"add[{key!r}] has missing values. Drop their rows from the data.")
        if source not in variables and is_random_variable(source):
            raise ValueError(
                f"add[{key!r}] holds a random variable that is not of this model. Create it "
                "inside `with pm.Model() as model:`, and call to_pymc(model, add=...)."
            )


def _check_shape(term: TensorVariable, key: str, design: TrainingDesign) -> None:
    n_rows = design.table.size
    shape = tuple(evaluate(term.shape).tolist())
    if shape in [(), (n_rows,)]:
        return
    n_dropped = len(design.table.kept) - n_rows
    cause = f" ({n_dropped} were dropped: drop them from the data first)" if n_dropped else ""
    raise ValueError(
        f"add[{key!r}] has the shape {shape}. It must be one number, or one for each of "
        f"the {n_rows} rows{cause}."
    )


def frozen(terms: Mapping[str, TensorVariable], model: pm.Model) -> dict[str, TensorVariable]:
    """Return the terms as functions of the model's variables alone, at today's data.

    The sampler's coordinates follow these. If they followed the data, PyMC would draw the
    coefficients afresh from their priors for new rows. It would do so too if they followed a
    variable that has a value for each row, so that is taken at its starting point.
    """
    if not terms:
        return {}
    outputs = list(terms.values())
    variables = set(model.basic_RVs)
    of_rows = _changing_with_rows(outputs, model)
    constants = {}
    placeholders = {}
    for source in ancestors(outputs, blockers=variables):
        if isinstance(source, SharedVariable):
            constants[source] = pt.constant(source.get_value())
        elif source not in variables:
            continue
        elif source in model.observed_RVs or of_rows & set(ancestors([source])):
            constants[source] = pt.constant(evaluate(support_point(source)), dtype=source.dtype)
        else:
            placeholders[source] = source.type()

    # The variables stand aside while the graph is cloned, or it would copy them too.
    cloned = clone_replace(outputs, placeholders | constants)
    originals = {placeholder: variable for variable, placeholder in placeholders.items()}
    return dict(zip(terms, graph_replace(cloned, originals, strict=False), strict=True))


def _changing_with_rows(terms: list[TensorVariable], model: pm.Model) -> set[SharedVariable]:
    """Return what new rows would change: the model's data, and any dimension as long as a term."""
    term_lengths = {evaluate(term.shape).prod() for term in terms if term.ndim}
    lengths = [
        length
        for length in model.dim_lengths.values()
        if isinstance(length, SharedVariable) and length.get_value().item() in term_lengths
    ]
    return {*model.data_vars, *lengths}
