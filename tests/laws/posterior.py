"""There is one posterior: that which `sample` moves, that of `to_pymc`, and the one written out.

The law calls `sample` itself, with a `Probe` in the place of the sampler. The probe evaluates the
density that it is handed at points of its own choice, and returns those points as its draws, which
`sample` then turns into the named variables. Graphs run in Python, so nothing is compiled.
"""

import ctypes
from collections import deque
from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from numpy.testing import assert_allclose
from pymc.blocking import DictToArrayBijection, RaveledVars
from pymc.model.transform.conditioning import remove_value_transforms
from pytensor.compile.mode import Mode

from pymc_cmp import CMPRegression, _compat
from pymc_cmp._private import nutpie as internals
from pymc_cmp.regression.bayes.mode import find_centre
from pymc_cmp.regression.bayes.model import builder
from pymc_cmp.regression.bayes.samplers import by_nutpie, nuts
from tests.laws import written_out

PYTHON = Mode("py", "fast_compile")
# The arguments that send `sample` down each of its routes.
ROUTES = {"by nutpie": {}, "as one vector": {"nuts_sampler": "pymc"}, "by name": {"initvals": {}}}
POINTS = 2
# The points' sd about the sampler's start, where the posterior's is about 1.
SPREAD = 0.5
STEP = 1e-4
# Models that have the same graph share a function, here as in `sample`.
SHARED_FUNCTIONS = deque(maxlen=100)


def there_is_one_posterior(
    model: CMPRegression, rng: np.random.Generator, compiled: bool = False
) -> None:
    """Check nutpie's route, in machine code if ``compiled``, and one of pm.sample's two."""
    # The search for the mode would be half of the time, so it is made only once.
    centre = find_centre(model._with_priors())
    with (
        patch.object(builder, "find_centre", lambda _: centre),
        patch.object(nuts, "find_centre", lambda _: centre),
    ):
        compare_densities(model, rng, compiled)


def compare_densities(model, rng, compiled):
    summary = model.prior_summary()
    pymc_model = remove_value_transforms(model.to_pymc())
    variables = [x.name for x in pymc_model.free_RVs]
    users_own = [x for x in pymc_model.free_RVs if x.name.startswith("prior_")]
    parts = [pymc_model.logp(), pymc_model.logp(users_own) if users_own else pt.zeros(())]
    logp_of_pymc = pymc_model.compile_fn(parts, inputs=pymc_model.value_vars, mode=PYTHON)

    routes = ["by name" if users_own else rng.choice(["by name", "as one vector"])]
    if internals.is_known() and not users_own:
        routes.append("by nutpie")

    for route in routes:
        probe = Probe(rng, compiled)
        posterior = probe.sample(model, ROUTES[route])
        for chain, z in enumerate(probe.points):
            draws = posterior.isel(chain=chain)
            draw = draws.isel(draw=0)
            logp, gradient = probe.density(z)
            assert np.isfinite([logp, *gradient]).all(), f"No density near the start, {route}"

            direction = rng.normal(size=len(z)) / np.sqrt(len(z))
            above, below = (probe.density(z + h * direction)[0] for h in (STEP, -STEP))
            slope = (above - below) / (2 * STEP)
            assert_allclose(gradient @ direction, slope, 1e-4, 1e-4, err_msg=f"Gradient {route}")

            expected, of_users_own = logp_of_pymc({x: draw[x].to_numpy() for x in variables})
            moved = logp - log_jacobian(draws, variables)
            assert_allclose(moved, expected, 1e-9, 1e-4, err_msg=f"sample() {route}, to_pymc()")

            log_prior, rounding = written_out.log_prior(model, draw, summary)
            log_prior += of_users_own + written_out.log_density_of_effects(model, draw)
            total = log_prior + written_out.log_likelihood(model, draw)
            if np.isnan(total) and model.family == "CMPmu":
                continue  # Past the edge there is no distribution, only a barrier.
            assert_allclose(expected, total, 1e-9, 1e-4 + rounding, err_msg="to_pymc(), SciPy")


