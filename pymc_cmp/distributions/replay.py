"""Evaluate parts of a model's graph at the draws, or the point, that a user holds."""

import gc
import math
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.graph import Variable, ancestors

from pymc_cmp._private.pymc import (
    MinibatchRandomVariable,
    remove_minibatched_nodes,
    replace_rvs_by_values,
)
from pymc_cmp._unfinished import only_finished

_SAMPLE_DIMS = ("chain", "draw", "sample")
# Draws are thinned to about this many cells, a second or two of work, but never to so few that one
# in a hundred could not be seen.
_MOST_CELLS, _FEWEST_DRAWS = 20_000_000, 100


def thinning(draws: int, cells: int) -> int:
    """Return the step between the draws to use, if each has this many cells."""
    return max(1, min(math.ceil(draws * cells / _MOST_CELLS), draws // _FEWEST_DRAWS))


class Replay:
    """Values of a model's variables, from draws or a point.

    Attributes
    ----------
    model : pymc.Model
    size : int
        The number of draws; 1 for a point.
    diverged : bool
        Whether the sampler reported any divergence.
    """

    def __init__(self, values: Any, model: Any) -> None:
        bambi = model if hasattr(model, "backend") else None
        model = pm.modelcontext(getattr(bambi.backend, "model", bambi) if bambi else model)
        if not isinstance(model, pm.Model):
            raise TypeError(
                f"model must be a pm.Model or a built Bambi model, not {type(model).__name__}. "
                "For a CMPRegression, pass its to_pymc()."
            )
        is_batched = any(isinstance(v.owner.op, MinibatchRandomVariable) for v in model.basic_RVs)
        self.model = remove_minibatched_nodes(model) if is_batched else model
        values = only_finished(values, [x.name for x in model.free_RVs])
        statistics = getattr(values, "sample_stats", {})
        self.diverged = "diverging" in statistics and bool(statistics["diverging"].any())
        group = getattr(values, "posterior", getattr(values, "prior", values))
        self._from_bambi = getattr(group, "attrs", {}).get("modeling_interface") == "bambi"
        if self._from_bambi:
            group = _with_parameters(values, group, bambi or _bambi_model_of(model))
        self._values = getattr(group, "data_vars", group)
        if not isinstance(self._values, Mapping):
            raise TypeError(
                "Expected what pm.sample or pm.find_MAP returns, or one group of draws such as "
                f"idata.prior, not {type(values).__name__}."
            )
        sizes = getattr(group, "sizes", {})
        self._sizes = {dim: sizes[dim] for dim in _SAMPLE_DIMS if dim in sizes}
        self.size = math.prod(self._sizes.values())
        if not self.size:
            raise ValueError("There are no draws to check.")

    def compile(self, outputs: list[Variable]) -> None:
        """Prepare to evaluate these expressions of the model's variables."""
        inputs, graphs = self.bind(outputs)
        self._function = pytensor.function(inputs, graphs, allow_input_downcast=True)

    def bind(self, outputs: list[Variable]) -> tuple[list[Variable], list[Variable]]:
        """Return the inputs that `values` will fill, and these expressions in terms of them."""
        # A stored deterministic may predate pm.set_data, so it is the second choice.
        for deterministics in (self._from_bambi, True):
            graphs, inputs = self._substitute(outputs, deterministics)
            if not (missing := [x.name for x in inputs if x.name not in self._values]):
                break
        else:
            raise ValueError(
                f"There are no values for {', '.join(map(repr, missing))}. Pass what pm.sample or "
                "pm.find_MAP returned for this model."
            )
        self._arrays = [self._array(x) for x in inputs]
        return inputs, graphs

    def values(self, draw: int) -> list[np.ndarray]:
        """Return one draw of the inputs that were last bound."""
        index = np.unravel_index(draw, tuple(self._sizes.values()))
        return [np.asarray(array[index]) for array in self._arrays]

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

    def _substitute(
        self, outputs: list[Variable], deterministics: bool
    ) -> tuple[list[Variable], list[Variable]]:
        """Put named inputs in place of the model's variables; return the graphs and the inputs."""
        model, inputs, transforms = self.model, {}, {}
        for variable in model.free_RVs:
            value = model.rvs_to_values[variable]
            if variable.name not in self._values and value.name in self._values:
                inputs[variable] = value.type(value.name)
                transforms[variable] = model.rvs_to_transforms[variable]
            else:
                inputs[variable] = variable.type(variable.name)
        if deterministics:
            inputs |= {v: v.type(v.name) for v in model.deterministics if v.name in self._values}
        data = {variable: model.rvs_to_values[variable] for variable in model.observed_RVs}
        graphs = replace_rvs_by_values(
            outputs, rvs_to_values=inputs | data, rvs_to_transforms=transforms
        )
        used = set(ancestors(graphs))
        return graphs, [x for x in inputs.values() if x in used]

    def _array(self, variable: Variable) -> np.ndarray:
        """Return a variable's values, with the draws' axes first and the rest in its own order."""
        values = self._values[variable.name]
        if hasattr(values, "dims"):
            own = self.model.named_vars_to_dims.get(variable.name, ())
            values = values.expand_dims(
                {d: n for d, n in self._sizes.items() if d not in values.dims}
            )
            values = values.transpose(
                *self._sizes, *(own if set(own) <= set(values.dims) else ()), ...
            )
        return np.asarray(values)


def _bambi_model_of(model: pm.Model) -> Any:
    """Return the Bambi model that built a PyMC model, which keeps no link back to it."""
    kind = getattr(sys.modules.get("bambi"), "Model", None)
    built = (x for x in gc.get_objects() if kind in type(x).__mro__ and x.backend)
    return next((x for x in built if x.backend.model is model), None)


def _with_parameters(idata: Any, group: Any, bambi: Any) -> Any:
    """Return Bambi's draws with each row's mu and phi.

    Bambi shifts the intercepts after sampling, so that its own PyMC model would misread them.
    """
    if bambi is not None and hasattr(idata, "posterior"):
        step = thinning(group.sizes["chain"] * group.sizes["draw"], len(bambi.data))
        idata = idata.isel(draw=slice(None, None, step))
        return bambi.predict(idata, kind="response_params", inplace=False).posterior
    if not {"mu", "lam"} & set(group.data_vars):
        raise ValueError(
            "Only Bambi can read its own draws. Pass all that its fit() returned, and the Bambi "
            "model itself: check_edge(idata, model)."
        )
    return group
