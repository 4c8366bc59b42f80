"""Draws with the names and the layout of a posterior, without the cost of building a gradient."""

from unittest import mock

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep

SHORT_RUN = {"draws": 5, "tune": 5, "chains": 1, "random_seed": 1, "progressbar": False}
SHORT_RUN |= {"compute_convergence_checks": False, "nuts_sampler": "pymc"}


class Walk(BlockedStep):
    """Small random steps from the starting point, which is the mode."""

    name = "walk"

    def __init__(self, vars, model):
        self.vars, self.rng, self.tune = vars, np.random.default_rng(1), True

    def step(self, point):
        return {k: x + self.rng.normal(0, 0.1, x.shape) for k, x in point.items()}, []


def sample(regression):
    """Call a regression's own ``sample``, with that step."""
    run = pm.sample

    def walk(*args, model=None, **options):
        model = pm.modelcontext(model)
        return run(*args, model=model, step=Walk(model.value_vars, model=model), **options)

    with mock.patch.object(pm, "sample", walk):
        return regression.sample(**SHORT_RUN)
