"""The callback into the kernel beside native JAX at its best: a grid just long enough."""

import importlib.util

import numpy as np
import pymc as pm

from tests.benchmarks.gradients import LIKELIHOODS, fixed_grid, label, simulate
from tests.benchmarks.timing import ratio, report


def gradient(likelihood, x, y, beta):
    import jax
    from pymc.sampling.jax import get_jaxified_logp

    with pm.Model() as model:
        b = pm.Normal("beta", 0, 10, shape=2)
        likelihood(y, pm.math.exp(b[0] + b[1] * x), pm.Normal("phi"))
    function = jax.jit(jax.value_and_grad(get_jaxified_logp(model)))
    return lambda: jax.block_until_ready(function([beta, np.array(-1.0)]))


def routes():
    if not importlib.util.find_spec("jax"):
        print("Skipped: JAX is not installed.")
        return
    for n in (125, 10_000):
        for means, size in [((3, 27), 110), ((100, 250), 450)]:
            data = simulate(n, means, -1)
            native = gradient(lambda *a, size=size: fixed_grid(*a, size), *data)
            figure = ratio(native, gradient(LIKELIHOODS["CMPmu"], *data))
            report("JAX gradient, native grid / callback", {label(n, means, -1): figure})