def log_jacobian(draws: xr.Dataset, variables: list[str]) -> float:
    """Find that of the map to the named variables, by central differences over a probe's chain."""
    values = np.hstack([draws[x].to_numpy().reshape(draws.sizes["draw"], -1) for x in variables])
    above, below = np.split(values[1:], 2)
    return np.linalg.slogdet((above - below) / (2 * STEP))[1]


class Probe:
    """Stands in for NUTS. A chain is one of the ``points``, then a step up and down each axis.

    Its ``density`` is the function that it was handed, from a point to a value and a gradient.
    """

    def __init__(self, rng, compiled):
        self.rng = rng
        self.compiled = compiled

    def sample(self, model, options):
        with ExitStack() as stack:
            stack.enter_context(patch("pymc.sample", self.for_pymc))
            if internals.is_known():
                stack.enter_context(patch("nutpie.sample", self.for_nutpie))
            if not self.compiled:
                stack.enter_context(patch.object(by_nutpie, "_KEPT", SHARED_FUNCTIONS))
                stack.enter_context(patch("pymc.compile", compile_in_python))
                stack.enter_context(patch.object(internals, "log_density", lambda x: x))
                stack.enter_context(patch.object(internals, "model", PythonModel))
            posterior = model.sample(1, chains=POINTS, log_likelihood=False, **options).posterior
        return xr.Dataset(dict(posterior.data_vars))

    def chains(self, start):
        self.points = start + SPREAD * self.rng.normal(size=(POINTS, len(start)))
        steps = STEP * np.eye(len(start))
        return self.points[:, None] + np.vstack([0 * start, steps, -steps])

    def for_pymc(self, draws, model=None, **options):
        model = pm.modelcontext(model)
        initial = model.initial_point(0)
        start = DictToArrayBijection.map({x.name: initial[x.name] for x in model.value_vars})
        self.density = model.logp_dlogp_function(
            ravel_inputs=True, initial_point=initial, mode=PYTHON
        )
        self.density.set_extra_values({})

        stored = model.free_RVs + model.deterministics
        to_named = model.compile_fn(
            model.replace_rvs_by_values(stored), inputs=model.value_vars, mode=PYTHON
        )
        chains = self.chains(start.data)
        values = [
            to_named(DictToArrayBijection.rmap(RaveledVars(z, start.point_map_info)))
            for z in np.vstack(chains)
        ]
        named = {
            variable.name: np.reshape(each, chains.shape[:2] + each[0].shape)
            for variable, each in zip(stored, zip(*values, strict=True), strict=True)
        }
        return as_result(named, model.named_vars_to_dims, model.coords)

    def for_nutpie(self, model, **options):
        self.density = machine_code(model) if self.compiled else model.density
        [name] = model.shapes
        return as_result({name: self.chains(np.zeros(model.n_dim))}, {}, {})


def as_result(named, dims, coords):
    """Wrap arrays of (chain, draw, ...) as a sampler would."""
    posterior = xr.Dataset()
    for name, values in named.items():
        unnamed = [f"{name}_dim_{j}" for j in range(values.ndim - 2)]
        posterior[name] = ("chain", "draw", *dims.get(name, unnamed)), values
    labels = {x: list(coords.get(x) or range(size)) for x, size in posterior.sizes.items()}
    return _compat.as_posterior(posterior.assign_coords(labels))


def compile_in_python(inputs, outputs, mode=None):
    return pm.pytensorf.compile(inputs, outputs, mode=PYTHON)


class PythonModel:
    """Holds what nutpie's model would be made of."""

    def __init__(self, function, name, size, start, arrays):
        self.n_dim = size
        self.shapes = {name: (size,)}
        self.density = lambda z: function(z, *arrays)


def machine_code(model):
    """Return the C function in nutpie's model, called as nutpie calls it."""

    def density(z):
        gradient, value = np.empty(len(z)), np.empty(1)
        pointers = [x.ctypes.data_as(ctypes.POINTER(ctypes.c_double)) for x in (z, gradient, value)]
        assert model.compiled_logp_func.ctypes(len(z), *pointers, model.user_data.ctypes.data) == 0
        return value[0], gradient

    return density
