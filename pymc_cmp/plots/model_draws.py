"""A few of a posterior's draws, checked against the PyMC or Bambi model given with them."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_cmp import _compat
from pymc_cmp._messages import listing
from pymc_cmp._unfinished import only_finished
from pymc_cmp.distributions.replay import Replay
from pymc_cmp.regression import FittedCounts

OTHER_MODEL = "Pass the model that they came from."


def replay_of(model: Any, idata: Any) -> Replay:
    """Return evenly spaced draws, as many as a check can afford, ready to evaluate the model at."""
    if isinstance(idata, str):
        raise TypeError(f"Name the column with a keyword, as in x={idata!r}.")
    group = getattr(idata, "posterior", idata)
    group = group.to_dataset() if hasattr(group, "children") else group
    if (
        not isinstance(group, xr.Dataset)
        or not group.sizes.get("draw")
        or "chain" not in group.dims
    ):
        raise TypeError(
            "A PyMC or Bambi model needs its posterior, over chain and draw, as in "
            "plots.rootogram(model, idata)."
        )
    is_bambi = not isinstance(model, pm.Model)
    built = model.backend.model if is_bambi else model
    _check_names(built, group)
    group = only_finished(group, [x.name for x in built.free_RVs])
    shapes = {name: tuple(shape) for name, shape in built.eval_rv_shapes().items()}
    group = _thinned(group, FittedCounts.most_draws(_most_rows(built)))
    if is_bambi or group.attrs.get("modeling_interface") == "bambi":
        wanted = [x.name for x in built.free_RVs if not x.name.endswith("_offset")]
        if absent := [name for name in wanted if name not in group]:
            raise ValueError(f"The draws hold no {listing(absent)}. {OTHER_MODEL}")
        group = group.assign_attrs(modeling_interface="bambi")
    return Replay(_compat.as_posterior(_aligned(built, group, shapes)), model)


def _most_rows(model: pm.Model) -> int:
    values = [model.rvs_to_values[variable] for variable in model.observed_RVs]
    return max([1, *(int(x.size.eval(mode="FAST_COMPILE")) for x in values)])


def _thinned(group: xr.Dataset, most: int) -> xr.Dataset:
    """Return at most this many of the draws, as one chain."""
    size = group.sizes["chain"] * group.sizes["draw"]
    places = np.divmod(np.arange(0, size, -(-size // most)), group.sizes["draw"])
    chain, draw = (xr.DataArray(x[None], dims=("_chain", "_draw")) for x in places)
    group = group.drop_vars(["chain", "draw"], errors="ignore").isel(chain=chain, draw=draw)
    group = group.rename(_chain="chain", _draw="draw").transpose("chain", "draw", ...)
    return group.assign_coords(chain=[0], draw=np.arange(draw.size))


def _check_names(model: pm.Model, group: xr.Dataset) -> None:
    """Raise if the draws are of a larger model, at which a Poisson could still be evaluated."""
    own = {*model.named_vars, *(value.name for value in model.value_vars)}
    if extra := [name for name in group.data_vars if name not in own]:
        raise ValueError(
            f"These draws seem to be for another model: this one has no {listing(extra)}. "
            f"{OTHER_MODEL} If you added to them yourself, pass "
            f"idata.posterior[{[x.name for x in model.free_RVs if x.name in group]}]."
        )


def _aligned(model: pm.Model, group: xr.Dataset, shapes: dict[str, tuple[int, ...]]) -> xr.Dataset:
    """Put the labels in the model's order; raise if they or the shapes are not the model's."""
    for name in (x.name for x in model.free_RVs if x.name in group):
        held = group[name].shape[2:]
        if sorted(n for n in held if n != 1) != sorted(n for n in shapes[name] if n != 1):
            raise ValueError(
                f"These draws are for another model: their {name!r} has the shape {held}, where "
                f"this model's has {tuple(map(int, shapes[name]))}. {OTHER_MODEL}"
            )
        for dim in model.named_vars_to_dims.get(name, ()):
            if dim not in group.coords or not (own := model.coords.get(dim)):
                continue
            labels = group[dim].to_numpy().tolist()
            if labels == list(own):
                continue
            if len(set(labels)) == len(own) and set(labels) == set(own):
                group = group.sel({dim: list(own)})
            # Only text is compared: a sampler or a file may change the type of other labels.
            elif all(isinstance(x, str) for x in (*own, *labels)) and set(labels) != set(own):
                raise ValueError(
                    f"These draws are for another model: their {dim!r} and this model's differ in "
                    f"{listing(sorted(set(labels) ^ set(own)), 5)}. {OTHER_MODEL}"
                )
    return group
