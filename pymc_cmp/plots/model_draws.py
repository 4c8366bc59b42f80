"""A few of a posterior's draws, checked against the PyMC or Bambi model given with them."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_cmp import _compat
from pymc_cmp._messages import listing
from pymc_cmp._unfinished import only_finished
from pymc_cmp.distributions.replay import Replay
from pymc_cmp.regression import FittedCounts

if TYPE_CHECKING:
    from pymc_cmp._typing import InferenceResult
    from pymc_cmp.plots._types import Model

OTHER_MODEL = "Pass the model that they came from."


def replay_of(model: Model, idata: InferenceResult) -> Replay:
    """Return evenly spaced draws, as many as a check can afford, ready to evaluate the model at."""
    if isinstance(idata, str):
        raise TypeError(f"Name the column with a keyword, as in x={idata!r}.")
    group: Any = getattr(idata, "posterior", idata)  # Whatever the user gave, until it is checked
    if hasattr(group, "children"):  # A node of a DataTree
        group = group.to_dataset()
    has_draws = isinstance(group, xr.Dataset) and group.sizes.get("draw") and "chain" in group.dims
    if not has_draws:
        raise TypeError(
            "A PyMC or Bambi model needs its posterior, over chain and draw, as in "
            "plots.rootogram(model, idata)."
        )
    is_bambi = not isinstance(model, pm.Model)
    built = model.backend.model if is_bambi else model
    _check_names(built, group)
    group = only_finished(group, [rv.name for rv in built.free_RVs])
    shapes = {name: tuple(shape) for name, shape in built.eval_rv_shapes().items()}
    group = _thinned(group, FittedCounts.most_draws(_most_rows(built)))
    if is_bambi or group.attrs.get("modeling_interface") == "bambi":
        # Bambi leaves the offsets of its group effects out of a posterior.
        wanted = [rv.name for rv in built.free_RVs if not rv.name.endswith("_offset")]
        if absent := [name for name in wanted if name not in group]:
            raise ValueError(f"The draws hold no {listing(absent)}. {OTHER_MODEL}")
        group = group.assign_attrs(modeling_interface="bambi")
    return Replay(_compat.as_posterior(_aligned(built, group, shapes)), model)


def _most_rows(model: pm.Model) -> int:
    """Return the size of the model's largest observed variable."""
    values = [model.rvs_to_values[variable] for variable in model.observed_RVs]
    return max([1, *(int(x.size.eval(mode="FAST_COMPILE")) for x in values)])


def _thinned(group: xr.Dataset, most: int) -> xr.Dataset:
    """Return at most this many of the draws, as one chain."""
    size = group.sizes["chain"] * group.sizes["draw"]
    chains, draws = np.divmod(np.arange(0, size, math.ceil(size / most)), group.sizes["draw"])
    chain = xr.DataArray(chains[None], dims=("_chain", "_draw"))
    draw = xr.DataArray(draws[None], dims=("_chain", "_draw"))
    group = group.drop_vars(["chain", "draw"], errors="ignore").isel(chain=chain, draw=draw)
    group = group.rename(_chain="chain", _draw="draw").transpose("chain", "draw", ...)
    return group.assign_coords(chain=[0], draw=np.arange(draw.size))


def _check_names(model: pm.Model, group: xr.Dataset) -> None:
    """Raise if the draws have variables that the model lacks.

    Nothing else would fail: a Poisson model can be evaluated at a COM-Poisson's draws.
    """
    model_names = {*model.named_vars, *(value.name for value in model.value_vars)}
    if extra := [name for name in group.data_vars if name not in model_names]:
        raise ValueError(
            f"These draws seem to be for another model: this one has no {listing(extra)}. "
            f"{OTHER_MODEL} If you added to them yourself, pass "
            f"idata.posterior[{[rv.name for rv in model.free_RVs if rv.name in group]}]."
        )


def _aligned(model: pm.Model, group: xr.Dataset, shapes: dict[str, tuple[int, ...]]) -> xr.Dataset:
    """Put the labels in the model's order; raise if they or the shapes are not the model's."""
    for name in (rv.name for rv in model.free_RVs if rv.name in group):
        drawn_shape = group[name].shape[2:]
        if sorted(n for n in drawn_shape if n != 1) != sorted(n for n in shapes[name] if n != 1):
            raise ValueError(
                f"These draws are for another model: their {name!r} has the shape {drawn_shape}, "
                f"where this model's has {tuple(map(int, shapes[name]))}. {OTHER_MODEL}"
            )
        for dim in model.named_vars_to_dims.get(name, ()):
            model_labels = model.coords.get(dim)
            if dim not in group.coords or not model_labels:
                continue
            labels = group[dim].to_numpy().tolist()
            if labels == list(model_labels):
                continue
            # Only text is compared: a sampler or a file may change the type of other labels.
            are_text = all(isinstance(label, str) for label in (*model_labels, *labels))
            if len(set(labels)) == len(model_labels) and set(labels) == set(model_labels):
                group = group.sel({dim: list(model_labels)})
            elif are_text and set(labels) != set(model_labels):
                raise ValueError(
                    f"These draws are for another model: their {dim!r} and this model's differ in "
                    f"{listing(sorted(set(labels) ^ set(model_labels)), 5)}. {OTHER_MODEL}"
                )
    return group
