"""Evaluate parts of a model's graph at the draws, or the point, that a user holds."""

import math
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from numpy.typing import ArrayLike
from pytensor.graph import Variable, ancestors

from pymc_cmp._private.pymc import (
    MinibatchRandomVariable,
    remove_minibatched_nodes,
    replace_rvs_by_values,
)
from pymc_cmp._typing import InferenceResult
from pymc_cmp._unfinished import only_finished

if TYPE_CHECKING:
    import bambi

DrawsOrPoint: TypeAlias = "InferenceResult | xr.Dataset | Mapping[str, ArrayLike]"
"""What ``pm.sample`` or ``pm.find_MAP`` returns, or one group of draws."""

_SAMPLE_DIMS = ("chain", "draw", "sample")
# Draws are thinned to about this many cells (draws times rows), which is a second or two of work.
_MOST_CELLS = 20_000_000
# With fewer draws than this, an event in one draw of a hundred could not be seen.
_FEWEST_DRAWS = 100


def thinning(draws: int, cells: int) -> int:
    """Return the step between the draws to use, if each draw has this many cells."""
    affordable_step = math.ceil(draws * cells / _MOST_CELLS)
    return max(1, min(affordable_step, draws // _FEWEST_DRAWS))


class Replay:
    """Values of a model's variables, from draws or a point.

    Either `compile` some expressions and evaluate them `at` each draw, or `bind` them and compile
    the result yourself, to be called with each draw's `values`.

    Parameters
    ----------
    values : InferenceData, DataTree, Dataset or dict
    model : pymc.Model, bambi.Model or None
        None stands for the model whose context is open.

    Attributes
    ----------
    model : pymc.Model
    size : int
        The number of draws; 1 for a point.
    diverged : bool
        Whether the sampler reported any divergence.
    """

    def __init__(self, values: DrawsOrPoint, model: "pm.Model | bambi.Model | None") -> None:
        bambi_model = model if hasattr(model, "backend") else None
        pymc_model = _pymc_model_of(model)
        self.model = _without_minibatches(pymc_model)

        values = only_finished(values, [variable.name for variable in pymc_model.free_RVs])
        statistics = getattr(values, "sample_stats", {})
        self.diverged = "diverging" in statistics and bool(statistics["diverging"].any())

        # A group of draws, or else a point. Whatever else was given is refused below.
        group: Any = getattr(values, "posterior", getattr(values, "prior", values))
        self._is_from_bambi = getattr(group, "attrs", {}).get("modeling_interface") == "bambi"
        if self._is_from_bambi:
            bambi_model = bambi_model or _bambi_model_of(pymc_model)
            group = _with_row_parameters(values, group, bambi_model)
        by_name = getattr(group, "data_vars", group)
        if not isinstance(by_name, Mapping):
            raise TypeError(
                "Expected what pm.sample or pm.find_MAP returns, or one group of draws such as "
                f"idata.prior, not {type(values).__name__}."
            )
        self._by_name = by_name

        sizes = getattr(group, "sizes", {})
        self._sample_sizes = {dim: sizes[dim] for dim in _SAMPLE_DIMS if dim in sizes}
        self.size = math.prod(self._sample_sizes.values())
        if not self.size:
            raise ValueError("There are no draws to check.")

    def compile(self, outputs: list[Variable]) -> None:
        """Prepare `at` to evaluate these expressions of the model's variables."""
        inputs, graphs = self.bind(outputs)
        self._function = pytensor.function(inputs, graphs, allow_input_downcast=True)

    def at(self, draw: int) -> list[np.ndarray]:
        """Evaluate the compiled expressions at one draw."""
        try:
            with np.errstate(all="ignore"):
                return self._function(*self.values(draw))
        except (AssertionError, IndexError, TypeError, ValueError) as error:
            raise ValueError(
                "These values do not have the shapes of this model's variables. Pass the model "
                "that they came from, with data of the same size."
            ) from error

    def bind(self, outputs: list[Variable]) -> tuple[list[Variable], list[Variable]]:
        """Return the inputs that `values` will fill, and the expressions in terms of those."""
        # A stored deterministic may predate pm.set_data, so it is the second choice. But Bambi's
        # draws can be read only through their deterministics: see `_with_row_parameters`.
        inputs, graphs = self._substitute(outputs, use_deterministics=self._is_from_bambi)
        if self._names_without_values(inputs):
            inputs, graphs = self._substitute(outputs, use_deterministics=True)
        missing = self._names_without_values(inputs)
        if missing:
            raise ValueError(
                f"There are no values for {', '.join(map(repr, missing))}. Pass what pm.sample or "
                "pm.find_MAP returned for this model."
            )
        self._bound_arrays = [self._array_of(variable) for variable in inputs]
        return inputs, graphs

    def values(self, draw: int) -> list[np.ndarray]:
        """Return one draw of the inputs that were last bound."""
        index = np.unravel_index(draw, tuple(self._sample_sizes.values()))
        return [np.asarray(array[index]) for array in self._bound_arrays]

    def _names_without_values(self, inputs: list[Variable]) -> list[str]:
        return [variable.name for variable in inputs if variable.name not in self._by_name]

    def _substitute(
        self, outputs: list[Variable], use_deterministics: bool
    ) -> tuple[list[Variable], list[Variable]]:
        """Put named inputs in place of the model's variables; return the inputs and the graphs."""
        model = self.model
        inputs = {}
        transforms = {}
        for variable in model.free_RVs:
            transformed = model.rvs_to_values[variable]
            # The values may be only on the sampler's scale, under a name such as sigma_log__.
            if variable.name not in self._by_name and transformed.name in self._by_name:
                inputs[variable] = transformed.type(transformed.name)
                transforms[variable] = model.rvs_to_transforms[variable]
            else:
                inputs[variable] = variable.type(variable.name)
        if use_deterministics:
            for variable in model.deterministics:
                if variable.name in self._by_name:
                    inputs[variable] = variable.type(variable.name)
        data = {variable: model.rvs_to_values[variable] for variable in model.observed_RVs}
        graphs = replace_rvs_by_values(
            outputs, rvs_to_values=inputs | data, rvs_to_transforms=transforms
        )
        used = set(ancestors(graphs))
        return [variable for variable in inputs.values() if variable in used], graphs

    def _array_of(self, variable: Variable) -> np.ndarray:
        """Return a variable's values: the draws' axes first, and the rest in the model's order."""
        values = self._by_name[variable.name]
        if not hasattr(values, "dims"):
            return np.asarray(values)
        absent = {dim: size for dim, size in self._sample_sizes.items() if dim not in values.dims}
        values = values.expand_dims(absent)
        model_dims = self.model.named_vars_to_dims.get(variable.name, ())
        if not set(model_dims) <= set(values.dims):
            model_dims = ()
        return np.asarray(values.transpose(*self._sample_sizes, *model_dims, ...))


def _pymc_model_of(model: "pm.Model | bambi.Model | None") -> pm.Model:
    """Return the PyMC model that is given, or that Bambi has built, or whose context is open."""
    backend = getattr(model, "backend", None)
    model = pm.modelcontext(getattr(backend, "model", model))
    if not isinstance(model, pm.Model):
        raise TypeError(
            f"model must be a pm.Model or a built Bambi model, not {type(model).__name__}. "
            "For a CMPRegression, pass its to_pymc()."
        )
    return model


def _without_minibatches(model: pm.Model) -> pm.Model:
    """Return a model that has all its rows, in place of one that takes a few at random."""
    ops = (variable.owner.op for variable in model.basic_RVs)
    if any(isinstance(op, MinibatchRandomVariable) for op in ops):
        return remove_minibatched_nodes(model)
    return model


def _bambi_model_of(model: pm.Model) -> "bambi.Model | None":
    """Return the Bambi model that built a PyMC model, if there is one in this process."""
    if sys.modules.get("bambi") is None:
        return None
    from pymc_cmp._private.bambi import model_that_built

    return model_that_built(model)


def _with_row_parameters(
    idata: InferenceResult, group: xr.Dataset, bambi_model: "bambi.Model | None"
) -> xr.Dataset:
    """Return Bambi's draws, in a group of ``idata``, together with each row's mu and phi.

    Bambi shifts the intercepts after sampling, so that its own PyMC model would misread them.
    """
    if bambi_model is not None and hasattr(idata, "posterior"):
        step = thinning(group.sizes["chain"] * group.sizes["draw"], len(bambi_model.data))
        thinned = idata.isel(draw=slice(None, None, step))
        return bambi_model.predict(thinned, kind="response_params", inplace=False).posterior
    if "mu" not in group.data_vars and "lam" not in group.data_vars:
        raise ValueError(
            "Only Bambi can read its own draws. Pass all that its fit() returned, and the Bambi "
            "model itself: check_edge(idata, model)."
        )
    return group
