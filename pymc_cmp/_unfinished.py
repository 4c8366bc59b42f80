"""Leave out the draws that a sampler never made.

After an interruption nutpie fills each chain with NaN up to the length of the longest, and so does
xarray when it joins runs of different lengths.
"""

import math
from collections.abc import Iterable
from typing import TypeAlias, TypeVar, cast

import numpy as np
import xarray as xr

from pymc_cmp import _compat
from pymc_cmp._messages import counted, warn
from pymc_cmp._typing import InferenceResult

Places: TypeAlias = dict[str, np.ndarray]
"""The positions to keep along each dimension of the draws, such as ``chain`` and ``draw``."""

# A sampler's whole result, or one group of its draws.
_Draws = TypeVar("_Draws", bound="InferenceResult | xr.Dataset")

_SAMPLE_DIMENSIONS = ("chain", "draw", "sample")


def finished_places(draws: xr.Dataset, variables: Iterable[str]) -> Places | None:
    """Return the most chains and draws in which no variable is NaN; None if that is all of them."""
    dims = [dim for dim in _SAMPLE_DIMENSIONS if dim in draws.sizes]
    is_finished = _is_finished(draws, variables, dims)
    if is_finished.all():
        return None
    if is_finished.ndim == 0:  # The only draw has a NaN.
        return {}
    if is_finished.ndim == 1:
        return {dims[0]: np.flatnonzero(is_finished)}
    kept_chains, kept_draws = _largest_block(is_finished)
    return {dims[0]: kept_chains, dims[1]: kept_draws}


def _is_finished(draws: xr.Dataset, variables: Iterable[str], dims: list[str]) -> np.ndarray:
    """Tell which draws have no NaN in any of the variables, with an axis for each of ``dims``."""
    is_finished = xr.Variable(dims, np.ones([draws.sizes[dim] for dim in dims], bool))
    for name in variables:
        if name in draws.data_vars:
            is_known = draws[name].variable.notnull()
            other_dims = [dim for dim in is_known.dims if dim not in dims]
            is_finished &= is_known.all(other_dims)
    return is_finished.to_numpy()


def _largest_block(is_finished: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the chains and the draws to keep, from a mask of shape (chains, draws).

    As in ``pm.sample``, short chains are given up if that keeps more draws in the others.
    """
    longest_first = np.argsort(-is_finished.sum(axis=1), kind="stable")
    # Row n - 1 marks the draws that the n longest chains all have.
    shared_draws = np.logical_and.accumulate(is_finished[longest_first])

    def block_size(n_chains: int) -> int:
        return n_chains * shared_draws[n_chains - 1].sum()

    n_chains = max(range(len(is_finished), 0, -1), key=block_size)  # A tie goes to more chains.
    return np.sort(longest_first[:n_chains]), np.flatnonzero(shared_draws[n_chains - 1])


def keeping(idata: _Draws, places: Places) -> _Draws:
    """Return a sampler's result, or one group of draws, at some of the posterior's places.

    Other groups are trimmed too if their draws match the posterior's. The warm-up has draws of its
    own in the same chains, and the prior has nothing to do with either.
    """
    if not hasattr(idata, "posterior"):
        return cast(_Draws, idata.isel(places))
    posterior_sizes = idata.posterior.sizes
    trimmed = idata.copy()
    for name, group in _compat.groups(idata).items():
        if name.startswith("prior"):
            continue
        dims = list(places)
        if name.startswith("warmup"):
            dims = [dim for dim in dims if dim == "chain"]
        if all(group.sizes.get(dim) == posterior_sizes[dim] for dim in dims):
            _compat.set_group(trimmed, name, group.isel({dim: places[dim] for dim in dims}))
    return cast(_Draws, trimmed)


def only_finished(idata: _Draws, variables: Iterable[str]) -> _Draws:
    """Return the draws in which none of these variables is NaN, and warn of any others."""
    draws = cast(xr.Dataset, getattr(idata, "posterior", idata))
    if not hasattr(draws, "data_vars"):  # A point, as from pm.find_MAP, has no draws to leave out.
        return idata
    if any(draws.sizes.get(dim) == 0 for dim in _SAMPLE_DIMENSIONS):
        raise ValueError("There are no draws, as after a run that was interrupted in its warm-up.")
    places = finished_places(draws, variables)
    if places is None:
        return idata

    n_kept = math.prod(len(positions) for positions in places.values())
    if not places or n_kept == 0:
        raise ValueError("Every draw has a NaN, so there is none to use. Sample again.")
    n_total = math.prod(draws.sizes[dim] for dim in places)
    chains = f", in {counted(len(places['chain']), 'chain')}" if "chain" in places else ""
    warn(
        f"Some draws are NaN, as after an interrupted run. Only {n_kept:,} of the {n_total:,} are "
        f"used{chains}."
    )
    return keeping(idata, places)
