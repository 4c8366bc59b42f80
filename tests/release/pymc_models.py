"""Compare a regression's PyMC model at values of its named variables.

Those variables and their density are promised. The sampler's coordinates are not, so neither their
values nor their Jacobian is compared with a release's.
"""

import numpy as np
import pymc as pm
from pymc.model.transform.conditioning import remove_value_transforms


def near(start, distance=0.05):
    return {name: x + distance if x.dtype.kind == "f" else x for name, x in start.items()}


def _evaluate(model, outputs):
    return model.compile_fn(outputs, inputs=model.value_vars, on_unused_input="ignore")


def with_values(model):
    """Attach a value for each free variable, near the start, to be stored with the model."""
    from_coordinates = _evaluate(model, model.replace_rvs_by_values(model.free_RVs))
    values = from_coordinates(near(model.initial_point(random_seed=1)))
    model.stored_values = {rv.name: x for rv, x in zip(model.free_RVs, values, strict=True)}
    return model


def named_density(model, has_gradient=False):
    """The names in a model, and the log-density of each variable at the stored values."""
    values = model.stored_values
    plain = remove_value_transforms(model)
    names = [variable.name for variable in plain.basic_RVs + plain.potentials]
    densities = dict(zip(names, plain.compile_logp(sum=False)(values), strict=True))
    deterministics = _evaluate(plain, plain.replace_rvs_by_values(plain.deterministics))(values)
    results = {
        "free": sorted(rv.name for rv in model.free_RVs),
        "dims": dict(model.named_vars_to_dims),
        "coords": model.coords,
        "logp": dict(sorted(densities.items())),
        "deterministics": {
            variable.name: x
            for variable, x in zip(plain.deterministics, deterministics, strict=True)
        },
    }
    if has_gradient:
        results["gradient"] = plain.compile_dlogp([plain[name] for name in sorted(values)])(values)
    return results


def named_density_and_gradient(model):
    """The gradient takes seconds to build."""
    return named_density(model, has_gradient=True)


def jacobians(model, step=1e-6):
    """Return the log-Jacobian that a model adds near its start, and that by central differences."""
    point = pm.blocking.DictToArrayBijection.map(near(model.initial_point(random_seed=1)))
    log_jacobian = model.logp(model.free_RVs) - model.logp(model.free_RVs, jacobian=False)
    function = _evaluate(model, [log_jacobian, *model.replace_rvs_by_values(model.free_RVs)])

    def at(shift):
        return function(
            pm.blocking.DictToArrayBijection.rmap(point._replace(data=point.data + shift))
        )

    def variables(shift):
        return np.concatenate([np.ravel(x) for x in at(shift)[1:]])

    shifts = step * np.eye(len(point.data))
    derivatives = [(variables(shift) - variables(-shift)) / (2 * step) for shift in shifts]
    return at(0)[0], np.linalg.slogdet(derivatives).logabsdet
