"""What a result holds besides a sampler's own statistics, whichever sampler drew it."""

from collections.abc import Hashable, Sequence

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_cmp import _compat
from pymc_cmp._typing import InferenceResult
from pymc_cmp.regression.bayes import names, record
from pymc_cmp.regression.bayes.arrays import evaluate
from pymc_cmp.regression.bayes.density import Points
from pymc_cmp.regression.bayes.priors import BayesianModel


def named(
    posterior: BayesianModel, points: Points, draw_dims: Sequence[Hashable]
) -> dict[str, xr.DataArray]:
    """Return some draws as a posterior's variables. Their leading axes have the ``draw_dims``."""
    design = posterior.design
    variables = {}
    for name, values in points.values.items():
        coords = names.coords(design, name)
        shaped = values if coords else values[..., 0]
        variable = names.variable(design, name)
        variables[variable] = xr.DataArray(shaped, coords, [*draw_dims, *coords])
    effect_names = names.effects(design)
    for key, values in points.effects.items():
        variable, coords = effect_names[key]
        variables[variable] = xr.DataArray(values, coords, [*draw_dims, *coords])
    return variables


def add_observed_data(idata: InferenceResult, posterior: BayesianModel) -> None:
    """Add the counts, as ``pm.sample`` would."""
    design = posterior.design
    counts = design.response.astype(np.int64)
    rows = {"obs": names.row_labels(design)}
    observed = xr.DataArray(counts, rows, "obs", names.response_variable(design))
    _compat.set_group(idata, "observed_data", observed)


def add_record(idata: InferenceResult, posterior: BayesianModel) -> None:
    """Add the record of the design to the posterior's ``attrs``."""
    idata.posterior.attrs[record.ATTRIBUTE] = record.Record.of(posterior.spec).as_text()


def add_log_prior(
    idata: InferenceResult, posterior: BayesianModel, users_variables: list[TensorVariable]
) -> None:
    """Add the group that `log_prior` makes."""
    _compat.set_group(idata, "log_prior", log_prior(idata.posterior, posterior, users_variables))


def log_prior(
    drawn: xr.Dataset, posterior: BayesianModel, users_variables: Sequence[TensorVariable] = ()
) -> xr.Dataset:
    """Return the log prior of each variable but the effects, which rather belong to the likelihood.

    Of the variables that the user's functions made, it has those whose parameters are fixed.
    """
    shape = drawn.sizes["chain"], drawn.sizes["draw"], -1
    titles = {name: names.variable(posterior.design, name) for name in posterior.spans}
    values = {name: drawn[title].to_numpy().reshape(shape) for name, title in titles.items()}
    log_priors = {titles[name]: logp for name, logp in posterior.log_priors(values).items()}
    for variable in users_variables:
        if set(ancestors(variable.owner.inputs)).isdisjoint(users_variables):
            by_element = evaluate(pm.logp(variable, drawn[variable.name].to_numpy()))
            log_priors[variable.name] = by_element.reshape(shape).sum(axis=-1)

    dims = ("chain", "draw")
    return xr.Dataset(
        {title: (dims, logp) for title, logp in log_priors.items()},
        {dim: drawn[dim] for dim in dims},
    )
