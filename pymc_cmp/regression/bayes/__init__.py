"""The posterior of a regression. docs/sampler.md derives the method, in the symbols used here.

Each folder imports only from those after it.

`samplers`
    Draws from the posterior by NUTS or by an approximation, and from the priors.
`nested`
    That approximation: nested Laplace approximations, their errors, and the evidence.
`model`
    The PyMC model of ``to_pymc``: its variables, its data and the user's added terms.
`mode`
    The posterior's mode and its curvature there, with the effects integrated out.
`coordinates`
    The map from standard normals to the parameters and the effects, and its log-Jacobian.
`priors`
    The default priors and the user's, which with a likelihood make a `BayesianModel`.

The files beside them are shared. `density` puts the coordinates and the priors on one tape, and
`rows` has the linear predictor. `names` and `record` say what a posterior stores. `covariances`
relates the sds and correlations to θ, by way of `correlations` and `triangles`. `arrays` has the
type that all the formulas work on.

Throughout, a ``posterior`` is a `BayesianModel`, and not its draws. The *canonical form* is the
family CMP, whose predictor is log(lam): see `Family.is_canonical`. A *tape* is a recorded NumPy
formula that a graph runs as one node: see `pymc_cmp.ops.tracing`.
"""

from pymc_cmp.regression.bayes.mode import find_map
from pymc_cmp.regression.bayes.model import Builder, set_data
from pymc_cmp.regression.bayes.priors import BayesianModel, prior_table
from pymc_cmp.regression.bayes.record import recorded_text
from pymc_cmp.regression.bayes.rows import row_arrays
from pymc_cmp.regression.bayes.samplers import (
    log_prior,
    mention_laplace_if_slow,
    sample_prior,
    sampler,
)

__all__ = [
    "BayesianModel",
    "Builder",
    "find_map",
    "log_prior",
    "mention_laplace_if_slow",
    "prior_table",
    "recorded_text",
    "row_arrays",
    "sample_prior",
    "sampler",
    "set_data",
]
