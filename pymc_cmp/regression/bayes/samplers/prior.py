"""Draws from a regression's priors."""

import numpy as np
import pymc as pm
import pytensor
import xarray as xr

from pymc_cmp._threads import pytensor_turn
from pymc_cmp._typing import Seed
from pymc_cmp.regression.bayes import names
from pymc_cmp.regression.bayes.model import Builder
from pymc_cmp.regression.bayes.priors import BayesianModel


@pytensor_turn
def sample_prior(posterior: BayesianModel, draws: int, seed: Seed) -> xr.Dataset:
    """Return draws of the parameters and the effects from their priors, as one chain."""
    if posterior.flat_blocks:
        variable = names.variable(posterior.design, posterior.flat_blocks[0])
        raise ValueError(
            f"A prior of {variable!r} is flat, so there is nothing to draw from. Leave it the "
            "default, or give a proper one."
        )
    model = Builder(posterior).build_priors()
    variables = model.free_RVs + model.deterministics
    with pytensor.config.change_flags(floatX="float64"):
        # Asked for a single draw, PyMC would leave out the axis of draws.
        arrays = pm.draw(variables, max(draws, 2), seed, mode="FAST_COMPILE")

    drawn = {}
    for variable, values in zip(variables, arrays, strict=True):
        dims = model.named_vars_to_dims.get(variable.name, ())
        if len(dims) == variable.ndim:  # A variable of the user's may have unnamed axes.
            drawn[variable.name] = ("chain", "draw", *dims), values[None, :draws]
    coords = {"chain": [0], "draw": np.arange(draws)}
    coords |= {dim: list(labels) for dim, labels in model.coords.items() if labels}
    return xr.Dataset(drawn, coords, {"family": posterior.family.title})
