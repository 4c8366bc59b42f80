"""Leave out the draws that a sampler never made.

After an interruption nutpie fills each chain with NaN up to the length of the longest, and so does
xarray when it joins runs of different lengths.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from pymc_cmp import _compat
from pymc_cmp._messages import counted, warn

_SAMPLE_DIMENSIONS = ("chain", "draw", "sample")


def finished_places(draws: xr.Dataset, variables: Iterable[str]) -> dict[str, np.ndarray] | None:
    """Return the most chains and draws in which no variable is NaN; None if that is all of them.

    As in ``pm.sample``, short chains are given up if that keeps more draws in the others.
    """
    dims = [dim for dim in _SAMPLE_DIMENSIONS if dim in draws.sizes]
    is_finished = xr.Variable(dims, np.ones([draws.sizes[dim] for dim in dims], bool))
    for name in variables:
        if name in draws.data_vars:
            is_known = draws[name].variable.notnull()
            is_finished &= is_known.all([dim for dim in is_known.dims if dim not in dims])
    mask = is_finished.to_numpy()
    if mask.all():
        return None
    if mask.ndim == 0:
        return {}
    if mask.ndim == 1:
        return {dims[0]: np.flatnonzero(mask)}

    longest_first = np.argsort(-mask.sum(axis=1), kind="stable")
    shared_draws = np.logical_and.accumulate(mask[longest_first])
    n_chains = max(range(len(mask), 0, -1), key=lambda n: n * shared_draws[n - 1].sum())
    return {
        dims[0]: np.sort(longest_first[:n_chains]),
        dims[1]: np.flatnonzero(shared_draws[n_chains - 1]),
    }


def keeping(idata: Any, places: dict[str, np.ndarray]) -> Any:
    """Return a sampler's result, or one group of draws, at some of the posterior's places."""
    if not hasattr(idata, "posterior"):
        return idata.isel(places)
    sizes = {dim: idata.posterior.sizes[dim] for dim in places}
    trimmed = idata.copy()
    for name, group in _compat.groups(idata).items():
        dims = sizes.keys() & {"chain"} if name.startswith("warmup") else sizes.keys()
        is_aligned = all(group.sizes.get(dim) == sizes[dim] for dim in dims)
        if is_aligned and not name.startswith("prior"):
            _compat.set_group(trimmed, name, group.isel({dim: places[dim] for dim in dims}))
    return trimmed


def only_finished(idata: Any, variables: Iterable[str]) -> Any:
    """Return the draws in which none of these variables is NaN, and warn of any others."""
    draws = getattr(idata, "posterior", idata)
    if not hasattr(draws, "data_vars"):
        return idata
    if any(draws.sizes.get(dim) == 0 for dim in _SAMPLE_DIMENSIONS):
        raise ValueError("There are no draws, as after a run that was interrupted in its warm-up.")
    places = finished_places(draws, variables)
    if places is None:
        return idata
    if not places or not all(map(len, places.values())):
        raise ValueError("Every draw has a NaN, so there is none to use. Sample again.")
    kept = int(np.prod([len(x) for x in places.values()]))
    total = int(np.prod([draws.sizes[dim] for dim in places]))
    chains = f", in {counted(len(places['chain']), 'chain')}" if "chain" in places else ""
    warn(
        f"Some draws are NaN, as after an interrupted run. Only {kept:,} of the {total:,} are "
        f"used{chains}."
    )
    return keeping(idata, places)
